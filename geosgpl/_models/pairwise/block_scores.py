"""The scores of the block likelihood, summed by cluster, in the notation of `block_likelihood`."""

from __future__ import annotations

import numpy as np

from ... import _threads
from ..._data.design import CLUSTERS, Design
from ..._inference.membership import ByCell, Membership
from ..._inference.scores import Scores
from ..._matrices import scale_rows, sum_rows_by, take_rows
from ..._space.h3.grid import Groups
from .block_likelihood import (
    BlockSolution,
    Moments,
    chunks_of_cells,
    log_variance_gradients,
    rows_of_cells,
)


def scores(design: Design, groups: Groups, solution: BlockSolution, rule: ByCell | None) -> Scores:
    """The scores for beta and the influence on rho, from any set of whole cells.

    In a cell of k rows, the working row of z is

        (z - theta mean(z)) / sqrt(1 - rho),    theta = 1 - sqrt((1 - rho) / (1 + (k - 1) rho))

    The cross-products of the working rows are M. Their residuals are independent under the model,
    so a cell may span several clusters. With no `rule`, a column of the design names the clusters.
    """
    rho = solution.rho

    def of_chunk(cells: slice) -> Scores:
        rows, Z, cell, k = rows_of_cells(design, groups, cells)
        X = Z[:, :-1]
        e = Z @ solution.v
        theta = 1 - np.sqrt((1 - rho) / (1 + (k - 1) * rho))

        theta_mean_X = scale_rows(sum_rows_by(cell, len(k), X), theta / k)
        working_X = X - take_rows(theta_mean_X, cell)
        working_X /= np.sqrt(1 - rho)
        theta_mean_e = theta / k * np.bincount(cell, e)
        working_e = (e - theta_mean_e[cell]) / np.sqrt(1 - rho)

        # A cell's influence on rho is not a sum over its rows, so one of them carries all of it.
        first_rows = np.cumsum(k) - k
        if rule is None:
            membership = Membership.of_labels(design.arrays[CLUSTERS][rows])
            # The row with the largest residual is the same in any order of the rows.
            largest_first = np.lexsort((-np.abs(working_e), cell))
            carriers = largest_first[first_rows]
        else:
            membership = rule.of_cells(groups.cells[cells]).take(cell)
            carriers = first_rows
        on_rho = np.zeros(len(e))
        on_rho[carriers] = _influence_on_rho(solution, e, cell, k)
        return Scores.of(membership, working_X, working_e, correlation=on_rho)

    return Scores.merge(_threads.stream(of_chunk, chunks_of_cells(groups, design.chunk)))


def _influence_on_rho(
    solution: BlockSolution, e: np.ndarray, cell: np.ndarray, k: np.ndarray
) -> np.ndarray:
    """Each cell's influence on rho, given the residuals e of its k rows.

    For a ratio of moments it is (products - rho squares) / the total of the squares. For the
    likelihood it is rho's entry of H^-1 sum (chi2 - df) g, summed over the cell's two components,
    where H is the Hessian and g is the gradient of a component's log variance.
    """
    rho = solution.rho
    if solution.moments is not None:
        moments = Moments.by_cell(e, cell, k)
        return (moments.products - rho * moments.squares) / solution.moments.squares

    between_squares = np.bincount(cell, e) ** 2 / k
    within_squares = np.bincount(cell, e * e) - between_squares
    within_chi2 = within_squares / (solution.variance * (1 - rho))
    between_chi2 = between_squares / (solution.variance * (1 + (k - 1) * rho))

    within_g, between_g = log_variance_gradients(k, rho)
    of_within = (solution.rho_bread @ within_g) * (within_chi2 - (k - 1))
    of_between = (solution.rho_bread @ between_g) * (between_chi2 - 1)
    return of_within + of_between
