"""The block likelihood on partitions: shuffle rows so that each cell is whole, then merge the sums."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._estimators import blocks
from .._estimators.covariance import Scores, Tally
from .._methods.blocks import from_sums
from .._methods.estimate import Estimate, cell_facts
from .._options import Options
from .._prepare.design import Design, Layout
from .._prepare.frame import Prepared
from .._progress import stage
from .._results import layers
from .._spatial import grid
from ._survey import Reader
from ._tasks import fold, on_partition


@dataclass(frozen=True)
class _FirstPass:
    sums: blocks.Sums
    tally: Tally
    cell: int  # any one, to measure the cells by

    def __add__(self, other: _FirstPass) -> _FirstPass:
        return _FirstPass(self.sums + other.sums, self.tally + other.tally, min(self.cell, other.cell))


@dataclass(frozen=True)
class _Steps:
    """What runs on the workers. Rows travel as a plain table of their cell and their factors."""

    reader: Reader
    empty: Design
    resolution: int

    @property
    def layout(self) -> Layout:
        return self.empty.layout

    def table(self, part: pd.DataFrame | None) -> pd.DataFrame:
        usable = None if part is None else self.reader.usable(part, self.layout)
        design, lon, lat, _ = usable or (self.empty, np.zeros(0), np.zeros(0), None)
        columns = {"cell": grid.index(lon, lat, self.resolution)}
        for i, key in enumerate(self.empty.arrays):
            columns |= {f"{i}.{j}": column for j, column in enumerate(np.atleast_2d(design.arrays[key].T))}
        return pd.DataFrame(columns, copy=False)

    def _grouped(self, table: pd.DataFrame) -> tuple[Design, grid.Groups]:
        arrays = {}
        for i, (key, like) in enumerate(self.empty.arrays.items()):
            names = f"{i}.0" if like.ndim == 1 else [f"{i}.{j}" for j in range(like.shape[1])]
            arrays[key] = table[names].to_numpy()
        return Design(self.layout, arrays), grid.group(table["cell"].to_numpy())

    def sums(self, table: pd.DataFrame) -> _FirstPass | None:
        if table.empty:
            return None
        design, groups = self._grouped(table)
        return _FirstPass(blocks.Sums.of(design, groups), Tally(groups.cells, groups.counts).bounded(), groups.cells[0])

    def scores(self, solution: blocks.Solution, resolution: int, table: pd.DataFrame) -> Scores | None:
        return None if table.empty else blocks.scores(*self._grouped(table), solution, resolution)

    def cells(self, scaled: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
        groups, resid = grid.Groups(np.zeros(0, np.uint64), *[np.zeros(0, int)] * 3), np.zeros(0)
        if not table.empty:
            design, groups = self._grouped(table)
            resid = design.residuals(scaled, groups.order)
        return layers.cell_frame(layers.cell_table(groups, resid), self.reader.crs)


def fit(frame: Any, reader: Reader, data: Prepared, options: Options) -> tuple[Estimate, dict[str, Any]]:
    steps = _Steps(reader, data.design, options.resolution)
    meta = steps.table(None)
    rows = frame.map_partitions(on_partition, steps.table, meta=meta, enforce_metadata=False, clear_divisions=True)
    rows = rows.shuffle("cell", ignore_index=True)
    with stage(0.0, 0.5, "summing cells"):
        first: _FirstPass = fold(rows.to_delayed(), steps.sums)

    def score(solution: blocks.Solution, resolution: int) -> Scores:
        # The shuffle runs again, since keeping its output would take memory in proportion to the data.
        with stage(0.5, 1.0, "standard errors"):
            return fold(rows.to_delayed(), partial(steps.scores, solution, resolution))

    estimate = from_sums(steps.layout, first.sums, first.tally, options, score)
    estimate = replace(estimate, facts=cell_facts(np.array([first.cell], np.uint64)) | estimate.facts)
    with suppress(ImportError):
        import dask_geopandas  # noqa: F401  (makes the lazy cells a dask-geopandas frame)
    cells = partial(steps.cells, estimate.scaled)
    return estimate, {"cells": rows.map_partitions(on_partition, cells, meta=cells(meta), enforce_metadata=False)}
