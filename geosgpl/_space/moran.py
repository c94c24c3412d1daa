"""Moran's I, and its mean and variance when there is no spatial dependence.

    I = (n / S0) e'We / e'e,

where e is a centred series or the residuals of a regression, and S0 is the sum of the weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._matrices import cross
from .._types import Matrix, Sparse


@dataclass(frozen=True, kw_only=True)
class MoranTest:
    """Moran's I, its moments under independence, and the normal test that follows from them."""

    statistic: float
    expected: float
    variance: float

    @property
    def z(self) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float((self.statistic - self.expected) / np.sqrt(self.variance))

    @property
    def p_value(self) -> float:
        """Two-sided."""
        return float(2 * ndtr(-abs(self.z)))


def under_randomisation(W: Sparse, series: Sequence[np.ndarray]) -> list[MoranTest]:
    """The test of each series, over all permutations of its values (Cliff and Ord 1981).

    With S1 = sum_ij (w_ij + w_ji)^2 / 2, S2 = sum_i (sum_j (w_ij + w_ji))^2, and the kurtosis
    b2 = n sum_i e_i^4 / (e'e)^2,

        E[I]   = -1 / (n - 1),
        E[I^2] = (A - b2 B) / ((n - 1)(n - 2)(n - 3) S0^2),
        A      = n ((n^2 - 3n + 3) S1 - n S2 + 3 S0^2),
        B      = (n^2 - n) S1 - 2n S2 + 6 S0^2.
    """
    n = float(W.shape[0])
    both_ways = W + W.T
    S0 = W.sum()
    S1 = both_ways.multiply(both_ways).sum() / 2
    S2 = np.square(np.asarray(both_ways.sum(axis=1))).sum()
    A = n * ((n * n - 3 * n + 3) * S1 - n * S2 + 3 * S0**2)
    B = (n * n - n) * S1 - 2 * n * S2 + 6 * S0**2
    expected = -1 / (n - 1)

    tests = []
    for values in series:
        e = (values - values.mean()) / values.std()  # so that e'e = n
        statistic = e @ (W @ e) / S0
        b2 = np.mean(e**4)
        with np.errstate(divide="ignore", invalid="ignore"):
            second_moment = (A - b2 * B) / ((n - 1) * (n - 2) * (n - 3) * S0**2)
        variance = second_moment - expected**2
        tests.append(MoranTest(statistic=statistic, expected=expected, variance=variance))
    return tests


def of_regression_residuals(
    W: Sparse,
    Z: Matrix,
    v: np.ndarray,
    *,
    XtX_inverse: np.ndarray,
    sum_of_squares: float,
    df: int,
    T: float,
    trace_PW: float = 0.0,
) -> MoranTest:
    """The test of the residuals e = Z v of least squares, under normality (Cliff and Ord 1972).

    Z = [X, y] is (n, p + 1), v = (-beta, 1), and `sum_of_squares` is e'e, on `df` degrees of
    freedom. T is tr(WW + W'W). With U = (W + W') / 2 and the residual maker M,

        E[I]   = (n / S0) tr(MU) / df,
        E[I^2] = (n / S0)^2 (2 tr(MUMU) + tr(MU)^2) / (df (df + 2)).

    The traces need only the p by p matrices A = (X'X)^-1 X'UX and B = (X'X)^-1 X'UUX:

        tr(MU)     = -tr(A) - tr(PW),
        2 tr(MUMU) = T - 4 tr(B) + 2 tr(AA),

    where P is the projection on any fixed effects that were swept out of Z.
    """
    n_over_S0 = W.shape[0] / W.sum()
    UZ = (W @ Z + W.T @ Z) / 2
    ZtUZ = cross(Z, UZ)
    ZtUUZ = cross(UZ)
    statistic = n_over_S0 * (v @ ZtUZ @ v) / sum_of_squares

    A = XtX_inverse @ ZtUZ[:-1, :-1]
    B = XtX_inverse @ ZtUUZ[:-1, :-1]
    trace_MU = -np.trace(A) - trace_PW
    twice_trace_MUMU = T - 4 * np.trace(B) + 2 * np.trace(A @ A)

    expected = expected_of_residuals(W, trace_MU, df)
    second_moment = n_over_S0**2 * (twice_trace_MUMU + trace_MU**2) / (df * (df + 2))
    variance = second_moment - expected**2
    return MoranTest(statistic=float(statistic), expected=expected, variance=variance)


def expected_of_residuals(W: Sparse, trace_MW: float, df: int) -> float:
    """E[I] = (n / S0) tr(MW) / df, for residuals whose residual maker M has the rank df."""
    n_over_S0 = W.shape[0] / W.sum()
    return n_over_S0 * trace_MW / df
