"""Choosing a resolution. "auto" is the finest at which 70% of the distinct locations share a cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ... import _threads
from . import grid

SHARE = 0.7
EXACT_ROWS = 30_000
PILOT = 2048
_WINDOWS = 64
_PER_WINDOW = 200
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
    """The distinct locations with the lowest hashes: a random sample that ignores row order and partitions."""

    def lowest(part: slice, share: float) -> np.ndarray:
        keys = location_keys(lon[part], lat[part])
        return keys[grid.lowest_hashes(keys.view(np.uint64), share)]

    share = 1.5 * PILOT / max(len(lon), 1)
    while True:
        keys = np.unique(
            np.concatenate(_threads.each(partial(lowest, share=share), _threads.slices(len(lon))))
        )
        if len(keys) >= PILOT or share >= 1:
            break
        share *= 1.5 * PILOT / max(len(keys), 1)
    keys = keys[np.argsort(grid.scramble(keys.view(np.uint64)))[:PILOT]]
    x = (keys + (1 << 31)) >> 32
    return x / 1e7, (keys - (x << 32)) / 1e7


def count_places(sample: Points) -> int:
    """The distinct locations behind a pilot: exactly if it holds them all, and else to about 2% from its last hash."""
    if len(sample[0]) < PILOT:
        return len(sample[0])
    highest = grid.scramble(location_keys(*sample).view(np.uint64)).max()
    return max(round((PILOT - 1) * 2.0**64 / float(highest)), PILOT)


def _finest(lon: np.ndarray, lat: np.ndarray, weight: np.ndarray) -> int:
    """Indexes once, at the finest resolution: ancestors share as often as the true cells do."""
    cells = grid.index(lon, lat, 15)
    order = np.argsort(cells)
    cells, weight = cells[order], weight[order]
    for resolution in range(15, 0, -1):
        same = np.diff(grid.parents(cells, resolution)) == 0
        if weight[np.append(same, False) | np.append(False, same)].sum() >= SHARE * weight.sum():
            return resolution
    return 0


@dataclass(frozen=True)
class Windows:
    """Compact boxes round a few locations. All their points are kept, since thinning would change the density."""

    centres: np.ndarray  # (2, windows): longitude, latitude
    halves: np.ndarray

    def _spanning(self, axis: int) -> Callable[[np.ndarray], np.ndarray]:
        """A look-up from one coordinate to a bit for each box that spans it."""
        low, high = self.centres[axis] - self.halves[axis], self.centres[axis] + self.halves[axis]
        step = (high.max() - low.min()) / (_BINS - 4)
        origin = low.min() - 1.5 * step
        table = np.zeros(_BINS, np.uint64)
        for i, (first, last) in enumerate(zip((low - origin) / step, (high - origin) / step)):
            table[int(first) : int(last) + 1] |= np.uint64(1 << i)
        return lambda values: table.take(((values - origin) / step).astype(np.intp), mode="clip")

    def select(self, lon: np.ndarray, lat: np.ndarray) -> Points:
        """The distinct points in or right beside the boxes."""
        across, up = self._spanning(0), self._spanning(1)
        parts = _threads.each(
            lambda s: across(lon[s]) & up(lat[s]) != 0, _threads.slices(len(lon), 1 << 16)
        )
        found = np.flatnonzero(np.concatenate(parts))
        return distinct(lon[found], lat[found])

    def weights(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, float]:
        """Each box's equal vote, split among points well inside it, and the usual number of those."""
        weight, counts = np.zeros(len(lon)), []
        for (x, y), (dx, dy) in zip(self.centres.T, 0.7 * self.halves.T):
            first, last = np.searchsorted(lon, [x - dx, x + dx])  # `distinct` sorts by longitude
            core = first + np.flatnonzero(np.abs(lat[first:last] - y) <= dy)
            weight[core] += 1 / max(len(core), 1)
            counts.append(len(core))
        return weight, float(np.median(counts))


def _windows(lon: np.ndarray, lat: np.ndarray, n: int) -> Windows:
    centres = np.array([lon, lat])[:, np.linspace(0, len(lon) - 1, _WINDOWS).astype(int)]
    stretch = 1 / np.maximum(np.cos(np.radians(centres[1])), 0.01)
    apart = np.maximum(
        np.abs(lon - centres[0, :, None]) / stretch[:, None], np.abs(lat - centres[1, :, None])
    )
    rank = min(12, len(lon) - 1)
    half = np.partition(apart, rank, axis=1)[:, rank] * np.sqrt(
        _PER_WINDOW * len(lon) / (max(rank, 1) * n)
    )
    half = np.maximum(half, 2e-7)
    return Windows(centres, np.array([half * stretch, half]))


def decide(n: int, sample: Callable[[], Points], select: Callable[[Windows | None], Points]) -> int:
    """The resolution for n rows. `sample` gives their pilot, and `select` their points in some windows, or all."""
    if n <= EXACT_ROWS:
        lon, lat = distinct(*select(None))
        return _finest(lon, lat, np.ones(len(lon)))
    windows = _windows(*distinct(*sample()), n)
    while True:
        lon, lat = distinct(*select(windows))
        weight, usual = windows.weights(lon, lat)
        if (
            usual >= _PER_WINDOW / 8
            or windows.halves.min() > 360
            or len(lon) > 20 * _WINDOWS * _PER_WINDOW
        ):
            return _finest(lon, lat, weight)
        # Many rows repeat a location, so the boxes hold too few distinct ones.
        windows = Windows(
            windows.centres, windows.halves * max(2.0, np.sqrt(_PER_WINDOW / 2 / max(usual, 1)))
        )


def automatic(lon: np.ndarray, lat: np.ndarray) -> int:
    return decide(
        len(lon),
        lambda: pilot(lon, lat),
        lambda windows: windows.select(lon, lat) if windows else (lon, lat),
    )


def with_at_most(lon: np.ndarray, lat: np.ndarray, cells: int, finest: int = 15) -> int:
    """The finest resolution at which the points lie in about this many cells or fewer."""
    step = max(1, len(lon) // 50_000)
    sample = np.sort(grid.index(lon[::step], lat[::step], finest))
    return next(
        (r for r in range(finest, 0, -1) if len(grid.firsts(grid.parents(sample, r))) <= cells), 0
    )
