"""The one sandwich that every method uses: influence values summed within coarser H3 cells."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._errors import SGPLError, distance
from .._prepare.design import Design
from .._spatial import grid
from .._spatial.sites import Sites
from .._types import Matrix
from .gram import compact, sum_by

ENOUGH = 40  # effective clusters that "auto" starts from
FEW = 20  # fewer than this gives a warning
FEWEST = 7  # "auto" does not go coarser than this
LEAST_SUPPORT = 4  # a coefficient that rests on fewer has no usable clustered error
_MOST_COUNTED = 20_000


@dataclass(frozen=True, kw_only=True)
class Scores:
    """Sums by cluster, for p coefficients in the user's units and then s spatial parameters."""

    clusters: np.ndarray  # (G,), sorted
    influence: np.ndarray  # (G, p + s)
    leverage: np.ndarray  # (G, p): each cluster's share of a coefficient's variance, if the model were exact
    sizes: np.ndarray  # (G,): its rows or pairs, which stand for that share in a spatial parameter
    sites: Sites | None = None  # if the clusters are these, and not H3 cells

    @classmethod
    def of(
        cls, cells: np.ndarray, resolution: int, *, influence: np.ndarray, leverage: np.ndarray, sizes: np.ndarray
    ) -> Scores:
        """Sum the values of rows or finer clusters, which lie in these cells."""
        clusters, member = membership(cells, resolution)
        count = len(clusters)
        return cls(
            clusters=clusters,
            influence=sum_by(member, count, influence),
            leverage=sum_by(member, count, leverage),
            sizes=np.bincount(member, sizes, count),
        )

    @classmethod
    def merge(cls, parts: Iterable[Scores]) -> Scores:
        fields = ((s.clusters, s.influence, s.leverage, s.sizes) for s in parts)
        cells, influence, leverage, sizes = map(np.concatenate, zip(*fields))
        return cls.of(cells, grid.resolution_of(cells), influence=influence, leverage=leverage, sizes=sizes)

    def __add__(self, other: Scores) -> Scores:
        return self.merge([self, other])

    def at(self, resolution: int) -> Scores:
        return self.of(self.clusters, resolution, influence=self.influence, leverage=self.leverage, sizes=self.sizes)

    @property
    def resolution(self) -> int:
        return grid.resolution_of(self.clusters)

    @property
    def shares(self) -> np.ndarray:
        """(G, p + s): `leverage`, and `sizes` for each spatial parameter."""
        spatial = self.influence.shape[1] - self.leverage.shape[1]
        return np.column_stack([self.leverage, *[self.sizes] * spatial])


@dataclass(frozen=True, kw_only=True)
class Sandwich(ABC):
    root: np.ndarray  # (p + s, p + s or fewer): R, where the covariance is RR'
    df: np.ndarray  # (p + s,)
    support: np.ndarray  # (p + s,): the effective number of clusters behind each parameter
    effective: float  # that number by the clusters' sizes

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """For the record."""

    @abstractmethod
    def described(self) -> str:
        """For the summary."""

    @abstractmethod
    def named(self) -> tuple[str, str]:
        """For a table of several fits: the kind, and a word or two on its size."""


@dataclass(frozen=True, kw_only=True)
class Clustered(Sandwich):
    resolution: int
    count: int
    width_m: float
    adjacent_correlated: bool  # neighbouring clusters still move together

    def facts(self) -> dict[str, Any]:
        return {"clusters": {"resolution": self.resolution, "count": self.count, "effective": self.effective}}

    def described(self) -> str:
        size = f"H3 {self.resolution}, {distance(self.width_m)} across"
        return f"{self.count:,} clusters ({self.effective:,.0f} effective), {size}"

    def named(self) -> tuple[str, str]:
        return "clustered", f"{self.count:,} cells"


