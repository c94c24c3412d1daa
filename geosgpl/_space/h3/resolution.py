"""Choosing a resolution.

"auto" is the finest at which 70% of the distinct locations share a cell.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ... import _threads
from . import grid

SHARE = 0.7
# With more rows than this, the share is estimated from the points in some windows.
EXACT_ROWS = 30_000
PILOT = 2048  # distinct locations in the sample
# The sample is first drawn this much too large, so that one pass is usually enough.
_OVERSAMPLING = 1.5
_WINDOWS = 64  # one for each bit of an integer
_PER_WINDOW = 200  # the points that a window is meant to hold
# Only the points within this share of a window's width vote, since the neighbours of those
# nearer its edge may be outside.
_CORE = 0.7
# A window's size follows from the distance to this neighbour in the sample.
_SIZING_NEIGHBOUR = 12
_BINS = 1 << 16

Points = tuple[np.ndarray, np.ndarray]


def distinct(lon: np.ndarray, lat: np.ndarray) -> Points:
    points = np.unique(lon + 1j * lat)
    return points.real, points.imag


def location_keys(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """One integer for each location, to a centimetre."""
    x, y = (np.rint(degrees * 1e7).astype(np.int64) for degrees in (lon, lat))
    return (x << 32) + y


def pilot(lon: np.ndarray, lat: np.ndarray) -> Points:
    """The distinct locations with the lowest hashes.

    They are a random sample that does not depend on the order of the rows or on partitions.
    """

    def lowest(part: slice, share: float) -> np.ndarray:
        keys = location_keys(lon[part], lat[part])
        return keys[grid.lowest_hashes(keys.view(np.uint64), share)]

    share = _OVERSAMPLING * PILOT / max(len(lon), 1)
    while True:
        parts = _threads.each(partial(lowest, share=share), _threads.slices(len(lon)))
        keys = np.unique(np.concatenate(parts))
        if len(keys) >= PILOT or share >= 1:
            break
        share *= _OVERSAMPLING * PILOT / max(len(keys), 1)
    keys = keys[np.argsort(grid.scramble(keys.view(np.uint64)))[:PILOT]]
    x = (keys + (1 << 31)) >> 32  # undoing `location_keys`
    return x / 1e7, (keys - (x << 32)) / 1e7


def count_places(sample: Points) -> int:
    """The number of distinct locations that a pilot was drawn from.

    It is exact if the pilot holds them all. Otherwise the highest hash gives it to about 2%.
    """
    if len(sample[0]) < PILOT:
        return len(sample[0])
    highest = grid.scramble(location_keys(*sample).view(np.uint64)).max()
    return max(round((PILOT - 1) * 2.0**64 / float(highest)), PILOT)


def _finest(lon: np.ndarray, lat: np.ndarray, weight: np.ndarray) -> int:
    """Indexes once, at the finest resolution: ancestors share as often as the true cells do."""
    cells = grid.index(lon, lat, 15)
    order = np.argsort(cells)
    cells = cells[order]
    weight = weight[order]
    for resolution in range(15, 0, -1):
        same = np.diff(grid.parents(cells, resolution)) == 0
        if weight[np.append(same, False) | np.append(False, same)].sum() >= SHARE * weight.sum():
            return resolution
    return 0


@dataclass(frozen=True)
class Windows:
    """Compact boxes round a few locations.

    All their points are kept, since thinning would change the density.
    """

    centres: np.ndarray  # (2, windows): longitude, latitude
    halves: np.ndarray

    def _spanning(self, axis: int) -> Callable[[np.ndarray], np.ndarray]:
        """A look-up from one coordinate to a bit for each box that spans it."""
        low = self.centres[axis] - self.halves[axis]
        high = self.centres[axis] + self.halves[axis]
        step = (high.max() - low.min()) / (_BINS - 4)
        origin = low.min() - 1.5 * step
        table = np.zeros(_BINS, np.uint64)
        for i, (first, last) in enumerate(zip((low - origin) / step, (high - origin) / step)):
            table[int(first) : int(last) + 1] |= np.uint64(1 << i)
        return lambda values: table.take(((values - origin) / step).astype(np.intp), mode="clip")

    def select(self, lon: np.ndarray, lat: np.ndarray) -> Points:
        """The distinct points in or right beside the boxes."""
        spanning_lon = self._spanning(0)
        spanning_lat = self._spanning(1)

        def inside(part: slice) -> np.ndarray:
            return (spanning_lon(lon[part]) & spanning_lat(lat[part])) != 0

        masks = _threads.each(inside, _threads.slices(len(lon), 1 << 16))
        rows = np.flatnonzero(np.concatenate(masks))
        return distinct(lon[rows], lat[rows])

    def weights(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, float]:
        """The weight of each point, and the median number of points in a box's core.

        Each box has one vote, which it splits among the points in its core.
        """
        weight = np.zeros(len(lon))
        counts = []
        for (x, y), (dx, dy) in zip(self.centres.T, _CORE * self.halves.T):
            first, last = np.searchsorted(lon, [x - dx, x + dx])  # `distinct` sorts by longitude
            core = first + np.flatnonzero(np.abs(lat[first:last] - y) <= dy)
            weight[core] += 1 / max(len(core), 1)
            counts.append(len(core))
        return weight, float(np.median(counts))


def _windows(lon: np.ndarray, lat: np.ndarray, n: int) -> Windows:
    """Square windows round some of the pilot's locations, for a frame of n rows."""
    picks = np.linspace(0, len(lon) - 1, _WINDOWS).astype(int)
    centres = np.array([lon[picks], lat[picks]])
    stretch = 1 / np.maximum(np.cos(np.radians(centres[1])), 0.01)
    across = np.abs(lon - centres[0, :, None]) / stretch[:, None]
    apart = np.maximum(across, np.abs(lat - centres[1, :, None]))

    # A square that holds `rank` of the pilot's locations holds about rank n / len(lon) rows.
    rank = min(_SIZING_NEIGHBOUR, len(lon) - 1)
    area_ratio = _PER_WINDOW * len(lon) / (max(rank, 1) * n)
    half = np.partition(apart, rank, axis=1)[:, rank] * np.sqrt(area_ratio)
    half = np.maximum(half, 2e-7)
    return Windows(centres, np.array([half * stretch, half]))


