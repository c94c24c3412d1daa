"""H3 cells as unsigned integers.

This is the only module that uses h3ronpy or the bit layout of a cell.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import h3ronpy
import numpy as np
from arro3.core import list_flatten, list_offsets
from h3ronpy.vector import cells_to_coordinates, cells_to_wkb_polygons, coordinates_to_cells

from ... import _threads
from ..._progress import Stages, tick
from . import lattice

_STAGES = Stages({"indexing": 1})

# From the top, a cell's id has its mode, 4 bits of resolution, 7 bits of base cell, and a digit
# of 3 bits for each of the 15 resolutions. The digits of unused resolutions are all ones.
_CELL_MODE = 1 << 59
_RESOLUTION_SHIFT = 52
_RESOLUTION_BITS = 15 << _RESOLUTION_SHIFT
_BASE_SHIFT = 45
_PENTAGON_BASES = (4, 14, 24, 38, 49, 58, 63, 72, 83, 97, 107, 117)
_PENTAGONS = np.array(
    [_CELL_MODE | base << _BASE_SHIFT | 2**_BASE_SHIFT - 1 for base in _PENTAGON_BASES], np.uint64
)

_FEW = 5000  # points, for which the library alone is as quick
_IN_CACHE = 1 << 14
_BLOCK_POINTS = 1 << 21
# With fewer points than this for each ancestor, the lattice gains nothing.
_MIN_POINTS_PER_ANCESTOR = 3
# More keys than this are sorted in two halves, on two threads.
_SORT_IN_HALVES = 100_000


def _by_library(lon: np.ndarray, lat: np.ndarray, resolution: int) -> np.ndarray:
    def work(part: slice) -> np.ndarray:
        y = np.ascontiguousarray(lat[part])
        x = np.ascontiguousarray(lon[part])
        return np.asarray(coordinates_to_cells(y, x, resolution))

    if not len(lon):
        return np.zeros(0, np.uint64)
    return np.concatenate(_threads.each(work, _threads.slices(len(lon), 1 << 13)))


@cache
def _icosahedron() -> np.ndarray:
    return lattice.faces(*centres(_PENTAGONS))


class _Ancestors(NamedTuple):
    prefix: np.ndarray  # the bits that all of an ancestor's cells share
    turn: np.ndarray  # which of the six rotations its digits have
    known: np.ndarray  # whether the turn could be told


def _ancestors(cells: np.ndarray, places: np.ndarray, plan: lattice.Lattice) -> _Ancestors:
    """From the id of one cell of each ancestor, and that cell's place within the ancestor."""
    resolution = resolution_of(cells)
    ancestor_resolution = resolution - plan.depth
    unused = np.uint64(_unused_bits(resolution))
    last_digits = np.uint64(8**plan.depth - 1)
    matches = plan.digits[places] == (cells >> unused & last_digits)[:, None]
    one_turn_fits = matches.sum(axis=1) == (1 if plan.depth else 6)

    # A pentagon lacks a child, and turns each of the others differently. Its digits are all zero.
    leading_bits = cells >> np.uint64(_unused_bits(ancestor_resolution))
    pentagons = _PENTAGONS >> np.uint64(_BASE_SHIFT)
    pentagons |= np.uint64(resolution << (_RESOLUTION_SHIFT - _BASE_SHIFT))
    pentagons <<= np.uint64(3 * ancestor_resolution)
    return _Ancestors(
        prefix=cells & ~(last_digits << unused),
        turn=matches.argmax(axis=1),
        known=one_turn_fits & ~np.isin(leading_bits, pentagons),
    )


def _depth(resolution: int, n_points: int) -> int:
    """How many resolutions up the ancestors are.

    Fine cells need distant ancestors for many points to share one, and those need a table that
    takes time to make.
    """
    if resolution > 11 and n_points > 300_000:
        return 6
    return 4 if resolution > 4 else 0


