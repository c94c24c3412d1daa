"""Weighted least squares on the dummies of any number of fixed effects, without a dense matrix.

Let D1 hold the dummies of the effect with the most levels, D2 those of all the other effects, and
W the weights. For a column z, the coefficients a of D1 and b of D2 solve the normal equations

    T  a + C b = D1' W z        T = D1' W D1,  C = D1' W D2
    C' a + G b = D2' W z        G = D2' W D2

Each row has one level of the first effect, so T is diagonal and a can be eliminated exactly:

    (G - C' T^-1 C) b = D2' W z - C' T^-1 D1' W z        (1)
    a = T^-1 (D1' W z - C b)                             (2)

Equation (1) is solved by conjugate gradients. They reach the limit of alternating projections
(Guimaraes and Portugal 2010) in fewer steps. The system is singular, because a constant can move
from one effect to another, but all of its solutions give the same fit D1 a + D2 b.

If they stall, the levels are linked in long chains, and `elimination` gives a preconditioner
that shortens those.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._errors import SGPLError
from .._progress import tick
from .elimination import Elimination

# A column has converged when its residual in (1) is this share of the numbers that it came from.
_TOLERANCE = 1e-12
_MAX_STEPS = 20_000
# The steps have stalled if this many of them shrink a column's squared residual by less than this
# factor. At any better rate they end within 2,400 steps, however many levels there are.
_STEPS_BETWEEN_CHECKS = 100
_LEAST_SHRINKAGE = 10
# The number of steps is not known beforehand, so each is shown as this share of the work left.
_PROGRESS_PER_STEP = 0.01


def _dummies(codes: np.ndarray, n_levels: int) -> sp.csr_array:
    """An (n, n_levels) matrix with a one for each of the (n, effects) codes."""
    n, n_effects = codes.shape
    row_starts = np.arange(n + 1, dtype=np.int64) * n_effects
    return sp.csr_array((np.ones(codes.size), codes.ravel(), row_starts), shape=(n, n_levels))


def _column_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The inner product of each column of `left` with the same column of `right`."""
    return (left * right).sum(axis=0)


