"""Partitions shuffled so that each holds whole cells."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from .._core.rows import Cells, LocalCells
from .._data.design import Design
from .._space import shapes
from .._space.h3 import grid
from .._types import DaskFrame
from ._survey import Reader
from ._tasks import fold, on_partition

T = TypeVar("T")


@dataclass(frozen=True)
class _Steps:
    """What runs on the workers. Rows travel as a plain table of their cell and their factors."""

    reader: Reader
    empty: Design
    resolution: int

    def table(self, part: pd.DataFrame | None) -> pd.DataFrame:
        usable = None if part is None else self.reader.usable(part, self.empty.layout)
        if usable is None:
            design = self.empty
            lon = np.zeros(0)
            lat = np.zeros(0)
        else:
            design = usable.design
            lon = usable.lon
            lat = usable.lat
        columns = {"cell": grid.index(lon, lat, self.resolution)}
        for i, key in enumerate(self.empty.arrays):
            for j, column in enumerate(np.atleast_2d(design.arrays[key].T)):
                columns[f"{i}.{j}"] = column
        return pd.DataFrame(columns, copy=False)

    def cells(self, table: pd.DataFrame) -> LocalCells:
        arrays = {}
        for i, (key, like) in enumerate(self.empty.arrays.items()):
            names = f"{i}.0" if like.ndim == 1 else [f"{i}.{j}" for j in range(like.shape[1])]
            arrays[key] = table[names].to_numpy()
        return LocalCells(Design(self.empty.layout, arrays), grid.group(table["cell"].to_numpy()))

    def apply(self, work: Callable[[Design, grid.Groups], T], table: pd.DataFrame) -> T | None:
        return None if table.empty else self.cells(table).total(work)

    def layer(self, scaled: np.ndarray, crs: pyproj.CRS, table: pd.DataFrame) -> gpd.GeoDataFrame:
        if not table.empty:
            return self.cells(table).layer(scaled, crs)
        none = np.zeros(0, int)
        groups = grid.Groups(cells=none.astype(np.uint64), starts=none, counts=none, order=none)
        return shapes.cell_frame(shapes.cell_table(groups, np.zeros(0)), crs)


class ShuffledCells(Cells):
    """The cells of a Dask frame.

    The shuffle runs again for each pass, since keeping its output would take memory in proportion
    to the data.
    """

    def __init__(self, frame: DaskFrame, reader: Reader, empty: Design, resolution: int) -> None:
        self.steps = _Steps(reader, empty, resolution)
        self.meta = self.steps.table(None)
        rows = frame.map_partitions(
            on_partition,
            self.steps.table,
            meta=self.meta,
            enforce_metadata=False,
            clear_divisions=True,
        )
        self.rows = rows.shuffle("cell", ignore_index=True)

    def total(self, work: Callable[[Design, grid.Groups], T]) -> T:
        return fold(self.rows.to_delayed(), partial(self.steps.apply, work))

    def layer(self, scaled: np.ndarray, crs: pyproj.CRS) -> gpd.GeoDataFrame:
        with suppress(ImportError):
            import dask_geopandas  # noqa: F401  (makes the lazy cells a dask-geopandas frame)
        work = partial(self.steps.layer, scaled, crs)
        return self.rows.map_partitions(
            on_partition, work, meta=work(self.meta), enforce_metadata=False
        )
