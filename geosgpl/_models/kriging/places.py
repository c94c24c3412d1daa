"""The distinct locations of some rows, and each one's nearest neighbours among those before it in a random order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ... import _threads
from ..._progress import stage
from ..._space import sphere
from ..._space.h3 import grid
from ..._space.sphere import in_metres
from ..._types import Matrix

_FIRST_TREE = 64


@dataclass(frozen=True, kw_only=True)
class Places:
    """Locations along a space-filling curve. Nothing here depends on the order that the rows came in."""

    order: np.ndarray  # the rows, place after place
    starts: np.ndarray  # where each place begins in that order
    counts: np.ndarray
    points: np.ndarray  # (places, 3), in metres from the Earth's centre
    ranked: np.ndarray  # the places in a seeded random order

    @classmethod
    def of(cls, lon: np.ndarray, lat: np.ndarray, values: list[np.ndarray], seed: int) -> Places:
        order = sphere.spatial_order(lon, lat, values)
        starts = sphere.place_starts(lon[order], lat[order])
        return cls(
            order=order,
            starts=starts,
            counts=np.diff(starts, append=len(order)),
            points=in_metres(lon[order[starts]], lat[order[starts]]),
            ranked=np.argsort(grid.scramble(np.arange(len(starts), dtype=np.uint64), seed)),
        )

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def repeats(self) -> int:
        """How many rows share the place of an earlier one."""
        return len(self.order) - len(self)

    @cached_property
    def width_m(self) -> float:
        """About the greatest distance between two places."""
        end = self.points[np.square(self.points - self.points.mean(axis=0)).sum(axis=1).argmax()]
        return float(np.sqrt(np.square(self.points - end).sum(axis=1).max()))

    def means(self, values: Matrix) -> Matrix:
        """By place, for values that follow `order`."""
        if not self.repeats:
            return values
        n = len(self.order)
        shares = np.repeat(1 / self.counts, self.counts)
        return (
            sp.csr_array((shares, np.arange(n), np.append(self.starts, n)), shape=(len(self), n))
            @ values
        )

    def earlier(self, m: int) -> np.ndarray:
        """(places, m): the nearest places that come before each in `ranked`, and -1 where there are too few."""
        count = len(self)
        rank, out = np.empty(count, np.int32), np.full((count, m), -1, np.int32)
        rank[self.ranked] = np.arange(count)

        def work(index: Any, members: np.ndarray, asking: np.ndarray) -> None:
            width = 2 * m
            while len(asking):
                width = min(width, len(members))
                found = members[index.query(self.points[asking], np.arange(1, width + 1))[1]]
                before = rank[found] < rank[asking, None]
                slot = np.cumsum(before, axis=1, dtype=np.int32)
                row, column = np.nonzero(before & (slot <= m))
                out[asking[row], slot[row, column] - 1] = found[row, column]
                asking, width = asking[slot[:, -1] < np.minimum(rank[asking], m)], 2 * width

        # Each tree is twice the last, so at least half of what it offers a newcomer is earlier.
        start, stop = 0, _FIRST_TREE
        while start < count:
            members = np.flatnonzero(rank < stop)
            asking = members[rank[members] >= start]
            parts = [asking[part] for part in _threads.slices(len(asking), 1 << 12)]
            with stage(start / count, min(stop / count, 1), "finding neighbours"):
                _threads.each(partial(work, sphere.tree(self.points[members]), members), parts)
            start, stop = stop, 2 * stop
        return out
