"""What a spatial error model implies for paired rows.

The model's lam is not a correlation. To set it beside a pair correlation, the disturbances
u = (I - lam W)^-1 e are simulated for standard normal e, and read off at the paired rows a and b:

    variance ratio   = the mean of (u_a^2 + u_b^2) / 2
    pair correlation = the mean of u_a u_b, over the variance ratio
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _threads
from .._models.autoregressive import resolvent
from .._models.pairwise.details import WithPairCorrelation
from .._progress import tick
from .._space.weights import Weights
from .._types import Sparse

_DRAWS_IN_A_BATCH = 8
# Large data averages over its own rows, so it needs fewer batches: enough for about this many rows.
_ROWS_OVER_ALL_BATCHES = 1_000_000
_MOST_BATCHES = 4
# The power series is used from this many rows, and up to this |lam| times the bound on the
# spectral radius. Otherwise the disturbances come from a sparse LU.
_FEWEST_ROWS_FOR_SERIES = 50_000
_STRONGEST_FOR_SERIES = 0.9
_SERIES_TOLERANCE = 1e-3


class ImpliedMoments(NamedTuple):
    pair_correlation: float
    variance_ratio: float  # the variance of u over that of e


def moments(
    lams: list[float], weights: Weights, paired: WithPairCorrelation
) -> list[ImpliedMoments | None]:
    """The moments for each lam, or None for a lam that is outside the model's range."""
    W = weights.matrix
    n = W.shape[0]
    rng = np.random.default_rng(0)

    # Only the rows that are in a pair are kept. `a` and `b` are positions among those rows.
    position_in_W = np.argsort(weights.order)
    pairs = position_in_W[np.array(paired.paired_rows(rng))]
    rows, ends = np.unique(pairs, return_inverse=True)
    a, b = ends.reshape(2, -1)

    radius = resolvent.radius_bound(W)
    in_range = [lam for lam in dict.fromkeys(lams) if _is_in_range(lam, weights, radius)]
    simulator = _Simulator(W, radius, in_range, rows)

    covariance_sums = dict.fromkeys(in_range, 0.0)
    variance_sums = dict.fromkeys(in_range, 0.0)
    n_batches = int(np.clip(_ROWS_OVER_ALL_BATCHES // n, 1, _MOST_BATCHES))
    for _ in range(n_batches):
        e = rng.normal(size=(n, _DRAWS_IN_A_BATCH))
        for lam, u in simulator.disturbances(e).items():
            u_a = u[a]
            u_b = u[b]
            covariance_sums[lam] += np.mean(u_a * u_b)
            variance_sums[lam] += (np.mean(u_a * u_a) + np.mean(u_b * u_b)) / 2

    by_lam = {}
    for lam in in_range:
        by_lam[lam] = ImpliedMoments(
            pair_correlation=covariance_sums[lam] / variance_sums[lam],
            variance_ratio=variance_sums[lam] / n_batches,
        )
    return [by_lam.get(lam) for lam in lams]


def _is_in_range(lam: float, weights: Weights, radius: float) -> bool:
    """Whether lam lies between the reciprocals of the extreme eigenvalues of W."""
    if weights.standardised or abs(lam) * radius < 1:
        return True
    lowest, highest = resolvent.extreme_eigenvalues(weights.matrix)
    return max(lam * lowest, lam * highest) < 1


class _Simulator:
    """Gives u = (I - lam W)^-1 e at some rows, for several values of lam."""

    def __init__(self, W: Sparse, radius: float, lams: list[float], rows: np.ndarray) -> None:
        self.rows = rows
        self.radius = radius
        self.lu_by_lam = {}
        self.series_lams = []
        for lam in lams:
            if W.shape[0] < _FEWEST_ROWS_FOR_SERIES or abs(lam) * radius > _STRONGEST_FOR_SERIES:
                self.lu_by_lam[lam] = resolvent.factorise(W, lam)
            else:
                self.series_lams.append(lam)
        if self.series_lams:
            self.scaled_W = (W / radius).astype(np.float32)

    def disturbances(self, e: np.ndarray) -> dict[float, np.ndarray]:
        """For each lam, u as (rows, draws), where e is (n, draws)."""
        u_by_lam = {lam: lu.solve(e)[self.rows] for lam, lu in self.lu_by_lam.items()}
        if not self.series_lams:
            return u_by_lam

        scaled_lams = [lam * self.radius for lam in self.series_lams]

        def series_of(draws: np.ndarray) -> np.ndarray:
            return _by_series(self.scaled_W, scaled_lams, self.rows, draws)

        halves = _threads.each(series_of, np.hsplit(e, 2))
        u_by_lam.update(zip(self.series_lams, np.concatenate(halves, axis=2, dtype=float)))
        return u_by_lam


def _by_series(W: Sparse, lams: list[float], rows: np.ndarray, e: np.ndarray) -> np.ndarray:
    """(lams, rows, draws): sum_j lam^j W^j e, for a W whose spectral radius is at most 1.

    The powers W^j e are computed once for all the values of lam.
    """
    n_terms = resolvent.terms_needed(max(lams, key=abs), _SERIES_TOLERANCE)
    power = np.ascontiguousarray(e, np.float32)
    sums = np.array([power.take(rows, axis=0)] * len(lams))
    for j in range(1, n_terms + 1):
        power = W @ power
        at_rows = power.take(rows, axis=0)
        for total, lam in zip(sums, lams):
            total += np.float32(lam**j) * at_rows
        tick(j / n_terms)
    return sums
