"""Points inside many polygons, from their coordinates alone, which spares making each again in degrees.

The rule and its arithmetic are those of GEOS's point on surface, so the points are the same. A level line is laid
midway between the two vertices nearest to half the height, and the point is the middle of its widest stretch inside.
"""

from __future__ import annotations

import numpy as np


def _levels(y: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    low, high = np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)
    above = y > np.repeat((low + high) / 2, counts)
    over = np.minimum(np.minimum.reduceat(np.where(above, y, np.inf), starts), high)
    return (over + np.maximum.reduceat(np.where(above, -np.inf, y), starts)) / 2


def of_rings(x: np.ndarray, y: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rings of `counts` finite vertices each, without the last that repeats the first. NaN where one is flat."""
    starts = np.cumsum(counts) - counts
    following = np.arange(1, len(x) + 1)
    following[starts + counts - 1] = starts
    level = _levels(y, starts, counts)
    rise = np.repeat(level, counts) - y
    below = rise > 0
    crosses = below != below.take(following)
    first = np.flatnonzero(crosses)
    second, crossings = following.take(first), np.add.reduceat(crosses, starts, dtype=np.intp)
    with np.errstate(divide="ignore"):
        at = x.take(first) + rise.take(first) / (
            (y.take(second) - y.take(first)) / (x.take(second) - x.take(first))
        )
    middle, firsts = np.full(len(counts), np.nan), np.cumsum(crossings) - crossings
    for count in np.flatnonzero(np.bincount(crossings)[1:]) + 1:
        rings = np.flatnonzero(crossings == count)
        ends = np.sort(at[firsts[rings, None] + np.arange(count)], axis=1)
        widest = 2 * (ends[:, 1::2] - ends[:, ::2]).argmax(axis=1)
        west, east = (ends[np.arange(len(rings)), widest + side] for side in (0, 1))
        middle[rings] = np.where(east > west, (west + east) / 2, np.nan)
    middle[np.logical_or.reduceat(rise == 0, starts)] = (
        np.nan
    )  # GEOS has further rules for a vertex on the line
    return middle, level
