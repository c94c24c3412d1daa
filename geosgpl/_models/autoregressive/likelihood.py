"""The concentrated log-likelihood of every model, from one set of cross-products (Anselin 1988).

    y = rho W y + X beta + W X theta + u,    u = lam W u + e,    e ~ N(0, sigma2 I)

With V = [X, WX, Wy, y] and v = (-beta, -theta, -rho, 1), the disturbance is u = V v and the
innovation is e = (I - lam W) V v. So

    e'e = v'Mv,    where M = V'(I - lam W)'(I - lam W) V.

The Jacobian from e to y is |I - rho W| |I - lam W|, and the best sigma2 is e'e / n. That leaves

    log L = -n / 2 log(v'Mv) + log|I - rho W| + log|I - lam W| - n / 2 (log(2 pi / n) + 1).

`Likelihood.value` leaves out the last term. `_likelihood_constant` in `candidates.py` adds it, with
the scale of the response. In an unbalanced panel V also has controls, which count as part of X.

Given rho and lam, the best beta and theta are those of least squares. The search is therefore over
rho and lam alone. In the lag model lam = 0 and there is no WX, so that M = V'V for V = [X, Wy, y].

A `point` lists the spatial parameters that a model has, with rho before lam. `curves` has the
function log|I - a W| for each of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import _threads
from ..._matrices import cross
from ..._types import Matrix, Sparse
from ..linear.gram import least_squares, quadratic
from .columns import Sweep
from .log_determinant import Curve
from .models import SpatialModel

_ROWS_AT_A_TIME = 1 << 17
# How closely a maximum is located, as a share of the interval that is searched.
_ROOT_TOLERANCE = 1e-13
# The SAC likelihood can have several peaks, which are sought in this many intervals of lam.
_SAC_GRID_STEPS = 40
# The positions of the last two columns of V.
_WY = -2
_Y = -1


class Interval(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class CrossProducts:
    """The three square matrices that give M for any lam, with no further pass over the rows."""

    n: int
    plain: np.ndarray  # V'V
    mixed: np.ndarray  # V'WV + (WV)'V
    lagged: np.ndarray  # (WV)'WV

    @classmethod
    def of(cls, V: Matrix, W: Sparse, sweep: Sweep | None = None) -> CrossProducts:
        """V is (n, width) and W is (n, n). `sweep` takes any fixed effects out of WV."""
        swept_WV = None if sweep is None else sweep(W @ V)

        def products_of(rows: slice) -> np.ndarray:
            V_rows = V[rows]
            WV_rows = W[rows] @ V if swept_WV is None else swept_WV[rows]
            one_way = cross(V_rows, WV_rows)
            return np.array([cross(V_rows), one_way + one_way.T, cross(WV_rows)])

        n = W.shape[0]
        plain, mixed, lagged = _threads.total(products_of, _threads.slices(n, _ROWS_AT_A_TIME))
        return cls(n=n, plain=plain, mixed=mixed, lagged=lagged)

    def among(self, columns: list[int]) -> CrossProducts:
        block = np.ix_(columns, columns)
        return CrossProducts(
            n=self.n, plain=self.plain[block], mixed=self.mixed[block], lagged=self.lagged[block]
        )

    def filtered(self, lam: float) -> np.ndarray:
        """M = V'(I - lam W)'(I - lam W) V = V'V - lam (V'WV + (WV)'V) + lam^2 (WV)'WV."""
        return self.plain - lam * self.mixed + lam**2 * self.lagged


@dataclass(frozen=True)
class Likelihood:
    """The concentrated log-likelihood of one model."""

    model: SpatialModel
    products: CrossProducts  # of the model's own columns

    def rho(self, point: Sequence[float]) -> float:
        """Zero if the model lacks it."""
        return point[0] if self.model.has_rho else 0.0

    def lam(self, point: Sequence[float]) -> float:
        """Zero if the model lacks it."""
        return point[-1] if self.model.has_lam else 0.0

    def concentrated(self, point: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """M at this point, and the v whose beta and theta minimise v'Mv there."""
        M = self.products.filtered(self.lam(point))
        if not self.model.has_rho:
            return M, least_squares(M)
        # The residual of y - rho Wy is that of y, less rho times that of Wy.
        v = _residual_coefficients(M) @ [-self.rho(point), 1]
        return M, v

    def value(self, point: Sequence[float], curves: Sequence[Curve]) -> float:
        """-n / 2 log(v'Mv) + log|I - rho W| + log|I - lam W|."""
        M, v = self.concentrated(point)
        sum_of_squares = quadratic(M, v)
        log_determinants = sum(curve.value(a) for curve, a in zip(curves, point))
        return float(-self.products.n / 2 * np.log(sum_of_squares) + log_determinants)

    def gradient(self, point: Sequence[float], curves: Sequence[Curve]) -> np.ndarray:
        """The derivatives of `value`. Beta and theta are at their best, so they can be held fixed.

        by rho:  n (Mv)[Wy] / v'Mv                       + d log|I - rho W| / d rho
        by lam:  n v'(mixed - 2 lam lagged) v / (2 v'Mv) + d log|I - lam W| / d lam
        """
        M, v = self.concentrated(point)
        products = self.products
        numerators = []
        if self.model.has_rho:
            numerators.append(M[_WY] @ v)
        if self.model.has_lam:
            minus_dM = products.mixed - 2 * self.lam(point) * products.lagged
            numerators.append(quadratic(minus_dM, v) / 2)
        log_determinant_slopes = [curve.slope(a) for curve, a in zip(curves, point)]
        return products.n * np.array(numerators) / quadratic(M, v) + log_determinant_slopes

    def hessian(self, point: Sequence[float], curves: Sequence[Curve], step: float) -> np.ndarray:
        """The second derivatives of `value`, by central differences of the gradient."""
        differences = []
        for move in step * np.eye(len(point)):
            ahead = self.gradient(point + move, curves)
            behind = self.gradient(point - move, curves)
            differences.append(ahead - behind)
        return np.array(differences) / (2 * step)

    def local_maxima(
        self, curves: Sequence[Curve], intervals: Sequence[Interval], steps: int = _SAC_GRID_STEPS
    ) -> list[list[float]]:
        """The points in these intervals where the likelihood has a peak, the highest first.

        The search assumes that a model with one spatial parameter has a single peak. For the SAC
        model it looks for several.
        """
        if self.model.has_lam:
            return self._maxima_over_lam(curves, intervals, steps if self.model.has_rho else 1)
        if self.model.has_rho:
            return [[self._best_rho(0.0, curves[0], intervals[0])]]
        return [[]]

    def _best_rho(self, lam: float, curve: Curve, interval: Interval) -> float:
        """The rho that maximises the likelihood, given lam (Ord 1975).

        Let e0 and eL be the residuals of y and of Wy on the other columns. Then

            v'Mv = e0'e0 - 2 rho e0'eL + rho^2 eL'eL,
            d log L / d rho = n (e0'eL - rho eL'eL) / v'Mv + d log|I - rho W| / d rho.
        """
        M = self.products.filtered(lam)
        coefficients = _residual_coefficients(M)
        residual_products = coefficients.T @ M @ coefficients
        e0_e0 = residual_products[_Y, _Y]
        e0_eL = residual_products[_WY, _Y]
        eL_eL = residual_products[_WY, _WY]
        n = self.products.n

        def derivative(rho: float) -> float:
            sum_of_squares = e0_e0 - 2 * rho * e0_eL + rho**2 * eL_eL
            return n * (e0_eL - rho * eL_eL) / sum_of_squares + curve.slope(rho)

        return _maximiser(derivative, interval.low, interval.high)

    def _maxima_over_lam(
        self, curves: Sequence[Curve], intervals: Sequence[Interval], steps: int
    ) -> list[list[float]]:
        """The peaks of the profile likelihood of lam, with at most one in each step of a grid."""

        def best_point(lam: float) -> list[float]:
            if not self.model.has_rho:
                return [lam]
            return [self._best_rho(lam, curves[0], intervals[0]), lam]

        def derivative(lam: float) -> float:
            return self.gradient(best_point(lam), curves)[-1]

        # The grid is finer near its ends, where the likelihood turns faster.
        low, high = intervals[-1]
        angles = np.linspace(0, np.pi, steps + 1)
        grid = (low + high) / 2 - (high - low) / 2 * np.cos(angles)
        grid[0] = low
        grid[-1] = high

        # A peak lies wherever the likelihood stops rising. Each end is repeated, so that it counts
        # as a peak if the likelihood rises towards it.
        knots = [low, *grid, high]
        is_rising = [True, *(derivative(lam) > 0 for lam in grid), False]
        maxima = []
        for i in range(len(knots) - 1):
            if is_rising[i] and not is_rising[i + 1]:
                lam = _maximiser(derivative, knots[i], knots[i + 1])
                maxima.append(best_point(lam))
        return sorted(maxima, key=lambda point: -self.value(point, curves))


def _residual_coefficients(M: np.ndarray) -> np.ndarray:
    """(width, 2): V times these columns gives the residuals of Wy and of y on the rest of V."""
    coefficients = np.linalg.solve(M[:_WY, :_WY], M[:_WY, _WY:])
    return np.vstack([-coefficients, np.eye(2)])


def _maximiser(derivative: Callable[[float], float], low: float, high: float) -> float:
    """Where a function with one peak is highest between `low` and `high`."""
    from scipy.optimize import brentq

    if derivative(low) <= 0:
        return low
    if derivative(high) >= 0:
        return high
    return brentq(derivative, low, high, xtol=_ROOT_TOLERANCE * (high - low))
