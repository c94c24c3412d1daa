"""How far the pairs of a run are from being independent, as the pairwise likelihood takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._space import sphere
from .sampling import Draws

# The correlation is measured on the first runs, up to this many pairs.
_MAX_PAIRS = 100_000
# Farther than any two points of the unit sphere, whose diameter is 2.
_FAR_APART = 3.0


class NearbyCorrelation(NamedTuple):
    """The correlation between the residuals of a pair and those of the nearest other pair."""

    correlation: float
    standard_error: float
    distance_m: float  # the median, from a pair to the nearest other


def first_runs(draws: Draws) -> Draws:
    """As many whole runs as fit in `_MAX_PAIRS`, and at least one."""
    count = int(np.searchsorted(np.cumsum(draws.sizes), _MAX_PAIRS, side="right"))
    runs = slice(0, max(1, count))
    span = draws.span(runs)
    return Draws(cell=draws.cell[span], a=draws.a[span], b=draws.b[span], sizes=draws.sizes[runs])


def correlation(
    draws: Draws,
    lon: np.ndarray,
    lat: np.ndarray,
    e_a: np.ndarray,
    e_b: np.ndarray,
    cluster: np.ndarray,
    period: np.ndarray | int,
) -> NearbyCorrelation:
    """The correlation between each pair and the nearest other pair of its run and period.

    With the residuals centred, each pair has mean = (e_a + e_b) / 2 and
    square = (e_a^2 + e_b^2) / 2, and

        r = sum(mean * mean[nearest]) / sum(square)

    Its standard error is that of a ratio, clustered by `cluster`. `lon` and `lat` are by row, and
    the other arrays are by pair.
    """
    points = sphere.unit_vectors(lon[draws.a], lat[draws.a])
    # A fourth coordinate keeps the runs and periods apart in one tree.
    run_and_period = draws.run + len(draws.sizes) * period
    separated = np.column_stack([points, _FAR_APART * run_and_period])
    nearest = sphere.nearest_others(separated, 1)[:, 0]

    centre = (e_a.mean() + e_b.mean()) / 2
    e_a = e_a - centre
    e_b = e_b - centre
    mean = (e_a + e_b) / 2
    square = (e_a**2 + e_b**2) / 2
    r = mean @ mean[nearest] / square.sum()
    influence = np.bincount(cluster, mean * mean[nearest] - r * square) / square.sum()

    distances = sphere.metres(np.linalg.norm(points - points[nearest], axis=1))
    return NearbyCorrelation(
        correlation=float(r),
        standard_error=float(np.linalg.norm(influence)),
        distance_m=float(np.median(distances)),
    )
