"""The one sandwich that every method uses: influence values summed within coarser H3 cells."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._errors import SGPLError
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
    support: np.ndarray  # (p + 1,): the effective number of clusters behind each parameter
    resolution: int
    count: int
    width_m: float
    alike: bool  # neighbouring clusters still move together

    @property
    def effective(self) -> float:
        return float(self.support[-1])

    @property
    def df(self) -> np.ndarray:
        return np.maximum(self.support - 1, 1.0)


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


def _effective(weights: np.ndarray) -> np.ndarray:
    """Kish's count: G for G equal clusters, and fewer when some dominate."""
    share = weights / weights.sum(axis=0)
    return 1 / (share**2).sum(axis=0)


@dataclass(frozen=True)
class Tally:
    """How much data each of a bounded number of cells holds. Tallies of partitions merge."""

    cells: np.ndarray
    counts: np.ndarray

    def at(self, resolution: int) -> Tally:
        cells, member = membership(self.cells, resolution)
        return Tally(cells, np.bincount(member, self.counts))

    def bounded(self) -> Tally:
        tally = self
        while len(tally.cells) > _MOST_TALLIED:
            tally = tally.at(grid.resolution_of(tally.cells) - 1)
        return tally

    def __add__(self, other: Tally) -> Tally:
        resolution = min(grid.resolution_of(self.cells), grid.resolution_of(other.cells))
        both = Tally(np.append(self.cells, other.cells), np.append(self.counts, other.counts))
        return both.at(resolution).bounded()

    def start(self, asked: int | str) -> int:
        """The resolution to sum influence at: the one asked for, or the coarsest with enough clusters."""
        if isinstance(asked, int):
            return asked
        tally = self.bounded()
        best = grid.resolution_of(tally.cells)
        for resolution in range(best - 1, -1, -1):
            tally = tally.at(resolution)
            # Separate towns stay the same few clusters over several resolutions, and are best kept whole.
            if _effective(tally.counts) < ENOUGH:
                break
            best = resolution
        return best


def _alike(scores: Scores) -> bool:
    """Whether adjacent clusters covary by enough to matter, and by more than chance, for some parameter."""
    count = len(scores.clusters)
    near = grid.neighbours(scores.clusters, scores.clusters, 1)
    a, column = np.nonzero(near < np.arange(count)[:, None])
    psi = scores.influence[:, _effective(scores.leverage) >= THIN]
    if not len(a) or not psi.size:
        return False
    psi = psi / np.maximum(np.linalg.norm(psi, axis=0), 1e-300)
    products = psi[a] * psi[near[a, column]]
    excess = products.sum(axis=0) + len(a) / (count * (count - 1))  # influence sums to zero, a negative pull
    noise = np.sqrt((products**2).sum(axis=0))
    return bool(((2 * excess > 0.15) & (excess > -ndtri(0.03 / psi.shape[1]) * noise)).any())


def sandwich(scores: Scores, automatic: bool) -> Clustered:
    if len(scores.clusters) < 2:
        raise SGPLError(
            f"All the data lies in one cluster at resolution {scores.resolution}, so there are no standard errors. "
            "Raise cluster_resolution, and check that the locations differ."
        )
    alike = _alike(scores)
    while automatic and alike and scores.resolution > 0:
        coarser = Scores.of(scores.clusters, scores.resolution - 1, scores.influence, scores.leverage)
        if _effective(coarser.leverage[:, -1]) < FEWEST:
            break
        scores, alike = coarser, _alike(coarser)
    count = len(scores.clusters)
    cov = count / (count - 1) * scores.influence.T @ scores.influence
    width = grid.width_m(scores.clusters[count // 2])
    return Clustered(cov, _effective(scores.leverage), scores.resolution, count, width, alike)
