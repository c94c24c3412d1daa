"""The method blocks: SG-PL's extension to every row of every cell.

The likelihood and its maximum are in `block_likelihood`. Nothing in the method is random.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._core import clustering
from ..._core.estimate import Estimate
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Cells, LocalCells, Rows
from ..._data.design import Design, Layout
from ..._inference import pipeline
from ..._inference.cell_counts import CellCounts
from ..._inference.scores import Scores
from ..._messages import message
from ..._options import OF_FAMILIES, Options
from ..._progress import Stages
from ..._space.h3 import grid
from ..linear import glm, gram
from . import block_likelihood, block_scores, checks, common
from .block_likelihood import BlockSolution, CellSums
from .descriptions import BlocksDescription
from .details import BlocksDetails

_STAGES = Stages(
    {"indexing": 0.3, "ordinary fit": 0.1, "summing cells": 0.35, "standard errors": 0.25}
)


class Blocks(Method[BlocksDetails]):
    name = "blocks"
    about = "every row of every cell"
    options = ("resolution", *OF_FAMILIES, "time")
    layers = ("cells", "observations")
    on_dask = True

    def estimate(self, rows: Rows, options: Options) -> Estimate[BlocksDetails]:
        layout = rows.layout
        resolution = rows.cell_resolution(options)
        with _STAGES["indexing"]:
            cells = rows.by_cell(resolution)

        start = None
        if layout.roles.family is not None:
            with _STAGES["ordinary fit"]:
                start = glm.ordinary(rows.over_designs, layout, rows.nobs, as_start=True).last.beta
        solver = _Solver(cells, layout, resolution)
        with _STAGES["summing cells"]:
            fixed_point = glm.iterate(layout, solver.step, start)
        solution = fixed_point.last.extra
        first_pass = solver.first_pass
        assert first_pass is not None

        # Each absorbed effect uses up one row.
        df_correction = rows.nobs / (rows.nobs - layout.absorbed)
        sigma2 = solution.variance * df_correction

        def scores() -> Scores:
            rule = None
            if options.cluster is None:
                rule = clustering.for_cells(first_pass.rows_in_cells, resolution, options)
            of_cells = partial(block_scores.scores, solution=solution, rule=rule)
            return cells.total(glm.at(fixed_point.point, of_cells))

        sources = common.covariance_sources(
            layout,
            scores=scores,
            bread=solution.bread,
            working_variance=sigma2,
            rho_variance=solution.rho_variance * df_correction,
        )
        with _STAGES["standard errors"]:
            covariance = pipeline.covariance(sources, rows, options)

        warnings = solver.warnings + fixed_point.warnings
        if solution.rho > 0:  # the most negative correlation gets a note instead
            warnings += checks.perfect_correlation_warnings(np.array([solution.rho]))
        return Estimate(
            scaled=solution.beta,
            spatial=[common.pair_correlation(solution.rho)],
            variance=common.marginal_variance(sigma2, layout),
            covariance=covariance,
            details=_details(cells, resolution, first_pass),
            warnings=warnings,
            notes=_lowest_rho_notes(solution, first_pass.sums),
        )

    def describe(self, fit: Fit[BlocksDetails]) -> BlocksDescription:
        return BlocksDescription(fit)


@dataclass(frozen=True, kw_only=True)
class _FirstPass:
    """The likelihood's sums, and the facts about the cells that later passes need not repeat."""

    sums: CellSums
    rows_in_cells: CellCounts
    lowest_cell: int  # the smallest H3 index

    @classmethod
    def of(cls, design: Design, groups: grid.Groups) -> _FirstPass:
        return cls(
            sums=CellSums.of(design, groups),
            rows_in_cells=CellCounts(groups.cells, groups.counts).bounded(),
            lowest_cell=groups.cells[0],
        )

    def __add__(self, other: _FirstPass) -> _FirstPass:
        return _FirstPass(
            sums=self.sums + other.sums,
            rows_in_cells=self.rows_in_cells + other.rows_in_cells,
            lowest_cell=min(self.lowest_cell, other.lowest_cell),
        )


class _Solver:
    """The steps for `glm.iterate`, each one pass over the cells. The first also checks the data."""

    def __init__(self, cells: Cells, layout: Layout, resolution: int) -> None:
        self.cells = cells
        self.layout = layout
        self.resolution = resolution
        self.first_pass: _FirstPass | None = None
        self.warnings: list[str] = []

    def step(self, point: np.ndarray | None) -> glm.Step[BlockSolution]:
        if self.first_pass is None:
            self.first_pass = self.cells.total(glm.at(point, _FirstPass.of))
            sums = self.first_pass.sums
            gram.check(sums.products, self.layout.names, sums.rows)
            self.warnings = checks.cell_count_warnings(sums.shared_cells, self.resolution)
        else:
            sums = self.cells.total(glm.at(point, CellSums.of))
        solution = block_likelihood.solve(sums)
        return glm.Step(
            beta=solution.beta, bread=solution.bread, variance=solution.variance, extra=solution
        )


def _details(cells: Cells, resolution: int, first_pass: _FirstPass) -> BlocksDetails:
    # The width of cells varies over the Earth. It is taken at the middle cell, if that is at hand.
    typical_cell = first_pass.lowest_cell
    if isinstance(cells, LocalCells):
        typical_cell = cells.groups.cells[len(cells.groups.cells) // 2]
    return BlocksDetails(
        resolution=resolution,
        cell_size_m=grid.width_m(typical_cell),
        rows_by_cell=cells,
        n_cells=sum(first_pass.sums.cell_counts.values()),
        n_shared_cells=first_pass.sums.shared_cells,
    )


def _lowest_rho_notes(solution: BlockSolution, sums: CellSums) -> list[str]:
    if not solution.at_lowest_rho:
        return []
    note = message(
        "The correlation stopped at the most negative value that a cell of {rows:,} rows allows. "
        'The coefficients hold; for negative dependence use {option:method="pairs"} or '
        '{option:method="ml"}.',
        rows=max(sums.cell_counts),
    )
    return [note]
