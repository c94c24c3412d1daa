"""Many small Gaussian conditionals at once, each of one target given a few neighbours (Vecchia 1988).

With K = LL' the covariance of the neighbours and then the target, the last row w of L^-1 whitens the target: w'e is
its surprise given the neighbours, with unit variance. So its conditional variance is 1 / w_last^2, and the neighbours'
kriging weights are -w / w_last. The batch is the last axis of every array, so that each step is one long loop in NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ... import _threads
from .kernels import Kernel
from .places import Places

_NOWHERE_M = 1e15
_ENTRIES = 250_000  # of L in one batch, which then stays in the cache


def batches(count: int, neighbours: int) -> list[slice]:
    return _threads.slices(count, max(_ENTRIES // (neighbours + 1) ** 2, 128))


@dataclass(frozen=True, kw_only=True)
class Batch:
    distance: np.ndarray  # (size (size - 1) / 2, batch): below the diagonal, column after column
    noise: (
        np.ndarray
    )  # (size, batch): the share of the nugget in each member, which is less for a mean of rows

    @classmethod
    def of(
        cls, places: Places, near: np.ndarray, targets: np.ndarray, noise: np.ndarray | float
    ) -> Batch:
        """For target points, and the (batch, m) places that each is given. A neighbour of -1 is absent."""
        near, size = near.T, near.shape[1] + 1
        points, shares = np.empty((3, size, len(targets))), np.empty((size, len(targets)))
        points[:, :-1], points[:, -1] = (
            places.points.take(near, axis=0).transpose(2, 0, 1),
            targets.T,
        )
        shares[:-1], shares[-1] = 1 / places.counts[near], noise
        absent = np.nonzero(near < 0)
        points[0][absent] = _NOWHERE_M * (1 + absent[0])
        distance, start = np.empty((size * (size - 1) // 2, len(targets))), 0
        for j in range(size - 1):
            apart = points[:, j + 1 :] - points[:, j, None]
            np.einsum("cin,cin->in", apart, apart, out=distance[start : start + size - 1 - j])
            start += size - 1 - j
        return cls(distance=np.sqrt(distance, out=distance), noise=shares)

    def factor(self, kernel: Kernel) -> np.ndarray:
        """L, as (size, size, batch). What lies above its diagonal is not set."""
        below, diagonal = kernel.at(self.distance), kernel.partial_sill + kernel.nugget * self.noise
        size, start = len(diagonal), 0
        lower = np.empty((size, *diagonal.shape))
        for j in range(size):
            column = lower[j:, j]
            column[0], column[1:] = diagonal[j], below[start : start + size - 1 - j]
            if j:
                column -= np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
            column[0] = np.sqrt(np.maximum(column[0], 1e-14 * kernel.sill))
            column[1:] /= column[0]
            start += size - 1 - j
        return lower


def whitener(lower: np.ndarray) -> np.ndarray:
    """(size, batch): the last row of each L^-1."""
    w = np.empty(lower.shape[1:])
    w[-1] = 1 / lower[-1, -1]
    for j in range(len(w) - 2, -1, -1):
        w[j] = -np.einsum("in,in->n", lower[j + 1 :, j], w[j + 1 :]) / lower[j, j]
    return w


def forward(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    """L^-1 times (count, size, batch) values, in place."""
    for j in range(len(lower)):
        if j:
            values[:, j] -= np.einsum("kn,ckn->cn", lower[j, :j], values[:, :j])
        values[:, j] /= lower[j, j]
    return values


def symmetric_times(below: np.ndarray, w: np.ndarray) -> np.ndarray:
    """A w, for matrices with a zero diagonal that are laid out like `Batch.distance`."""
    out, start = np.zeros(w.shape), 0
    for j in range(len(w) - 1):
        column = below[start : start + len(w) - 1 - j]
        out[j] += np.einsum("in,in->n", column, w[j + 1 :])
        out[j + 1 :] += column * w[j]
        start += len(column)
    return out


def as_matrix(weights: np.ndarray, members: np.ndarray, columns: int) -> sp.csr_array:
    """(batch, size) weights on these members as the rows of a sparse matrix. A member of -1 is absent."""
    starts = np.arange(len(members) + 1) * members.shape[1]
    entries = np.where(members < 0, 0.0, weights).ravel()
    return sp.csr_array(
        (entries, np.maximum(members, 0).ravel(), starts), shape=(len(members), columns)
    )