def membership(cells: np.ndarray, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted clusters, and the position among them of each cell's."""
    parents = grid.parents(cells, resolution)
    if (parents[1:] >= parents[:-1]).all():
        starts = grid.firsts(parents)
        return parents[starts], np.repeat(np.arange(len(starts)), np.diff(starts, append=len(cells)))
    groups = grid.group(parents)
    member = np.empty(len(cells), np.intp)
    member[groups.order] = np.repeat(np.arange(len(groups.cells)), groups.counts)
    return groups.cells, member


def influence_map(design: Design, bread: np.ndarray) -> np.ndarray:
    """(p + 1, p): takes a row of Z to the change in the user's coefficients for each unit of its residual."""
    return np.vstack([(design.layout.unscale @ bread).T, np.zeros(len(bread))])


def leverage_by(
    member: np.ndarray, count: int, z: Matrix, to_influence: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    moved = z @ to_influence
    return sum_by(member, count, np.square(moved, out=moved), weights)


def effective(weights: np.ndarray) -> np.ndarray:
    """Kish's count: G for G equal clusters, and fewer when some dominate."""
    share = weights / weights.sum(axis=0)
    return 1 / (share**2).sum(axis=0)


@dataclass(frozen=True)
class CellCounts:
    """How much data each of a bounded number of cells holds. Those of partitions merge."""

    cells: np.ndarray  # sorted
    counts: np.ndarray

    @classmethod
    def of_points(cls, lon: np.ndarray, lat: np.ndarray) -> CellCounts:
        return cls(np.sort(grid.index(lon, lat, 15)), np.ones(len(lon)))

    def at(self, resolution: int) -> CellCounts:
        parents = grid.parents(self.cells, resolution)
        starts = grid.firsts(parents)
        return CellCounts(parents[starts], np.add.reduceat(self.counts, starts))

    def bounded(self) -> CellCounts:
        counts = self
        while len(counts.cells) > _MOST_COUNTED:
            counts = counts.at(grid.resolution_of(counts.cells) - 1)
        return counts

    def __add__(self, other: CellCounts) -> CellCounts:
        resolution = min(grid.resolution_of(self.cells), grid.resolution_of(other.cells))
        cells, member = membership(np.append(self.cells, other.cells), resolution)
        return CellCounts(cells, np.bincount(member, np.append(self.counts, other.counts))).bounded()

    def coarsest(self) -> int:
        """The coarsest resolution that leaves enough clusters, or their own if none does."""
        counts = self
        for resolution in range(grid.resolution_of(self.cells) - 1, -1, -1):
            counts = counts.at(resolution)
            if effective(counts.counts) < ENOUGH:
                return resolution + 1
        return 0

    def start(self, asked: int | str) -> int:
        """The resolution to sum influence at. For "auto" it is one finer than the clusters, to see their borders."""
        if isinstance(asked, int):
            return asked
        counts = self.bounded()
        return min(counts.coarsest() + 1, grid.resolution_of(counts.cells))


def _adjacent(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    near = grid.neighbours(cells, cells, 1)
    a, column = np.nonzero(near < np.arange(len(cells))[:, None])
    return a, near[a, column]


def _adjacent_correlated(scores: Scores) -> bool:
    """Whether adjacent clusters covary by enough to matter, and by more than chance, for some parameter."""
    count, (a, b) = len(scores.clusters), _adjacent(scores.clusters)
    psi = scores.influence[:, effective(scores.shares) >= LEAST_SUPPORT]
    if not len(a) or not psi.size:
        return False
    psi = psi / np.maximum(np.linalg.norm(psi, axis=0), 1e-300)
    products = psi[a] * psi[b]
    excess = products.sum(axis=0) + len(a) / (count * (count - 1))  # influence sums to zero, a negative pull
    noise = np.sqrt((products**2).sum(axis=0))
    return bool(((2 * excess > 0.15) & (excess > -ndtri(0.02 / psi.shape[1]) * noise)).any())


def _with_borders(fine: Scores, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """A root of the products of influence within clusters, and between finer cells that touch across a border.

    Any clustering cuts some neighbours apart. Leaving those products out lost a fifth to a third of the variance
    under smooth fields. Also returns the effective count that sets each parameter's degrees of freedom.
    """
    clusters, member = membership(fine.clusters, resolution)
    a, b = _adjacent(fine.clusters)
    a, b = a[member[a] != member[b]], b[member[a] != member[b]]
    size = np.maximum(np.linalg.norm(fine.influence, axis=0), 1e-300)
    basis, lengths, turn = np.linalg.svd(fine.influence / size, full_matrices=False)
    basis = basis * (lengths > 1e-12)
    within, across = sum_by(member, len(clusters), basis), basis[a].T @ basis[b]
    # The sum need not be positive. Mending it in this basis gives the same answer however the terms are coded.
    values, vectors = np.linalg.eigh(within.T @ within + across + across.T)
    root = (np.sqrt(np.maximum(values, 0.1)) * vectors).T * lengths @ turn * size
    share = fine.shares / fine.shares.sum(axis=0)
    overlap = (sum_by(member, len(clusters), share) ** 2).sum(axis=0) + 2 * (share[a] * share[b]).sum(axis=0)
    return root, 1 / overlap


def sandwich(base: Scores, automatic: bool) -> Clustered:
    """V = G / (G - 1) sum_g psi_g psi_g', for the influence psi_g of each of G clusters (Liang and Zeger 1986).

    If `automatic`, the clusters are chosen here, coarser than those of `base`, and their borders count too.
    """
    if len(base.clusters) < 2:
        raise SGPLError(
            f"All the data lies in one cluster at resolution {base.resolution}, so there are no standard errors. "
            + ("Check that the locations differ." if automatic else "Raise cluster_resolution.")
        )
    scores = base.at(CellCounts(base.clusters, base.sizes).coarsest()) if automatic else base
    correlated = _adjacent_correlated(scores)
    while automatic and correlated and scores.resolution > 0:
        coarser = scores.at(scores.resolution - 1)
        if effective(coarser.sizes) < FEWEST:
            break
        scores, correlated = coarser, _adjacent_correlated(coarser)
    count, support = len(scores.clusters), effective(scores.shares)
    root, spread = scores.influence, support
    if scores.resolution < base.resolution:
        root, spread = _with_borders(base.at(scores.resolution + 1), scores.resolution)
    return Clustered(
        root=np.sqrt(count / (count - 1)) * compact(root.T),
        df=np.maximum(spread - 1, 1.0),
        support=support,
        effective=float(effective(scores.sizes)),
        resolution=scores.resolution,
        count=count,
        width_m=grid.width_m(scores.clusters[count // 2]),
        adjacent_correlated=correlated,
    )


def at_least(root: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The larger of two covariances along each of their common axes, which does not depend on how terms are coded.

    All three are roots, and `floor` may cover only the first estimates.
    """
    size = np.linalg.norm(floor, axis=1, keepdims=True)
    relative = np.linalg.lstsq(floor / size, root[: len(floor)] / size, rcond=1e-14)[0]
    ratios, axes = np.linalg.eigh(relative @ relative.T)
    lacking = floor @ axes * np.sqrt(np.maximum(1 - ratios, 0))
    return compact(np.hstack([root, np.pad(lacking, ((0, len(root) - len(floor)), (0, 0)))]))
