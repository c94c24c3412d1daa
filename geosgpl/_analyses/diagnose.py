"""Which model? Tests on the residuals of least squares, and the likelihood of every model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from .._core.rows import Rows
from .._errors import warn, warned_on_failure
from .._models import fitting, registry
from .._models.autoregressive import absorbed_effects, diagnostics, lag_warnings
from .._models.autoregressive.candidates import Autoregression
from .._models.autoregressive.likelihood import MODELS
from .._models.linear import gram
from .._models.option_checks import parse_options
from .._options import Options
from .._output.reports.diagnosis import Diagnosis, Evidence
from .._progress import reporting, stage


def _tests(shared: Autoregression, fit: gram.LeastSquares) -> tuple[pd.DataFrame, float]:
    """The table of tests, and the z of Moran's I."""
    columns, w, total = shared.columns, shared.weights.matrix, shared.least_squares.sums.plain
    z, wy = (
        columns.of_model(MODELS["ols"]).values,
        columns.values @ np.eye(columns.values.shape[1])[-2],
    )
    spread = shared.within.share * float(
        shared.search.traces[1] + w.data @ w.data - shared.within.ones
    )
    e, inside = z @ fit.v, absorbed_effects.linked_inside(shared.data, shared.weights)
    moran, score = diagnostics.moran(z, w, fit, spread, inside)
    found = {
        "moran": moran,
        **diagnostics.lagrange_multipliers(z, wy, w, fit, spread, inside, shared.within.sweep),
        "breusch_pagan": diagnostics.breusch_pagan(
            z, total, e, bool(columns.scaling.constant.any())
        ),
        "jarque_bera": diagnostics.jarque_bera(e),
    }
    return pd.DataFrame.from_dict(found, "index", float, ["statistic", "df", "p_value"]), score


def _models(shared: Autoregression) -> pd.DataFrame:
    table = pd.DataFrame(
        np.nan, index=list(MODELS), columns=["llf", "parameters", "bic", "rho", "lam"]
    )
    for name, found in shared.candidates.items():
        model, (rho, lam) = MODELS[name], found.likelihood.split(found.peak.point)
        table.loc[name] = (
            found.llf,
            found.parameters,
            found.bic,
            rho if model.rho else np.nan,
            lam if model.lam else np.nan,
        )
    return table


def _diagnose(rows: Rows, options: Options) -> Diagnosis:
    data, layout = rows.in_memory("diagnose"), rows.layout
    with stage(0.0, 0.9, "fitting every model"), warned_on_failure(data.warnings):
        shared = Autoregression(data, options, list(MODELS))
    total = shared.least_squares.sums.plain
    fit = gram.ols(total, shared.within.free)
    with stage(0.9, 1.0, "testing"):
        tests, score = _tests(shared, fit)
    errors = np.sqrt(np.diag(layout.unscale @ fit.cov @ layout.unscale.T))
    vif = pd.Series(
        diagnostics.variance_inflation(total, layout.constant, rows.nobs), layout.names, name="vif"
    )
    warnings = data.warnings + shared.weights.warnings
    best = shared.candidates[shared.ranking[0]]
    warnings += lag_warnings.origin(shared, shared.columns.among(best.positions))
    if best.peak.at_bound:
        warnings.append(
            "The best model's spatial parameter is at the edge of its range. Look for duplicated rows."
        )
    for message in warnings:
        warn(message)
    return Diagnosis(
        Evidence(
            formula=data.model.formula.text,
            nobs=rows.nobs,
            weights=shared.weights.label,
            ols=pd.DataFrame(
                {"estimate": layout.coefficients(fit.beta), "std_error": errors}, layout.names
            ),
            tests=tests,
            moran_z=score,
            vif=vif.iloc[[j for term in layout.terms if term.factors for j in term.columns]],
            models=_models(shared),
            suggested=shared.ranking[0],
            reason=shared.reason(),
            warnings=warnings,
            notes=shared.weights.notes + shared.notes,
        )
    )


def diagnose(frame: gpd.GeoDataFrame, formula: str, given: Mapping[str, Any]) -> Diagnosis:
    method = registry.lookup("ml")
    options = parse_options(method, {**given, "model": "auto"})
    with reporting(options.progress):
        with stage(0.0, 0.1, "preparing"):
            rows, options = fitting.in_memory(frame, formula, options, method.needs_crs(options))
        with stage(0.1, 1.0, "diagnosing"):
            return _diagnose(rows, options)
