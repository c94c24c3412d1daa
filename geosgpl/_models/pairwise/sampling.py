"""Algorithm 1 of Arbia, Nardelli and Salvini (2025), for many runs at once.

A run selects candidate cells at random, never one within `k_ring` rings of an earlier selection,
and takes two distinct rows from each. The cells within those rings are called a cell's disk.

Taking the cells in a uniformly random order, and keeping each that is clear of those already kept,
has the same distribution as the algorithm's repeated draws from the cells that are still available.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ... import _memory, _threads
from ..._checks import check_draws, whole
from ..._messages import message
from ..._space.h3 import grid

# A run with fewer pairs than this is not to be trusted.
FEW_PAIRS = 30

# The states of a cell in a run. A cell that is being considered holds its rank, which is smaller.
_FREE = np.iinfo(np.int32).max
_BLOCKED = _FREE - 1

# Runs are drawn together, up to this many runs and this many states of cells.
_MAX_RUNS_TOGETHER = 50
_MAX_STATES = 1 << 22
# The disks of all the cells are kept in a table only if it has no more entries than this.
_MAX_TABLE_ENTRIES = 1 << 25
# Pairs are handled this many at a time, to limit the size of temporary arrays.
_PAIRS_DRAWN_AT_ONCE = 1 << 20
_PAIRS_COUNTED_AT_ONCE = 1 << 22
# The memory that a drawn pair is taken to need.
_BYTES_PER_PAIR = 24

# Cells count as plentiful if there are this many for each one wanted, or a disk's worth if more.
_PLENTIFUL_CELLS_PER_PICK = 4
# A batch aims at a few more free cells than are still wanted, since some will conflict.
_BATCH_FACTOR = 1.1
_BATCH_EXTRA = 8
# The estimated share of free cells falls by at most this factor from one batch to the next.
_MAX_FALL_IN_FREE_SHARE = 4

# The seed gives separate streams of random numbers to the cells and to the rows.
_CELL_STREAM = 1
_ROW_STREAM = 2


@dataclass(frozen=True, kw_only=True)
class Draws:
    """The pairs of every run, one run after another."""

    cell: np.ndarray  # (pairs,): the position of each pair's cell among the candidates
    a: np.ndarray  # (pairs,): the first row
    b: np.ndarray  # (pairs,): the second row
    sizes: np.ndarray  # (runs,): the number of pairs in each run

    @property
    def run(self) -> np.ndarray:
        """The run of every pair."""
        return self.run_of(slice(None))

    def run_of(self, span: slice) -> np.ndarray:
        """The run of each of these pairs."""
        pairs = np.arange(*span.indices(len(self.a)))
        run_ends = np.cumsum(self.sizes)
        return np.searchsorted(run_ends, pairs, side="right")

    def uses(self, n_cells: int, span: slice = slice(None)) -> np.ndarray:
        """How many of these pairs each candidate cell gave."""
        cell = self.cell[span]
        counts = np.zeros(n_cells, int)
        for chunk in _threads.slices(len(cell), _PAIRS_COUNTED_AT_ONCE):
            counts += np.bincount(cell[chunk], minlength=n_cells)
        return counts

    def span_of(self, run: int | None) -> slice:
        """The pairs of the run that a user asks for, or with None all the pairs."""
        if run is None:
            return slice(None)
        run = whole("run", run, 0, len(self.sizes) - 1, " or None")
        return self.span(slice(run, run + 1))

    def span(self, runs: slice) -> slice:
        """The pairs of these runs."""
        start = int(self.sizes[: runs.start].sum())
        stop = int(self.sizes[: runs.stop].sum())
        return slice(start, stop)


def draw(candidates: grid.Groups, k_ring: int, n_pairs: int | None, runs: int, seed: int) -> Draws:
    """Isolated cells, and two distinct rows from each, for every run."""
    cell, sizes = _draw_cells(candidates, k_ring, n_pairs, runs, seed)
    a, b = _draw_rows(candidates, cell, np.random.default_rng([seed, _ROW_STREAM]))
    return Draws(cell=cell, a=a, b=b, sizes=sizes)


def _draw_cells(
    candidates: grid.Groups, k_ring: int, n_pairs: int | None, runs: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that the runs select, one run after another, and how many each run selects."""
    n_cells = len(candidates.cells)
    disk_size = grid.disk_size(k_ring)
    wanted = n_cells if n_pairs is None else min(n_pairs, n_cells)

    # If the runs will reach most cells, it is quicker to find every cell's disk once.
    table = None
    if n_cells <= runs * wanted and n_cells * disk_size <= _MAX_TABLE_ENTRIES:
        table = candidates.around(np.arange(n_cells), k_ring)

    def disks_of(cells: np.ndarray) -> np.ndarray:
        if table is not None:
            return table.take(cells, axis=0)
        distinct, position = np.unique(cells, return_inverse=True)
        return candidates.around(distinct, k_ring).take(position, axis=0)

    def of_runs(some_runs: slice) -> tuple[np.ndarray, list[int]]:
        rng = np.random.default_rng([seed, _CELL_STREAM, some_runs.start])
        count = some_runs.stop - some_runs.start
        selections = _select_isolated(n_cells, disk_size, disks_of, wanted, count, rng)
        sizes = [len(selection) for selection in selections]
        if some_runs.start == 0:  # only now is it known how many pairs fit in a run
            _check_size(runs, sizes)
        return np.concatenate(selections, dtype=np.int32), sizes

    runs_together = max(1, min(_MAX_RUNS_TOGETHER, _MAX_STATES // n_cells))
    cells, sizes = zip(*_threads.each(of_runs, _threads.slices(runs, runs_together)))
    return np.concatenate(cells), np.concatenate(sizes)


def _check_size(runs: int, first_sizes: list[int]) -> None:
    """Refuse draws that would be too many, judging by the sizes of the first runs."""
    check_draws(runs, min(first_sizes))
    _memory.require(
        _BYTES_PER_PAIR * runs * max(first_sizes),
        f"{runs:,} runs of {first_sizes[0]:,} pairs",
        message("Lower runs or {option:n_pairs}."),
    )


def _select_isolated(
    n_cells: int,
    disk_size: int,
    disks_of: Callable[[np.ndarray], np.ndarray],
    wanted: int,
    runs: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """The cells that each of a few runs selects, going through its random order in batches.

    `disks_of` gives the (cells, disk_size) positions of the cells in each disk, with `n_cells` for
    one that is not a candidate.
    """
    # With plenty of cells a run cannot run out. It can then draw with replacement and needs no
    # permutation, since a cell that comes up again is simply found to be blocked.
    plentiful = n_cells > wanted * max(disk_size, _PLENTIFUL_CELLS_PER_PICK)
    order = None
    if not plentiful:
        order = np.array([rng.permutation(n_cells) for _ in range(runs)])

    # Each run has a stretch of `state`, with one spare entry for the cells that are not candidates.
    state = np.full(runs * (n_cells + 1), _FREE, np.int32)
    run_starts = np.arange(runs) * (n_cells + 1)

    selections: list[list[np.ndarray]] = [[] for _ in range(runs)]
    n_selected = np.zeros(runs, int)
    n_seen = 0
    free_share = 1.0
    while n_selected.min() < wanted and (plentiful or n_seen < n_cells):
        # Take the next batch of each run's order. More free cells than the disks have space for
        # would mostly conflict with each other.
        still_wanted = _BATCH_FACTOR * (wanted - n_selected.min()) + _BATCH_EXTRA
        batch_size = int(min(still_wanted, n_cells / disk_size + 1) / free_share)
        if order is None:
            batch = rng.integers(n_cells, size=(runs, batch_size))
        else:
            batch = order[:, n_seen : n_seen + batch_size]
        n_seen += batch_size

        # Consider the batch's free cells, in the runs that are not yet full.
        is_free = state[batch + run_starts[:, None]] == _FREE
        free_share = max(is_free.mean(), free_share / _MAX_FALL_IN_FREE_SHARE)
        unfinished = n_selected < wanted
        run, column = np.nonzero(is_free & unfinished[:, None])
        cell = batch[run, column]

        # Mark each with its rank in the order. It conflicts with any lower rank in its disk.
        rank = np.arange(len(cell), dtype=np.int32)
        np.minimum.at(state, cell + run_starts[run], rank)
        disks = disks_of(cell) + run_starts[run][:, None]
        ranks_in_disk = state[disks]
        conflicts = np.flatnonzero(ranks_in_disk < rank[:, None])
        later = conflicts // disk_size
        earlier = ranks_in_disk.ravel()[conflicts]

        # Blocking the disks of the kept cells also clears the marks of all the others.
        kept = np.flatnonzero(_first_come_first_kept(len(cell), later, earlier))
        state[disks[kept]] = _BLOCKED

        kept_in_run = np.bincount(run[kept], minlength=runs)
        n_selected += kept_in_run
        cells_by_run = np.split(cell[kept], np.cumsum(kept_in_run)[:-1])
        for selection, cells in zip(selections, cells_by_run):
            selection.append(cells)
    return [np.concatenate(selection)[:wanted] for selection in selections]


def _first_come_first_kept(n: int, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A mask of the n items that are kept when each in turn yields to any kept item before it.

    Item later[i] conflicts with item earlier[i]. A few rounds of array work settle them all.
    """
    kept = np.ones(n, bool)
    while len(later):
        undecided = np.zeros(n, bool)
        undecided[later] = True
        # An item with nothing left to yield to is kept for good, and so its rivals are dropped.
        dropped = later[~undecided[earlier]]
        kept[dropped] = False
        unsettled = kept[later] & kept[earlier]
        later = later[unsettled]
        earlier = earlier[unsettled]
    return kept


def _draw_rows(
    candidates: grid.Groups, cell: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Two distinct rows, a and b, drawn uniformly from each of these cells."""
    fits_32_bits = len(candidates.order) <= np.iinfo(np.int32).max
    a, b = np.empty((2, len(cell)), np.int32 if fits_32_bits else np.int64)
    chunks = _threads.slices(len(cell), _PAIRS_DRAWN_AT_ONCE)

    # To save memory, `a` holds each first row's position within its cell until the second loop.
    for chunk in chunks:
        a[chunk] = rng.integers(candidates.counts[cell[chunk]])
    for chunk in chunks:
        first = a[chunk]
        # Draw among the other rows of the cell, and step over the first.
        second = rng.integers(candidates.counts[cell[chunk]] - 1)
        second += second >= first
        cell_starts = candidates.starts[cell[chunk]]
        b[chunk] = candidates.order[cell_starts + second]
        a[chunk] = candidates.order[cell_starts + first]
    return a, b