def _by_lattice(lon: np.ndarray, lat: np.ndarray, resolution: int, out: np.ndarray) -> None:
    """The library gives the id of one point in each ancestor, and of any point in doubt.

    The rest follow.
    """
    n = len(lon)
    plan = lattice.of(resolution, _depth(resolution, n))
    faces = _icosahedron()
    keys = out.view(np.int64)  # of each point's ancestor, until its cell replaces that
    places = np.empty(n, np.int32)
    # A hash table from keys to one of their rows. Any row will do, so threads may race.
    mask = (1 << (n - 1).bit_length()) - 1
    table = np.full(mask + 1, -1, np.int32)

    def locate(part: slice) -> None:
        keys[part], places[part] = plan.locate(lon[part], lat[part], faces)
        table[keys[part] & mask] = np.arange(part.start, part.stop, dtype=np.int32)

    _threads.each(locate, _threads.slices(n, _IN_CACHE))
    slots = np.flatnonzero(table >= 0)
    if _MIN_POINTS_PER_ANCESTOR * len(slots) > n:
        out[:] = _by_library(lon, lat, resolution)
        return

    rows = table[slots]
    table[slots] = np.arange(len(slots))  # now from keys to ancestors
    ancestors = _ancestors(_by_library(lon[rows], lat[rows], resolution), places[rows], plan)
    usable = ancestors.known & (keys[rows] != lattice.UNSURE)
    ancestor_keys = np.where(usable, keys[rows], 0)
    digits = (plan.digits.T << np.uint64(_unused_bits(resolution))).ravel()
    turn_starts = ancestors.turn * len(plan.digits)

    def assemble(part: slice) -> None:
        ancestor = table.take(keys[part] & mask).astype(np.intp)
        in_doubt = np.flatnonzero(ancestor_keys.take(ancestor) != keys[part])
        last_digits = digits.take(turn_starts.take(ancestor) + places[part])
        np.bitwise_or(ancestors.prefix.take(ancestor), last_digits, out=out[part])
        out[part][in_doubt] = _by_library(lon[part][in_doubt], lat[part][in_doubt], resolution)

    _threads.each(assemble, _threads.slices(n, 4 * _IN_CACHE))


def index(lon: np.ndarray, lat: np.ndarray, resolution: int) -> np.ndarray:
    """The cell that holds each point. The coordinates must be finite."""
    if len(lon) < _FEW:
        return _by_library(lon, lat, int(resolution))
    out = np.empty(len(lon), np.uint64)
    blocks = _threads.slices(len(lon), _BLOCK_POINTS)
    with _STAGES["indexing"]:
        for i, block in enumerate(blocks):
            tick(i / len(blocks))
            _by_lattice(lon[block], lat[block], int(resolution), out[block])
    return out


def _unused_bits(resolution: int) -> int:
    return 3 * (15 - resolution)


def resolution_of(cells: np.ndarray) -> int:
    return (int(cells[0]) & _RESOLUTION_BITS) >> _RESOLUTION_SHIFT


def parents(cells: np.ndarray, resolution: int) -> np.ndarray:
    """Ancestors in H3's hierarchy. Sorted cells give sorted ancestors."""
    if len(cells) and resolution > resolution_of(cells):
        raise ValueError(
            f"Cells at resolution {resolution_of(cells)} have no ancestors at {resolution}."
        )
    unused_digits = (1 << _unused_bits(resolution)) - 1
    marks = resolution << _RESOLUTION_SHIFT | unused_digits
    return cells & ~np.uint64(_RESOLUTION_BITS) | np.uint64(marks)


def children(cells: np.ndarray, resolution: int) -> np.ndarray:
    return np.asarray(h3ronpy.change_resolution(np.ascontiguousarray(cells), int(resolution)))


