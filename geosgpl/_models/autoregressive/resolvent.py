"""Solving with I - a W, and the range of a over which that can be done."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ..._progress import tick
from ..._types import Sparse

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

# An LU is cheap up to this many rows, however many links they have.
SMALL_ROWS = 8000
# It is also cheap within both of these limits.
_CHEAP_ROWS = 30_000
_CHEAP_LINKS = 500_000
# A diagonal entry is the pivot if it is at least this share of the largest entry in its column.
_PIVOT_THRESHOLD = 0.01

# Tolerances are for the norm of an iteration's residual, as a share of that of the right-hand side.
_FULL_TOLERANCE = 1e-11
# A looser tolerance than this takes only a few steps, which cost less than even a cheap LU.
_LOOSE_TOLERANCE = 1e-6
_MOST_ITERATIONS = 500
_EIGENVALUE_TOLERANCE = 1e-8


def lu_is_cheap(W: Sparse) -> bool:
    """Whether a sparse LU of I - a W takes no time to speak of."""
    n = W.shape[0]
    return n <= SMALL_ROWS or (n <= _CHEAP_ROWS and W.nnz <= _CHEAP_LINKS)


def factorise(W: Sparse, a: complex) -> SuperLU:
    """The sparse LU of I - a W."""
    from scipy.sparse.linalg import splu

    matrix = (sp.identity(W.shape[0], format="csc") - a * W).tocsc()
    # Neighbour graphs are nearly symmetric, and their factors are thin. For such matrices these
    # settings halve the fill and the time.
    return splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=_PIVOT_THRESHOLD,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )


class Resolvent:
    """S = (I - a W)^-1, applied by an LU where that is cheap and by iteration otherwise."""

    def __init__(self, W: Sparse, a: float) -> None:
        self.W = W
        self.a = a

    @cached_property
    def _lu(self) -> SuperLU:
        return factorise(self.W, self.a)

    def solve(
        self, z: np.ndarray, transposed: bool = False, tolerance: float = _FULL_TOLERANCE
    ) -> np.ndarray:
        """S z, or S'z if `transposed`, where z is (n,) or (n, m)."""
        if not z.any():
            return z
        few_steps_suffice = tolerance > _LOOSE_TOLERANCE and self.W.shape[0] > SMALL_ROWS
        if few_steps_suffice or not lu_is_cheap(self.W):
            solution = self._by_iteration(z, transposed, tolerance)
            if solution is not None:
                return solution
        return self._lu.solve(z, "T" if transposed else "N")

    def _by_iteration(self, z: np.ndarray, transposed: bool, tolerance: float) -> np.ndarray | None:
        """None if the iteration stalls for any column."""
        W = self.W.T if transposed else self.W
        solutions = []
        for column in np.atleast_2d(z.T):
            solution = _bicgstab(W, self.a, np.array(column), tolerance)
            if solution is None:
                return None
            solutions.append(solution)
        return np.array(solutions).T.reshape(z.shape)


def _dot(u: np.ndarray, v: np.ndarray) -> float:
    return np.einsum("i,i", u, v)


def _bicgstab(W: Sparse, a: float, b: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Solve (I - a W) x = b by BiCGSTAB (van der Vorst 1992). Returns None if it stalls.

    The letters are the paper's, so this rho is not the model's. The array r also holds the paper's
    s. SciPy 1.10's own version cannot run in two threads at once.
    """
    x = np.zeros_like(b)
    r = b.copy()
    p = b.copy()
    rho = _dot(b, b)
    target = tolerance**2 * rho
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            v = p - a * (W @ p)
            alpha = rho / _dot(b, v)
            x += alpha * p
            r -= alpha * v

            squared_norm = _dot(r, r)
            if squared_norm <= target:
                return x
            if np.isnan(squared_norm):
                return None

            t = r - a * (W @ r)
            omega = _dot(t, r) / _dot(t, t)
            x += omega * r
            r -= omega * t

            previous_rho = rho
            rho = _dot(b, r)
            beta = rho / previous_rho * alpha / omega
            p = r + beta * (p - omega * v)
    return None


def terms_needed(a: float, tolerance: float) -> int:
    """The smallest m with |a|^m / (1 - |a|) <= tolerance.

    If the spectral radius of W is at most 1, that bounds the sum of (a W)^j from j = m on.
    """
    if not a:
        return 0
    return int(np.ceil(np.log(tolerance * (1 - abs(a))) / np.log(abs(a))))


def neumann(W: Sparse, a: float, z: np.ndarray, tolerance: float) -> np.ndarray:
    """(I - a W)^-1 z = sum_j (a W)^j z, to within `tolerance`, by Horner's rule."""
    n_terms = terms_needed(a, tolerance)
    total = z
    for j in range(n_terms):
        total = W @ total
        total *= a
        total += z
        tick(j / n_terms)
    return total


def radius_bound(W: Sparse) -> float:
    """An upper bound on the spectral radius: the lesser of the 1-norm and the infinity-norm."""
    sizes = abs(W)
    largest_column_sum = sizes.sum(axis=0).max()
    largest_row_sum = sizes.sum(axis=1).max()
    return float(min(largest_column_sum, largest_row_sum))


def extreme_eigenvalues(W: Sparse) -> tuple[float, float]:
    """The lowest and highest real parts. Between their reciprocals I - a W is never singular."""
    from scipy.sparse.linalg import eigs

    start = np.random.default_rng(0).random(W.shape[0])

    def real_part(which: str) -> float:
        values = eigs(
            W, 1, which=which, v0=start, tol=_EIGENVALUE_TOLERANCE, return_eigenvectors=False
        )
        return float(values[0].real)

    return real_part("SR"), real_part("LR")
