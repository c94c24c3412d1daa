"""H3 cells as unsigned integers. This is the only module that uses h3ronpy or the bit layout of a cell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import h3ronpy
import numpy as np
from arro3.core import list_flatten, list_offsets
from h3ronpy.vector import cells_to_coordinates, cells_to_wkb_polygons, coordinates_to_cells

from ... import _threads
from ..._progress import stage
from . import lattice

_RESOLUTION_BITS = 15 << 52
_PENTAGONS = np.array(
    [
        1 << 59 | base << 45 | 2**45 - 1
        for base in (4, 14, 24, 38, 49, 58, 63, 72, 83, 97, 107, 117)
    ],
    np.uint64,
)
_FEW = 5000  # points, for which the library alone is as quick
_IN_CACHE = 1 << 14


def _by_library(lon: np.ndarray, lat: np.ndarray, resolution: int) -> np.ndarray:
    def work(part: slice) -> np.ndarray:
        y, x = np.ascontiguousarray(lat[part]), np.ascontiguousarray(lon[part])
        return np.asarray(coordinates_to_cells(y, x, resolution))

    return (
        np.concatenate(_threads.each(work, _threads.slices(len(lon), 1 << 13)))
        if len(lon)
        else np.zeros(0, "u8")
    )


@cache
def _icosahedron() -> np.ndarray:
    return lattice.faces(*centres(_PENTAGONS))


def _ancestors(
    cells: np.ndarray, places: np.ndarray, plan: lattice.Lattice
) -> tuple[np.ndarray, ...]:
    """From the id of one cell of each ancestor: the bits that its cells share, its turn, and whether that is known."""
    resolution = resolution_of(cells)
    unused, last = np.uint64(_unused_bits(resolution)), np.uint64(8**plan.depth - 1)
    matches = plan.digits[places] == (cells >> unused & last)[:, None]
    # A pentagon lacks a child, and turns each of the others differently.
    first = cells >> np.uint64(_unused_bits(resolution - plan.depth))
    pentagons = (_PENTAGONS >> np.uint64(45) | np.uint64(resolution << 7)) << np.uint64(
        3 * (resolution - plan.depth)
    )
    known = (matches.sum(axis=1) == (1 if plan.depth else 6)) & ~np.isin(first, pentagons)
    return cells & ~(last << unused), matches.argmax(axis=1), known


def _by_lattice(lon: np.ndarray, lat: np.ndarray, resolution: int, out: np.ndarray) -> None:
    """The library gives the id of one point in each ancestor, and of any point in doubt. The rest follow."""
    # Fine cells need distant ancestors for many points to share one, and those need a table that takes time to make.
    depth = 6 if resolution > 11 and len(lon) > 300_000 else 4 if resolution > 4 else 0
    plan, faces, parts = (
        lattice.of(resolution, depth),
        _icosahedron(),
        _threads.slices(len(lon), _IN_CACHE),
    )
    keys, places, mask = (
        out.view(np.int64),
        np.empty(len(lon), np.int32),
        (1 << (len(lon) - 1).bit_length()) - 1,
    )
    probes = np.full(
        mask + 1, -1, np.int32
    )  # a row for each slot of a hash table. Any will do, so threads may race.

    def locate(part: slice) -> None:
        keys[part], places[part] = plan.locate(lon[part], lat[part], faces)
        probes[keys[part] & mask] = np.arange(part.start, part.stop, dtype=np.int32)

    _threads.each(locate, parts)
    slots = np.flatnonzero(probes >= 0)
    if 3 * len(slots) > len(lon):  # too few share an ancestor to gain by it
        out[:] = _by_library(lon, lat, resolution)
        return
    rows = probes[slots]
    probes[slots] = np.arange(len(slots))
    shared, turns, known = _ancestors(
        _by_library(lon[rows], lat[rows], resolution), places[rows], plan
    )
    owners = np.where(known & (keys[rows] != lattice.UNSURE), keys[rows], 0)
    digits, turns = (
        (plan.digits.T << np.uint64(_unused_bits(resolution))).ravel(),
        turns * len(plan.digits),
    )

    def spell(part: slice) -> None:
        at = probes.take(keys[part] & mask).astype(np.intp)
        rest = np.flatnonzero(owners.take(at) != keys[part])
        np.bitwise_or(shared.take(at), digits.take(turns.take(at) + places[part]), out=out[part])
        out[part][rest] = _by_library(lon[part][rest], lat[part][rest], resolution)

    _threads.each(spell, _threads.slices(len(lon), 4 * _IN_CACHE))


def index(lon: np.ndarray, lat: np.ndarray, resolution: int) -> np.ndarray:
    """The cell that holds each point. The coordinates must be finite."""
    if len(lon) < _FEW:
        return _by_library(lon, lat, int(resolution))
    out = np.empty(len(lon), np.uint64)
    blocks = _threads.slices(len(lon), 1 << 21)
    for i, block in enumerate(blocks):
        with stage(i / len(blocks), (i + 1) / len(blocks), "indexing"):
            _by_lattice(lon[block], lat[block], int(resolution), out[block])
    return out


def _unused_bits(resolution: int) -> int:
    return 3 * (15 - resolution)


def resolution_of(cells: np.ndarray) -> int:
    return (int(cells[0]) & _RESOLUTION_BITS) >> 52


def parents(cells: np.ndarray, resolution: int) -> np.ndarray:
    """Ancestors in H3's hierarchy. Sorted cells give sorted ancestors."""
    if len(cells) and resolution > resolution_of(cells):
        raise ValueError(
            f"Cells at resolution {resolution_of(cells)} have no ancestors at {resolution}."
        )
    marks = resolution << 52 | (1 << _unused_bits(resolution)) - 1
    return cells & ~np.uint64(_RESOLUTION_BITS) | np.uint64(marks)


