"""The rows of the cells whose hash is low, brought into memory without a shuffle."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core.rows import Gathered
from .._data.design import Design, Layout
from .._data.frame import Description, Prepared
from .._space.h3 import grid
from ._survey import Reader

_CELL_ROWS = (
    64  # a fuller cell sends a uniform subset of its rows, from which a pair is still uniform
)


@dataclass(frozen=True)
class _Rows:
    """Rows in the frame's order."""

    design: Design
    labels: pd.Index
    columns: dict[str, np.ndarray]  # cell, lon, lat, lot (a hash of the row's number), and weight

    def take(self, rows: np.ndarray) -> _Rows:
        return _Rows(
            self.design.take(rows), self.labels[rows], {k: v[rows] for k, v in self.columns.items()}
        )

    def counts(self, groups: grid.Groups) -> np.ndarray:
        """The true size of each cell."""
        return np.add.reduceat(self.columns["weight"][groups.order], groups.starts)

    def capped(self) -> _Rows:
        groups = grid.group(self.columns["cell"])
        full = groups.counts > _CELL_ROWS
        if not full.any():
            return self
        crowded = groups.where(full)
        rows, firsts = crowded.rows(), np.cumsum(crowded.counts) - crowded.counts
        rows = rows[np.lexsort((self.columns["lot"][rows], self.columns["cell"][rows]))]
        weight = self.columns["weight"].copy()
        weight[rows] = np.arange(len(rows)) - np.repeat(firsts, crowded.counts) < _CELL_ROWS
        weight[rows[firsts]] += (
            self.counts(groups)[full] - _CELL_ROWS
        )  # one row stands for those left out
        return replace(self, columns=self.columns | {"weight": weight}).take(np.flatnonzero(weight))

    def in_memory(self, about: Description, share: float) -> Gathered:
        groups, lon, lat = (
            grid.group(self.columns["cell"]),
            self.columns["lon"],
            self.columns["lat"],
        )
        keep = np.ones(len(lon), bool)
        data = Prepared(
            **vars(about), design=self.design, lon=lon, lat=lat, index=self.labels, keep=keep
        )
        return Gathered(data=data, groups=groups, counts=self.counts(groups), share=share)

    def __add__(self, other: _Rows) -> _Rows:
        def joined(a: dict[str, np.ndarray], b: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {key: np.concatenate([a[key], b[key]]) for key in a}

        design = replace(self.design, arrays=joined(self.design.arrays, other.design.arrays))
        return _Rows(
            design, self.labels.append(other.labels), joined(self.columns, other.columns)
        ).capped()


def of_partition(
    reader: Reader,
    layout: Layout,
    resolution: int,
    share: float,
    seed: int,
    part: pd.DataFrame,
    first: int,
) -> _Rows | None:
    """`first` is the number of the partition's first row in the whole frame."""
    if (usable := reader.usable(part, layout)) is None:
        return None
    cells = grid.index(usable.lon, usable.lat, resolution)
    rows = np.flatnonzero(grid.lowest_hashes(cells, share, seed))
    if not len(rows):
        return None
    position = usable.position[rows]
    columns = {
        "cell": cells[rows],
        "lon": usable.lon[rows],
        "lat": usable.lat[rows],
        "weight": np.ones(len(rows), int),
    }
    columns["lot"] = grid.scramble((position + first).astype(np.uint64), seed)
    return _Rows(usable.design.take(rows), part.index[position], columns).capped()
