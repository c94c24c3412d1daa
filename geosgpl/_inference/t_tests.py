"""Tests against zero, and confidence intervals, by Student's t."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._checks import number
from .covariance import MAX_DF


def t_tests(
    estimate: np.ndarray, standard_error: np.ndarray, df: np.ndarray, alpha: float = 0.05
) -> dict[str, np.ndarray]:
    """The columns of a tidy table, for estimates that each have their own degrees of freedom."""
    alpha = number("alpha", alpha, 0, 1)
    finite_df = np.minimum(df, MAX_DF)
    half_width = -special.stdtrit(finite_df, alpha / 2) * standard_error
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / standard_error
    return {
        "estimate": estimate,
        "std_error": standard_error,
        "statistic": statistic,
        "p_value": 2 * special.stdtr(finite_df, -np.abs(statistic)),
        "conf_low": estimate - half_width,
        "conf_high": estimate + half_width,
        "df": df,
    }