def decide(n: int, sample: Callable[[], Points], select: Callable[[Windows | None], Points]) -> int:
    """The resolution for n rows.

    `sample` gives their pilot, and `select` their points in some windows, or all.
    """
    if n <= EXACT_ROWS:
        lon, lat = distinct(*select(None))
        return _finest(lon, lat, np.ones(len(lon)))
    windows = _windows(*distinct(*sample()), n)
    while True:
        lon, lat = distinct(*select(windows))
        weight, usual = windows.weights(lon, lat)
        enough = usual >= _PER_WINDOW / 8 or len(lon) > 20 * _WINDOWS * _PER_WINDOW
        covers_the_earth = windows.halves.min() > 360
        if enough or covers_the_earth:
            return _finest(lon, lat, weight)
        # Many rows repeat a location, so the boxes hold too few distinct ones.
        growth = max(2.0, np.sqrt(_PER_WINDOW / 2 / max(usual, 1)))
        windows = Windows(windows.centres, windows.halves * growth)


def automatic(lon: np.ndarray, lat: np.ndarray) -> int:
    """The resolution for rows that are in memory."""

    def select(windows: Windows | None) -> Points:
        return windows.select(lon, lat) if windows else (lon, lat)

    return decide(len(lon), partial(pilot, lon, lat), select)


def with_at_most(lon: np.ndarray, lat: np.ndarray, cells: int, finest: int = 15) -> int:
    """The finest resolution at which the points lie in about this many cells or fewer."""
    step = max(1, len(lon) // 50_000)
    sample = np.sort(grid.index(lon[::step], lat[::step], finest))
    for resolution in range(finest, 0, -1):
        if len(grid.firsts(grid.parents(sample, resolution))) <= cells:
            return resolution
    return 0
