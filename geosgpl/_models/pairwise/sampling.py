"""Algorithm 1 of Arbia, Nardelli and Salvini (2025), for many runs at once.

Taking cells in a uniformly random order, and keeping each that is clear of those already kept, has the same
distribution as the algorithm's repeated draws from the cells still available.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ... import _memory, _threads
from ..._checks import check_draws, whole
from ..._space.h3 import grid

FEW_PAIRS = 30  # in a run, too few to trust
_FREE = np.iinfo(np.int32).max
_BLOCKED = _FREE - 1
_STATE_SIZE = 1 << 22
_TABLE_SIZE = 1 << 25
_BYTES_PER_PAIR = 24


@dataclass(frozen=True, kw_only=True)
class Draws:
    """Pairs of rows (a, b), run after run, and the position of each pair's cell among the candidates."""

    cell: np.ndarray
    a: np.ndarray
    b: np.ndarray
    sizes: np.ndarray  # pairs in each run

    @property
    def run(self) -> np.ndarray:
        return self.run_of(slice(None))

    def run_of(self, span: slice) -> np.ndarray:
        """The run of each of these pairs."""
        return np.searchsorted(
            np.cumsum(self.sizes), np.arange(*span.indices(len(self.a))), side="right"
        )

    def uses(self, cells: int, span: slice = slice(None)) -> np.ndarray:
        """How many of these pairs each candidate cell gave."""
        chosen = self.cell[span]
        counts = (
            np.bincount(chosen[part], minlength=cells)
            for part in _threads.slices(len(chosen), 1 << 22)
        )
        return sum(counts, np.zeros(cells, int))

    def span_of(self, run: int | None) -> slice:
        """The pairs of the run that a user asks for, or all of them."""
        if run is None:
            return slice(None)
        run = whole("run", run, 0, len(self.sizes) - 1, " or None")
        return self.span(slice(run, run + 1))

    def span(self, runs: slice) -> slice:
        return slice(int(self.sizes[: runs.start].sum()), int(self.sizes[: runs.stop].sum()))


def _first_come(n: int, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Who a walk in order would keep, given the conflicts, settled in a few rounds of array work."""
    kept = np.ones(n, bool)
    while len(later):
        waiting = np.zeros(n, bool)
        waiting[later] = True
        kept[later[~waiting[earlier]]] = False
        open_ = kept[later] & kept[earlier]
        later, earlier = later[open_], earlier[open_]
    return kept


def _walk(
    n: int,
    disk: int,
    near: Callable[[np.ndarray], np.ndarray],
    want: int,
    runs: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """The cells kept by each of a few runs, taking the random order a batch at a time."""
    # With this many cells a run cannot run out, and a repeated cell is simply found blocked.
    plenty = n > want * max(disk, 4)
    order = None if plenty else np.array([rng.permutation(n) for _ in range(runs)])
    state = np.full(runs * (n + 1), _FREE, np.int32)
    offsets = np.arange(runs) * (n + 1)
    got, seen, free_share = np.zeros(runs, int), 0, 1.0
    chosen = []
    while got.min() < want and (order is None or seen < n):
        size = int(min(1.1 * (want - got.min()) + 8, n / disk + 1) / free_share)
        batch = (
            rng.integers(n, size=(runs, size)) if order is None else order[:, seen : seen + size]
        )
        seen += size
        free = state[batch + offsets[:, None]] == _FREE
        free_share = max(free.mean(), free_share / 4)
        run, column = np.nonzero(free & (got < want)[:, None])
        cell = batch[run, column]
        rank = np.arange(len(cell), dtype=np.int32)
        np.minimum.at(state, cell + offsets[run], rank)
        around = near(cell) + offsets[run][:, None]
        rivals = state[around]
        conflict = np.flatnonzero(rivals < rank[:, None])
        kept = np.flatnonzero(_first_come(len(cell), conflict // disk, rivals.ravel()[conflict]))
        state[around[kept]] = _BLOCKED
        counts = np.bincount(run[kept], minlength=runs)
        got += counts
        chosen.append(np.split(cell[kept], np.cumsum(counts)[:-1]))
    return [np.concatenate(batches)[:want] for batches in zip(*chosen)]


def draw(candidates: grid.Groups, k_ring: int, n_pairs: int | None, runs: int, seed: int) -> Draws:
    """Isolated cells, and two distinct rows from each, for every run."""
    cells, disk = candidates.cells, grid.disk_size(k_ring)
    n = len(cells)
    want = min(n_pairs or n, n)
    table = (
        candidates.around(np.arange(n), k_ring)
        if n <= runs * want and n * disk <= _TABLE_SIZE
        else None
    )

    def near(chosen: np.ndarray) -> np.ndarray:
        if table is not None:
            return table.take(chosen, axis=0)
        unique, back = np.unique(chosen, return_inverse=True)
        return candidates.around(unique, k_ring).take(back, axis=0)

    def work(part: slice) -> tuple[np.ndarray, list[int]]:
        chosen = _walk(
            n,
            disk,
            near,
            want,
            part.stop - part.start,
            np.random.default_rng([seed, 1, part.start]),
        )
        if part.start == 0:  # only now is it known how many pairs fit in a run
            check_draws(runs, min(map(len, chosen)))
            need = _BYTES_PER_PAIR * runs * max(map(len, chosen))
            _memory.require(
                need, f"{runs:,} runs of {len(chosen[0]):,} pairs", "Lower runs or n_pairs."
            )
        return np.concatenate(chosen, dtype=np.int32), [len(run) for run in chosen]

    together = max(1, min(50, _STATE_SIZE // n))
    found = _threads.each(work, _threads.slices(runs, together))
    cell, sizes = (
        np.concatenate([cells for cells, _ in found]),
        np.concatenate([sizes for _, sizes in found]),
    )
    del found
    rng, parts = np.random.default_rng([seed, 2]), _threads.slices(len(cell), 1 << 20)
    a, b = np.empty((2, len(cell)), np.int32 if len(candidates.order) < 2**31 else np.int64)
    for part in parts:
        a[part] = rng.integers(candidates.counts[cell[part]])
    for part in parts:
        starts, second = (
            candidates.starts[cell[part]],
            rng.integers(candidates.counts[cell[part]] - 1),
        )
        second += second >= a[part]
        a[part], b[part] = candidates.order[starts + a[part]], candidates.order[starts + second]
    return Draws(cell=cell, a=a, b=b, sizes=sizes)
