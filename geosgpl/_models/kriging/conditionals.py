"""Many small Gaussian conditionals at once, each of one target given m neighbours (Vecchia 1988).

A conditional's members are its neighbours and then its target, so its size is m + 1. Let K = L L'
be their covariance, with L lower triangular, and let w be the last row of L^-1. For the members'
residuals e,

    w'e                  is the target's innovation: what its neighbours do not predict of it,
                         scaled to unit variance;
    1 / w_last^2         is the target's variance given its neighbours, K_ii - K_ic K_cc^-1 K_ci;
    -w_near / w_last     are the neighbours' kriging weights, K_cc^-1 K_ci,

where w_last is the last entry of w, w_near is the rest, i is the target and c are its neighbours.

The conditionals of a batch run along the last axis of every array. So the loops here are over the
few members, and each step is one long loop in NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ... import _threads
from ..._types import Selection
from .kernels import Kernel
from .places import ABSENT, Places

# An absent neighbour is put a multiple of this many metres away, where it is independent of all
# other members and so gets no weight.
_FAR_AWAY_M = 1e15

# The factors of one batch have about this many entries, so that they stay in the cache.
_BATCH_ENTRIES = 250_000
_MIN_BATCH = 128

# Rounding can make a conditional variance negative, so it is kept above this share of the sill.
_MIN_CONDITIONAL_VARIANCE = 1e-14


def batches(count: int, m: int) -> list[slice]:
    """Split `count` conditionals, each on m neighbours, into batches."""
    batch_size = max(_BATCH_ENTRIES // (m + 1) ** 2, _MIN_BATCH)
    return _threads.slices(count, batch_size)


def _packed_columns(size: int) -> list[slice]:
    """Where each column lies, if the entries below a diagonal are stored column after column."""
    columns = []
    start = 0
    for j in range(size):
        stop = start + size - 1 - j
        columns.append(slice(start, stop))
        start = stop
    return columns


@dataclass(frozen=True, kw_only=True)
class Batch:
    """All that K depends on apart from the kernel.

    K_ij = C(distance_ij) for different members, and K_ii = C(0) + nugget * nugget_share_i.
    """

    distances: np.ndarray  # (size (size - 1) / 2, batch): packed as in `_packed_columns`
    nugget_shares: np.ndarray  # (size, batch): 1 / H for a place, and 0 for the field itself

    @classmethod
    def of_places(cls, places: Places, targets: Selection, neighbours: np.ndarray) -> Batch:
        """The mean at each target place, given the means at its (batch, m) neighbours."""
        return cls._of(places, neighbours, places.points[targets], 1 / places.precisions[targets])

    @classmethod
    def of_points(cls, places: Places, points: np.ndarray, neighbours: np.ndarray) -> Batch:
        """The field at each of the (batch, 3) points, given the means at its neighbours."""
        return cls._of(places, neighbours, points, 0.0)

    @classmethod
    def _of(
        cls,
        places: Places,
        neighbours: np.ndarray,
        target_points: np.ndarray,
        target_shares: np.ndarray | float,
    ) -> Batch:
        count, m = neighbours.shape
        size = m + 1

        nugget_shares = np.empty((size, count))
        nugget_shares[:-1] = 1 / places.precisions[neighbours.T]
        nugget_shares[-1] = target_shares

        points = np.empty((3, size, count))
        points[:, :-1] = places.points.take(neighbours.T, axis=0).transpose(2, 0, 1)
        points[:, -1] = target_points.T
        member, conditional = np.nonzero(neighbours.T == ABSENT)
        points[0, member, conditional] = _FAR_AWAY_M * (1 + member)

        squares = np.empty((size * m // 2, count))
        for j, column in enumerate(_packed_columns(size)[:-1]):
            separations = points[:, j + 1 :] - points[:, j, None]
            np.einsum("cin,cin->in", separations, separations, out=squares[column])
        return cls(distances=np.sqrt(squares, out=squares), nugget_shares=nugget_shares)

    def cholesky(self, kernel: Kernel) -> np.ndarray:
        """(size, size, batch): L, whose entries above the diagonal are not set.

        Column j has L_ij L_jj = K_ij - sum_(k < j) L_ik L_jk, for each i from j on.
        """
        below_diagonal = kernel.covariance(self.distances)
        diagonal = kernel.partial_sill + kernel.nugget * self.nugget_shares
        min_variance = _MIN_CONDITIONAL_VARIANCE * kernel.sill
        size, count = diagonal.shape
        L = np.empty((size, size, count))
        for j, packed in enumerate(_packed_columns(size)):
            column = L[j:, j]
            column[0] = diagonal[j]
            column[1:] = below_diagonal[packed]
            if j > 0:
                column -= np.einsum("ikn,kn->in", L[j:, :j], L[j, :j])
            column[0] = np.sqrt(np.maximum(column[0], min_variance))
            column[1:] /= column[0]
        return L


def last_row_of_inverse(L: np.ndarray) -> np.ndarray:
    """(size, batch): w, which solves L'w = (0, ..., 0, 1)' by back substitution."""
    w = np.empty(L.shape[1:])
    w[-1] = 1 / L[-1, -1]
    for j in reversed(range(len(w) - 1)):
        later = slice(j + 1, None)
        w[j] = -np.einsum("in,in->n", L[later, j], w[later]) / L[j, j]
    return w


def solve_in_place(L: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """L^-1 times each of the (count, size, batch) vectors, by forward substitution."""
    for j in range(len(L)):
        if j > 0:
            vectors[:, j] -= np.einsum("kn,ckn->cn", L[j, :j], vectors[:, :j])
        vectors[:, j] /= L[j, j]
    return vectors


def symmetric_times(below_diagonal: np.ndarray, diagonal: float, w: np.ndarray) -> np.ndarray:
    """(size, batch): A w, for symmetric matrices A that are packed like `Batch.distances`."""
    product = np.zeros(w.shape)
    for j, packed in enumerate(_packed_columns(len(w))[:-1]):
        column = below_diagonal[packed]
        product[j] += np.einsum("in,in->n", column, w[j + 1 :])
        product[j + 1 :] += column * w[j]
    product += diagonal * w
    return product


def as_matrix(weights: np.ndarray, members: np.ndarray, n_places: int) -> sp.csr_array:
    """(batch, n_places): a row for each conditional, with its weights in its members' columns.

    `weights` and `members` are both (batch, size).
    """
    count, size = members.shape
    entries = np.where(members == ABSENT, 0.0, weights).ravel()
    columns = np.maximum(members, 0).ravel()
    row_starts = np.arange(count + 1, dtype=np.int64) * size
    return sp.csr_array((entries, columns, row_starts), shape=(count, n_places))


def renumbered(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places that these conditionals use, and the members as positions among those places."""
    used, positions = np.unique(np.maximum(members, 0), return_inverse=True)
    return used, np.where(members == ABSENT, ABSENT, positions.reshape(members.shape))
