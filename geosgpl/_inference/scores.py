"""What a method hands over for a sandwich: its scores and its information, summed by cluster.

Every method ends in least squares on working regressors x_i with residuals e_i, which would be
independent if its model were exact. Over the rows i of cluster g,

    the score is s_g = sum x_i e_i,    and the information is I_g = sum x_i x_i'.

Both add up over any split of the rows, so they can be summed in chunks, in threads or on Dask.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._matrices import sum_by
from .._space.h3 import grid
from .._space.sites import Sites
from .._types import Matrix
from .information import (
    MOST_WAITING,
    Information,
)
from .membership import Membership, distinct, parent_cells


@dataclass(frozen=True, kw_only=True)
class Scores:
    """Sums by cluster, for p columns of working rows and then s parameters of the correlation."""

    clusters: np.ndarray  # (G,): sorted keys
    sums: np.ndarray  # (G, p + s)
    sizes: np.ndarray  # (G,): the rows or pairs in each
    information: Information
    sites: Sites | None = None  # as in Membership

    @classmethod
    def of(
        cls,
        membership: Membership,
        rows: Matrix,
        residuals: np.ndarray,
        *,
        correlation: np.ndarray | None = None,
        sizes: np.ndarray | None = None,
    ) -> Scores:
        """From working rows x_i and their residuals e_i.

        `correlation` is each row's score for that parameter, and `sizes` is what a row counts for.
        """
        membership = membership.occupied()
        member = membership.member
        count = len(membership.clusters)
        sums = sum_by(member, count, rows, residuals)  # s_g = sum x_i e_i
        if correlation is not None:
            sums = np.column_stack([sums, np.bincount(member, correlation, count)])
        cluster_sizes = np.bincount(member, sizes, count).astype(float)
        information = Information.of(membership, rows, cluster_sizes)
        return cls(
            clusters=membership.clusters,
            sums=sums,
            sizes=cluster_sizes,
            information=information,
            sites=membership.sites,
        )

    @classmethod
    def merge(cls, parts: Iterable[Scores]) -> Scores:
        """The sum of the scores of several sets of rows."""
        keys = []
        sums = []
        sizes = []
        waiting: list[Information] = []
        sites = None
        for part in parts:
            keys.append(part.clusters)
            sums.append(part.sums)
            sizes.append(part.sizes)
            waiting.append(part.information)
            held = sum(information.blocks.size for information in waiting)
            if held > max(MOST_WAITING, 2 * waiting[0].blocks.size):  # the first is the sum so far
                waiting = [Information.merge(waiting)]
            sites = part.sites
        clusters, position = distinct(np.concatenate(keys))
        return cls(
            clusters=clusters,
            sums=sum_by(position, len(clusters), np.concatenate(sums)),
            sizes=np.bincount(position, np.concatenate(sizes)),
            information=Information.merge(waiting),
            sites=sites,
        )

    def __add__(self, other: Scores) -> Scores:
        return self.merge([self, other])

    @property
    def resolution(self) -> int:
        """Of clusters that are H3 cells."""
        return grid.resolution_of(self.clusters)

    def at(self, resolution: int) -> Scores:
        """In coarser H3 cells. Only automatic clusters, which are never pooled, allow this."""
        if resolution == self.resolution:
            return self
        clusters, position = parent_cells(self.clusters, resolution)
        return Scores(
            clusters=clusters,
            sums=sum_by(position, len(clusters), self.sums),
            sizes=np.bincount(position, self.sizes),
            information=self.information.summed(clusters, position),
        )
