"""Tests on the residuals of least squares.

Throughout, Z = [X, y] is (n, p + 1), and e holds the residuals of y on X.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._matrices import cross, inverse
from ..._types import Matrix, Sparse
from ..linear.gram import LeastSquares
from .columns import Sweep

# If D is below this share of T, then X spans W X beta, as when the only regressor is a constant.
# A lag of the response then cannot be told from a lag of the disturbance.
_NO_INFORMATION = 1e-9
_NORMAL_KURTOSIS = 3


class Test(NamedTuple):
    statistic: float
    df: float  # NaN unless the statistic is chi-squared
    p_value: float


def _chi_squared(statistic: float, df: int) -> Test:
    p_value = float(chdtrc(df, statistic)) if df else np.nan
    return Test(float(statistic), df, p_value)


def lagrange_multipliers(
    Z: Matrix,
    Wy: np.ndarray,
    W: Sparse,
    ols: LeastSquares,
    T: float,
    trace_PW: float = 0.0,
    sweep: Sweep | None = None,
) -> dict[str, Test]:
    """The LM tests for rho and lam (Anselin, Bera, Florax and Yoon 1996).

    With sigma2 = e'e / n and the residual maker M = I - X (X'X)^-1 X', the ingredients are

        d_lam = e'We / sigma2,    d_rho = e'Wy / sigma2,    T = tr(WW + W'W),
        D = (W X beta)' M (W X beta) / sigma2,              J = D + T.

    The tests are chi-squared, with one degree of freedom except for the last, which has two:

        lm_error        = d_lam^2 / T
        lm_lag          = d_rho^2 / J
        robust_lm_error = (d_lam - T d_rho / J)^2 / (T D / J)
        robust_lm_lag   = (d_rho - d_lam)^2 / D
        lm_sarma        = robust_lm_lag + lm_error

    `Wy` may be off by anything that X spans. With fixed effects, which `sweep` takes out, n counts
    the free contrasts, and each score d is centred by adding about tr(PW) for their projection P.
    `_tests` in `diagnosis.py` computes T, and reduces it for fixed effects.
    """
    e = Z @ ols.v
    n = ols.df + len(ols.beta)  # the rows, less any fixed effects
    sigma2 = ols.squares / n
    if sweep is None:
        We = W @ e
    else:
        We = sweep(W @ e[:, None])[:, 0]

    d_lam = e @ We / sigma2 + trace_PW
    d_rho = e @ Wy / sigma2 + trace_PW

    WXb = Wy - We  # since y = X beta + e
    Xt_WXb = cross(Z, WXb)[:-1]
    D = (WXb @ WXb - Xt_WXb @ ols.bread @ Xt_WXb) / sigma2
    if D >= _NO_INFORMATION * T:
        J = D + T
        robust_lm_error = (d_lam - T * d_rho / J) ** 2 / (T * D / J)
        robust_lm_lag = (d_rho - d_lam) ** 2 / D
    else:
        J = T
        robust_lm_error = np.nan
        robust_lm_lag = np.nan
    lm_error = d_lam**2 / T
    lm_lag = d_rho**2 / J

    return {
        "lm_error": _chi_squared(lm_error, df=1),
        "lm_lag": _chi_squared(lm_lag, df=1),
        "robust_lm_error": _chi_squared(robust_lm_error, df=1),
        "robust_lm_lag": _chi_squared(robust_lm_lag, df=1),
        "lm_sarma": _chi_squared(robust_lm_lag + lm_error, df=2),
    }


def breusch_pagan(Z: Matrix, ZtZ: np.ndarray, e: np.ndarray, has_constant: bool) -> Test:
    """Koenker's (1981) form: n times the R-squared of e^2 on X and a constant."""
    n = len(e)
    g = e**2 - np.mean(e**2)
    Xtg = cross(Z, g)[:-1]
    XtX = ZtZ[:-1, :-1]
    if not has_constant:
        # Centring X has the same effect as adding a constant.
        column_sums = cross(Z, np.ones(n))[:-1]
        XtX = XtX - np.outer(column_sums, column_sums) / n
    coefficients = np.linalg.lstsq(XtX, Xtg, rcond=None)[0]
    explained = Xtg @ coefficients
    return _chi_squared(n * explained / (g @ g), df=len(Xtg) - has_constant)


def jarque_bera(e: np.ndarray) -> Test:
    """n / 6 (skewness^2 + (kurtosis - 3)^2 / 4)."""
    standardised = (e - e.mean()) / e.std()
    squares = standardised * standardised
    skewness = np.mean(squares * standardised)
    kurtosis = np.mean(squares * squares)
    statistic = len(e) / 6 * (skewness**2 + (kurtosis - _NORMAL_KURTOSIS) ** 2 / 4)
    return _chi_squared(statistic, df=2)


def variance_inflation(ZtZ: np.ndarray, constant: np.ndarray, n: int) -> np.ndarray:
    """(p,): 1 / (1 - R-squared) of each column of X on the others.

    That is the column's total sum of squares times its diagonal entry of (X'X)^-1. X @ constant is
    a column of ones. The sum of squares is about the mean, unless the column is part of that one.
    """
    XtX = ZtZ[:-1, :-1]
    column_sums = np.where(constant == 0, XtX @ constant, 0.0)
    total_squares = np.diag(XtX) - column_sums**2 / n
    return np.diag(inverse(XtX)) * total_squares
