"""What the residuals say about space: Moran's I, and the independence of pairs."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._spatial import sphere
from .._spatial.sampling import Draws
from .._types import Sparse


def moran(w: Sparse, series: list[np.ndarray]) -> np.ndarray:
    """For each series: I, its expectation, z and the two-sided p under randomisation (Cliff and Ord 1981).

    I = (n / S0) z'Wz / z'z, where z is the centred series and S0 the sum of the weights.
    """
    n, both = float(w.shape[0]), w + w.T
    s0, s1, s2 = w.sum(), both.multiply(both).sum() / 2, np.square(np.asarray(both.sum(axis=1))).sum()
    found = []
    for values in series:
        z = (values - values.mean()) / values.std()
        statistic, kurtosis, expected = z @ (w @ z) / s0, np.mean(z**4), -1 / (n - 1)
        even = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
        tails = kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
        with np.errstate(divide="ignore", invalid="ignore"):
            score = (statistic - expected) / np.sqrt(
                (even - tails) / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
            )
        found.append([statistic, expected, score, 2 * ndtr(-abs(score))])
    return np.array(found)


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
    other = sphere.nearest_others(np.column_stack([points, 3.0 * (draws.run + len(draws.sizes) * periods)]), 1)[:, 0]
    centre = (e_a.mean() + e_b.mean()) / 2
    e_a, e_b = e_a - centre, e_b - centre
    mean, square = (e_a + e_b) / 2, (e_a**2 + e_b**2) / 2
    correlation = mean @ mean[other] / square.sum()
    influence = np.bincount(member, mean * mean[other] - correlation * square) / square.sum()
    apart = np.median(sphere.metres(np.linalg.norm(points - points[other], axis=1)))
    return float(correlation), float(np.linalg.norm(influence)), float(apart)
