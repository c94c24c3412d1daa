"""The distinct locations of the rows, which are called places, and values averaged by place.

Rows at one place share the value of the field. So they split exactly into their mean, which holds
the field, and their deviations from that mean, which are noise alone. With the precision h_i of
each row, a place has

    the precision    H = sum h_i
    the mean         sum h_i z_i / H,  whose noise has the variance nugget / H.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ... import _matrices, _threads
from ..._progress import stage
from ..._space import sphere
from ..._space.h3 import grid
from ..._types import Matrix

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

# Stands in a table of neighbours where a place has too few.
ABSENT = -1

# The number of places in the first and smallest KD-tree of `nearest_earlier`.
_FIRST_TREE = 64

# The number of places whose neighbours one task finds.
_PLACES_PER_TASK = 4096

# A chunk of Z has about this many entries, unless that would be fewer than so many rows.
_CHUNK_ENTRIES = 1_000_000
_MIN_CHUNK_ROWS = 2048


def random_order(count: int, seed: int) -> np.ndarray:
    """A seeded permutation of the numbers below `count`."""
    return np.argsort(grid.scramble(np.arange(count, dtype=np.uint64), seed))


@dataclass(frozen=True, kw_only=True)
class Places:
    """Places along a space-filling curve. Nothing depends on the order that the rows came in."""

    order: np.ndarray  # (rows,): the rows, place after place
    row_precisions: np.ndarray  # (rows,): h, in that order
    starts: np.ndarray  # (places,): where each place begins in that order
    counts: np.ndarray  # (places,): its number of rows
    precisions: np.ndarray  # (places,): H
    points: np.ndarray  # (places, 3): in metres from the Earth's centre
    ranked: np.ndarray  # (places,): the places in a random order, whose positions are their ranks

    @classmethod
    def of(
        cls,
        lon: np.ndarray,
        lat: np.ndarray,
        values: list[np.ndarray],
        seed: int,
        precisions: np.ndarray | None = None,
    ) -> Places:
        """Group rows by location. Their `values` settle the order of the rows within a place.

        `precisions` has one for each row, and by default they are all one.
        """
        order = sphere.spatial_order(lon, lat, values)
        starts = sphere.place_starts(lon[order], lat[order])
        first_rows = order[starts]
        row_precisions = np.ones(len(order)) if precisions is None else precisions[order]
        return cls(
            order=order,
            row_precisions=row_precisions,
            starts=starts,
            counts=np.diff(starts, append=len(order)),
            precisions=np.add.reduceat(row_precisions, starts),
            points=sphere.in_metres(lon[first_rows], lat[first_rows]),
            ranked=random_order(len(starts), seed),
        )

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def n_rows(self) -> int:
        return len(self.order)

    @property
    def repeats(self) -> int:
        """How many rows share the place of an earlier row."""
        return self.n_rows - len(self)

    def place_of_each_row(self) -> np.ndarray:
        """(rows,): for the rows in `order`."""
        return np.repeat(np.arange(len(self)), self.counts)

    def rows_that_share(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions in `order` of the rows that are not alone at their place, and its index."""
        place = self.place_of_each_row()
        rows = np.flatnonzero(self.counts[place] > 1)
        return rows, place[rows]

    @cached_property
    def width_m(self) -> float:
        """About the greatest distance between two places: that from the outermost one."""
        centre = self.points.mean(axis=0)
        outermost = self.points[self._squared_distances(centre).argmax()]
        return float(np.sqrt(self._squared_distances(outermost).max()))

    def _squared_distances(self, point: np.ndarray) -> np.ndarray:
        return np.square(self.points - point).sum(axis=1)

    def means(self, values: Matrix) -> Matrix:
        """sum h_i z_i / H for each place, where the rows z_i of `values` follow `order`."""
        if not self.repeats:
            return values
        shares = self.row_precisions / np.repeat(self.precisions, self.counts)
        columns = np.arange(self.n_rows)
        boundaries = np.append(self.starts, self.n_rows)
        averaging = sp.csr_array((shares, columns, boundaries), shape=(len(self), self.n_rows))
        return averaging @ values

    def nearest_earlier(self, m: int) -> np.ndarray:
        """(places, m): each place's nearest among those of a lower rank, the nearest first.

        The first m places in `ranked` have too few, and their rows end with `ABSENT`.
        """
        count = len(self)
        rank = np.empty(count, np.int32)
        rank[self.ranked] = np.arange(count)
        neighbours = np.full((count, m), ABSENT, np.int32)

        def search(tree: cKDTree, in_tree: np.ndarray, targets: np.ndarray) -> None:
            """Ask the tree for ever more candidates, until each target has enough earlier ones."""
            n_candidates = 2 * m
            while len(targets):
                n_candidates = min(n_candidates, len(in_tree))
                _, nearest = tree.query(self.points[targets], np.arange(1, n_candidates + 1))
                candidates = in_tree[nearest]
                is_earlier = rank[candidates] < rank[targets, None]
                earlier_so_far = np.cumsum(is_earlier, axis=1, dtype=np.int32)

                row, column = np.nonzero(is_earlier & (earlier_so_far <= m))
                slot = earlier_so_far[row, column] - 1
                neighbours[targets[row], slot] = candidates[row, column]

                needed = np.minimum(rank[targets], m)
                targets = targets[earlier_so_far[:, -1] < needed]
                n_candidates *= 2

        # The ranks from `start` to `stop` are looked up in a tree of all ranks below `stop`. Each
        # tree is twice the last, so at least half of its places are earlier than any target.
        start = 0
        stop = _FIRST_TREE
        while start < count:
            in_tree = np.flatnonzero(rank < stop)
            targets = in_tree[rank[in_tree] >= start]
            tasks = [targets[part] for part in _threads.slices(len(targets), _PLACES_PER_TASK)]
            with stage(start / count, min(stop / count, 1), "finding neighbours"):
                _threads.each(partial(search, sphere.tree(self.points[in_tree]), in_tree), tasks)
            start = stop
            stop *= 2
        return neighbours


@dataclass(frozen=True, kw_only=True)
class GroupedRows:
    """The matrix Z, with its means by place."""

    places: Places
    z: Matrix  # (rows, p + 1), in `places.order`
    means: Matrix  # (places, p + 1)

    @classmethod
    def of(cls, places: Places, z: Matrix) -> GroupedRows:
        if isinstance(z, np.ndarray):
            z = np.ascontiguousarray(z)  # from here on it is read a row at a time
        return cls(places=places, z=z, means=places.means(z))

    @property
    def chunk(self) -> int:
        """How many rows to work on at once."""
        rows = min(_threads.CHUNK, _CHUNK_ENTRIES // self.z.shape[1])
        return max(_MIN_CHUNK_ROWS, rows)

    def within_products(self) -> np.ndarray:
        """(p + 1, p + 1): W = sum h_i (z_i - mean)(z_i - mean)', about the mean of each place."""
        width = self.z.shape[1]
        products = np.zeros((width, width))
        if not self.places.repeats:
            return products
        rows, place = self.places.rows_that_share()
        for part in _threads.slices(len(rows), self.chunk):
            deviations = self.z[rows[part]] - self.means[place[part]]
            root_precisions = np.sqrt(self.places.row_precisions[rows[part]])
            products += _matrices.cross(_matrices.scale_rows(deviations, root_precisions))
        return products
