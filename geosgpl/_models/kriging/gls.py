"""Generalised least squares under a fitted kernel: every row is whitened by its conditional, and OLS does the rest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ... import _matrices, _threads
from ..._inference.membership import Membership
from ..._inference.scores import Scores
from ..._progress import stage
from ..._types import Matrix
from ..linear import gram
from . import conditionals, vecchia
from .kernels import Kernel
from .places import Places

NEIGHBOURS = 12


@dataclass(frozen=True, kw_only=True)
class Split:
    """Z, in the order of some places, as their means and the rows' deviations from those."""

    places: Places
    z: Matrix
    means: Matrix

    @classmethod
    def of(cls, places: Places, z: Matrix) -> Split:
        z = np.ascontiguousarray(z) if isinstance(z, np.ndarray) else z
        return cls(places=places, z=z, means=places.means(z))

    @property
    def chunk(self) -> int:
        return max(2048, min(_threads.CHUNK, 1_000_000 // self.z.shape[1]))

    def deviations(self) -> Iterator[tuple[np.ndarray, Matrix]]:
        """In pieces, the place and the deviation of every row that shares one."""
        place = np.repeat(np.arange(len(self.places)), self.places.counts)
        rows = np.flatnonzero(self.places.counts[place] > 1)
        for part in _threads.slices(len(rows), self.chunk) if len(rows) else []:
            yield place[rows[part]], self.z[rows[part]] - self.means[place[rows[part]]]


@dataclass(frozen=True, kw_only=True)
class Whitened:
    """A `Split` whose errors are independent with one variance, if the kernel is right."""

    split: Split
    members: np.ndarray  # (places, m + 1): each place's neighbours, and then itself
    weights: np.ndarray  # on those
    nugget: float

    @classmethod
    def of(cls, split: Split, near: np.ndarray, kernel: Kernel) -> Whitened:
        places, weights = split.places, np.empty((len(near), near.shape[1] + 1))

        def work(part: slice) -> None:
            batch = conditionals.Batch.of(
                places, near[part], places.points[part], 1 / places.counts[part]
            )
            weights[part] = conditionals.whitener(batch.factor(kernel)).T

        _threads.each(work, conditionals.batches(*near.shape))
        members = np.column_stack([near, np.arange(len(near), dtype=near.dtype)])
        return cls(split=split, members=members, weights=weights, nugget=kernel.nugget)

    def _whitened_means(self, part: slice) -> Matrix:
        whiten = conditionals.as_matrix(self.weights[part], self.members[part], len(self.members))
        found = whiten @ self.split.means
        return found if isinstance(found, np.ndarray) else sp.csr_array(found)

    def _means(self, part: slice) -> np.ndarray:
        return _matrices.dense(self._whitened_means(part))

    @property
    def parts(self) -> list[slice]:
        return _threads.slices(len(self.members), self.split.chunk)

    def transposed(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """The places that these conditionals draw on, and the weight of each in their share of Z'K^-1."""
        members = self.members[part]
        used, at = np.unique(np.maximum(members, 0), return_inverse=True)
        whiten = conditionals.as_matrix(
            self.weights[part], np.where(members < 0, -1, at.reshape(members.shape)), len(used)
        )
        return used, whiten.T @ self._means(part)

    def products(self, within: np.ndarray) -> np.ndarray:
        return (
            _threads.total(lambda part: _matrices.cross(self._means(part)), self.parts)
            + within / self.nugget
        )

    @property
    def log_determinant(self) -> float:
        """Of the rows' covariance."""
        places = self.split.places
        of_means = np.log(places.counts).sum() - 2 * np.log(self.weights[:, -1]).sum()
        return float(of_means + places.repeats * np.log(self.nugget))

    def scores(self, v: np.ndarray, membership: Membership) -> Scores:
        """`membership` is that of the rows, in the places' order.

        A working row is its share of the place's whitened mean, plus its own deviation from that mean. So the rows of
        one place may be in different clusters.
        """
        split, places = self.split, self.split.places

        def work(part: slice) -> Scores:
            z, counts = self._whitened_means(part), places.counts[part]
            rows = slice(places.starts[part.start], places.starts[part.start] + counts.sum())
            if counts.max() > 1:
                place = np.repeat(np.arange(len(counts)), counts)
                deviations = split.z[rows] - split.means[part][place]
                z = _matrices.scale_rows(z, 1 / np.sqrt(counts))[place] + deviations / np.sqrt(
                    self.nugget
                )
            return Scores.of(membership.take(rows), z[:, :-1], z @ v)

        return Scores.merge(_threads.stream(work, self.parts))


@dataclass(frozen=True, kw_only=True)
class Solution:
    kernel: Kernel  # with no parts if there is no dependence; in the units of Z's response
    sampled: vecchia.Solution | None  # from which it came
    fit: gram.LeastSquares  # of the whitened rows
    whitened: Whitened
    llf: float


def _under(
    kernel: Kernel,
    split: Split,
    near: np.ndarray,
    within: np.ndarray,
    sampled: vecchia.Solution | None,
) -> Solution:
    whitened, n = Whitened.of(split, near, kernel), len(split.places.order)
    fit = gram.ols(whitened.products(within), n)
    llf = gram.log_likelihood(fit.squares, n) - whitened.log_determinant / 2
    return Solution(
        kernel=kernel.times(fit.variance), sampled=sampled, fit=fit, whitened=whitened, llf=llf
    )


def solve(split: Split, seed: int) -> Solution:
    """The kernel from a sample of conditionals, and the rest from all. If that is no better by BIC than OLS, OLS."""
    places, width = split.places, split.z.shape[1]
    within = sum((_matrices.cross(z) for _, z in split.deviations()), np.zeros((width, width)))
    with stage(0.0, 0.02, "least squares"):
        plain = _under(Kernel(1.0), split, np.zeros((len(places), 0), np.int32), within, None)
    if len(places) < 3:
        return plain
    with stage(0.02, 0.5, "finding neighbours"):
        near = places.earlier(min(NEIGHBOURS, len(places) - 1))
    with stage(0.5, 0.6, "covariance"), _threads.one_blas_thread:
        sampled = vecchia.solve(vecchia.Sample(places, near, split.means, within, seed))
    with stage(0.6, 1.0, "whitening"):
        found = _under(sampled.kernel, split, near, within, sampled)
    return found if found.llf - plain.llf > np.log(len(places.order)) else plain
