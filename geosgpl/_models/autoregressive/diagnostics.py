"""Tests on the residuals of least squares. Each gives its statistic, its degrees of freedom and its p-value."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, ndtr

from ..._matrices import cross, inverse
from ..._types import Matrix, Sparse
from ..linear.gram import LeastSquares
from .likelihood import Sweep

Test = tuple[float, float, float]


def _chi_squared(statistic: float, df: int) -> Test:
    return float(statistic), df, float(chdtrc(df, statistic)) if df else np.nan


def moran(
    z: Matrix, w: Sparse, fit: LeastSquares, spread: float, inside: float = 0.0
) -> tuple[Test, float]:
    """Moran's I with the moments that it has for regression residuals (Cliff and Ord 1972), and its z.

    With U = (W + W') / 2 and M the residual maker, I is (n / S0) e'Ue / e'e, with mean (n / S0) tr(MU) / (n - p) and
    second moment (n / S0)^2 (2 tr(MUMU) + tr(MU)^2) / ((n - p)(n - p + 2)). `spread` is tr(WW + W'W), and
    `inside` what fixed effects take from tr(MU).
    """
    lag = (w @ z + w.T @ z) / 2
    mixed, lagged, scale = cross(z, lag), cross(lag), w.shape[0] / w.sum()
    a, b = fit.bread @ mixed[:-1, :-1], fit.bread @ lagged[:-1, :-1]
    statistic, mean = (
        scale * (fit.v @ mixed @ fit.v) / fit.squares,
        -scale * (np.trace(a) + inside) / fit.df,
    )
    second = (
        scale**2
        * (spread - 4 * np.trace(b) + 2 * np.trace(a @ a) + (np.trace(a) + inside) ** 2)
        / (fit.df * (fit.df + 2))
    )
    score = float((statistic - mean) / np.sqrt(second - mean**2))
    return (float(statistic), np.nan, float(2 * ndtr(-abs(score)))), score


def lagrange_multipliers(
    z: Matrix,
    wy: np.ndarray,
    w: Sparse,
    fit: LeastSquares,
    spread: float,
    inside: float = 0.0,
    sweep: Sweep | None = None,
) -> dict[str, Test]:
    """Anselin, Bera, Florax and Yoon (1996). `wy` may be off by anything that X spans.

    With fixed effects, which `sweep` takes out, each score is first centred by `inside`.
    """
    e = z @ fit.v
    sigma2, we = (
        fit.squares / (fit.df + len(fit.beta)),
        sweep(w @ e[:, None])[:, 0] if sweep else w @ e,
    )
    on_error, on_lag, lagged_trend = e @ we / sigma2 + inside, e @ wy / sigma2 + inside, wy - we
    along = cross(z, lagged_trend)[:-1]
    signal = (lagged_trend @ lagged_trend - along @ fit.bread @ along) / sigma2
    if signal < 1e-9 * spread:  # with no regressor but a constant, a lag cannot be told from errors
        signal = np.nan
    lag_information = np.nan_to_num(signal) + spread
    robust_lag = (on_lag - on_error) ** 2 / signal
    robust_error = (on_error - spread * on_lag / lag_information) ** 2 / (
        spread * signal / lag_information
    )
    return {
        "lm_error": _chi_squared(on_error**2 / spread, 1),
        "lm_lag": _chi_squared(on_lag**2 / lag_information, 1),
        "robust_lm_error": _chi_squared(robust_error, 1),
        "robust_lm_lag": _chi_squared(robust_lag, 1),
        "lm_sarma": _chi_squared(robust_lag + on_error**2 / spread, 2),
    }


def breusch_pagan(z: Matrix, total: np.ndarray, e: np.ndarray, has_constant: bool) -> Test:
    """Koenker's (1981) form: n times the R-squared of the squared residuals on X and a constant."""
    n, squares = len(e), e**2 - np.mean(e**2)
    along, products = cross(z, squares)[:-1], total[:-1, :-1]
    if not has_constant:
        sums = cross(z, np.ones(n))[:-1]
        products = products - np.outer(sums, sums) / n
    explained = along @ np.linalg.lstsq(products, along, rcond=None)[0]
    return _chi_squared(n * explained / (squares @ squares), len(along) - has_constant)


def jarque_bera(e: np.ndarray) -> Test:
    """n / 6 (skewness^2 + (kurtosis - 3)^2 / 4)."""
    unit = (e - e.mean()) / e.std()
    squares = unit * unit
    return _chi_squared(
        len(e) / 6 * (np.mean(squares * unit) ** 2 + (np.mean(squares * squares) - 3) ** 2 / 4), 2
    )


def variance_inflation(total: np.ndarray, constant: np.ndarray, n: int) -> np.ndarray:
    """1 / (1 - R-squared) of each column of X on the others; about its mean, unless it is part of the constant."""
    products = total[:-1, :-1]
    sums = np.where(constant == 0, products @ constant, 0.0)
    return np.diag(inverse(products)) * (np.diag(products) - sums**2 / n)
