"""Factors that give back to a clustered sandwich what fitting the coefficients and fixed effects takes from it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._data.design import CLUSTERS, EFFECTS
from .._data.effects import is_nested
from .._data.frame import Prepared
from .._space.h3 import grid, resolution

_SAMPLE = 8000  # rows from which the share that crosses clusters is judged


def for_cells(cluster_resolution: int, data: Prepared | None) -> float:
    """n / (n - k), where k counts each fixed effect by the share of its rows that cross the H3 clusters."""
    if data is None or data.model.effects is None:
        return 1.0
    n = len(data.lon)
    keys = resolution.location_keys(data.lon, data.lat).view(np.uint64)
    sample = np.flatnonzero(grid.lowest_hashes(keys, _SAMPLE / n))
    own_cells = grid.index(data.lon[sample], data.lat[sample], cluster_resolution)
    lost = 0.0
    for df, levels in zip(data.model.effects.df, data.design.arrays[EFFECTS].T):
        # One row stands for each level: that of the lowest location key, whatever the order or the response.
        by_level = pd.Series(keys).groupby(levels).idxmin().to_numpy()
        standing = by_level[levels[sample] - levels.min()]
        their_cells = grid.index(data.lon[standing], data.lat[standing], cluster_resolution)
        crossing = int(np.count_nonzero(own_cells != their_cells))
        lost += df * crossing / max(int(np.count_nonzero(standing != sample)), 1)
    return n / (n - lost)


def for_column(n: int, coefficients: int, data: Prepared | None) -> float:
    """(n - 1) / (n - k), as in Stata and statsmodels. As in fixest, k leaves out effects nested in the clusters."""
    k = coefficients
    if data is not None and data.model.effects is not None:
        effects, arrays = data.model.effects, data.design.arrays
        nested = [
            size
            for size, levels in zip(effects.sizes, arrays[EFFECTS].T)
            if is_nested(levels, arrays[CLUSTERS])
        ]
        k += max(sum(effects.df) - sum(size - 1 for size in nested), 1)
    return (n - 1) / (n - k)
