"""The rows of the cells whose hash is low, brought into memory without a shuffle."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core.rows import Gathered
from .._data.design import Design, Layout
from .._data.frame import Prepared, RowsDescription
from .._space.h3 import grid
from ._survey import Reader

# A fuller cell sends a uniform subset of its rows, from which a pair is still uniform.
_CELL_ROWS = 64


@dataclass(frozen=True, kw_only=True)
class _Rows:
    """Rows in the frame's order."""

    design: Design
    labels: pd.Index
    cell: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    priority: np.ndarray  # a hash of the row's number. A full cell keeps its lowest.
    stands_for: np.ndarray  # how many rows of its cell, itself included

    def take(self, rows: np.ndarray) -> _Rows:
        return _Rows(
            design=self.design.take(rows),
            labels=self.labels[rows],
            cell=self.cell[rows],
            lon=self.lon[rows],
            lat=self.lat[rows],
            priority=self.priority[rows],
            stands_for=self.stands_for[rows],
        )

    def counts(self, groups: grid.Groups) -> np.ndarray:
        """The true size of each cell."""
        return np.add.reduceat(self.stands_for[groups.order], groups.starts)

    def capped(self) -> _Rows:
        """At most `_CELL_ROWS` rows of each cell. The first stands for those left out too."""
        groups = grid.group(self.cell)
        full = groups.counts > _CELL_ROWS
        if not full.any():
            return self
        crowded = groups.where(full)
        rows = crowded.rows()
        rows = rows[np.lexsort((self.priority[rows], self.cell[rows]))]
        firsts = np.cumsum(crowded.counts) - crowded.counts
        rank = np.arange(len(rows)) - np.repeat(firsts, crowded.counts)

        stands_for = self.stands_for.copy()
        stands_for[rows] = rank < _CELL_ROWS
        stands_for[rows[firsts]] += self.counts(groups)[full] - _CELL_ROWS
        return replace(self, stands_for=stands_for).take(np.flatnonzero(stands_for))

    def in_memory(self, about: RowsDescription, share: float) -> Gathered:
        groups = grid.group(self.cell)
        data = Prepared(
            **vars(about),
            design=self.design,
            lon=self.lon,
            lat=self.lat,
            index=self.labels,
            keep=np.ones(len(self.lon), bool),
        )
        return Gathered(data=data, groups=groups, counts=self.counts(groups), share=share)

    def __add__(self, other: _Rows) -> _Rows:
        arrays = {
            key: np.concatenate([array, other.design.arrays[key]])
            for key, array in self.design.arrays.items()
        }
        both = _Rows(
            design=replace(self.design, arrays=arrays),
            labels=self.labels.append(other.labels),
            cell=np.append(self.cell, other.cell),
            lon=np.append(self.lon, other.lon),
            lat=np.append(self.lat, other.lat),
            priority=np.append(self.priority, other.priority),
            stands_for=np.append(self.stands_for, other.stands_for),
        )
        return both.capped()


def of_partition(
    reader: Reader,
    layout: Layout,
    resolution: int,
    share: float,
    seed: int,
    part: pd.DataFrame,
    first: int,
) -> _Rows | None:
    """The sampled rows of a partition, whose first row is number `first` of the whole frame."""
    usable = reader.usable(part, layout)
    if usable is None:
        return None
    cells = grid.index(usable.lon, usable.lat, resolution)
    rows = np.flatnonzero(grid.lowest_hashes(cells, share, seed))
    if not len(rows):
        return None
    position = usable.position[rows]
    sampled = _Rows(
        design=usable.design.take(rows),
        labels=part.index[position],
        cell=cells[rows],
        lon=usable.lon[rows],
        lat=usable.lat[rows],
        priority=grid.scramble((position + first).astype(np.uint64), seed),
        stands_for=np.ones(len(rows), np.int64),
    )
    return sampled.capped()
