"""The estimators that a fit is compared with. This is the only module that uses spreg.

spreg's Base classes do all of its arithmetic, but they take X as it is. They add no intercept and
print nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .. import _memory
from .._data.design import Scaling
from .._errors import SGPLError
from .._matrices import cross, dense
from .._messages import message
from .._models.autoregressive import resolvent
from .._models.autoregressive.columns import Columns
from .._models.autoregressive.models import PARAMETER_LABELS, SpatialModel
from .._models.linear import gram
from .._output.reports.comparison import Column, StandardErrors
from .._quiet import silenced
from .._space.weights import Weights

# Measured. spreg's ML holds several n by n matrices, and stores them as sparse ones.
_ML_BYTES_PER_ENTRY = 64
# spreg's ML searches from -1 to 1. An estimate that is larger than this has stopped at an end.
_ML_EDGE = 0.9999
# The sizes at which GM's estimates are at the edge of their range. spreg keeps lam within 0.99.
_GM_EDGES = {"lam": 0.99, "rho": 1.0}


class EstimatorNames(NamedTuple):
    ml: str
    gm: str


class _SpregFit(Protocol):
    """What is read from any of spreg's results."""

    betas: np.ndarray  # (parameters, 1): the coefficients, then any rho, and then any lam
    vm: np.ndarray  # their covariance
    sig2: np.ndarray | float


def names(model: SpatialModel) -> EstimatorNames:
    """The names of a model's estimators. spreg has no ML estimator of both rho and lam."""
    if model.has_rho and model.has_lam:
        return EstimatorNames(ml="ML SAC", gm="GM_Combo")
    if model.has_rho:
        return EstimatorNames(ml="ML_Lag", gm="GM_Lag")
    return EstimatorNames(ml="ML_Error", gm="GM_Error")


def check_ml_memory(n: int, name: str) -> None:
    """Refuse to run spreg's ML on more rows than memory allows."""
    fix = message(
        "Keep {option:ml_limit} below {n:,}: the same likelihood is then solved with a sparse "
        "log-determinant.",
        n=n,
    )
    _memory.require(_ML_BYTES_PER_ENTRY * n * n, f"spreg's {name} on {n:,} rows", fix)


def load_spreg() -> None:
    """Import spreg now, so that importing it does not count in any estimator's time."""
    with silenced(Warning):
        import spreg  # noqa: F401


def ols(scaling: Scaling, ZtZ: np.ndarray, n: int) -> Column:
    """Least squares, from the cross-products of the scaled Z = [X, y] over n free rows."""
    fit = gram.ols(ZtZ, n)
    cov = scaling.unscale @ fit.cov @ scaling.unscale.T
    return Column(
        params=scaling.coefficients(fit.beta),
        stats={"marginal_var": fit.variance * scaling.response_scale**2},
        standard_errors=StandardErrors(bse=np.sqrt(np.diag(cov)), df=fit.df, spatial={}),
    )


def spreg_ml(model: SpatialModel, columns: Columns, weights: Weights) -> Column | None:
    """ML for a model with rho or lam alone. None if the peak lies where spreg cannot reach it."""
    from libpysal.weights import WSP
    from spreg.ml_error import BaseML_Error
    from spreg.ml_lag import BaseML_Lag

    inputs = _Inputs.of(columns, weights)
    y = inputs.y
    scaling = columns.scaling.of([*range(columns.n_coefficients), -1])
    if model.has_rho:
        # spreg makes Wy itself, so it needs y as it was before centring.
        y = y + scaling.shift[-1] / scaling.response_scale / inputs.y_unit
        scaling = replace(scaling, shift=np.append(scaling.shift[:-1], 0.0))
    # spreg searches from -1 to 1, which is right only for a spectral radius of 1.
    w = WSP(weights.matrix / inputs.radius)

    estimator = BaseML_Lag if model.has_rho else BaseML_Error
    with silenced(Warning):
        try:
            fit = estimator(y, inputs.X, w, method="LU")
        except Exception as failure:
            # spreg raises a plain Exception, so only the text tells that a series diverged.
            if "converge" not in str(failure):
                raise
            return None

    estimate = fit.betas[-1, 0]
    if abs(estimate) > _ML_EDGE:
        return None
    name = "rho" if model.has_rho else "lam"
    column = inputs.column(fit, scaling)
    column.stats[name] = estimate / inputs.radius
    column.standard_errors.spatial[name] = np.sqrt(fit.vm[-1, -1]) / inputs.radius
    return column


