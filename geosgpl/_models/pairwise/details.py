"""What the pairwise methods find, in the forms that layers, maps and comparisons ask for."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import geopandas as gpd
import numpy as np
import pyproj

from ..._core.estimate import Details
from ..._data.frame import Prepared
from .sampling import Draws


@dataclass(frozen=True, kw_only=True)
class WithPairCorrelation(Details):
    """Of a method whose spatial parameter is the correlation of two nearby errors."""

    heading: ClassVar[str]  # of its column in a comparison

    @abstractmethod
    def paired_rows(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of rows such as that correlation describes."""


@dataclass(frozen=True, kw_only=True)
class WithPairs(WithPairCorrelation):
    """Of a method that pairs rows."""

    data: Prepared  # the rows that `draws` counts in: on Dask, only those that were gathered
    draws: Draws

    def paired_rows(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.draws.a[:500_000], self.draws.b[:500_000]

    def cells_of_pairs(self, span: slice) -> np.ndarray | None:
        """The H3 cell that each of these pairs was drawn from, if pairs come from cells."""
        return None

    def candidate_cells(self, rows: np.ndarray) -> np.ndarray | None:
        """The cells that pairs could have come from, among those at the rows of a mask."""
        return None


@dataclass(frozen=True, kw_only=True)
class WithCells(Details):
    """Of a method that works in H3 cells."""

    resolution: int
    cell_size_m: float

    @abstractmethod
    def cells(
        self, scaled: np.ndarray, crs: pyproj.CRS, run: int | None, candidates: bool
    ) -> gpd.GeoDataFrame:
        """The layer of cells, with the mean residual under these coefficients."""
