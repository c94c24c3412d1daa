"""What SG-PL supplies for its covariance.

The sandwich already includes the noise of drawing pairs, so the spread of the runs is not added to
it. But that spread is a floor under it. A run can fit an extreme row exactly, and then the row's
residual is near zero and the sandwich does not see how far the row moved the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ... import _matrices
from ..._core import clustering
from ..._core.rows import Gathered
from ..._data.design import CLUSTERS, Design
from ..._data.frame import Prepared
from ..._inference.cell_counts import CellCounts
from ..._inference.covariance import Component
from ..._inference.membership import ByCell, Membership
from ..._inference.pipeline import Sources
from ..._inference.scores import Scores
from ..._options import Options
from ..linear import gram
from . import pair_scores
from .pair_likelihood import PairSolution
from .sampling import Draws


@dataclass(frozen=True, kw_only=True)
class PairClusters:
    """The clusters of each pair's two rows. They differ only if a column names the clusters."""

    first: Membership
    second: Membership
    pairs_in_cells: CellCounts  # for each cell that was drawn
    rule: ByCell | None  # None if a column names the clusters
    data: Prepared

    @classmethod
    def of(cls, gathered: Gathered, draws: Draws, options: Options) -> PairClusters:
        cells = gathered.groups.cells
        uses = draws.uses(len(cells))
        drawn = np.flatnonzero(uses)
        pairs_in_cells = CellCounts(cells[drawn], uses[drawn])

        if options.cluster is None:
            rule = clustering.for_cells(pairs_in_cells, gathered.groups.resolution, options)
            position_among_drawn = np.zeros(len(cells), np.int32)
            position_among_drawn[drawn] = np.arange(len(drawn))
            first = rule.of_cells(cells[drawn]).take(position_among_drawn[draws.cell])
            second = first
        else:
            rule = None
            labels = gathered.data.design.arrays[CLUSTERS]
            both = Membership.of_labels(np.append(labels[draws.a], labels[draws.b]))
            first = both.take(slice(len(draws.a)))
            second = both.take(slice(len(draws.a), None))
        return cls(
            first=first, second=second, pairs_in_cells=pairs_in_cells, rule=rule, data=gathered.data
        )

    def of_rows(self, rows: np.ndarray) -> Membership:
        """The clusters of rows that need not be in any pair."""
        if self.rule is None:
            return Membership.of_labels(self.data.design.arrays[CLUSTERS][rows])
        return self.rule.of_points(self.data.lon[rows], self.data.lat[rows])


def of_runs(
    design: Design, draws: Draws, solution: PairSolution, clusters: PairClusters
) -> Sources:
    """The sources of the covariance for the mean of the runs' own estimates."""
    scores = pair_scores.of_runs(design, draws, solution, clusters.first, clusters.second)
    # These working rows have been multiplied by their run's bread. So no further bread is needed,
    # and the intercept's column is found by undoing that.
    bread = np.eye(design.width - 1)
    constant = _matrices.inverse(solution.bread.mean(axis=0)) @ design.layout.constant
    run_estimates = np.column_stack([solution.beta, solution.rho])
    return _sources(design, scores, bread, constant, run_estimates)


def of_pooled(
    design: Design, draws: Draws, solution: PairSolution, clusters: PairClusters, lone: np.ndarray
) -> Sources:
    """The sources of the covariance for one solution from all the pairs and the `lone` rows."""
    scores, scores_by_run = pair_scores.of_pooled(
        design, draws, solution, clusters.first, clusters.second
    )
    if len(lone):
        lone_design = design.take(lone).at(solution.beta[0])
        scores += pair_scores.of_lone_rows(lone_design, solution, clusters.of_rows(lone))

    # To first order, a run's own estimates would differ from the pooled ones by its score times
    # its bread, and one run's bread is `runs` times the pooled one.
    bread = solution.bread[0]
    runs = len(draws.sizes)
    run_departures = runs * scores_by_run @ block_diag(bread, 1.0)
    return _sources(design, scores, bread, design.layout.constant, run_departures)


def _sources(
    design: Design,
    scores: Scores,
    bread: np.ndarray,
    constant: np.ndarray,
    run_estimates: np.ndarray,
) -> Sources:
    """`run_estimates` is (runs, p + 1): each run's beta and rho, less any common value."""
    return Sources(
        scores=lambda: scores,
        bread=block_diag(bread, 1.0),
        constant=constant,
        model_based=partial(_least_squares_covariance, design),
        unscale=block_diag(design.layout.unscale, 1.0),
        names=design.layout.names,
        floor=_covariance_of_mean(run_estimates),
    )


def _covariance_of_mean(run_estimates: np.ndarray) -> Component | None:
    """The sample covariance of the runs over their number. One run does not show it."""
    runs = len(run_estimates)
    if runs == 1:
        return None
    deviations = run_estimates - run_estimates.mean(axis=0)
    root = deviations.T / np.sqrt(runs * (runs - 1))
    return Component(_matrices.compact(root), df=1.0)


def _least_squares_covariance(design: Design) -> Component:
    """The classical covariance of OLS on all the rows at hand.

    It stands in for a model-based covariance, since for independent rows no sample of pairs does
    better.
    """
    products = gram.gram(design)
    if not gram.has_full_rank(products):
        return Component(np.zeros((design.width - 1, 1)))
    fit = gram.ols(products, len(design) - design.layout.absorbed)
    return Component(_matrices.square_root(fit.cov))


def monte_carlo_errors(sources: Sources) -> np.ndarray:
    """The standard deviation of each estimate from one seed to another, or NaN for a single run."""
    if sources.floor is None:
        return np.full(len(sources.unscale), np.nan)
    return np.linalg.norm(sources.unscale @ sources.floor.root, axis=1)
