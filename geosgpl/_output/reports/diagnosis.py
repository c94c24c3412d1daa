"""The report of ``gdf.sgpl.diagnose``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..._formatting import number, p_value, with_nulls
from ..._messages import message
from .tables import Immutable, Report, Table

_TEST_LABELS = {
    "moran": "Moran's I",
    "lm_error": "LM error",
    "lm_lag": "LM lag",
    "robust_lm_error": "Robust LM error",
    "robust_lm_lag": "Robust LM lag",
    "lm_sarma": "LM lag and error (SARMA)",
    "breusch_pagan": "Breusch-Pagan (Koenker)",
    "jarque_bera": "Jarque-Bera",
}

# The notes count a test as rejecting at this level.
_SIGNIFICANCE = 0.05

# The usual rule of thumb for a variance inflation factor that deserves a look.
_HIGH_VIF = 10


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """All that a diagnosis found."""

    formula: str
    nobs: int
    weights: str  # their label
    ols: pd.DataFrame  # the estimate and std_error of each term
    tests: pd.DataFrame
    moran_z: float
    vif: pd.Series
    models: pd.DataFrame
    suggested: str
    reason: str  # for the suggestion
    warnings: list[str]
    notes: list[str]


class Diagnosis(Immutable):
    """Tests of the residuals of OLS, and a choice among the spatial models.

    ``gdf.sgpl.diagnose`` returns it. It prints as one report.

    Attributes
    ----------
    tests : pandas.DataFrame
        The tests of the residuals of OLS.
    vif : pandas.Series
        The variance inflation factor of each term.
    models : pandas.DataFrame
        The likelihood and BIC of each model.
    suggested : str
        The model with the lowest BIC.

    Examples
    --------
    >>> gdf.sgpl.diagnose("y ~ x", k=4).suggested
    'error'
    """

    __module__ = "geosgpl"
    _evidence: Evidence

    def __init__(self, evidence: Evidence) -> None:
        vars(self)["_evidence"] = evidence

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test of OLS's residuals, with ``statistic``, ``df`` and ``p_value``."""
        return self._evidence.tests.copy()

    @property
    def vif(self) -> pd.Series:
        """The variance inflation factor of each term."""
        return self._evidence.vif.copy()

    @property
    def models(self) -> pd.DataFrame:
        """A row for each model, with its ``llf``, ``parameters``, ``bic``, ``rho`` and ``lam``."""
        return self._evidence.models.copy()

    @property
    def suggested(self) -> str:
        """The model with the lowest BIC, to pass to ``fit`` as `model`."""
        return self._evidence.suggested

    def to_dict(self) -> dict[str, Any]:
        """Return the whole report in values that JSON can hold.

        Returns
        -------
        dict
            The tables ``ols``, ``tests`` and ``models`` as dictionaries of their rows; ``vif``;
            the ``suggested`` model with its ``reason``; the ``warnings`` and ``notes``; and
            ``formula``, ``nobs``, ``weights`` and ``moran_z``.

        Examples
        --------
        >>> gdf.sgpl.diagnose("y ~ x", k=4).to_dict()["suggested"]
        'error'
        """
        evidence = self._evidence
        return {
            "formula": evidence.formula,
            "nobs": evidence.nobs,
            "weights": str(evidence.weights),
            "ols": with_nulls(evidence.ols).to_dict("index"),
            "tests": with_nulls(evidence.tests).to_dict("index"),
            "moran_z": evidence.moran_z,
            "vif": evidence.vif.to_dict(),
            "models": with_nulls(evidence.models).to_dict("index"),
            "suggested": evidence.suggested,
            "reason": str(evidence.reason),
            "warnings": [str(warning) for warning in evidence.warnings],
            "notes": [str(note) for note in evidence.notes + _interpretation(evidence)],
        }

    def summary(self) -> str:
        """Return the report as text.

        Returns
        -------
        str
            Plain ASCII, 80 columns wide, which a notebook shows as tables.

        Examples
        --------
        >>> print(gdf.sgpl.diagnose("y ~ x").summary().splitlines()[0])
        Spatial diagnostics: y ~ x
        """
        return self._report().text()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        evidence = self._evidence
        facts = [("Rows used", f"{evidence.nobs:,}"), ("Weights", evidence.weights)]
        tables = [
            _ols_table(evidence),
            _tests_table(evidence),
            _models_table(evidence),
            Table([], [facts]),
        ]
        suggestion = message(
            "Suggestion: fit with {option:model={model!r}} and the same neighbours. {reason}",
            model=evidence.suggested,
            reason=evidence.reason,
        )
        warnings = [message("Warning: {text}", text=text) for text in evidence.warnings]
        notes = [suggestion, *warnings, *evidence.notes, *_interpretation(evidence)]
        return Report(f"Spatial diagnostics: {evidence.formula}", tables, notes)


def _ols_table(evidence: Evidence) -> Table:
    rows = []
    for term, row in evidence.ols.iterrows():
        vif = evidence.vif.get(term)
        rows.append([str(term), number(row.estimate), number(row.std_error, 4), number(vif, 3)])
    return Table(["OLS", "estimate", "std err", "VIF"], [rows])


def _tests_table(evidence: Evidence) -> Table:
    labels = _TEST_LABELS | {"moran": f"Moran's I (z {evidence.moran_z:.1f})"}
    rows = [
        [labels[name], number(test.statistic), number(test.df), p_value(test.p_value)]
        for name, test in evidence.tests.iterrows()
    ]
    return Table(["Tests on its residuals", "statistic", "df", "p"], [rows])


def _models_table(evidence: Evidence) -> Table:
    best_bic = evidence.models.bic.min()
    rows = []
    for name, model in evidence.models.dropna(subset="bic").iterrows():
        label = f"{name} (suggested)" if name == evidence.suggested else str(name)
        parameters = [number(model.rho, 4), number(model.lam, 4)]
        criteria = [f"{value:,.1f}" for value in (model.llf, model.bic, model.bic - best_bic)]
        rows.append([label, *parameters, *criteria])
    return Table(["Models", "rho", "lambda", "log-lik", "BIC", "above best"], [rows])


def _interpretation(evidence: Evidence) -> list[str]:
    """Notes on what the tests add to the choice by BIC."""
    rejects = evidence.tests.p_value < _SIGNIFICANCE
    notes = []
    if not (rejects["lm_error"] or rejects["lm_lag"]):
        notes.append("The LM tests find no spatial dependence in the residuals.")
    elif rejects["robust_lm_error"] and rejects["robust_lm_lag"]:
        notes.append(
            "Both robust LM tests reject, as they usually do on large data, so they cannot choose "
            "a model."
        )
    elif rejects["robust_lm_error"] or rejects["robust_lm_lag"]:
        model = "error" if rejects["robust_lm_error"] else "lag"
        notes.append(f"Between the error and lag models, the robust LM tests favour the {model}.")

    if rejects["breusch_pagan"]:
        note = (
            "The variance of the errors is not constant, so fit with {option:cov_type='cluster'}, "
            "which allows for it."
        )
        notes.append(message(note))
    if rejects["jarque_bera"]:
        notes.append(
            "The residuals are not normal. Look for outliers, or for a skewed response that needs "
            "a logarithm."
        )
    high_vif = evidence.vif[evidence.vif > _HIGH_VIF]
    if high_vif.size:
        notes.append(
            f"Variance inflation is over {_HIGH_VIF} for {high_vif.size} of the terms, most of all "
            f"for {high_vif.idxmax()!r}: other terms say nearly the same."
        )
    return notes
