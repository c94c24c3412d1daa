"""The composite likelihood of every row, equicorrelated within each cell.

Both passes over the data, `Sums.of` and `scores`, take any set of whole cells and give results that add up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ... import _threads
from ..._data.design import CLUSTERS, Design
from ..._errors import SGPLError
from ..._inference.membership import ByCell, Membership
from ..._inference.scores import Scores
from ..._matrices import cross, inverse, scale_rows, sum_by, sum_rows_by, take_rows
from ..._space.h3.grid import Groups
from ..._types import Matrix
from ..linear.gram import least_squares, quadratic

_EDGE = 1 - 1e-9
_EDGE_OF_MOMENTS = 0.999


def _pieces(groups: Groups, rows: int) -> list[slice]:
    """Stretches of whole cells with about this many rows."""
    cuts = np.unique(np.searchsorted(groups.starts, np.arange(0, len(groups.order), rows)))
    return [slice(a, b) for a, b in zip(cuts, [*cuts[1:], len(groups.cells)]) if a < b]


def _load(
    design: Design, groups: Groups, cells: slice
) -> tuple[np.ndarray, Matrix, np.ndarray, np.ndarray]:
    """The rows of these cells, their Z, each row's cell, and the cells' sizes."""
    counts, first = groups.counts[cells], groups.starts[cells.start]
    rows = groups.order[first : first + counts.sum()]
    return rows, design.matrix(rows), np.repeat(np.arange(len(counts)), counts), counts


def _by_size(counts: np.ndarray, sums: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(counts.astype(np.min_scalar_type(counts.max())), kind="stable")
    sizes, starts = np.unique(counts[order], return_index=True)
    return zip(sizes.tolist(), np.split(sums.take(order, axis=0), starts[1:]))


def _moments(e: np.ndarray, cell: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(2, cells): each one's part of `Sums.moments`."""
    squares = np.bincount(cell, e * e)
    return np.array(
        [(np.bincount(cell, e) ** 2 - squares) / np.maximum(counts - 1, 1), squares * (counts > 1)]
    )


@dataclass(frozen=True)
class Sums:
    total: np.ndarray  # Z'Z
    outer: dict[int, np.ndarray]  # by cell size, the sum of S S'
    cells: dict[int, int]  # by cell size, how many there are
    # With a family, for Pearson residuals in shared cells: the sums of each times the mean of its others, and itself.
    moments: np.ndarray | None = None

    @classmethod
    def of(cls, design: Design, groups: Groups) -> Sums:
        def work(cells: slice) -> Sums:
            _, z, cell, counts = _load(design, groups, cells)
            sums = sum_by(cell, len(counts), z)
            sized, moments = dict(_by_size(counts, sums)), None
            if design.point is not None:
                moments = _moments(z @ np.append(-design.point, 1.0), cell, counts).sum(axis=1)
            outer = {n: cross(s) for n, s in sized.items()}
            return cls(cross(z), outer, {n: len(s) for n, s in sized.items()}, moments)

        return _threads.total(work, _pieces(groups, design.chunk))

    def __add__(self, other: Sums) -> Sums:
        sizes = sorted(self.cells.keys() | other.cells.keys())
        return Sums(
            self.total + other.total,
            {n: np.add(self.outer.get(n, 0.0), other.outer.get(n, 0.0)) for n in sizes},
            {n: self.cells.get(n, 0) + other.cells.get(n, 0) for n in sizes},
            None if self.moments is None else self.moments + other.moments,
        )

    @property
    def rows(self) -> int:
        return sum(size * count for size, count in self.cells.items())

    @property
    def shared_cells(self) -> int:
        return sum(count for size, count in self.cells.items() if size > 1)


@dataclass(frozen=True, kw_only=True)
class Solution:
    v: np.ndarray  # (p + 1,): minus beta, then 1
    rho: float
    variance: float
    bread: np.ndarray  # the inverse of M[X, X]
    rho_row: np.ndarray  # turns a cell's score for (log variance, rho) into its influence on rho
    rho_variance: float  # if the model is exact
    at_floor: bool
    moments: np.ndarray | None  # if rho came from those

    @property
    def beta(self) -> np.ndarray:
        return -self.v[:-1]


