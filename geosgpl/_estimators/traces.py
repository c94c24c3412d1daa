"""tr(W^j): exactly for the first four powers, and from random probes for the rest."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .._types import Sparse

_REGIONS = 128
_WIDTH = 8  # probes that go through W together


def _patch(w: Sparse, wt: Sparse, part: slice) -> Sparse:
    """W among these rows, which come first, and the others that a closed walk of four steps from them can visit."""

    def outside(indices: np.ndarray) -> np.ndarray:
        return (indices < part.start) | (indices >= part.stop)

    own = w[part]
    near = np.append(own.indices, wt.indices[wt.indptr[part.start] : wt.indptr[part.stop]])
    near = np.unique(near[outside(near)])
    halo = np.union1d(near, w[near].indices)
    halo = np.append(halo[outside(halo)], w.shape[0])  # the last stands for all the rest, and leads nowhere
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
        products = rows.multiply(columns), square.multiply(columns), square.multiply(columns @ backward)
        return np.array([0.0, *(product.data.sum() for product in products)])

    return _threads.total(work, _threads.slices(w.shape[0], 1 << 14))


class _Probes:
    """A few of the probes of one estimate, and the power of W that they have reached."""

    def __init__(self, signs: np.ndarray, first: int, colours: int) -> None:
        n, width = len(signs), min(colours, _WIDTH)
        rows = np.flatnonzero((np.arange(n) - first) % colours < width)
        self.at, self.sign = rows * width + rows % width, signs[rows].astype(np.float32)
        self.edges = np.searchsorted(rows, np.arange(_REGIONS) * n // _REGIONS)
        self.z = np.zeros((n, width), np.float32)
        self.z.ravel()[self.at] = self.sign

    def advance(self, w: Sparse, powers: int) -> np.ndarray:
        """(powers, regions): each region's part of z'W^j z, for the next powers j."""
        found = np.empty((powers, _REGIONS))
        for j in range(powers):
            self.z = w @ self.z
            found[j] = np.add.reduceat(self.z.ravel().take(self.at) * self.sign, self.edges, dtype=float)
        return found


class Probed:
    """Two independent estimates of each trace (Hutchinson 1990), whose difference measures their noise.

    Row i has a random sign in probe i mod `colours` only. Rows are in spatial order, so near ones rarely share a
    probe, and it is near ones that make the noise.
    """

    def __init__(self, w: Sparse, exact: np.ndarray, colours: int, rng: np.random.Generator) -> None:
        self.w, self.exact, self.colours = w.astype(np.float32), exact, colours
        signs = rng.integers(0, 2, (2, w.shape[0]), dtype=np.int8) * 2 - 1
        jobs = [(copy, first) for copy in signs for first in range(0, colours, _WIDTH)]
        self.probes = _threads.each(lambda job: _Probes(*job, colours), jobs)
        self.found = np.zeros((2, 0, _REGIONS))

    @property
    def terms(self) -> int:
        return self.found.shape[1]

    def extend(self, terms: int) -> None:
        parts = np.array(_threads.each(lambda probes: probes.advance(self.w, terms - self.terms), self.probes))
        self.found = np.concatenate([self.found, parts.reshape(2, -1, *parts.shape[1:]).sum(axis=1)], axis=1)

    @property
    def traces(self) -> np.ndarray:
        return np.append(self.exact, self.found.sum(axis=2).mean(axis=0)[len(self.exact) :])

    @property
    def noise(self) -> np.ndarray:
        """(terms, regions): independent errors of the size of those in `traces`."""
        noise = (self.found[0] - self.found[1]) / 2
        noise[: len(self.exact)] = 0
        return noise
