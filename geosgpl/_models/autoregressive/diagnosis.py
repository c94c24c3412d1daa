"""The numbers behind ``diagnose``: least squares, tests on its residuals, and every model's BIC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._data.design import Layout
from ..._data.frame import Prepared
from ..._errors import warned_on_failure
from ..._options import Options
from ..._progress import Stages
from ..._space import moran
from ..linear import gram
from . import absorbed_effects, diagnostics, lag_warnings
from .candidates import Candidates, fit_candidates
from .models import MODELS

_STAGES = Stages({"fitting every model": 0.9, "testing": 0.1})


@dataclass(frozen=True, kw_only=True)
class ModelChoice:
    """The evidence on which spatial model suits some rows."""

    weights_label: str
    ols: pd.DataFrame  # by column of X: estimate and std_error
    vif: pd.Series  # by column of X, apart from the intercept
    tests: pd.DataFrame  # by test: statistic, df and p_value
    moran_z: float
    models: pd.DataFrame  # by model: llf, parameters, bic, rho and lam
    suggested: str
    reason: str
    warnings: list[str]
    notes: list[str]


def choose_model(data: Prepared, options: Options) -> ModelChoice:
    """Fit every model, and test the residuals of least squares."""
    layout = data.model.layout
    with _STAGES["fitting every model"], warned_on_failure(data.warnings):
        candidates = fit_candidates(data, options, list(MODELS))
    ols = gram.ols(candidates.ols_products, candidates.within.n_free)
    with _STAGES["testing"]:
        tests, moran_z = _tests(candidates, ols)
    return ModelChoice(
        weights_label=candidates.weights.label,
        ols=_ols_table(layout, ols),
        vif=_variance_inflation(layout, candidates),
        tests=tests,
        moran_z=moran_z,
        models=_models_table(candidates),
        suggested=candidates.best.name,
        reason=candidates.reason_for_best(),
        warnings=_warnings(candidates),
        notes=candidates.weights.notes + candidates.notes,
    )


def _tests(candidates: Candidates, ols: gram.LeastSquares) -> tuple[pd.DataFrame, float]:
    """The table of tests, and the z of Moran's I."""
    columns = candidates.columns
    within = candidates.within
    W = candidates.weights.matrix
    Z = columns.of_model(MODELS["ols"]).values
    e = Z @ ols.v

    # T = tr(WW + W'W), reduced for any fixed effects in the same way as the likelihood.
    trace_WtW = W.data @ W.data
    T = within.share * float(candidates.maximiser.trace_WW + trace_WtW - within.unit_eigenvalues)
    trace_PW = absorbed_effects.trace_PW(candidates.data, candidates.weights)

    moran_test = moran.of_regression_residuals(
        W,
        Z,
        ols.v,
        XtX_inverse=ols.bread,
        sum_of_squares=ols.squares,
        df=ols.df,
        T=T,
        trace_PW=trace_PW,
    )
    has_constant = bool(columns.scaling.constant.any())

    tests = {"moran": diagnostics.Test(moran_test.statistic, np.nan, moran_test.p_value)}
    tests |= diagnostics.lagrange_multipliers(Z, columns.wy(), W, ols, T, trace_PW, within.sweep)
    tests["breusch_pagan"] = diagnostics.breusch_pagan(Z, candidates.ols_products, e, has_constant)
    tests["jarque_bera"] = diagnostics.jarque_bera(e)
    table = pd.DataFrame(list(tests.values()), index=list(tests), dtype=float)
    return table, moran_test.z


def _ols_table(layout: Layout, ols: gram.LeastSquares) -> pd.DataFrame:
    cov = layout.unscale @ ols.cov @ layout.unscale.T
    columns = {"estimate": layout.coefficients(ols.beta), "std_error": np.sqrt(np.diag(cov))}
    return pd.DataFrame(columns, index=layout.names)


def _variance_inflation(layout: Layout, candidates: Candidates) -> pd.Series:
    n = candidates.within.n_rows
    factors = diagnostics.variance_inflation(candidates.ols_products, layout.constant, n)
    regressors = [column for term in layout.terms if term.factors for column in term.columns]
    return pd.Series(factors, index=layout.names, name="vif").iloc[regressors]


def _models_table(candidates: Candidates) -> pd.DataFrame:
    """What a model lacks is NaN, as is the whole row of a model that could not be fitted."""
    columns = ["llf", "parameters", "bic", "rho", "lam"]
    table = pd.DataFrame(np.nan, index=list(MODELS), columns=columns)
    for name, candidate in candidates.by_name.items():
        table.loc[name, "llf"] = candidate.llf
        table.loc[name, "parameters"] = candidate.n_parameters
        table.loc[name, "bic"] = candidate.bic
        for parameter, value in zip(MODELS[name].spatial_parameters, candidate.peak.point):
            table.loc[name, parameter] = value
    return table


def _warnings(candidates: Candidates) -> list[str]:
    best = candidates.best
    warnings = candidates.data.warnings + candidates.weights.warnings
    warnings += lag_warnings.origin(candidates, candidates.columns.among(best.positions))
    if best.peak.at_bound:
        warnings.append(
            "The best model's spatial parameter is at the edge of its range. Look for duplicated "
            "rows."
        )
    return warnings
