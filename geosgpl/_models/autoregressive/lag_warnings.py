"""What missing rows and uneven weights do to a model with spatial lags."""

from __future__ import annotations

import numpy as np

from ... import _matrices
from ..._data.frame import HELD_OUT
from ..._errors import listing
from ..._inference.covariance import Covariance
from .candidates import Autoregression
from .likelihood import Columns

_SPANNED = 1e-9  # the share of a column's sum of squares that is left if the regressors span it
_TOLERABLE_BIAS = 0.4  # standard errors, which lower the coverage of a 95% interval to 93%


def _depends_on_origin(shared: Autoregression, columns: Columns) -> bool:
    """Whether adding a constant to a lagged column changes the fit.

    It adds that constant times each row's sum of weights to the lag. That is harmless only if the regressors span it.
    """
    sums = np.asarray(shared.weights.matrix.sum(axis=1))
    has_level = columns.scaling.constant.any() or shared.within.sweep is not None
    if (
        not (has_level and (columns.lagged or columns.has_wy))
        or np.ptp(sums) <= _SPANNED * np.abs(sums).max()
    ):
        return False
    sums = sums - sums.mean()
    total = np.square(sums).sum()
    if shared.within.sweep is not None:
        sums = shared.within.sweep(sums)
    regressors = columns.values[:, : columns.control_positions.stop]
    left = sums - regressors @ (
        _matrices.inverse(_matrices.cross(regressors)) @ _matrices.cross(regressors, sums)
    )
    return bool(np.square(left).sum() > _SPANNED * total)


def origin(shared: Autoregression, columns: Columns) -> list[str]:
    if not _depends_on_origin(shared, columns):
        return []
    lagged = "the response" if columns.has_wy else "the lagged terms"
    effect = f"So the estimates depend on the origin of {lagged}, and for a logarithm on its units, which can bias them."
    if shared.weights.standardised:
        return [
            f"An island has a spatial lag of zero, while the lag of any other row is near the mean. {effect} Link the "
            "islands, for example with k=, or add a term that marks them."
        ]
    return [
        f"The rows of w have different sums, so a row with more neighbours has a larger lag. {effect} Row-standardise "
        "w, or add each row's sum of weights as a term."
    ]


def missing_rows(
    shared: Autoregression, columns: Columns, values: np.ndarray, covariance: Covariance
) -> list[str]:
    """A lag that lacks some of its rows is measured with error, which shrinks its coefficient by about their share.

    `values` and `covariance` are those of the reported parameters.
    """
    data = shared.data
    dropped = sum(count for cause, count in data.dropped.items() if cause != HELD_OUT)
    share = max(
        dropped / (dropped + len(data.lon)), shared.gaps.missing_share if shared.gaps else 0.0
    )
    lags = list(range(columns.own, columns.own + len(columns.lagged) + columns.has_wy))
    if not (share and lags):
        return []
    size = np.maximum(covariance.standard_errors[lags], np.finfo(float).tiny)
    in_standard_errors = np.linalg.lstsq(
        covariance.root[lags] / size[:, None], values[lags] / size, rcond=None
    )[0]
    if share * np.linalg.norm(in_standard_errors) < _TOLERABLE_BIAS:
        return []
    what = "rho" if columns.has_wy else "the coefficients of the lagged terms"
    return [
        f"{share:.1%} of the rows are missing or were dropped, so their neighbours' spatial lags are incomplete. If "
        f"those places existed and were only not observed, that biases {what} towards zero by roughly the same share, "
        "and intervals do not allow for it. If they did not exist, there is no bias."
    ]


def notes(shared: Autoregression, columns: Columns, has_theta: bool) -> list[str]:
    """On the columns that the fit left out or added by itself."""
    found, names = [], shared.data.model.layout.names
    left_out = [
        names[j]
        for j in shared.columns.lagged
        if j not in columns.lagged and names[j] != "Intercept"
    ]
    if has_theta and left_out:
        found.append(
            f"There is no spatial lag of {listing(left_out)}, since it would be collinear with the other terms or the "
            "fixed effects. For those terms only the total impact has a meaning."
        )
    if columns.controlled:
        found.append(
            "The panel is unbalanced, so the fit controls for the change in each spatial lag that comes from the "
            "levels of the missing places. The controls count in BIC, and their coefficients are not shown."
        )
    return found
