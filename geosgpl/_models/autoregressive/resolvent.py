"""Solving with I - a W, and the range of a over which that can be done."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._progress import tick
from ..._types import Sparse

_SMALL_ROWS, _CHEAP_ROWS, _CHEAP_LINKS = 8000, 30_000, 500_000


def is_cheap(w: Sparse) -> bool:
    """Whether a sparse LU of I - a W takes no time to speak of."""
    return w.shape[0] <= _SMALL_ROWS or (w.shape[0] <= _CHEAP_ROWS and w.nnz <= _CHEAP_LINKS)


def factorise(w: Sparse, a: complex) -> Any:
    from scipy.sparse.linalg import splu

    matrix = (sp.identity(w.shape[0], format="csc") - a * w).tocsc()
    # Neighbour graphs are nearly symmetric and their factors thin: these settings halve the fill and the time.
    return splu(
        matrix, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True}
    )


def terms_needed(a: float, tolerance: float) -> int:
    """Of the series of (I - a W)^-1, for weights whose spectral radius is at most one."""
    return int(np.ceil(np.log(tolerance * (1 - abs(a))) / np.log(abs(a)))) if a else 0


def neumann(w: Sparse, a: float, z: np.ndarray, tolerance: float) -> np.ndarray:
    """(I - a W)^-1 z by its series, with enough terms that those left out are below `tolerance`."""
    terms = terms_needed(a, tolerance)
    out = z
    for j in range(terms):
        out = w @ out
        out *= a
        out += z
        tick(j / terms)
    return out


def _bicgstab(w: Sparse, a: float, z: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Van der Vorst (1992); None if it stalls. SciPy 1.10's own cannot run in two threads at once."""

    def dot(u: np.ndarray, v: np.ndarray) -> float:
        return np.einsum("i,i", u, v)

    x, residual, direction, rho = np.zeros_like(z), z.copy(), z.copy(), dot(z, z)
    goal = tolerance**2 * rho
    with np.errstate(all="ignore"):
        for _ in range(500):
            moved = direction - a * (w @ direction)
            step = rho / dot(z, moved)
            x += step * direction
            residual -= step * moved
            if not (size := dot(residual, residual)) > goal:
                return x if np.isfinite(size) else None
            turned = residual - a * (w @ residual)
            weight = dot(turned, residual) / dot(turned, turned)
            x += weight * residual
            residual -= weight * turned
            rho, before = dot(z, residual), rho
            direction = residual + (rho / before * step / weight) * (direction - weight * moved)
    return None


class Resolvent:
    """S = (I - a W)^-1, applied by LU where that is cheap and by iteration otherwise."""

    def __init__(self, w: Sparse, a: float) -> None:
        self.w, self.a = w, a

    @cached_property
    def _lu(self) -> Any:
        return factorise(self.w, self.a)

    def solve(
        self, z: np.ndarray, transposed: bool = False, tolerance: float = 1e-11
    ) -> np.ndarray:
        """S z or S'z, for a vector or for columns. `tolerance` is that of an iteration's residual."""
        loose = (
            tolerance > 1e-6 and self.w.shape[0] > _SMALL_ROWS
        )  # a few steps, where even a cheap LU costs more
        if (loose or not is_cheap(self.w)) and z.any():
            w = self.w.T if transposed else self.w
            found = [
                _bicgstab(w, self.a, np.array(column), tolerance) for column in np.atleast_2d(z.T)
            ]
            if all(column is not None for column in found):
                return np.array(found).T.reshape(z.shape)
        return self._lu.solve(z, "T" if transposed else "N") if z.any() else z


def radius_bound(w: Sparse) -> float:
    """An upper bound on the spectral radius."""
    return float(min(abs(w).sum(axis=axis).max() for axis in (0, 1)))


def extreme_eigenvalues(w: Sparse) -> tuple[float, float]:
    """The lowest and highest real parts, between whose reciprocals I - a W is never singular."""
    from scipy.sparse.linalg import eigs

    start = np.random.default_rng(0).random(w.shape[0])
    low, high = (
        eigs(w, 1, which=end, v0=start, tol=1e-8, return_eigenvectors=False)[0].real
        for end in ("SR", "LR")
    )
    return float(low), float(high)
