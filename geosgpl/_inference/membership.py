"""Which cluster each row belongs to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._space.h3 import grid
from .._space.sites import Sites, square_keys
from .._types import Selection


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct keys, and the position of each key among them."""
    if (keys[1:] >= keys[:-1]).all():
        starts = grid.firsts(keys)
        counts = np.diff(starts, append=len(keys))
        return keys[starts], np.repeat(np.arange(len(starts)), counts)
    return np.unique(keys, return_inverse=True)


def parent_cells(cells: np.ndarray, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """`distinct` for the ancestors of H3 cells, whose bit layout allows a quicker sort."""
    parents = grid.parents(cells, resolution)
    if (parents[1:] >= parents[:-1]).all():
        return distinct(parents)
    groups = grid.group(parents)
    member = np.empty(len(cells), np.intp)
    member[groups.order] = np.repeat(np.arange(len(groups.cells)), groups.counts)
    return groups.cells, member


@dataclass(frozen=True, kw_only=True)
class Membership:
    """The clusters of some rows. A key is an H3 cell, a label's hash, or a site's number."""

    clusters: np.ndarray  # (G,): sorted keys
    member: np.ndarray  # (rows,): positions in `clusters`
    districts: np.ndarray | None = None  # (G,): for Conley errors, each cluster's square
    sites: Sites | None = None  # for Conley errors, if the clusters are these and not H3 cells
    automatic: bool = False  # whether these cells will be merged into coarser clusters later

    @classmethod
    def of_labels(cls, keys: np.ndarray) -> Membership:
        clusters, member = distinct(keys)
        return cls(clusters=clusters, member=member)

    @classmethod
    def of_sites(cls, sites: Sites) -> Membership:
        clusters = np.arange(len(sites.points), dtype=np.uint64)
        return cls(
            clusters=clusters,
            member=sites.member,
            districts=sites.district.astype(np.uint64),
            sites=sites,
        )

    def take(self, rows: Selection) -> Membership:
        """Some of the rows, in any order, with the same clusters."""
        return replace(self, member=self.member[rows])

    def occupied(self) -> Membership:
        """Without the clusters that hold no row."""
        used = np.zeros(len(self.clusters), bool)
        used[self.member] = True
        if used.all():
            return self
        kept = np.flatnonzero(used)
        position = np.empty(len(used), np.intp)
        position[kept] = np.arange(len(kept))
        districts = None if self.districts is None else self.districts[kept]
        return replace(
            self, clusters=self.clusters[kept], member=position[self.member], districts=districts
        )


@dataclass(frozen=True, kw_only=True)
class ByCell:
    """The rule that puts rows into H3 cells. It is small enough to send to a Dask worker."""

    resolution: int
    automatic: bool = False
    cutoff: float | None = None  # of Conley errors, for which each cell is one site

    def of_cells(self, cells: np.ndarray) -> Membership:
        """For rows in these cells, which are at the rule's resolution or finer."""
        clusters, member = parent_cells(cells, self.resolution)
        districts = None
        if self.cutoff is not None:
            lon, lat = grid.centres(clusters)
            districts = square_keys(lon, lat, self.cutoff)
        return Membership(
            clusters=clusters, member=member, districts=districts, automatic=self.automatic
        )

    def of_points(self, lon: np.ndarray, lat: np.ndarray) -> Membership:
        return self.of_cells(grid.index(lon, lat, self.resolution))
