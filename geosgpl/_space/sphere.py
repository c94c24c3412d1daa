"""Distances and nearest neighbours on the sphere, through a KD-tree on unit vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _threads
from .._data.geometries import to_unit_sphere
from .h3 import grid

EARTH_RADIUS_M = 6_371_007.2  # the sphere that H3 uses
# Degrees are rounded to 0.1 mm, so that ties fall the same way whichever CRS the points came from.
_DECIMALS = 9
# A run of more identical points than this slows a KD-tree.
_PILE = 64
# The Z-order curve has this many bits for each axis. They are interleaved half at a time.
_CURVE_BITS = 18
_HALF_BITS = _CURVE_BITS // 2


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The (n, 3) unit vectors of the rounded coordinates."""
    out = np.empty((len(lon), 3))

    def work(part: slice) -> None:
        to_unit_sphere(lon[part].round(_DECIMALS), lat[part].round(_DECIMALS), out=out[part])

    _threads.each(work, _threads.slices(len(lon)))
    return out


def metres(chord: np.ndarray) -> np.ndarray:
    """The great-circle distance between unit vectors that are `chord` apart."""
    return 2 * EARTH_RADIUS_M * np.arcsin(np.minimum(chord / 2, 1.0))


def chord(metres: float) -> float:
    """The distance between unit vectors that are so many great-circle metres apart."""
    return float(2 * np.sin(min(metres / EARTH_RADIUS_M, np.pi) / 2))


def distances(lon: np.ndarray, lat: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Great-circle metres between the rows a and the rows b."""
    differences = unit_vectors(lon[a], lat[a]) - unit_vectors(lon[b], lat[b])
    return metres(np.linalg.norm(differences, axis=1))


def _rounded(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates that are equal when the places are."""
    lat = lat.round(_DECIMALS)
    return np.where(np.abs(lat) == 90, 0.0, lon.round(_DECIMALS)), lat


def place_starts(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Where the rows of each location begin, for rows in `spatial_order`."""
    x, y = _rounded(lon, lat)
    moved = x[1:] != x[:-1]
    moved |= y[1:] != y[:-1]
    return np.flatnonzero(np.append(True, moved))


def _break_ties(
    rows: np.ndarray,
    keys: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    values: Sequence[np.ndarray],
) -> np.ndarray:
    """Order the rows that the curve cannot tell apart, by location and then by their values.

    That order is scrambled, since otherwise rows would be next to each other because their
    responses are alike.
    """
    x, y = _rounded(lon[rows], lat[rows])
    columns = [column for array in values for column in np.atleast_2d(array[rows].T)]
    order = np.lexsort((*columns, y, x, keys))
    rows = rows[order]
    starts = place_starts(x[order], y[order])
    place = np.repeat(starts, np.diff(starts, append=len(rows)))
    scrambled = grid.scramble(np.arange(len(rows), dtype=np.uint64))
    return rows[np.lexsort((scrambled, place))]


def _spread_bits() -> np.ndarray:
    """For each number of `_HALF_BITS` bits, the same bits with a zero between each two."""
    numbers = np.arange(1 << _HALF_BITS, dtype=np.uint64)
    spread = np.zeros_like(numbers)
    for bit in range(_HALF_BITS):
        digit = (numbers >> np.uint64(bit)) & np.uint64(1)
        spread |= digit << np.uint64(2 * bit)
    return spread


def spatial_order(
    lon: np.ndarray, lat: np.ndarray, values: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Rows along a Z-order curve.

    Neighbours then sit together in memory, which speeds up all that follows.

    Given the rows' `values`, with the response last, the outcome does not depend on the order that
    they came in.
    """
    spread = _spread_bits()
    keys = np.zeros(len(lon), np.uint64)
    corner = (lon.min().round(_DECIMALS), lat.min().round(_DECIMALS))
    extent = max(np.round(max(np.ptp(lon), np.ptp(lat)), 8), 1e-8)
    # The step is a little over an even share of the extent, so that the last point stays inside.
    step = extent * 1.000137 / ((1 << _CURVE_BITS) - 1) + 1e-13

    def work(part: slice) -> None:
        for axis, degrees in enumerate(_rounded(lon[part], lat[part])):
            level = np.maximum((degrees - corner[axis]) / step, 0).astype(np.intp)
            high = spread.take(level >> _HALF_BITS, mode="clip")
            low = spread[level & (len(spread) - 1)]
            keys[part] |= (high << np.uint64(_CURVE_BITS) | low) << np.uint64(axis)

    _threads.each(work, _threads.slices(len(lon)))
    order = grid.sort_keys(keys, 2 * _CURVE_BITS)
    same = keys[1:] == keys[:-1]
    if same.any():
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        order[tied] = _break_ties(order[tied], keys[tied], lon, lat, values)
    return order


def tree(points: np.ndarray) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def jittered(points: np.ndarray, size: float = 1e-13) -> np.ndarray:
    """Points moved by under a micrometre, the same way each time, so that no two distances tie."""
    return points + np.random.default_rng(0).uniform(-size, size, points.shape)


def jitter_repeats(points: np.ndarray) -> np.ndarray:
    """Spatially ordered points, jittered if many are identical.

    A KD-tree takes quadratic time on a pile of identical points.
    """
    probes = points[:: _PILE // 2]
    has_pile = (probes[2:] == probes[:-2]).all(axis=1).any()
    return jittered(points) if has_pile else points


def nearest_others(
    points: np.ndarray, k: int, rows: np.ndarray | None = None, index: Any = None
) -> np.ndarray:
    """(rows, k): each row's nearest points, never itself, even among coincident points."""
    index = tree(points) if index is None else index
    rows = np.arange(len(points)) if rows is None else rows
    out = np.empty((len(rows), k), np.int32)

    def work(part: slice) -> None:
        _, nearest = index.query(points.take(rows[part], axis=0), k + 1)
        left_out = nearest == rows[part, None]
        # Among coincident points a row may not find itself, and then its farthest is left out.
        left_out[~left_out.any(axis=1), -1] = True
        out[part] = nearest[~left_out].reshape(-1, k)

    _threads.each(work, _threads.slices(len(rows), 1 << 13))
    return out


def in_metres(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The (n, 3) positions, in metres from the Earth's centre."""
    points = unit_vectors(lon, lat)
    points *= EARTH_RADIUS_M
    return points
