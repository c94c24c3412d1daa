"""R-squared as the squared correlation of the response y and the fitted values f.

    R^2 = S_yf^2 / (S_yy S_ff),  where S_ab = sum(a b) - sum(a) sum(b) / n

The sums add up over partitions.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._data.design import Design
from .rows import Rows

# Fitted values count as constant if their spread is below these shares of their own sum of
# squares and of the response's, which is all that rounding leaves.
_ROUNDING_OF_FITTED = 1e-12
_ROUNDING_OF_RESPONSE = 1e-24


def of_fitted_values(design: Design, fitted: np.ndarray) -> float:
    return _squared_correlation(_sums(design, fitted))


def of_partitions(rows: Rows, scaled: np.ndarray) -> float:
    return _squared_correlation(rows.over_designs(partial(_sums_of_partition, scaled)))


def _sums_of_partition(scaled: np.ndarray, design: Design) -> np.ndarray:
    return _sums(design, design.means(scaled))


def _sums(design: Design, fitted: np.ndarray) -> np.ndarray:
    """n, and the sums of y, f, y y, y f and f f, about a centre that all partitions share."""
    special = design.layout.roles
    centre = design.layout.shift[-1]
    y = design.response - centre
    f = fitted - centre
    if special.family is not None and not special.family.binary:
        # Compare rates, since counts would agree merely because large places have more. The link
        # is the logarithm, so an offset is an exposure too.
        exposure = np.exp(special.total_offset(design.arrays))
        y = y / exposure
        f = f / exposure
    sum_yy = np.einsum("i,i", y, y)
    sum_yf = np.einsum("i,i", y, f)
    sum_ff = np.einsum("i,i", f, f)
    return np.array([len(y), y.sum(), f.sum(), sum_yy, sum_yf, sum_ff])


def _squared_correlation(sums: np.ndarray) -> float:
    n, sum_y, sum_f, sum_yy, sum_yf, sum_ff = sums
    s_yy = sum_yy - sum_y * sum_y / n
    s_yf = sum_yf - sum_y * sum_f / n
    s_ff = sum_ff - sum_f * sum_f / n
    rounding = _ROUNDING_OF_FITTED * sum_ff + _ROUNDING_OF_RESPONSE * s_yy
    if s_ff > rounding:
        return float(s_yf**2 / (s_yy * s_ff))
    return 0.0
