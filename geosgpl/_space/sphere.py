"""Distances and nearest neighbours on the sphere, through a KD-tree on unit vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _threads
from .h3 import grid

EARTH_RADIUS_M = 6_371_007.2  # the sphere that H3 uses
_PILE = 64


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    out = np.empty((len(lon), 3))

    def work(part: slice) -> None:
        # Rounding to 0.1 mm lets ties fall the same way whichever CRS the points came from.
        x, y = np.radians(lon[part].round(9)), np.radians(lat[part].round(9))
        ring = np.cos(y)
        out[part, 0], out[part, 1], out[part, 2] = ring * np.cos(x), ring * np.sin(x), np.sin(y)

    _threads.each(work, _threads.slices(len(lon)))
    return out


def metres(chord: np.ndarray) -> np.ndarray:
    return 2 * EARTH_RADIUS_M * np.arcsin(np.minimum(chord / 2, 1.0))


def chord(metres: float) -> float:
    """Between unit vectors that are so many great-circle metres apart."""
    return float(2 * np.sin(min(metres / EARTH_RADIUS_M, np.pi) / 2))


def distances(lon: np.ndarray, lat: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Great-circle metres between the rows a and the rows b."""
    return metres(
        np.linalg.norm(unit_vectors(lon[a], lat[a]) - unit_vectors(lon[b], lat[b]), axis=1)
    )


def _rounded(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates that are equal when the places are."""
    lat = lat.round(9)
    return np.where(np.abs(lat) == 90, 0.0, lon.round(9)), lat


def place_starts(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Where the rows of each location begin, for rows in `spatial_order`."""
    x, y = _rounded(lon, lat)
    return np.flatnonzero(np.append(True, (x[1:] != x[:-1]) | (y[1:] != y[:-1])))


def _settled(
    rows: np.ndarray,
    keys: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    values: Sequence[np.ndarray],
) -> Any:
    """Rows that the curve cannot tell apart, by location and then in an order that follows from their values.

    That order is scrambled, since otherwise rows would be next to each other because their responses are alike.
    """
    x, y = _rounded(lon[rows], lat[rows])
    order = np.lexsort(
        (*(column for array in values for column in np.atleast_2d(array[rows].T)), y, x, keys)
    )
    rows, starts = rows[order], place_starts(x[order], y[order])
    place = np.repeat(starts, np.diff(starts, append=len(rows)))
    return rows[np.lexsort((grid.scramble(np.arange(len(rows), dtype=np.uint64)), place))]


def spatial_order(
    lon: np.ndarray, lat: np.ndarray, values: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Rows along a Z-order curve. Neighbours then sit together in memory, which speeds up all that follows.

    Given the rows' `values`, with the response last, the outcome does not depend on the order that they came in.
    """
    spread = np.zeros(1 << 9, np.uint64)
    for bit in range(9):
        spread |= (
            np.arange(1 << 9, dtype=np.uint64) >> np.uint64(bit) & np.uint64(1)
        ) << np.uint64(2 * bit)
    keys = np.zeros(len(lon), np.uint64)
    corner = lon.min().round(9), lat.min().round(9)
    step = (
        max(np.round(max(np.ptp(lon), np.ptp(lat)), 8), 1e-8) * 1.000137 / ((1 << 18) - 1) + 1e-13
    )

    def work(part: slice) -> None:
        for axis, degrees in enumerate(_rounded(lon[part], lat[part])):
            level = np.maximum((degrees - corner[axis]) / step, 0).astype(np.intp)
            bits = spread.take(level >> 9, mode="clip") << np.uint64(18) | spread[level & 511]
            keys[part] |= bits << np.uint64(axis)

    _threads.each(work, _threads.slices(len(lon)))
    order = grid.sort_keys(keys, 36)
    same = keys[1:] == keys[:-1]
    if same.any():
        at = np.flatnonzero(np.append(same, False) | np.append(False, same))
        order[at] = _settled(order[at], keys[at], lon, lat, values)
    return order


def tree(points: np.ndarray) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def jittered(points: np.ndarray, size: float = 1e-13) -> np.ndarray:
    """Points moved by under a micrometre, the same way each time, so that no two distances tie."""
    return points + np.random.default_rng(0).uniform(-size, size, points.shape)


def jitter_repeats(points: np.ndarray) -> np.ndarray:
    """Spatially ordered points, made safe for a KD-tree, which takes quadratic time on a pile of identical ones."""
    every = points[:: _PILE // 2]
    return jittered(points) if (every[2:] == every[:-2]).all(axis=1).any() else points


def nearest_others(
    points: np.ndarray, k: int, rows: np.ndarray | None = None, index: Any = None
) -> np.ndarray:
    """(rows, k): each row's nearest points, never itself, even among coincident points."""
    index = tree(points) if index is None else index
    rows = np.arange(len(points)) if rows is None else rows
    out = np.empty((len(rows), k), np.int32)

    def work(part: slice) -> None:
        found = index.query(points.take(rows[part], axis=0), k + 1)[1]
        own = found == rows[part, None]
        own[~own.any(axis=1), -1] = True
        out[part] = found[~own].reshape(-1, k)

    _threads.each(work, _threads.slices(len(rows), 1 << 13))
    return out


def in_metres(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    points = unit_vectors(lon, lat)
    points *= EARTH_RADIUS_M
    return points
