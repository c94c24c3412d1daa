"""What the pairwise methods find, in the forms that layers, maps and comparisons ask for.

The first three classes are the abilities that other modules test for. The rest are one for each
method.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import geopandas as gpd
import numpy as np
import pyproj

from ..._checks import whole
from ..._core.estimate import Details
from ..._core.rows import Cells, LocalCells
from ..._data.frame import Prepared
from ..._errors import SGPLError
from ..._inference.membership import parent_cells
from ..._messages import message
from ..._space import shapes
from ..._space.h3 import grid
from . import nearby_pairs
from .pair_likelihood import PairSolution
from .sampling import Draws

# `paired_rows` gives no more of a fit's pairs than this.
_MAX_PAIRED_ROWS = 500_000


@dataclass(frozen=True, kw_only=True)
class WithPairCorrelation(Details):
    """The details of a method that estimates the correlation of two nearby residuals."""

    heading: ClassVar[str]  # of its column in a comparison

    @abstractmethod
    def paired_rows(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of rows of the kind that this correlation describes."""


@dataclass(frozen=True, kw_only=True)
class WithPairs(WithPairCorrelation):
    """The details of a method that pairs rows."""

    data: Prepared  # the rows that `draws` refers to; on Dask, only those that were gathered
    draws: Draws

    def paired_rows(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.draws.a[:_MAX_PAIRED_ROWS], self.draws.b[:_MAX_PAIRED_ROWS]

    def cells_of_pairs(self, span: slice) -> np.ndarray | None:
        """The H3 cell that each of these pairs was drawn from, if pairs come from cells."""
        return None

    def candidate_cells(self, rows: np.ndarray) -> np.ndarray | None:
        """The cells that pairs could have come from, among those at the rows of a mask."""
        return None


@dataclass(frozen=True, kw_only=True)
class WithCells(Details):
    """The details of a method that works in H3 cells."""

    resolution: int
    cell_size_m: float

    @abstractmethod
    def cells(
        self, scaled: np.ndarray, crs: pyproj.CRS, run: int | None, candidates: bool
    ) -> gpd.GeoDataFrame:
        """The layer of cells, with the mean residual under these coefficients."""


@dataclass(frozen=True, kw_only=True)
class PairsDetails(WithPairs, WithCells):
    """What the method pairs finds."""

    heading = "SG-PL"
    candidates: grid.Groups
    counts: np.ndarray  # the true number of rows in each candidate cell
    share: float  # the share of all the cells that was gathered, which is 1 in memory
    runs: PairSolution  # each run solved alone
    pooled: bool  # whether the estimates come from all the pairs together, and not from `runs`
    scaled: np.ndarray  # the estimated coefficients
    cluster_resolution: int  # for the standard error of `nearby`

    @cached_property
    def rows_sampled(self) -> int:
        """The number of rows that are in any pair."""
        sampled = np.zeros(len(self.data.lon), bool)
        sampled[self.draws.a] = True
        sampled[self.draws.b] = True
        return int(np.count_nonzero(sampled))

    @property
    def n_candidates(self) -> int:
        """The number of candidate cells, which is an estimate if only some were gathered."""
        return round(len(self.candidates.cells) / self.share)

    @property
    def pairs_per_run(self) -> float:
        return float(self.draws.sizes.mean())

    def facts(self) -> dict[str, Any]:
        return {
            "resolution": self.resolution,
            "cell_size_m": self.cell_size_m,
            "candidate_cells": self.n_candidates,
            "pairs_per_run": self.pairs_per_run,
            "rows_sampled": self.rows_sampled,
            "pooled": self.pooled,
        }

    @cached_property
    def nearby(self) -> nearby_pairs.NearbyCorrelation:
        """How far the pairs of a run are from being independent."""
        data = self.data
        draws = nearby_pairs.first_runs(self.draws)
        e_a = data.design.residuals(self.scaled, draws.a)
        e_b = data.design.residuals(self.scaled, draws.b)
        _, cluster = parent_cells(self.candidates.cells[draws.cell], self.cluster_resolution)
        period = 0 if data.periods is None else data.design.periods[draws.a]
        return nearby_pairs.correlation(draws, data.lon, data.lat, e_a, e_b, cluster, period)

    def cells_of_pairs(self, span: slice) -> np.ndarray:
        return self.candidates.cells[self.draws.cell[span]]

    def candidate_cells(self, rows: np.ndarray) -> np.ndarray:
        first_rows = self.candidates.order[self.candidates.starts]
        return self.candidates.cells[rows[first_rows]]

    def cells(
        self, scaled: np.ndarray, crs: pyproj.CRS, run: int | None, candidates: bool
    ) -> gpd.GeoDataFrame:
        n_cells = len(self.counts)
        selected = self.draws.uses(n_cells, self.draws.span_of(run)) > 0
        if candidates and self.share < 1:
            problem = (
                "This Dask fit gathered only a sample of the candidate cells. Use cells(run=None) "
                'for all that were selected, or {option:method="blocks"} for every cell.'
            )
            raise SGPLError(message(problem))

        shown = np.ones(n_cells, bool) if candidates else selected
        groups = self.candidates.where(shown)
        residuals = self.data.design.residuals(scaled, groups.rows())
        table = shapes.cell_table(groups, residuals)
        table["n_points"] = self.counts[shown]
        table["selected"] = selected[shown]
        table["n_runs"] = self.draws.uses(n_cells)[shown]
        return shapes.cell_frame(table, crs)


@dataclass(frozen=True, kw_only=True)
class BlocksDetails(WithPairCorrelation, WithCells):
    """What the method blocks finds."""

    heading = "SG-PL blocks"
    rows_by_cell: Cells
    n_cells: int
    n_shared_cells: int  # those with two rows or more

    def facts(self) -> dict[str, Any]:
        return {
            "resolution": self.resolution,
            "cell_size_m": self.cell_size_m,
            "cells": self.n_cells,
            "candidate_cells": self.n_shared_cells,
        }

    def cells(
        self, scaled: np.ndarray, crs: pyproj.CRS, run: int | None, candidates: bool
    ) -> gpd.GeoDataFrame:
        if run is not None:  # the only run is run 0
            whole("run", run, 0, 0, " or None")
        return self.rows_by_cell.layer(scaled, crs)

    def paired_rows(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A random chain through each cell, which weighs a cell about as the likelihood does."""
        assert isinstance(self.rows_by_cell, LocalCells)
        groups = self.rows_by_cell.groups
        cell = np.repeat(np.arange(len(groups.cells)), groups.counts)
        shuffled_within_cells = np.lexsort((rng.random(len(cell)), cell))
        rows = groups.order[shuffled_within_cells]
        links = np.flatnonzero(np.diff(cell) == 0)
        return rows[links], rows[links + 1]


@dataclass(frozen=True, kw_only=True)
class KDTreeDetails(WithPairs):
    """What the method kdtree finds."""

    heading = "KD-tree PL"

    def facts(self) -> dict[str, Any]:
        return {"pairs": len(self.draws.a)}
