"""SG-PL's extension to every row of every cell: one correlation within a cell, and none between cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj

from ... import _advice
from ..._checks import whole
from ..._core import clustering
from ..._core.description import Description, Line
from ..._core.estimate import Estimate
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Cells, LocalCells, Rows
from ..._data.design import Design
from ..._errors import SGPLError
from ..._inference import pipeline
from ..._inference.clusters import CellCounts
from ..._inference.scores import Scores
from ..._options import OF_FAMILIES, Options
from ..._progress import stage
from ..._space.h3 import grid
from ..linear import glm, gram
from . import block_likelihood, common
from .common import cell_lines
from .details import WithCells, WithPairCorrelation

_FEWEST_CELLS = 5
_FEW_CELLS = 30


@dataclass(frozen=True, kw_only=True)
class Grouping(WithPairCorrelation, WithCells):
    heading = "SG-PL blocks"
    rows: Cells
    count: int
    shared: int  # cells with two rows or more

    def facts(self) -> dict[str, Any]:
        size = {"resolution": self.resolution, "cell_size_m": self.cell_size_m}
        return size | {"cells": self.count, "candidate_cells": self.shared}

    def cells(
        self, scaled: np.ndarray, crs: pyproj.CRS, run: int | None, candidates: bool
    ) -> gpd.GeoDataFrame:
        if run is not None:
            whole("run", run, 0, 0, " or None")
        return self.rows.layer(scaled, crs)

    def paired_rows(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A random chain through each cell, which counts it about as often as the likelihood does."""
        assert isinstance(self.rows, LocalCells)
        groups = self.rows.groups
        cell = np.repeat(np.arange(len(groups.cells)), groups.counts)
        rows = groups.order[np.lexsort((rng.random(len(cell)), cell))]
        same = np.flatnonzero(np.diff(cell) == 0)
        return rows[same], rows[same + 1]


@dataclass(frozen=True)
class _FirstPass:
    sums: block_likelihood.Sums
    counts: CellCounts
    lowest: int  # of the cells

    @classmethod
    def of(cls, design: Design, groups: grid.Groups) -> _FirstPass:
        return cls(
            block_likelihood.Sums.of(design, groups),
            CellCounts(groups.cells, groups.counts).bounded(),
            groups.cells[0],
        )

    def __add__(self, other: _FirstPass) -> _FirstPass:
        return _FirstPass(
            self.sums + other.sums, self.counts + other.counts, min(self.lowest, other.lowest)
        )


def _count_warning(shared: int, resolution: int) -> list[str]:
    problem = (
        f"Only {shared} cells hold two or more rows at resolution {resolution}, too few to {{}} the "
        f"correlation. {common.EVERY_ROW} To keep this method, try {_advice.SCAN}."
    )
    if shared < _FEWEST_CELLS:
        raise SGPLError(problem.format("estimate"))
    return [problem.format("trust")] if shared < _FEW_CELLS else []


class Blocks(Method[Grouping]):
    name = "blocks"
    about = "every row of every cell"
    options = ("resolution", *OF_FAMILIES, "time")
    layers = ("cells", "observations")
    on_dask = True

    def estimate(self, rows: Rows, options: Options) -> Estimate[Grouping]:
        layout, resolution = rows.layout, rows.cell_resolution(options)
        with stage(0.07, 0.3, "indexing"):
            cells = rows.by_cell(resolution)
        ordinary = None
        if layout.roles.family is not None:
            with stage(0.3, 0.4, "ordinary fit"):
                ordinary = glm.ordinary(
                    rows.over_designs, layout, rows.nobs, as_start=True
                ).last.beta

        first: list[_FirstPass] = []  # later steps need no counts

        def step(
            point: np.ndarray | None,
        ) -> glm.Step[tuple[block_likelihood.Sums, block_likelihood.Solution]]:
            if first:
                sums = cells.total(glm.at(point, block_likelihood.Sums.of))
            else:
                first.append(cells.total(glm.at(point, _FirstPass.of)))
                sums = first[0].sums
                gram.check(sums.total, layout.names, sums.rows)
                _count_warning(sums.shared_cells, resolution)
            found = block_likelihood.solve(sums)
            return glm.Step(
                beta=found.beta, bread=found.bread, variance=found.variance, kept=(sums, found)
            )

        with stage(0.4, 0.75, "summing cells"):
            settled = glm.iterate(layout, step, ordinary)
        (sums, found), notes, free = settled.last.kept, [], rows.nobs - layout.absorbed
        variance = found.variance * rows.nobs / free if layout.absorbed else found.variance
        warnings = _count_warning(sums.shared_cells, resolution) + settled.warnings

        def scores() -> Scores:
            rule = (
                None
                if options.cluster
                else clustering.for_cells(first[0].counts, resolution, options)
            )
            return cells.total(
                glm.at(settled.point, partial(block_likelihood.scores, fit=found, rule=rule))
            )

        rho_variance = found.rho_variance * rows.nobs / free
        sources = common.sources(layout, scores, found.bread, variance, rho_variance)
        with stage(0.75, 1.0, "standard errors"):
            covariance = pipeline.covariance(sources, rows, options)
        if found.at_floor:
            notes.append(
                f"The correlation stopped at the most negative value that a cell of {max(sums.cells):,} rows allows. "
                'The coefficients hold; for negative dependence use method="pairs" or method="ml".'
            )
        typical = (
            cells.groups.cells[len(cells.groups.cells) // 2]
            if isinstance(cells, LocalCells)
            else first[0].lowest
        )
        return Estimate(
            scaled=found.beta,
            spatial=common.pair_correlation(found.rho),
            variance=common.marginal_variance(variance, layout),
            covariance=covariance,
            details=Grouping(
                resolution=resolution,
                cell_size_m=grid.width_m(typical),
                rows=cells,
                count=sum(sums.cells.values()),
                shared=sums.shared_cells,
            ),
            warnings=warnings + common.edge_warning(np.array([max(found.rho, 0.0)])),
            notes=notes,
        )

    def describe(self, fit: Fit[Grouping]) -> Description[Grouping]:
        return BlocksDescription(fit)


class BlocksDescription(Description[Grouping]):
    def heading(self) -> str:
        return "Block composite likelihood"

    def label(self) -> str:
        return self.fit.details.heading

    def lines(self) -> list[Line]:
        return [
            *cell_lines(self.fit.details, self.fit.options, f"{self.fit.details.shared:,}"),
            common.NOT_LAMBDA,
        ]

    def notes(self) -> list[str]:
        return common.of_effects(self.fit)

    def stored_layers(self) -> tuple[str, ...]:
        return (
            super().stored_layers() if self.fit.rows.local else ()
        )  # on Dask the cells are too many for memory
