"""Points inside many polygons, found from their coordinates without making new geometries.

The rule and its arithmetic are those of GEOS's point on surface, so the points are the same. A
level line is laid midway between the two vertices nearest to half the height, and the point is the
middle of its widest stretch inside.
"""

from __future__ import annotations

import numpy as np


def _levels(y: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The height of each ring's line."""
    low = np.minimum.reduceat(y, starts)
    high = np.maximum.reduceat(y, starts)
    above = y > np.repeat((low + high) / 2, counts)
    lowest_above = np.minimum.reduceat(np.where(above, y, np.inf), starts)
    highest_below = np.maximum.reduceat(np.where(above, -np.inf, y), starts)
    return (np.minimum(lowest_above, high) + highest_below) / 2


def of_rings(x: np.ndarray, y: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of a point inside each ring. Its x is NaN where the ring is flat.

    The rings have `counts` finite vertices each, without the last, which repeats the first.
    """
    starts = np.cumsum(counts) - counts
    following = np.arange(1, len(x) + 1)
    following[starts + counts - 1] = starts
    level = _levels(y, starts, counts)
    rise = np.repeat(level, counts) - y
    below = rise > 0

    # An edge crosses the line if just one of its ends is below it.
    crosses = below != below.take(following)
    first = np.flatnonzero(crosses)
    second = following.take(first)
    with np.errstate(divide="ignore"):
        slope = (y.take(second) - y.take(first)) / (x.take(second) - x.take(first))
        crossing_x = x.take(first) + rise.take(first) / slope
    n_crossings = np.add.reduceat(crosses, starts, dtype=np.intp)
    first_crossing = np.cumsum(n_crossings) - n_crossings

    # From west to east, the crossings enter and leave the ring in turn.
    middle = np.full(len(counts), np.nan)
    for count in np.flatnonzero(np.bincount(n_crossings)[1:]) + 1:
        rings = np.flatnonzero(n_crossings == count)
        ends = np.sort(crossing_x[first_crossing[rings, None] + np.arange(count)], axis=1)
        widths = ends[:, 1::2] - ends[:, ::2]
        widest = 2 * widths.argmax(axis=1)
        west = ends[np.arange(len(rings)), widest]
        east = ends[np.arange(len(rings)), widest + 1]
        middle[rings] = np.where(east > west, (west + east) / 2, np.nan)

    # GEOS has further rules for a vertex on the line, so such rings are left to it.
    middle[np.logical_or.reduceat(rise == 0, starts)] = np.nan
    return middle, level
