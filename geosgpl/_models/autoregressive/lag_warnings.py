"""What missing rows and uneven weights do to a model with spatial lags.

In each function, `columns` are those of the one model that is reported.
"""

from __future__ import annotations

import numpy as np

from ..._data.frame import HELD_OUT
from ..._errors import listing
from ..._inference.covariance import Covariance
from ..._matrices import cross, inverse
from ..._messages import message
from .candidates import Candidates
from .columns import Columns
from .unbalanced import full_sums

# Row sums count as equal if they differ by no more than this share of the largest.
_ROUNDING = 1e-9
# The regressors span a column if they leave no more than this share of its sum of squares.
_SPANNED = 1e-9
# A bias of this many standard errors lowers the coverage of a 95% interval to 93%.
_TOLERABLE_BIAS = 0.4


def origin(candidates: Candidates, columns: Columns) -> list[str]:
    """A warning if the fit changes with a level that its intercept or its effects should take up.

    Adding c to a variable adds Wc to its lag. That is harmless if the regressors span Wc too.
    """
    has_level = columns.scaling.constant.any() or candidates.within.sweep is not None
    has_lags = bool(columns.lagged) or columns.has_wy
    row_sums = np.asarray(candidates.weights.matrix.sum(axis=1))
    sums_differ = np.ptp(row_sums) > _ROUNDING * np.abs(row_sums).max()
    if not (has_level and has_lags and sums_differ):
        return []

    lagged = "the response" if columns.has_wy else "the lagged terms"
    if _depends_on_levels_of_periods(candidates, columns, row_sums):
        consequence = (
            f"So the estimates depend on the origin of {lagged} in each period, in spite of the "
            "effects of period, which can bias them."
        )
        marker = "a term that marks them, interacted with the period"
        sums = "each place's sum of weights when no row is missing, interacted with the period"
    elif not _is_spanned(row_sums, candidates, columns):
        consequence = (
            f"So the estimates depend on the origin of {lagged}, and for a logarithm on its "
            "units, which can bias them."
        )
        marker = "a term that marks them"
        sums = "each row's sum of weights as a term"
    else:
        return []

    if candidates.weights.standardised:
        template = (
            "An island has a spatial lag of zero, while the lag of any other row is near the mean. "
            "{consequence} Link the islands, for example with {option:k=}, or add {marker}."
        )
        return [message(template, consequence=consequence, marker=marker)]
    return [
        "The rows of w have different sums, so a row with more neighbours has a larger lag. "
        f"{consequence} Row-standardise w, or add {sums}."
    ]


def _depends_on_levels_of_periods(
    candidates: Candidates, columns: Columns, row_sums: np.ndarray
) -> bool:
    """Whether the fit has effects of period, but they do not take up the lag of such effects."""
    if candidates.data.periods is None:
        return False
    period = candidates.data.design.periods[candidates.weights.order]
    if np.ptp(period) == 0:
        return False
    # Regressors that span one random level for each period span all such levels.
    levels = np.random.default_rng(0).normal(size=(period.max() + 1, 1))[period]
    if not _is_spanned(levels, candidates, columns):
        return False
    if candidates.gaps is not None:
        # The controls allow for the weight that gaps take away, which leaves the full sums.
        row_sums = full_sums(row_sums, candidates.gaps.place[candidates.weights.order])
    return not _is_spanned(row_sums * levels, candidates, columns)


def _is_spanned(column: np.ndarray, candidates: Candidates, columns: Columns) -> bool:
    """Whether the regressors and any fixed effects fit this (n, 1) column exactly."""
    column = column - column.mean()
    total_squares = np.square(column).sum()
    if candidates.within.sweep is not None:
        column = candidates.within.sweep(column)
    regressors = columns.values[:, : columns.wy_position]
    coefficients = inverse(cross(regressors)) @ cross(regressors, column)
    residuals = column - regressors @ coefficients
    return bool(np.square(residuals).sum() <= _SPANNED * total_squares)


def missing_rows(
    candidates: Candidates, columns: Columns, values: np.ndarray, covariance: Covariance
) -> list[str]:
    """A warning if missing rows could bias theta or rho by much of a standard error.

    A lag that lacks some of its rows is mismeasured, which shrinks its coefficient by about their
    share. `values` and `covariance` are those of the reported parameters.
    """
    share = _missing_share(candidates)
    theta_and_rho = list(range(columns.n_x, columns.n_coefficients + columns.has_wy))
    if not (share and theta_and_rho):
        return []

    distance = _distance_from_zero(values, covariance, theta_and_rho)
    if share * distance < _TOLERABLE_BIAS:
        return []
    biased = "rho" if columns.has_wy else "the coefficients of the lagged terms"
    return [
        f"{share:.1%} of the rows are missing or were dropped, so their neighbours' spatial lags "
        f"are incomplete. If those places existed and were only not observed, that biases {biased} "
        "towards zero by roughly the same share, and intervals do not allow for it. If they did "
        "not exist, there is no bias."
    ]


def _missing_share(candidates: Candidates) -> float:
    """The share of the rows that were dropped, or of a panel that is missing if that is larger."""
    data = candidates.data
    n_dropped = sum(count for cause, count in data.dropped.items() if cause != HELD_OUT)
    dropped_share = n_dropped / (n_dropped + len(data.lon))
    if candidates.gaps is None:
        return dropped_share
    return max(dropped_share, candidates.gaps.missing_share)


def _distance_from_zero(values: np.ndarray, covariance: Covariance, positions: list[int]) -> float:
    """sqrt(b' C^-1 b), for the estimates b at these positions and their covariance C = L L'.

    That is the length of the shortest x with L x = b.
    """
    standard_errors = np.maximum(covariance.standard_errors[positions], np.finfo(float).tiny)
    L = covariance.root[positions] / standard_errors[:, None]
    b = values[positions] / standard_errors
    x = np.linalg.lstsq(L, b, rcond=None)[0]
    return float(np.linalg.norm(x))


def notes(candidates: Candidates, columns: Columns, has_theta: bool) -> list[str]:
    """Notes on the columns that the fit left out or added by itself."""
    names = candidates.data.model.layout.names
    without_lag = [
        names[column]
        for column in candidates.columns.lagged
        if column not in columns.lagged and names[column] != "Intercept"
    ]
    texts = []
    if has_theta and without_lag:
        texts.append(
            f"There is no spatial lag of {listing(without_lag)}, since it would be collinear with "
            "the other terms or the fixed effects. For those terms only the total impact has a "
            "meaning."
        )
    if columns.controls:
        texts.append(
            "The panel is unbalanced, so the fit controls for the change in each spatial lag that "
            "comes from the levels of the missing places. The controls count in BIC, and their "
            "coefficients are not shown."
        )
    return texts