def _slopes(sizes: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives in (log variance, rho) of the log variance within a cell and of that of its mean."""
    one = np.ones(len(sizes))
    return np.array([one, -one / (1 - rho)]), np.array([one, (sizes - 1) / (1 + (sizes - 1) * rho)])


def _highest(profile: Callable[[float], tuple[float, float]], floor: float) -> float:
    """The rho of the least loss, given that and its derivative."""
    from scipy.optimize import brentq

    trial = np.array([floor, floor / 2, 0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.9999, _EDGE])
    slope = np.array([profile(rho)[1] for rho in trial])
    dips = np.flatnonzero((slope[:-1] < 0) & (slope[1:] >= 0))
    found = [brentq(lambda rho: profile(rho)[1], trial[i], trial[i + 1], xtol=1e-14) for i in dips]
    if slope[0] >= 0:
        found.append(floor)
    if slope[-1] < 0:
        found.append(_EDGE)
    return float(min(found, key=lambda rho: profile(rho)[0]))


def solve(sums: Sums) -> Solution:
    """Maximise the likelihood, profiled over beta and the variance, for cells of n_c rows with sums S_c:

    -2 log L = n log(v'Mv) + sum_c [(n_c - 1) log(1 - rho) + log(1 + (n_c - 1) rho)],
    M = (Z'Z - sum_c S_c S_c' / n_c) / (1 - rho) + sum_c S_c S_c' / (n_c (1 + (n_c - 1) rho)).

    Pearson residuals have tails so long that this likelihood can put rho near 1 where pairs find 0.1. So with a
    family rho is a ratio of moments, as in Liang and Zeger (1986).
    """
    sizes, counts, n = np.array(list(sums.cells)), np.array(list(sums.cells.values())), sums.rows
    between = np.array([sums.outer[size] / size for size in sums.cells])
    within = sums.total - between.sum(axis=0)
    freedom = n - counts.sum()
    if freedom <= 0:
        raise SGPLError(
            "No cell holds two rows, so there is no correlation to estimate. Lower the resolution."
        )

    def profile(rho: float) -> tuple[np.ndarray, np.ndarray, float, float]:
        """M, v, -2 log-likelihood and its derivative."""
        spread = 1 + (sizes - 1) * rho
        m = within / (1 - rho) + np.tensordot(1 / spread, between, 1)
        v = least_squares(m)
        inside, means = max(quadratic(within, v) / (1 - rho), 0.0), quadratic(between, v) / spread
        squares = inside + means.sum()
        loss = n * np.log(squares) + freedom * np.log1p(-rho) + counts @ np.log(spread)
        slope = (inside * n / squares - freedom) / (1 - rho) + (counts - means * n / squares) @ (
            (sizes - 1) / spread
        )
        return m, v, loss, slope

    # At -1 / (n_max - 1) the likelihood is unbounded and the fullest cell takes all the weight. Stop short of that.
    floor = -(1 - min(0.5, 10 * sizes.max() / n)) / (sizes.max() - 1)
    if sums.moments is None:
        rho = _highest(lambda rho: profile(rho)[2:], floor)
    else:
        rho = float(np.clip(sums.moments[0] / sums.moments[1], floor, _EDGE_OF_MOMENTS))
    m, v, _, _ = profile(rho)
    variance = float(quadratic(m, v)) / n

    inner, outer = _slopes(sizes, rho)
    slopes = np.column_stack([inner[:, 0], outer])
    expected = np.append(freedom, counts)
    seen = (
        np.append(quadratic(within, v) / (1 - rho), quadratic(between, v) / (1 + (sizes - 1) * rho))
        / variance
    )
    model = (slopes * expected) @ slopes.T
    curvature = (slopes * seen) @ slopes.T + np.diag([0, (seen - expected) @ slopes[1] ** 2])
    if rho in (floor, _EDGE) or np.linalg.det(curvature) <= 0:
        curvature = model
    rho_variance = 2 * np.linalg.pinv(model)[1, 1]
    return Solution(
        v=v,
        rho=rho,
        variance=variance,
        bread=inverse(m[:-1, :-1]),
        rho_row=np.linalg.pinv(curvature)[1],
        rho_variance=rho_variance,
        at_floor=rho == floor,
        moments=sums.moments,
    )


def _influence_on_rho(
    fit: Solution, e: np.ndarray, cell: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Of each cell, given the residuals of its rows."""
    if fit.moments is not None:
        return np.array([1, -fit.rho]) @ _moments(e, cell, counts) / fit.moments[1]
    mean_squares = np.bincount(cell, e) ** 2 / counts
    within_squares = np.bincount(cell, e * e) - mean_squares
    within_excess = within_squares / (fit.variance * (1 - fit.rho)) - (counts - 1)
    mean_excess = mean_squares / (fit.variance * (1 + (counts - 1) * fit.rho)) - 1
    inner, outer = _slopes(counts, fit.rho)
    return fit.rho_row @ inner * within_excess + fit.rho_row @ outer * mean_excess


def scores(design: Design, groups: Groups, fit: Solution, rule: ByCell | None) -> Scores:
    """The scores for beta, and the influence on rho. With no `rule`, the clusters are those of the design's column.

    The working rows are (z - theta_c mean_c(z)) / sqrt(1 - rho), with 1 - theta_c the root of
    (1 - rho) / (1 + (n_c - 1) rho). Their errors are independent under the model, so a cell may span clusters.
    """

    def work(cells: slice) -> Scores:
        rows, z, cell, counts = _load(design, groups, cells)
        x, e = z[:, :-1], z @ fit.v
        theta = 1 - np.sqrt((1 - fit.rho) / (1 + (counts - 1) * fit.rho))
        removed = scale_rows(sum_rows_by(cell, len(counts), x), theta / counts)
        working = x - take_rows(removed, cell)
        working /= np.sqrt(1 - fit.rho)
        residuals = (e - (theta / counts * np.bincount(cell, e))[cell]) / np.sqrt(1 - fit.rho)

        # A cell's influence on rho is no sum over its rows, so one row carries it.
        carriers = np.cumsum(counts) - counts
        if rule is None:
            membership = Membership.of_labels(design.arrays[CLUSTERS][rows])
            carriers = np.lexsort((-np.abs(residuals), cell))[carriers]  # the same row in any order
        else:
            membership = rule.of_cells(groups.cells[cells]).take(cell)
        on_rho = np.zeros(len(e))
        on_rho[carriers] = _influence_on_rho(fit, e, cell, counts)
        return Scores.of(membership, working, residuals, correlation=on_rho)

    return Scores.merge(_threads.stream(work, _pieces(groups, design.chunk)))
