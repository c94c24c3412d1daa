"""The warnings about a fitted field."""

from __future__ import annotations

import numpy as np

from ..._errors import distance
from .covariance import ReportedKernel
from .gls import GLSFit
from .kernels import Kernel
from .places import Places

# With this standard error of its logarithm, the range's 95% interval runs from a quarter of the
# estimate to four times it.
_MAX_LOG_RANGE_SE = 0.7
_NORMAL_QUANTILE = 1.96

# An undetermined range is short, and not long, if the study area is this many ranges wide.
_WIDTH_IN_SHORT_RANGES = 20

# The variance of one map of a field seldom reaches this many times its sill.
_MAX_VARIANCE_IN_SILLS = 1.7

# With fewer places, the uncertainty of the kernel matters to prediction intervals.
_FEW_PLACES = 100

# Two residuals count as copies if they differ by at most this many standard deviations.
_COPY_TOLERANCE = 1e-12

# Copies are reported if there are this many, and they are this share of the repeats.
_MIN_COPIES = 5
_MIN_SHARE_OF_COPIES = 0.25


def undetermined_range(reported: ReportedKernel, width_m: float) -> list[str]:
    """Warn if the range's interval is very wide, or passes the width of the study area."""
    if not reported.kernel.structures:
        return []
    range_m = reported.kernel.range_m
    log_se = np.sqrt(reported.variance("range_m")) / range_m
    if log_se < _MAX_LOG_RANGE_SE and range_m * np.exp(_NORMAL_QUANTILE * log_se) < width_m:
        return []
    if range_m < width_m / _WIDTH_IN_SHORT_RANGES:
        return [
            "The range is not determined: the dependence is weak, or dies out within the distance "
            "between neighbours. The coefficients and predictions hold, but do not report the "
            "range or the nugget."
        ]
    return [
        "The range is not determined: the dependence may reach across the whole study area "
        f"({distance(width_m)}), and then only the sill divided by the range is known. Slopes, and "
        "predictions among the data, hold. The range, the sill, the intercept and predictions far "
        "outside the data are rough."
    ]


def no_convergence(fit: GLSFit) -> list[str]:
    if fit.search is None or fit.search.converged:
        return []
    return [
        "The search for the covariance did not converge, so the range, sill and nugget are rough."
    ]


def missed_pattern(kernel: Kernel, residuals: np.ndarray) -> list[str]:
    """Warn if the residuals vary much more than the kernel says."""
    variance = residuals.var()
    if variance > _MAX_VARIANCE_IN_SILLS * kernel.sill:
        return [
            f"The residuals' variance is {variance / kernel.sill:.1f} times the sill, so they have "
            "a large-scale pattern that the covariance misses, and errors and intervals away from "
            "the data may be too small. Look at the variogram, and add terms for the pattern, such "
            "as the coordinates."
        ]
    return []


def duplicated_rows(places: Places, residuals: np.ndarray) -> list[str]:
    """Warn of rows with the same place and residual. `residuals` follows `places.order`.

    Rows at one place set the nugget almost alone, so even a few copies among them shrink it.
    """
    rows, place = places.rows_that_share()
    order = np.lexsort((residuals[rows], place))
    same_place = np.diff(place[order]) == 0
    gaps = np.abs(np.diff(residuals[rows[order]]))
    same_residual = gaps <= _COPY_TOLERANCE * residuals.std()
    copies = np.count_nonzero(same_place & same_residual)
    if copies < max(_MIN_COPIES, _MIN_SHARE_OF_COPIES * places.repeats):
        return []
    return [
        f"Some rows ({copies:,}) have the location and the residual of another. They make the "
        "nugget too small, and with it errors and intervals. Drop duplicated rows, and look for "
        "values copied from areas to their points."
    ]


def few_places(places: Places, kernel: Kernel) -> list[str]:
    if not kernel.structures or len(places) >= _FEW_PLACES:
        return []
    return [
        f"The covariance rests on only {len(places)} locations. Prediction intervals take it as "
        "known, and so are too narrow."
    ]
