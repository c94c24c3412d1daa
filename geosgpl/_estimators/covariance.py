"""The one sandwich that every method uses: influence values summed within coarser H3 cells."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._errors import SGPLError
from .._prepare.design import Design
from .._spatial import grid
from .gram import sum_by

ENOUGH = 40  # effective clusters that "auto" starts from
FEW = 20  # fewer than this gives a warning
FEWEST = 7  # "auto" does not go coarser than this
THIN = 4  # a coefficient that rests on fewer has no usable clustered error
_MOST_TALLIED = 20_000


@dataclass(frozen=True)
class Scores:
    """Sums by cluster. The columns are the coefficients, in the user's units, then the spatial parameter."""

    clusters: np.ndarray  # (G,), sorted
    influence: np.ndarray  # (G, p + 1)
    leverage: np.ndarray  # (G, p + 1): each cluster's share of the variance if the model were exact

    @classmethod
    def of(cls, cells: np.ndarray, resolution: int, influence: np.ndarray, leverage: np.ndarray) -> Scores:
        clusters, member = membership(cells, resolution)
        return cls(clusters, sum_by(member, len(clusters), influence), sum_by(member, len(clusters), leverage))

    def at(self, resolution: int) -> Scores:
        return self.of(self.clusters, resolution, self.influence, self.leverage)

    def __add__(self, other: Scores) -> Scores:
        return self.merge([self, other])

    @classmethod
    def merge(cls, parts: Iterable[Scores]) -> Scores:
        cells, influence, leverage = map(np.concatenate, zip(*((s.clusters, s.influence, s.leverage) for s in parts)))
        return cls.of(cells, grid.resolution_of(cells), influence, leverage)

    @property
    def resolution(self) -> int:
        return grid.resolution_of(self.clusters)


@dataclass(frozen=True)
class Clustered:
    cov: np.ndarray  # (p + 1, p + 1)
    df: np.ndarray  # (p + 1,)
    support: np.ndarray  # (p + 1,): the effective number of clusters behind each parameter
    resolution: int
    count: int
    width_m: float
    alike: bool  # neighbouring clusters still move together

    @property
    def effective(self) -> float:
        return float(self.support[-1])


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


def levers(design: Design, bread: np.ndarray) -> np.ndarray:
    """(p + 1, p): takes a row of Z to the change in the user's coefficients for each unit of its residual."""
    return np.vstack([(design.layout.unscale @ bread).T, np.zeros(len(bread))])


def leverage_by(member: np.ndarray, count: int, z: Any, lever: np.ndarray, weights: Any = None) -> np.ndarray:
    moved = z @ lever
    return sum_by(member, count, np.square(moved, out=moved), weights)


def _effective(weights: np.ndarray) -> np.ndarray:
    """Kish's count: G for G equal clusters, and fewer when some dominate."""
    share = weights / weights.sum(axis=0)
    return 1 / (share**2).sum(axis=0)


@dataclass(frozen=True)
class Tally:
    """How much data each of a bounded number of cells holds. Tallies of partitions merge."""

    cells: np.ndarray  # sorted
    counts: np.ndarray

    def at(self, resolution: int) -> Tally:
        parents = grid.parents(self.cells, resolution)
        starts = grid.firsts(parents)
        return Tally(parents[starts], np.add.reduceat(self.counts, starts))

    def bounded(self) -> Tally:
        tally = self
        while len(tally.cells) > _MOST_TALLIED:
            tally = tally.at(grid.resolution_of(tally.cells) - 1)
        return tally

    def __add__(self, other: Tally) -> Tally:
        resolution = min(grid.resolution_of(self.cells), grid.resolution_of(other.cells))
        cells, member = membership(np.append(self.cells, other.cells), resolution)
        return Tally(cells, np.bincount(member, np.append(self.counts, other.counts))).bounded()

    def coarsest(self) -> int:
        """The coarsest resolution that leaves enough clusters, or the tally's own if none does."""
        tally = self
        for resolution in range(grid.resolution_of(self.cells) - 1, -1, -1):
            tally = tally.at(resolution)
            if _effective(tally.counts) < ENOUGH:
                return resolution + 1
        return 0

    def start(self, asked: int | str) -> int:
        """The resolution to sum influence at. For "auto" it is one finer than the clusters, to see their borders."""
        if isinstance(asked, int):
            return asked
        tally = self.bounded()
        return min(tally.coarsest() + 1, grid.resolution_of(tally.cells))


def _adjacent(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    near = grid.neighbours(cells, cells, 1)
    a, column = np.nonzero(near < np.arange(len(cells))[:, None])
    return a, near[a, column]


def _alike(scores: Scores) -> bool:
    """Whether adjacent clusters covary by enough to matter, and by more than chance, for some parameter."""
    count, (a, b) = len(scores.clusters), _adjacent(scores.clusters)
    psi = scores.influence[:, _effective(scores.leverage) >= THIN]
    if not len(a) or not psi.size:
        return False
    psi = psi / np.maximum(np.linalg.norm(psi, axis=0), 1e-300)
    products = psi[a] * psi[b]
    excess = products.sum(axis=0) + len(a) / (count * (count - 1))  # influence sums to zero, a negative pull
    noise = np.sqrt((products**2).sum(axis=0))
    return bool(((2 * excess > 0.15) & (excess > -ndtri(0.02 / psi.shape[1]) * noise)).any())


def _with_borders(fine: Scores, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """Products of influence within clusters, and between finer cells that touch across a border.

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
    share = fine.leverage / fine.leverage.sum(axis=0)
    overlap = (sum_by(member, len(clusters), share) ** 2).sum(axis=0) + 2 * (share[a] * share[b]).sum(axis=0)
    return root.T @ root, 1 / overlap


def sandwich(base: Scores, automatic: bool) -> Clustered:
    if len(base.clusters) < 2:
        raise SGPLError(
            f"All the data lies in one cluster at resolution {base.resolution}, so there are no standard errors. "
            "Raise cluster_resolution, and check that the locations differ."
        )
    scores = base.at(Tally(base.clusters, base.leverage[:, -1]).coarsest()) if automatic else base
    alike = _alike(scores)
    while automatic and alike and scores.resolution > 0:
        coarser = scores.at(scores.resolution - 1)
        if _effective(coarser.leverage[:, -1]) < FEWEST:
            break
        scores, alike = coarser, _alike(coarser)
    count, support = len(scores.clusters), _effective(scores.leverage)
    meat, spread = scores.influence.T @ scores.influence, support
    if scores.resolution < base.resolution:
        meat, spread = _with_borders(base.at(scores.resolution + 1), scores.resolution)
    width = grid.width_m(scores.clusters[count // 2])
    df = np.maximum(spread - 1, 1.0)
    return Clustered(count / (count - 1) * meat, df, support, scores.resolution, count, width, alike)
