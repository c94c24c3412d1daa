"""SG-PL without a shuffle: gather the cells whose hash is low, and draw from those.

They are a uniform subset of the cells, so Algorithm 1 on them is exact as long as no run exhausts them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError
from .._methods import pairs
from .._methods.estimate import Estimate
from .._options import Options
from .._prepare.design import Design, Layout
from .._prepare.frame import Prepared
from .._progress import stage
from .._spatial import grid
from ._survey import Reader, Survey
from ._tasks import fold

_ROWS_PER_DRAW = 10
_FEWEST_ROWS, _MOST_ROWS = 200_000, 3_000_000
_CELL_ROWS = 64  # a fuller cell sends a uniform subset of its rows, from which a pair is still uniform


@dataclass(frozen=True)
class _Gathered:
    """Rows in the frame's order."""

    design: Design
    labels: pd.Index
    columns: dict[str, np.ndarray]  # cell, lon, lat, lot (a hash of the row's number), and weight

    def take(self, rows: np.ndarray) -> _Gathered:
        return _Gathered(self.design.take(rows), self.labels[rows], {k: v[rows] for k, v in self.columns.items()})

    def counts(self, groups: grid.Groups) -> np.ndarray:
        """The true size of each cell."""
        return np.add.reduceat(self.columns["weight"][groups.order], groups.starts)

    def capped(self) -> _Gathered:
        groups = grid.group(self.columns["cell"])
        full = groups.counts > _CELL_ROWS
        if not full.any():
            return self
        crowded = groups.where(full)
        rows, firsts = crowded.rows(), np.cumsum(crowded.counts) - crowded.counts
        rows = rows[np.lexsort((self.columns["lot"][rows], self.columns["cell"][rows]))]
        weight = self.columns["weight"].copy()
        weight[rows] = np.arange(len(rows)) - np.repeat(firsts, crowded.counts) < _CELL_ROWS
        weight[rows[firsts]] += self.counts(groups)[full] - _CELL_ROWS  # one row stands for those left out
        return replace(self, columns=self.columns | {"weight": weight}).take(np.flatnonzero(weight))

    def __add__(self, other: _Gathered) -> _Gathered:
        def joined(a: dict[str, np.ndarray], b: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {key: np.concatenate([a[key], b[key]]) for key in a}

        design = replace(self.design, arrays=joined(self.design.arrays, other.design.arrays))
        return _Gathered(design, self.labels.append(other.labels), joined(self.columns, other.columns)).capped()


def _gather(
    reader: Reader, layout: Layout, options: Options, share: float, part: pd.DataFrame, first: int
) -> _Gathered | None:
    if (usable := reader.usable(part, layout)) is None:
        return None
    design, lon, lat, position = usable
    cells = grid.index(lon, lat, options.resolution)
    rows = np.flatnonzero(grid.lowest_hashes(cells, share, options.seed))
    if not len(rows):
        return None
    lot = grid.scramble((position[rows] + first).astype(np.uint64), options.seed)
    columns = {"cell": cells[rows], "lon": lon[rows], "lat": lat[rows], "lot": lot, "weight": np.ones(len(rows), int)}
    return _Gathered(design.take(rows), part.index[position[rows]], columns).capped()


def fit(
    parts: Sequence[Any], reader: Reader, survey: Survey, data: Prepared, options: Options
) -> tuple[Prepared, Estimate, dict[str, Any]]:
    wanted = np.clip(_ROWS_PER_DRAW * options.runs * (options.n_pairs or _MOST_ROWS), _FEWEST_ROWS, _MOST_ROWS)
    share = min(1.0, float(wanted) / survey.nobs)
    if options.n_pairs is None and share < 1:
        raise SGPLError(
            'n_pairs=None needs every cell in memory. Give a number, or use every row with method="blocks".'
        )
    firsts = np.cumsum([0, *survey.lengths[:-1]]).tolist()
    while True:
        with stage(0.0, 0.95, "indexing"):
            found: _Gathered | None = fold(parts, partial(_gather, reader, data.model.layout, options, share), firsts)
        plenty = 0.0
        if found is not None:
            groups = grid.group(found.columns["cell"])
            counts = found.counts(groups)
            candidates = groups.where(counts >= options.min_points)
            draws = pairs.draw(candidates, options, found.design.width)
            # With few cells to spare, every run would pick nearly the same ones.
            plenty = len(candidates.cells) / (8 * (options.n_pairs or 1))
            if share == 1 or (draws.sizes.min() == options.n_pairs and plenty >= 1):
                break
        share = min(1.0, share * max(4.0, 2 / max(plenty, 0.002)))
    lon, lat = found.columns["lon"], found.columns["lat"]
    with stage(0.95, 1.0, "solving"):
        estimate = pairs.from_draws(found.design, (lon, lat), candidates, draws, options, len(lon) == survey.nobs)
    estimate = replace(estimate, facts=estimate.facts | {"candidate_cells": round(len(candidates.cells) / share)})
    data = replace(data, design=found.design, lon=lon, lat=lat, index=found.labels, keep=np.ones(len(lon), bool))
    return data, estimate, {"cell_counts": counts[counts >= options.min_points], "cell_share": share}