def children(cells: np.ndarray, resolution: int) -> np.ndarray:
    return np.asarray(h3ronpy.change_resolution(np.ascontiguousarray(cells), int(resolution)))


def centres(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude."""
    found = cells_to_coordinates(np.ascontiguousarray(cells))
    return np.asarray(found["lng"]), np.asarray(found["lat"])


def scramble(keys: np.ndarray, salt: int = 0) -> np.ndarray:
    """A hash of unsigned keys that is the same on every machine: the SplitMix64 mixing function."""
    out = keys + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        out ^= out >> np.uint64(shift)
        out *= np.uint64(factor)
    out ^= out >> np.uint64(31)
    return out


def lowest_hashes(keys: np.ndarray, share: float, salt: int = 0) -> np.ndarray:
    """Whether each key is in the given share of all keys that hash lowest: a sample that ignores order."""
    return scramble(keys, salt) <= np.uint64(min(int(share * 2**64), 2**64 - 1))


def firsts(ordered: np.ndarray) -> np.ndarray:
    """Where each stretch of equal values begins."""
    change = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=change[1:])
    return np.flatnonzero(change)


def disk_size(k: int) -> int:
    return 3 * k * (k + 1) + 1


def disks(cells: np.ndarray, k: int) -> np.ndarray:
    """(cells, disk_size(k)): all cells within k rings. Disks near a pentagon are padded with their centre."""
    lists = h3ronpy.grid_disk(np.ascontiguousarray(cells), k)
    flat, size = np.asarray(list_flatten(lists)), disk_size(k)
    if len(flat) == len(cells) * size:
        return flat.reshape(-1, size)
    out = np.repeat(cells[:, None], size, axis=1)
    out[np.arange(size) < np.diff(np.asarray(list_offsets(lists)))[:, None]] = flat
    return out


def neighbours(cells: np.ndarray, among: np.ndarray, k: int) -> np.ndarray:
    """Positions in the sorted `among` of each cell's disk, with len(among) for cells that are not there."""
    out = np.empty((len(cells), disk_size(k)), np.int32)

    def work(part: slice) -> None:
        found = disks(cells[part], k)
        at = np.searchsorted(among, found)
        out[part] = np.where(among.take(at, mode="clip") == found, at, len(among))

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
    """Rows by cell: those of `cells[i]` are `order[starts[i] : starts[i] + counts[i]]`, in their own order.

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

    def where(self, chosen: np.ndarray) -> Groups:
        chosen = np.flatnonzero(chosen)
        return Groups(
            cells=self.cells[chosen],
            starts=self.starts[chosen],
            counts=self.counts[chosen],
            order=self.order,
            periods=None if self.periods is None else self.periods[chosen],
        )

    def around(self, chosen: np.ndarray, k: int) -> np.ndarray:
        """Positions of the groups within k rings of some, in the same period; their count where there is none."""
        if self.periods is None:
            return neighbours(self.cells[chosen], self.cells, k)
        distinct, keys, span = self._keys
        wanted = neighbours(self.cells[chosen], distinct, k) * span + self.periods[chosen, None]
        at = np.searchsorted(keys, wanted)
        return np.where(keys.take(at, mode="clip") == wanted, at, len(keys)).astype(np.int32)

    @cached_property
    def _keys(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert self.periods is not None
        distinct, span = (
            self.cells[firsts(self.cells)],
            np.array([self.periods.max() + 1], np.int64),
        )
        return distinct, np.searchsorted(distinct, self.cells) * span + self.periods, span

    def rows(self) -> np.ndarray:
        """The rows of these cells, cell after cell."""
        before = np.cumsum(self.counts) - self.counts
        return self.order[
            np.repeat(self.starts - before, self.counts) + np.arange(self.counts.sum())
        ]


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
    halves = _threads.slices(
        len(keys), -(-len(keys) // 2) if len(keys) > 100_000 and _threads.count() > 1 else len(keys)
    )
    if len(halves) > 1:
        keys.partition(halves[0].stop)
    _threads.each(lambda half: keys[half].sort(), halves)
    order = (keys & (np.uint64(1) << row_bits) - np.uint64(1)).view(np.int64)
    keys >>= row_bits
    return order


def group(cells: np.ndarray) -> Groups:
    """Group rows by cell. There must be at least one."""
    unused, lowest = np.uint64(_unused_bits(resolution_of(cells))), cells.min()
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
    whole, span = group(cells), int(periods.max()) + 1
    keys = (
        np.repeat(np.arange(len(whole.cells)) * span, whole.counts) + periods[whole.order]
    ).astype(np.uint64)
    order = whole.order[sort_keys(keys, int(keys.max()).bit_length())]
    starts = firsts(keys)
    cell, period = np.divmod(keys[starts].astype(np.int64), span)
    counts = np.diff(starts, append=len(order))
    return Groups(
        cells=whole.cells[cell], starts=starts, counts=counts, order=order, periods=period
    )
