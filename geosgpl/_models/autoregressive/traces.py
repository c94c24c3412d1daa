"""tr(W^j): exactly for the first four powers, and from random probes for the rest."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ... import _threads
from ..._types import Sparse

_REGIONS = 128
_WIDTH = 15  # the most probes that go through W together


def _patch(w: Sparse, wt: Sparse, part: slice) -> Sparse:
    """W among these rows, which come first, and the others that a closed walk of four steps from them can visit."""

    def outside(indices: np.ndarray) -> np.ndarray:
        return (indices < part.start) | (indices >= part.stop)

    own = w[part]
    near = np.append(own.indices, wt.indices[wt.indptr[part.start] : wt.indptr[part.stop]])
    near = np.unique(near[outside(near)])
    halo = np.union1d(near, w[near].indices)
    halo = np.append(
        halo[outside(halo)], w.shape[0]
    )  # the last stands for all the rest, and leads nowhere
    rows = sp.vstack([own, w[halo[:-1]]], format="csr")
    far, columns = np.flatnonzero(outside(rows.indices)), rows.indices - part.start
    at = np.searchsorted(halo, rows.indices[far])
    columns[far] = own.shape[0] + np.where(halo[at] == rows.indices[far], at, len(halo) - 1)
    size = rows.shape[0] + 1
    return sp.csr_matrix((rows.data, columns, np.append(rows.indptr, rows.nnz)), shape=(size, size))


def first_traces(w: Sparse) -> np.ndarray:
    """tr(W), tr(W^2), tr(W^3) and tr(W^4), exactly. Sparse products are far quicker on patches that fit the cache."""
    wt = w.T.tocsr()

    def work(part: slice) -> np.ndarray:
        forward = _patch(w, wt, part)
        backward = forward.T.tocsr()
        rows, columns = forward[: part.stop - part.start], backward[: part.stop - part.start]
        square = rows @ forward
        products = (
            rows.multiply(columns),
            square.multiply(columns),
            square.multiply(columns @ backward),
        )
        return np.array([0.0, *(product.data.sum() for product in products)])

    return _threads.total(work, _threads.slices(w.shape[0], 1 << 14))


class _Probes:
    """A few of the probes, a twin of the first with other signs, and the power of W that they have reached."""

    def __init__(self, signs: np.ndarray, first: int, width: int, colours: int) -> None:
        n = signs.shape[1]
        columns = np.arange(width + 1)[:, None]
        rows = first + columns % width + np.arange(0, n, colours)
        real, rows = rows < n, np.minimum(rows, n - 1)
        self.at = rows * (width + 1) + columns
        self.sign = (signs[columns // width, rows] * real).astype(np.float32)
        self.edges = np.arange(_REGIONS) * rows.shape[1] // _REGIONS
        self.z = np.zeros((n, width + 1), np.float32)
        self.z.ravel()[self.at[real]] = self.sign[real]
        self.at, self.sign = (
            self.at.T.copy(),
            self.sign.T.copy(),
        )  # so that z is read in its own order

    def advance(self, w: Sparse, powers: int) -> np.ndarray:
        """(powers, regions, probes): each region's part of z'W^j z, for the next powers j."""
        found = np.empty((powers, _REGIONS, self.z.shape[1]))
        for j in range(powers):
            self.z = w @ self.z
            found[j] = np.add.reduceat(
                self.z.ravel().take(self.at) * self.sign, self.edges, dtype=float
            )
        return found


class Probed:
    """An estimate of each trace (Hutchinson 1990). How far a few probes differ from their twins measures its noise.

    Row i has a random sign in probe i mod `colours` only. Rows are in spatial order, so near ones rarely share a
    probe, and it is near ones that make the noise.
    """

    def __init__(
        self, w: Sparse, exact: np.ndarray, colours: int, rng: np.random.Generator
    ) -> None:
        jobs = 2 * math.ceil(colours / (2 * _WIDTH))
        width = math.ceil(colours / jobs)
        self.w, self.exact, self.colours = w.astype(np.float32), exact, jobs * width
        signs = rng.integers(0, 2, (2, w.shape[0]), dtype=np.int8) * 2 - 1
        self.probes = _threads.each(
            lambda job: _Probes(signs, job * width, width, self.colours), range(jobs)
        )
        self.found = np.zeros((jobs, 0, _REGIONS, width + 1))

    @property
    def terms(self) -> int:
        return self.found.shape[1]

    def extend(self, terms: int) -> None:
        parts = _threads.each(
            lambda probes: probes.advance(self.w, terms - self.terms), self.probes
        )
        self.found = np.concatenate([self.found, np.array(parts)], axis=1)

    @property
    def traces(self) -> np.ndarray:
        return np.append(self.exact, self.found[..., :-1].sum(axis=(0, 2, 3))[len(self.exact) :])

    @property
    def noise(self) -> np.ndarray:
        """(terms, many): independent errors whose sum is of the size of those in `traces`."""
        width = self.found.shape[3] - 1
        noise = np.hstack(list(self.found[..., 0] - self.found[..., -1])) * np.sqrt(width / 2)
        noise[: len(self.exact)] = 0
        return noise
