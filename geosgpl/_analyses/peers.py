"""The estimators that a fit is compared with. This is the only module that uses spreg.

spreg's Base classes do all of its arithmetic, but take X as it is: no intercept is added and nothing is printed.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from .. import _matrices, _memory
from .._data.design import Scaling
from .._errors import SGPLError
from .._models.autoregressive import resolvent
from .._models.autoregressive.likelihood import Columns, Model
from .._models.linear import gram
from .._output.reports.comparison import Column, StandardErrors
from .._space.weights import Weights

_ML_BYTES_PER_ENTRY = 64  # measured: spreg holds several n by n matrices, stored as sparse ones


def ols(scaling: Scaling, total: np.ndarray, n: int) -> Column:
    found = gram.ols(total, n)
    bse = np.sqrt(np.diag(scaling.unscale @ found.cov @ scaling.unscale.T))
    return Column(
        params=scaling.coefficients(found.beta),
        stats={"marginal_var": found.variance * scaling.response_scale**2},
        errors=StandardErrors(bse=bse, df=found.df, spatial={}),
    )


def check_ml_memory(n: int, name: str) -> None:
    fix = f"Keep ml_limit below {n:,}: the same likelihood is then solved with a sparse log-determinant."
    _memory.require(_ML_BYTES_PER_ENTRY * n * n, f"spreg's {name} on {n:,} rows", fix)


def load_spreg() -> None:
    """Import it ahead of the clock."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import spreg  # noqa: F401


def names(model: Model) -> tuple[str, str]:
    """Of the ML and GM estimators for a model. spreg has no ML estimator of both rho and lambda."""
    if model.rho:
        return ("ML SAC", "GM_Combo") if model.lam else ("ML_Lag", "GM_Lag")
    return "ML_Error", "GM_Error"


@dataclass(frozen=True, kw_only=True)
class _Inputs:
    """The columns, with y in units of the OLS residual's spread, since GM's optimiser fails in others."""

    x: np.ndarray
    responses: np.ndarray  # Wy if the model has it, and y
    unit: float
    radius: float  # of W

    @classmethod
    def of(cls, columns: Columns, weights: Weights) -> _Inputs:
        values, count = _matrices.dense(columns.values), columns.own + len(columns.lagged)
        at = [*range(count), -1]
        unit = float(
            np.sqrt(
                gram.ols(_matrices.cross(values)[np.ix_(at, at)], len(values)).squares / len(values)
            )
        )
        radius = (
            1.0
            if weights.standardised
            else float(np.abs(resolvent.extreme_eigenvalues(weights.matrix)).max())
        )
        return cls(
            x=values[:, :count], responses=values[:, count:] / unit, unit=unit, radius=radius
        )

    def column(
        self, scaling: Scaling, betas: np.ndarray, vm: np.ndarray, sig2: np.ndarray
    ) -> Column:
        """From spreg's estimates of the coefficients of `scaling`, of which the last may be rho."""
        count, size = self.x.shape[1], len(scaling.names)
        back = np.append(np.full(count, self.unit), np.ones(size - count))
        values, jacobian = scaling.coefficients(betas[:size, 0] * back), scaling.unscale * back
        errors = np.sqrt(np.diag(jacobian @ vm[:size, :size] @ jacobian.T))
        return Column(
            params=values[:count],
            stats={"sigma2": float(np.squeeze(sig2)) * (self.unit * scaling.response_scale) ** 2}
            | dict(zip(["rho"], values[count:])),
            errors=StandardErrors(bse=errors[:count], spatial=dict(zip(["rho"], errors[count:]))),
        )


def _instruments(columns: Columns, weights: Weights, x: np.ndarray) -> np.ndarray:
    """The spatial lags of the regressors, as spreg takes them, without those that add nothing."""
    scaling, count = columns.scaling, x.shape[1]
    uncentred = x + (scaling.shift / scaling.scale)[:count]
    lags = weights.matrix @ uncentred[:, [name != "Intercept" for name in scaling.names[:count]]]
    lags -= lags.mean(axis=0) * scaling.constant.any()
    products, kept = _matrices.cross(np.hstack([x, lags])), list(range(count))
    for j in range(count, len(products)):
        if gram.independent(products[np.ix_([*kept, j], [*kept, j])][None])[0]:
            kept.append(j)
    if len(kept) == count:
        raise SGPLError(
            "It needs a regressor whose spatial lag can stand in for that of the response."
        )
    return lags[:, np.array(kept[count:]) - count]


def spreg_gm(model: Model, columns: Columns, weights: Weights) -> Column:
    from spreg.error_sp import BaseGM_Endog_Error, BaseGM_Error
    from spreg.twosls import BaseTSLS

    given = _Inputs.of(columns, weights)
    y, scale = (
        given.responses[:, -1:],
        min(given.radius, 1.0),
    )  # small weights put lambda beyond spreg's bounds
    if not model.rho:
        found = BaseGM_Error(y, given.x, weights.matrix / scale)
    elif model.lam:  # GM_Combo is this, and GM_Lag the next, with Wy as the endogenous variable
        lags = _instruments(columns, weights, given.x)
        found = BaseGM_Endog_Error(y, given.x, given.responses[:, :1], lags, weights.matrix / scale)
    else:
        found = BaseTSLS(
            y,
            given.x,
            given.responses[:, :1],
            _instruments(columns, weights, given.x),
            sig2n_k=False,
        )
    column = given.column(columns.scaling, found.betas, found.vm, found.sig2)
    if model.lam:
        column.stats["lam"] = float(found.betas[-1, 0]) / scale
    for name, label in (("lam", "Lambda"), ("rho", "Rho")):
        value = column.stats.get(name, 0.0)
        if abs(value) * scale >= (0.99 if name == "lam" else 1) or value * given.radius >= 1:
            note = f"{label} is {value:.3g}, at or past the edge of its range, so do not rely on this column."
            return replace(column, note=note)
    return column


def spreg_ml(model: Model, columns: Columns, weights: Weights) -> Column | None:
    """For rho or lambda alone. None when the peak lies where spreg cannot follow."""
    from libpysal.weights import WSP
    from spreg.ml_error import BaseML_Error
    from spreg.ml_lag import BaseML_Lag

    given = _Inputs.of(columns, weights)
    y, scaling = given.responses[:, -1:], columns.scaling.of([*range(given.x.shape[1]), -1])
    if model.rho:  # spreg makes Wy itself, which needs y as it was before centring
        y = y + scaling.shift[-1] / scaling.response_scale / given.unit
        scaling = replace(scaling, shift=np.append(scaling.shift[:-1], 0.0))
    w = WSP(
        weights.matrix / given.radius
    )  # spreg searches from -1 to 1, which is right only for a radius of 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = (BaseML_Lag if model.rho else BaseML_Error)(y, given.x, w, method="LU")
        except Exception as error:  # it raises no narrower class
            if "converge" not in str(error):
                raise
            return None
    if abs(found.betas[-1, 0]) > 0.9999:
        return None
    column, name = (
        given.column(scaling, found.betas, found.vm, found.sig2),
        "rho" if model.rho else "lam",
    )
    column.stats[name] = found.betas[-1, 0] / given.radius
    column.errors.spatial[name] = np.sqrt(found.vm[-1, -1]) / given.radius
    return column
