"""The report of ``gdf.sgpl.diagnose``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..._formatting import number, p_value, with_nulls
from .tables import Immutable, Report, Table

_TESTS = {
    "moran": "Moran's I",
    "lm_error": "LM error",
    "lm_lag": "LM lag",
    "robust_lm_error": "Robust LM error",
    "robust_lm_lag": "Robust LM lag",
    "lm_sarma": "LM lag and error (SARMA)",
    "breusch_pagan": "Breusch-Pagan (Koenker)",
    "jarque_bera": "Jarque-Bera",
}
_HIGH_VIF = 10


@dataclass(frozen=True, kw_only=True)
class Evidence:
    formula: str
    nobs: int
    weights: str
    ols: pd.DataFrame
    tests: pd.DataFrame
    moran_z: float
    vif: pd.Series
    models: pd.DataFrame
    suggested: str
    reason: str
    warnings: list[str]
    notes: list[str]


def _readings(found: Evidence) -> list[str]:
    """What the tests add to the choice by BIC."""
    rejected, notes = found.tests.p_value < 0.05, []
    error, lag = rejected["robust_lm_error"], rejected["robust_lm_lag"]
    if not (rejected["lm_error"] or rejected["lm_lag"]):
        notes.append("The LM tests find no spatial dependence in the residuals.")
    elif error and lag:
        notes.append(
            "Both robust LM tests reject, as they usually do on large data, so they cannot choose a model."
        )
    elif error or lag:
        notes.append(
            f"Between the error and lag models, the robust LM tests favour the {'error' if error else 'lag'}."
        )
    if rejected["breusch_pagan"]:
        notes.append(
            "The variance of the errors is not constant, so fit with cov_type='cluster', which allows for it."
        )
    if rejected["jarque_bera"]:
        notes.append(
            "The residuals are not normal. Look for outliers, or for a skewed response that needs a logarithm."
        )
    if (high := found.vif[found.vif > _HIGH_VIF]).size:
        notes.append(
            f"Variance inflation is over {_HIGH_VIF} for {high.size} of the terms, most of all for {high.idxmax()!r}: "
            "other terms say nearly the same."
        )
    return notes


class Diagnosis(Immutable):
    """What ``gdf.sgpl.diagnose`` returns. It prints as one report."""

    __module__ = "geosgpl"
    _found: Evidence

    def __init__(self, found: Evidence) -> None:
        vars(self)["_found"] = found

    @property
    def tests(self) -> pd.DataFrame:
        """The tests on the residuals of OLS, with the columns ``statistic``, ``df`` and ``p_value``."""
        return self._found.tests.copy()

    @property
    def vif(self) -> pd.Series:
        """The variance inflation factor of each term."""
        return self._found.vif.copy()

    @property
    def models(self) -> pd.DataFrame:
        """A row for each model, with its ``llf``, ``parameters``, ``bic``, ``rho`` and ``lam``."""
        return self._found.models.copy()

    @property
    def suggested(self) -> str:
        """The model with the lowest BIC, to pass to ``fit`` as `model`."""
        return self._found.suggested

    def to_dict(self) -> dict[str, Any]:
        """The whole report in values that JSON can hold.

        >>> gdf.sgpl.diagnose("y ~ x", k=4).to_dict()["suggested"]
        'error'
        """
        found = self._found
        tables = {
            name: with_nulls(getattr(found, name)).to_dict("index")
            for name in ("ols", "tests", "models")
        }
        lists = {"warnings": list(found.warnings), "notes": found.notes + _readings(found)}
        return vars(found) | tables | {"vif": found.vif.to_dict()} | lists

    def _report(self) -> Report:
        found, best = self._found, self._found.models.bic.min()
        terms = [
            [
                str(term),
                number(row.estimate),
                number(row.std_error, 4),
                number(found.vif.get(term), 3),
            ]
            for term, row in found.ols.iterrows()
        ]
        labels = _TESTS | {"moran": f"Moran's I (z {found.moran_z:.1f})"}
        tests = [
            [labels[name], number(row.statistic), number(row.df), p_value(row.p_value)]
            for name, row in found.tests.iterrows()
        ]
        models = [
            [
                f"{name} (suggested)" if name == found.suggested else str(name),
                *(number(value, 4) for value in (row.rho, row.lam)),
                *(f"{value:,.1f}" for value in (row.llf, row.bic, row.bic - best)),
            ]
            for name, row in found.models.dropna(subset="bic").iterrows()
        ]
        tables = [
            Table(["OLS", "estimate", "std err", "VIF"], [terms]),
            Table(["Tests on its residuals", "statistic", "df", "p"], [tests]),
            Table(["Models", "rho", "lambda", "log-lik", "BIC", "above best"], [models]),
            Table([], [[("Rows used", f"{found.nobs:,}"), ("Weights", found.weights)]]),
        ]
        suggestion = f"Suggestion: fit with model={found.suggested!r} and the same neighbours. {found.reason}"
        notes = [
            suggestion,
            *(f"Warning: {text}" for text in found.warnings),
            *found.notes,
            *_readings(found),
        ]
        return Report(f"Spatial diagnostics: {found.formula}", tables, notes)

    def summary(self) -> str:
        """The report in plain ASCII, 80 columns wide, which a notebook shows as tables.

        >>> print(gdf.sgpl.diagnose("y ~ x").summary().splitlines()[0])
        Spatial diagnostics: y ~ x
        """
        return self._report().text()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self._report().text().html
