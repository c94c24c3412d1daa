"""The rows of a Dask frame, behind the interface that every method reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from .._core.rows import Gathered, Rows
from .._data.design import Design, Layout
from .._data.frame import RowsDescription
from .._space.h3 import resolution
from .._types import DaskFrame
from . import _gather
from ._shuffle import ShuffledCells
from ._survey import Reader, Survey
from ._tasks import fold, on_partition

T = TypeVar("T")


def _on_usable(
    reader: Reader, layout: Layout, work: Callable[..., T], part: pd.DataFrame
) -> T | None:
    usable = reader.usable(part, layout)
    return None if usable is None else work(usable.design, usable.lon, usable.lat)


def _by_row(
    reader: Reader, layout: Layout, work: Callable[[Design], np.ndarray], part: pd.DataFrame
) -> pd.Series:
    out = np.full(len(part), np.nan)
    usable = reader.usable(part, layout)
    if usable is not None:
        out[usable.position] = work(usable.design)
    return pd.Series(out, index=part.index)


def _lazy(
    work: Callable[[pd.DataFrame], Any], frame: DaskFrame, columns: list[str] | None = None
) -> Any:
    index = frame._meta.index
    if columns is None:
        meta = pd.Series(index=index, dtype=float)
    else:
        meta = pd.DataFrame(index=index, columns=columns, dtype=float)
    return frame.map_partitions(on_partition, work, meta=meta)


@dataclass(kw_only=True)
class Partitioned(Rows):
    frame: DaskFrame
    parts: Sequence[Delayed]
    reader: Reader
    survey: Survey
    about: RowsDescription

    def __post_init__(self) -> None:
        self.nobs = self.survey.nobs
        self.local = None

    def total(self, work: Callable[[Design, np.ndarray, np.ndarray], T]) -> T:
        return fold(self.parts, partial(_on_usable, self.reader, self.layout, work))

    def automatic_resolution(self) -> int:
        all_usable = not self.survey.dropped
        parts = self.parts
        if all_usable:
            parts = self.frame[list(self.reader.position.columns)].to_delayed()

        def select(windows: resolution.Windows | None) -> resolution.Points:
            return fold(parts, partial(self.reader.points, windows, all_usable)).points

        return resolution.decide(self.nobs, self.pilot, select)

    def pilot(self) -> resolution.Points:
        return self.survey.pilot.points

    def by_cell(self, resolution: int) -> ShuffledCells:
        empty = self.layout.design(self.survey.sample).take(slice(0))
        return ShuffledCells(self.frame, self.reader, empty, resolution)

    def gather(self, resolution: int, share: float, seed: int) -> Gathered | None:
        work = partial(_gather.of_partition, self.reader, self.layout, resolution, share, seed)
        first_rows = np.cumsum([0, *self.survey.lengths[:-1]], dtype=np.int64).tolist()
        rows = fold(self.parts, work, first_rows)
        return None if rows is None else rows.in_memory(self.about, share)

    def by_row(self, work: Callable[[Design], np.ndarray]) -> pd.Series:
        return _lazy(partial(_by_row, self.reader, self.layout, work), self.frame)

    def lazily(
        self, work: Callable[[pd.DataFrame], Any], new: Any, columns: list[str] | None
    ) -> Any:
        if hasattr(new, "map_partitions"):
            return _lazy(work, new, columns)
        return super().lazily(work, new, columns)
