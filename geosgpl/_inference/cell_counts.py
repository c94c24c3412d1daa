"""Counts of data by H3 cell, from which the automatic clusters get their first resolution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._space.h3 import grid
from .degrees_of_freedom import effective_count
from .membership import parent_cells

FINEST_RESOLUTION = 15
ENOUGH_CLUSTERS = 40  # effective ones, which the automatic choice starts from
_MOST_CELLS = 20_000  # beyond this, counts are kept for coarser cells


@dataclass(frozen=True)
class CellCounts:
    """How much data each of a bounded number of cells holds. Those of partitions can be added."""

    cells: np.ndarray  # sorted
    counts: np.ndarray

    @classmethod
    def of_points(cls, lon: np.ndarray, lat: np.ndarray) -> CellCounts:
        cells = np.sort(grid.index(lon, lat, FINEST_RESOLUTION))
        return cls(cells, np.ones(len(lon)))

    @property
    def resolution(self) -> int:
        return grid.resolution_of(self.cells)

    def at(self, resolution: int) -> CellCounts:
        """The counts of coarser cells."""
        parents = grid.parents(self.cells, resolution)
        starts = grid.firsts(parents)
        return CellCounts(parents[starts], np.add.reduceat(self.counts, starts))

    def bounded(self) -> CellCounts:
        counts = self
        while len(counts.cells) > _MOST_CELLS:
            counts = counts.at(counts.resolution - 1)
        return counts

    def __add__(self, other: CellCounts) -> CellCounts:
        resolution = min(self.resolution, other.resolution)
        cells, member = parent_cells(np.append(self.cells, other.cells), resolution)
        counts = np.bincount(member, np.append(self.counts, other.counts))
        return CellCounts(cells, counts).bounded()

    def coarsest(self) -> int:
        """The coarsest resolution that leaves enough clusters, or the cells' own if none does."""
        counts = self
        for resolution in reversed(range(self.resolution)):
            counts = counts.at(resolution)
            if effective_count(counts.counts) < ENOUGH_CLUSTERS:
                return resolution + 1
        return 0

    def start(self) -> int:
        """The resolution at which to sum scores: one finer than the clusters, to see borders."""
        counts = self.bounded()
        return min(counts.coarsest() + 1, counts.resolution)
