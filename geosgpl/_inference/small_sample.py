"""Factors that give back to a clustered sandwich what fitting the model takes from it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._data.design import CLUSTERS, EFFECTS
from .._data.effects import is_nested
from .._data.frame import Prepared
from .._space.h3 import grid, resolution

_SAMPLE = 8000  # rows from which the share that crosses clusters is judged


def for_cells(cluster_resolution: int, data: Prepared | None) -> float:
    """n / (n - k), where k counts each fixed effect by the share of its rows that cross cells."""
    if data is None or data.model.effects is None:
        return 1.0
    n = len(data.lon)
    keys = resolution.location_keys(data.lon, data.lat).view(np.uint64)
    sample = np.flatnonzero(grid.lowest_hashes(keys, _SAMPLE / n))
    own_cells = grid.index(data.lon[sample], data.lat[sample], cluster_resolution)
    k = 0.0
    for df, levels in zip(data.model.effects.df, data.design.arrays[EFFECTS].T):
        # The row of the lowest location key stands for each level, whatever the order of the rows.
        by_level = pd.Series(keys).groupby(levels).idxmin().to_numpy()
        standing = by_level[levels[sample] - levels.min()]
        their_cells = grid.index(data.lon[standing], data.lat[standing], cluster_resolution)
        crossing = int(np.count_nonzero(own_cells != their_cells))
        compared = int(np.count_nonzero(standing != sample))
        k += df * crossing / max(compared, 1)
    return n / (n - k)


def for_column(n: int, coefficients: int, data: Prepared | None) -> float:
    """(n - 1) / (n - k), as in Stata and statsmodels.

    As in fixest, k counts the fixed effects unless they are nested in the clusters.
    """
    k = coefficients
    if data is not None and data.model.effects is not None:
        effects = data.model.effects
        arrays = data.design.arrays
        counted = sum(effects.df)
        for size, levels in zip(effects.sizes, arrays[EFFECTS].T):
            if is_nested(levels, arrays[CLUSTERS]):
                counted -= size - 1
        k += max(counted, 1)  # the intercept always counts
    return (n - 1) / (n - k)
