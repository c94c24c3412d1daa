"""Moran's I, with its moments under randomisation."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._types import Sparse


def moran(w: Sparse, series: list[np.ndarray]) -> np.ndarray:
    """For each series: I, its expectation, z and the two-sided p under randomisation (Cliff and Ord 1981).

    I = (n / S0) z'Wz / z'z, where z is the centred series and S0 the sum of the weights.
    """
    n, both = float(w.shape[0]), w + w.T
    s0, s1, s2 = (
        w.sum(),
        both.multiply(both).sum() / 2,
        np.square(np.asarray(both.sum(axis=1))).sum(),
    )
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