def centres(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude."""
    coordinates = cells_to_coordinates(np.ascontiguousarray(cells))
    return np.asarray(coordinates["lng"]), np.asarray(coordinates["lat"])


def scramble(keys: np.ndarray, salt: int = 0) -> np.ndarray:
    """A hash of unsigned keys that is the same on every machine: the SplitMix64 mixing function."""
    out = keys + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        out ^= out >> np.uint64(shift)
        out *= np.uint64(factor)
    out ^= out >> np.uint64(31)
    return out


def lowest_hashes(keys: np.ndarray, share: float, salt: int = 0) -> np.ndarray:
    """Whether each key is in the share of keys that hash lowest. This sample ignores order."""
    return scramble(keys, salt) <= np.uint64(min(int(share * 2**64), 2**64 - 1))


def firsts(ordered: np.ndarray) -> np.ndarray:
    """Where each stretch of equal values begins."""
    change = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=change[1:])
    return np.flatnonzero(change)


def disk_size(k: int) -> int:
    return 3 * k * (k + 1) + 1


def disks(cells: np.ndarray, k: int) -> np.ndarray:
    """(cells, disk_size(k)): all cells within k rings.

    Disks near a pentagon are padded with their centre.
    """
    lists = h3ronpy.grid_disk(np.ascontiguousarray(cells), k)
    flat = np.asarray(list_flatten(lists))
    size = disk_size(k)
    if len(flat) == len(cells) * size:
        return flat.reshape(-1, size)
    out = np.repeat(cells[:, None], size, axis=1)
    out[np.arange(size) < np.diff(np.asarray(list_offsets(lists)))[:, None]] = flat
    return out


def _positions(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted value in a sorted array, or its length if the value is absent."""
    positions = np.searchsorted(ordered, wanted)
    return np.where(ordered.take(positions, mode="clip") == wanted, positions, len(ordered))


def neighbours(cells: np.ndarray, among: np.ndarray, k: int) -> np.ndarray:
    """The positions of each cell's disk in the sorted `among`. Absent cells get len(among)."""
    out = np.empty((len(cells), disk_size(k)), np.int32)

    def work(part: slice) -> None:
        out[part] = _positions(among, disks(cells[part], k))

    if len(cells):
        _threads.each(work, _threads.slices(len(cells), 60_000 // disk_size(k)))
    return out


def width_m(cell: int) -> float:
    """Distance across a hexagon of this cell's area, from one side to the opposite one."""
    area = float(np.asarray(h3ronpy.cells_area_m2(np.array([cell], np.uint64)))[0])
    return float(np.sqrt(2 * area / np.sqrt(3)))


def outlines(cells: np.ndarray) -> np.ndarray:
    """Each cell's polygon as WKB, in degrees."""
    return np.array(cells_to_wkb_polygons(np.ascontiguousarray(cells)).to_pylist(), dtype=object)


def strings(cells: np.ndarray) -> list[str]:
    return h3ronpy.cells_to_string(np.ascontiguousarray(cells)).to_pylist()


@dataclass(frozen=True)
class Groups:
    """Rows grouped by cell.

    The rows of `cells[i]` are `order[starts[i] : starts[i] + counts[i]]`, in their own order.

    In a panel a cell comes once for each of its periods.
    """

    cells: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    order: np.ndarray
    periods: np.ndarray | None = None

    @property
    def resolution(self) -> int:
        return resolution_of(self.cells)

    def where(self, selected: np.ndarray) -> Groups:
        selected = np.flatnonzero(selected)
        return Groups(
            cells=self.cells[selected],
            starts=self.starts[selected],
            counts=self.counts[selected],
            order=self.order,
            periods=None if self.periods is None else self.periods[selected],
        )

    def around(self, selected: np.ndarray, k: int) -> np.ndarray:
        """The positions of the groups within k rings of the selected ones, in the same period.

        A cell that has no group gets the number of groups.
        """
        if self.periods is None:
            return neighbours(self.cells[selected], self.cells, k)
        distinct, keys, span = self._keys
        wanted = neighbours(self.cells[selected], distinct, k) * span + self.periods[selected, None]
        return _positions(keys, wanted).astype(np.int32)

    @cached_property
    def _keys(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct cells, a sorted key for each cell and period, and the number of periods."""
        assert self.periods is not None
        distinct = self.cells[firsts(self.cells)]
        span = np.array([self.periods.max() + 1], np.int64)
        return distinct, np.searchsorted(distinct, self.cells) * span + self.periods, span

    def rows(self) -> np.ndarray:
        """The rows of these cells, cell after cell."""
        before = np.cumsum(self.counts) - self.counts
        offsets = np.repeat(self.starts - before, self.counts)
        return self.order[offsets + np.arange(len(offsets))]


def sort_keys(keys: np.ndarray, key_bits: int) -> np.ndarray:
    """Sort unsigned keys in place and return their stable order."""
    row_bits = np.uint64(len(keys).bit_length())
    if key_bits + int(row_bits) > 64:
        order = np.argsort(keys, kind="stable")
        keys[:] = keys[order]
        return order
    # One plain sort of key and row packed together is several times faster than argsort.
    keys <<= row_bits
    for part in _threads.slices(len(keys)):
        keys[part] |= np.arange(part.start, part.stop, dtype=np.uint64)
    in_halves = len(keys) > _SORT_IN_HALVES and _threads.count() > 1
    halves = _threads.slices(len(keys), (len(keys) + 1) // 2 if in_halves else len(keys))
    if len(halves) > 1:
        keys.partition(halves[0].stop)
    _threads.each(lambda half: keys[half].sort(), halves)
    order = (keys & (np.uint64(1) << row_bits) - np.uint64(1)).view(np.int64)
    keys >>= row_bits
    return order


def group(cells: np.ndarray) -> Groups:
    """Group rows by cell. There must be at least one."""
    unused = np.uint64(_unused_bits(resolution_of(cells)))
    lowest = cells.min()
    keys = cells - lowest
    del cells  # often the only reference, and as large as the data
    keys >>= unused
    order = sort_keys(keys, int(keys.max()).bit_length())
    starts = firsts(keys)
    keys = keys[starts]
    keys <<= unused
    keys += lowest
    return Groups(cells=keys, starts=starts, counts=np.diff(starts, append=len(order)), order=order)


def group_by_period(cells: np.ndarray, periods: np.ndarray) -> Groups:
    """Group rows by cell, and then by period."""
    whole = group(cells)
    span = int(periods.max()) + 1
    first_keys = np.arange(len(whole.cells), dtype=np.int64) * span
    keys = np.repeat(first_keys, whole.counts) + periods[whole.order]
    keys = keys.astype(np.uint64)
    order = whole.order[sort_keys(keys, int(keys.max()).bit_length())]
    starts = firsts(keys)
    cell, period = np.divmod(keys[starts].astype(np.int64), span)
    counts = np.diff(starts, append=len(order))
    return Groups(
        cells=whole.cells[cell], starts=starts, counts=counts, order=order, periods=period
    )