def _ratio(numerator: np.ndarray, denominator: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The ratio in the active columns, and zero in those that have converged."""
    return np.divide(numerator, denominator, out=np.zeros(len(active)), where=active)


class Absorber:
    """Fits the fixed effects of n rows to any columns, in the notation of the module.

    `codes` is (n, effects), with the largest effect first. It numbers the levels of all the
    effects in one sequence, and `sizes` says how many levels each effect has.
    """

    def __init__(self, codes: np.ndarray, sizes: list[int], weights: np.ndarray | None) -> None:
        self.codes = codes
        self.sizes = sizes
        self.weights = weights
        self._D1 = _dummies(codes[:, :1], sizes[0])
        self._D2 = _dummies(codes[:, 1:] - sizes[0], sum(sizes[1:]))
        # The diagonal of T, as a column.
        self._T = np.bincount(codes[:, 0], weights, sizes[0])[:, None]

    def take(self, rows: np.ndarray) -> Absorber:
        """The absorber for the same rows in another order."""
        weights = None if self.weights is None else self.weights[rows]
        return Absorber(self.codes[rows], self.sizes, weights)

    @cached_property
    def _C_and_G(self) -> tuple[sp.csr_array, sp.csr_array]:
        if self.weights is None:
            W_D2 = self._D2
        else:
            W_D2 = sp.csr_array(self._D2.multiply(self.weights[:, None]))
        C = sp.csr_array(self._D1.T @ W_D2)
        G = sp.csr_array(self._D2.T @ W_D2)
        return C, G

    @cached_property
    def _elimination(self) -> Elimination:
        C, G = self._C_and_G
        T = sp.diags(self._T[:, 0].astype(float))
        return Elimination(sp.csr_matrix(sp.bmat([[T, C], [C.T, G]])))

    def _by_elimination(self, r: np.ndarray) -> np.ndarray:
        """Nearly the b of (1) for the right side r, from the normal equations with [0; r]."""
        n_first = self.sizes[0]
        zeros = np.zeros((n_first, r.shape[1]))
        return self._elimination.solve(np.vstack([zeros, r]))[n_first:]

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        """For z of shape (n, m), one solution [a; b] for each column, of shape (levels, m)."""
        Wz = z if self.weights is None else z * self.weights[:, None]
        D1_Wz = self._D1.T @ Wz
        if len(self.sizes) == 1:
            return D1_Wz / self._T

        C, _ = self._C_and_G
        right_side = self._D2.T @ Wz - C.T @ (D1_Wz / self._T)
        b = self._conjugate_gradients(right_side, squared_norms=_column_dots(Wz, z))  # (1)
        a = (D1_Wz - C @ b) / self._T  # (2)
        return np.vstack([a, b])

    def _conjugate_gradients(self, right_side: np.ndarray, squared_norms: np.ndarray) -> np.ndarray:
        """Solve S b = right_side for all columns at once, where S = G - C' T^-1 C.

        The preconditioner M is at first the diagonal of G. From b = 0, r = right_side and
        p = M^-1 r, and with rho = r' M^-1 r, each step is

            alpha = rho / (p' S p)
            b = b + alpha p
            r = r - alpha S p
            p = M^-1 r + (new rho / old rho) p

        A column stops when r' diag(G)^-1 r is negligible beside z' W z + b' diag(G) b, where
        `squared_norms` holds z' W z. That is a test of the backward error, as in LAPACK's
        iterative refinement. Along a chain the effects can be far larger than z, and rounding in
        S b then keeps r from becoming negligible beside z alone.
        """
        C, G = self._C_and_G
        diagonal = G.diagonal()[:, None]

        def by_diagonal(r: np.ndarray) -> np.ndarray:
            return r / diagonal

        precondition: Callable[[np.ndarray], np.ndarray] = by_diagonal
        b = np.zeros(right_side.shape)
        r = right_side.copy()
        p = precondition(r)
        rho = _column_dots(r, p)
        earlier_size = np.full(len(rho), np.inf)
        for step in range(_MAX_STEPS):
            size = rho if precondition is by_diagonal else _column_dots(r, by_diagonal(r))
            scale = squared_norms + _column_dots(b, diagonal * b)
            active = size > _TOLERANCE**2 * scale
            if not active.any():
                return b
            tick(1 - (1 - _PROGRESS_PER_STEP) ** step)
            if precondition is by_diagonal and step % _STEPS_BETWEEN_CHECKS == 0:
                stalled = active & (_LEAST_SHRINKAGE * size > earlier_size)
                earlier_size = size
                if stalled.any():  # start again from this b
                    precondition = self._by_elimination
                    p = precondition(r)
                    rho = _column_dots(r, p)

            Sp = G @ p - C.T @ (C @ p / self._T)
            alpha = _ratio(rho, _column_dots(p, Sp), active)
            b += alpha * p
            r -= alpha * Sp
            old_rho = rho
            preconditioned = precondition(r)
            rho = _column_dots(r, preconditioned)
            p = preconditioned + _ratio(rho, old_rho, active) * p
        raise SGPLError(
            f"The fixed effects could not be absorbed in {_MAX_STEPS:,} steps, because few rows "
            "link their levels. Absorb fewer of them."
        )

    def sweep(self, z: np.ndarray) -> np.ndarray:
        """The residuals z - D1 a - D2 b, of shape (n, m)."""
        return less_effects(z, self.coefficients(z), self.codes)

    def sweep_scaled(self, z: np.ndarray) -> np.ndarray:
        """As `sweep`, for rows that were multiplied by the square roots of their weights."""
        if self.weights is None:
            return self.sweep(z)
        root_weights = np.sqrt(self.weights)[:, None]
        return root_weights * self.sweep(z / root_weights)


def less_effects(z: np.ndarray, coefficients: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A copy of z, (n, m), less the (levels, m) coefficients of each row's (n, effects) codes."""
    residuals = np.array(z, order="C")
    for effect_codes in codes.T:
        residuals -= coefficients.take(effect_codes, axis=0)
    return residuals
