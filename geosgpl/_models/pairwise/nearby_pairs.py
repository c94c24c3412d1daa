"""What the residuals say about space: Moran's I, and the independence of pairs."""

from __future__ import annotations

import numpy as np

from ..._space import sphere
from .sampling import Draws


def first_runs(draws: Draws, pairs: int = 100_000) -> Draws:
    """As many whole runs as hold this many pairs, and at least one."""
    runs = slice(0, max(1, int(np.searchsorted(np.cumsum(draws.sizes), pairs, side="right"))))
    span = draws.span(runs)
    return Draws(cell=draws.cell[span], a=draws.a[span], b=draws.b[span], sizes=draws.sizes[runs])


def between_pairs(
    draws: Draws,
    lon: np.ndarray,
    lat: np.ndarray,
    e_a: np.ndarray,
    e_b: np.ndarray,
    member: np.ndarray,
    periods: np.ndarray | int = 0,
) -> tuple[float, float, float]:
    """Correlation of residuals between each pair and the nearest other pair of its run and period.

    Returns it with a standard error clustered by `member`, and the median metres between those pairs.
    """
    points = sphere.unit_vectors(lon[draws.a], lat[draws.a])
    # A fourth coordinate keeps the runs and periods apart in one tree.
    other = sphere.nearest_others(
        np.column_stack([points, 3.0 * (draws.run + len(draws.sizes) * periods)]), 1
    )[:, 0]
    centre = (e_a.mean() + e_b.mean()) / 2
    e_a, e_b = e_a - centre, e_b - centre
    mean, square = (e_a + e_b) / 2, (e_a**2 + e_b**2) / 2
    correlation = mean @ mean[other] / square.sum()
    influence = np.bincount(member, mean * mean[other] - correlation * square) / square.sum()
    apart = np.median(sphere.metres(np.linalg.norm(points - points[other], axis=1)))
    return float(correlation), float(np.linalg.norm(influence)), float(apart)
