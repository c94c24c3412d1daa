"""The rows of a fit, in memory or in partitions, behind one interface.

`geosgpl.dask` has the kind that is in partitions.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from .. import _advice
from .._data import periods
from .._data.design import Design, Layout
from .._data.frame import Prepared, RowsDescription
from .._errors import SGPLError
from .._messages import message
from .._options import Options
from .._progress import Stages
from .._space import shapes
from .._space.h3 import grid, resolution

T = TypeVar("T")
FEW_PLACES = 4000  # below this, standard errors get the further care that small data needs
_CLEARLY_MORE = 1.1  # several times the error of `resolution.count_places`
_CELL_METHODS = Stages({"choosing a resolution": 0.07, "fitting": 0.93})


class Cells(ABC):
    """Rows grouped by H3 cell, in parts that each hold whole cells."""

    @abstractmethod
    def total(self, work: Callable[[Design, grid.Groups], T]) -> T:
        """The sum of `work` over the parts."""

    @abstractmethod
    def layer(self, scaled: np.ndarray, crs: pyproj.CRS) -> gpd.GeoDataFrame:
        """Every cell with its mean residual. Lazy on Dask."""


@dataclass(frozen=True, kw_only=True)
class Gathered:
    """The rows of a random share of the cells, in memory."""

    data: Prepared
    groups: grid.Groups
    counts: np.ndarray  # the true size of each cell, whose rows may have been sampled too
    share: float


class Rows(ABC):
    about: RowsDescription
    nobs: int
    local: Prepared | None  # all the rows, if they are in memory

    @property
    def layout(self) -> Layout:
        return self.about.model.layout

    def in_memory(self, what: str) -> Prepared:
        """All the rows, or an error that says that `what` needs them."""
        if self.local is None:
            problem = (
                "{what} needs all the rows in memory, and this fit ran on Dask. Instead, {fix}."
            )
            raise SGPLError(message(problem, what=what, fix=_advice.IN_MEMORY))
        return self.local

    def cell_resolution(self, options: Options) -> int:
        """The H3 resolution that the options ask for."""
        self.about.require_crs("Using H3 cells")
        resolution = options.resolution
        if resolution == "auto":
            with _CELL_METHODS["choosing a resolution"]:
                resolution = self.automatic_resolution()
        if options.cluster_resolution != "auto" and options.cluster_resolution > resolution:
            problem = (
                "{option:cluster_resolution={clusters}} is finer than the cells, which are at "
                "resolution {cells}. Clusters must hold whole cells: use {cells} or less."
            )
            raise SGPLError(message(problem, clusters=options.cluster_resolution, cells=resolution))
        return resolution

    def lazily(
        self, work: Callable[[pd.DataFrame], Any], new: Any, columns: list[str] | None
    ) -> Any:
        """`work` on each partition of new rows that are not in memory.

        It gives these columns, or else a Series.
        """
        raise SGPLError(f"predict needs a DataFrame or GeoDataFrame, not {type(new).__name__}.")

    def count_if_few_places(self) -> int | None:
        """About how many distinct locations there are, or None from `FEW_PLACES` on."""
        if self.local is not None:  # a glance at some rows is usually enough
            step = max(1, self.nobs // (2 * FEW_PLACES))
            keys = resolution.location_keys(self.local.lon[::step], self.local.lat[::step])
            if len(grid.firsts(np.sort(keys))) > _CLEARLY_MORE * FEW_PLACES:
                return None
        count = resolution.count_places(self.pilot())
        return count if count < FEW_PLACES else None

    @abstractmethod
    def pilot(self) -> resolution.Points:
        """A sample of the distinct locations, or all of them if they are few."""

    @abstractmethod
    def total(self, work: Callable[[Design, np.ndarray, np.ndarray], T]) -> T:
        """The sum of ``work(design, lon, lat)`` over parts of the rows. It skips any None."""

    @abstractmethod
    def automatic_resolution(self) -> int:
        """The finest resolution at which most locations share a cell."""

    @abstractmethod
    def by_cell(self, resolution: int) -> Cells:
        """All the rows, grouped by cell."""

    @abstractmethod
    def gather(self, resolution: int, share: float, seed: int) -> Gathered | None:
        """At least this share of the cells, chosen at random; None if that holds no row."""

    @abstractmethod
    def by_row(self, work: Callable[[Design], np.ndarray]) -> pd.Series:
        """A value for each row on the frame's index, with NaN for dropped rows. Lazy on Dask."""

    def over_designs(self, work: Callable[[Design], T]) -> T:
        """`total`, for work that needs no locations."""
        return self.total(partial(_without_locations, work))


def _without_locations(
    work: Callable[[Design], T], design: Design, lon: np.ndarray, lat: np.ndarray
) -> T:
    return work(design)


@dataclass(frozen=True)
class LocalCells(Cells):
    design: Design
    groups: grid.Groups

    def total(self, work: Callable[[Design, grid.Groups], T]) -> T:
        return work(self.design, self.groups)

    def layer(self, scaled: np.ndarray, crs: pyproj.CRS) -> gpd.GeoDataFrame:
        table = shapes.cell_table(self.groups, self.design.residuals(scaled, self.groups.order))
        return shapes.cell_frame(table, crs)


class InMemory(Rows):
    def __init__(self, data: Prepared) -> None:
        self.about = self.local = self.data = data
        self.nobs = len(data.lon)

    def total(self, work: Callable[[Design, np.ndarray, np.ndarray], T]) -> T:
        return work(self.data.design, self.data.lon, self.data.lat)

    def by_row(self, work: Callable[[Design], np.ndarray]) -> pd.Series:
        return self.data.on_index(work(self.data.design))

    def pilot(self) -> resolution.Points:
        return resolution.pilot(self.data.lon, self.data.lat)

    def automatic_resolution(self) -> int:
        data = self.data
        if data.periods is None:
            return resolution.automatic(data.lon, data.lat)
        one_period = periods.typical(data.design.periods)
        return resolution.automatic(data.lon[one_period], data.lat[one_period])

    def by_cell(self, resolution: int) -> LocalCells:
        design = self.data.design
        cells = grid.index(self.data.lon, self.data.lat, resolution)
        if self.data.periods is None:
            return LocalCells(design, grid.group(cells))
        return LocalCells(design, grid.group_by_period(cells, design.periods))

    def gather(self, resolution: int, share: float, seed: int) -> Gathered:
        groups = self.by_cell(resolution).groups
        return Gathered(data=self.data, groups=groups, counts=groups.counts, share=1.0)
