"""log|I - lambda W| and the traces of G = W (I - lambda W)^-1, without anything of size n by n.

W comes scaled so that its spectral radius is at most 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import polynomial

from .. import _threads
from .._progress import tick
from .._types import Sparse

_REGIONS = 128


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


def rough_slope(traces: np.ndarray, lam: float) -> float:
    """A first guess at d log|I - lambda W|: later traces fall like 1 / j, as for a random walk in the plane."""
    rest = -np.log1p(-lam) / lam - polynomial.polyval(lam, 1 / np.arange(1, 5)) if abs(lam) > 1e-4 else 0.0
    return float(-polynomial.polyval(lam, traces) - 4 * traces[3] * rest)


@dataclass(frozen=True)
class Series:
    """-sum lambda^j tr(W^j) / j, with traces past the fourth from random probes."""

    traces: np.ndarray
    noise: np.ndarray  # (terms, regions): half the difference between two independent estimates

    @classmethod
    def probed(cls, w: Sparse, exact: np.ndarray, terms: int, colours: int, rng: np.random.Generator) -> Series:
        """Row i has a random sign in probe i mod `colours` only. Rows are in spatial order, so near ones rarely
        share a probe, and it is near ones that make the noise.
        """
        n = w.shape[0]
        single, width = w.astype(np.float32), min(colours, 8)
        signs = rng.integers(0, 2, (2, n), dtype=np.int8) * 2 - 1

        def work(job: tuple[int, int]) -> np.ndarray:
            copy, first = job
            rows = np.flatnonzero((np.arange(n) - first) % colours < width)
            at, sign = rows * width + rows % width, signs[copy, rows].astype(np.float32)
            z = np.zeros((n, width), np.float32)
            z.ravel()[at] = sign
            edges = np.searchsorted(rows, np.arange(_REGIONS) * n // _REGIONS)
            found = np.zeros((2, terms, _REGIONS))
            for j in range(terms):
                z = single @ z
                if j >= len(exact):
                    found[copy, j] = np.add.reduceat(z.ravel()[at] * sign, edges, dtype=float)
            return found

        jobs = [(copy, first) for copy in (0, 1) for first in range(0, colours, width)]
        one, two = _threads.total(work, jobs)
        traces = (one + two).sum(axis=1) / 2
        traces[: len(exact)] = exact
        return cls(traces, (one - two) / 2)

    def value(self, lam: float) -> float:
        return float(-lam * polynomial.polyval(lam, self.traces / np.arange(1, len(self.traces) + 1)))

    def slope(self, lam: float) -> float:
        return float(-polynomial.polyval(lam, self.traces))

    def curvature(self, lam: float) -> float:
        return float(-polynomial.polyval(lam, polynomial.polyder(self.traces)))

    def slope_noise(self, lam: float) -> float:
        """The standard deviation that the probes add to `slope`."""
        return float(np.linalg.norm(polynomial.polyval(lam, self.noise)))


def neumann(w: Sparse, lam: float, z: np.ndarray, tolerance: float) -> np.ndarray:
    """(I - lambda W)^-1 z by its series, with enough terms that those left out are below `tolerance`."""
    terms = int(np.ceil(np.log(tolerance * (1 - abs(lam))) / np.log(abs(lam)))) if lam else 0
    out = z
    for j in range(terms):
        out = w @ out
        out *= lam
        out += z
        tick(j / terms)
    return out


def factorise(w: Sparse, lam: complex) -> Any:
    from scipy.sparse.linalg import splu

    matrix = (sp.identity(w.shape[0], format="csc") - lam * w).tocsc()
    # Neighbour graphs are nearly symmetric and their factors thin: these settings halve the fill and the time.
    return splu(matrix, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True})


def exact(w: Sparse, lam: float) -> tuple[float, float, Any]:
    """The log-determinant, its derivative and the LU. A tiny imaginary step gives the derivative to full precision."""
    step = 1e-20
    lu = factorise(w, complex(lam, step))
    pivots = lu.U.diagonal()
    return float(np.log(np.abs(pivots.real)).sum()), float((pivots.imag / pivots.real).sum() / step), lu


def asymmetry(w: Sparse, solve: Callable[[np.ndarray, bool], np.ndarray], rng: np.random.Generator) -> float:
    """tr(G'G) - tr(GG), which is half of |G - G'|^2 and far steadier to probe for than tr(G'G) itself."""
    n = w.shape[0]
    probes = int(np.clip(60_000 // n, 1, 256))
    z = rng.choice([-1.0, 1.0], (n, probes))
    forward, backward = _threads.each(lambda t: (w.T if t else w) @ solve(z, t), [False, True])
    return float(np.square(forward - backward).sum() / (2 * probes))


def radius_bound(w: Sparse) -> float:
    return float(min(abs(w).sum(axis=axis).max() for axis in (0, 1)))


def extreme_eigenvalues(w: Sparse) -> tuple[float, float]:
    """The lowest and highest real parts, between whose reciprocals I - lambda W is never singular."""
    from scipy.sparse.linalg import eigs

    start = np.random.default_rng(0).random(w.shape[0])
    low, high = (eigs(w, 1, which=end, v0=start, tol=1e-8, return_eigenvectors=False)[0].real for end in ("SR", "LR"))
    return float(low), float(high)