def spreg_gm(model: SpatialModel, columns: Columns, weights: Weights) -> Column:
    """GM_Error, GM_Lag or GM_Combo. The last two take Wy as an endogenous regressor."""
    from spreg.error_sp import BaseGM_Endog_Error, BaseGM_Error
    from spreg.twosls import BaseTSLS

    inputs = _Inputs.of(columns, weights)
    # Small weights would put lam beyond spreg's bounds, so they are scaled up.
    w_unit = min(inputs.radius, 1.0)
    if not model.has_rho:
        fit = BaseGM_Error(inputs.y, inputs.X, weights.matrix / w_unit)
    else:
        instruments = _instruments(columns.scaling, weights, inputs.X)
        if model.has_lam:
            W = weights.matrix / w_unit
            fit = BaseGM_Endog_Error(inputs.y, inputs.X, inputs.Wy, instruments, W)
        else:
            fit = BaseTSLS(inputs.y, inputs.X, inputs.Wy, instruments, sig2n_k=False)

    column = inputs.column(fit, columns.scaling)
    if model.has_lam:
        column.stats["lam"] = float(fit.betas[-1, 0]) / w_unit

    for name, edge in _GM_EDGES.items():
        value = column.stats.get(name, 0.0)
        if abs(value) * w_unit >= edge or value * inputs.radius >= 1:
            note = (
                f"{PARAMETER_LABELS[name]} is {value:.3g}, at or past the edge of its range, so do "
                "not rely on this column."
            )
            return replace(column, note=note)
    return column


def _instruments(scaling: Scaling, weights: Weights, X: np.ndarray) -> np.ndarray:
    """The spatial lags of the regressors, as spreg takes them, without those that add nothing."""
    p = X.shape[1]
    uncentred = X + (scaling.shift / scaling.scale)[:p]
    is_regressor = [name != "Intercept" for name in scaling.names[:p]]
    lags = weights.matrix @ uncentred[:, is_regressor]
    if scaling.constant.any():
        lags -= lags.mean(axis=0)

    products = cross(np.hstack([X, lags]))
    kept = list(range(p))
    for column in range(p, len(products)):
        trial = [*kept, column]
        if gram.has_full_rank(products[np.ix_(trial, trial)]):
            kept = trial

    kept_lags = [column - p for column in kept[p:]]
    if not kept_lags:
        raise SGPLError(
            "It needs a regressor whose spatial lag can stand in for that of the response."
        )
    return lags[:, kept_lags]


@dataclass(frozen=True, kw_only=True)
class _Inputs:
    """The scaled columns as spreg takes them.

    y and Wy are in units of the OLS residuals' spread, since GM's optimiser fails in other units.
    """

    X: np.ndarray  # (n, p), with any lagged terms
    y: np.ndarray  # (n, 1)
    Wy: np.ndarray  # (n, 1), or (n, 0) if the model has no rho
    y_unit: float
    radius: float  # the spectral radius of W

    @classmethod
    def of(cls, columns: Columns, weights: Weights) -> _Inputs:
        V = dense(columns.values)
        n = len(V)
        p = columns.n_coefficients
        X_and_y = [*range(p), columns.y_position]
        ZtZ = cross(V)[np.ix_(X_and_y, X_and_y)]
        y_unit = float(np.sqrt(gram.ols(ZtZ, n).squares / n))
        responses = V[:, p:] / y_unit

        if weights.standardised:
            radius = 1.0
        else:
            radius = float(np.abs(resolvent.extreme_eigenvalues(weights.matrix)).max())
        return cls(
            X=V[:, :p], y=responses[:, -1:], Wy=responses[:, :-1], y_unit=y_unit, radius=radius
        )

    def column(self, fit: _SpregFit, scaling: Scaling) -> Column:
        """spreg's estimates in the user's units. `scaling` is that of X and perhaps of Wy."""
        p = self.X.shape[1]
        k = len(scaling.names)
        # The unit of y cancels in rho, since Wy has the same unit.
        units = np.ones(k)
        units[:p] = self.y_unit
        values = scaling.coefficients(fit.betas[:k, 0] * units)
        jacobian = scaling.unscale * units
        standard_errors = np.sqrt(np.diag(jacobian @ fit.vm[:k, :k] @ jacobian.T))

        sigma2 = float(np.squeeze(fit.sig2)) * (self.y_unit * scaling.response_scale) ** 2
        stats = {"sigma2": sigma2}
        spatial_standard_errors = {}
        if k > p:
            stats["rho"] = values[p]
            spatial_standard_errors["rho"] = standard_errors[p]
        return Column(
            params=values[:p],
            stats=stats,
            standard_errors=StandardErrors(
                bse=standard_errors[:p], spatial=spatial_standard_errors
            ),
        )
