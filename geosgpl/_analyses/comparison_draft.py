"""A comparison while its columns are being filled in.

The columns have the keys "sgpl", "ml", "gm" and "ols". The user's fit takes the column of its own
estimator, or else the first. It gets the extra column "fit" if it is ML with other neighbours.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._core.fit import Fit
from .._data.locations import Plane
from .._errors import SGPLError
from .._inference.covariance import Covariance
from .._io import guard
from .._messages import joined, message
from .._models import fitting, registry
from .._models.autoregressive.details import MLDetails
from .._models.autoregressive.models import MODELS
from .._models.pairwise.details import WithPairCorrelation
from .._options import Options
from .._output.reports.comparison import Column, Comparison, StandardErrors
from .._space.weights import Weights
from . import peers

# One of these from an estimator leaves its column blank, and does not stop the comparison.
_FAILURES = (ValueError, ArithmeticError, RuntimeError, MemoryError, ImportError, TypeError)
_COVARIANCE_OPTIONS = ("cov_type", "cluster", "cluster_resolution", "cutoff", "kernel")


class Draft:
    """The columns, labels and notes so far."""

    def __init__(self, fit: Fit[Any], model_name: str) -> None:
        """`model_name` is the spatial model of the ML and GM columns."""
        self.fit = fit
        self.model_name = model_name
        self.model = MODELS[model_name]
        self.estimators = peers.names(self.model)
        self.beyond_spreg = _beyond_spreg(fit)
        self.labels = {
            "sgpl": "SG-PL",
            "ml": f"spreg {self.estimators.ml}",
            "gm": f"spreg {self.estimators.gm}",
            "ols": "OLS",
        }
        self.columns: dict[str, Column] = {}
        self.sgpl_fit: Fit[Any] | None = None  # the fit in the column "sgpl"
        self.notes: list[str] = []
        self.problems: list[str] = []  # notes on what is blank or doubtful, which come later
        self.rough_columns: list[str] = []  # whose added robust standard errors had a warning

    @property
    def pairs(self) -> WithPairCorrelation | None:
        """The details of the first column, if ML and GM can be set beside its pair correlation."""
        if self.sgpl_fit is None or self.beyond_spreg:
            return None
        details = self.sgpl_fit.details
        return details if isinstance(details, WithPairCorrelation) else None

    def attempt(self, key: str, compute: Callable[[], Column], seconds_before: float = 0.0) -> None:
        """Fill a column and time it, or note why it is blank."""
        start = time.perf_counter()
        try:
            column = compute()
        except _FAILURES as failure:
            kind = "" if isinstance(failure, SGPLError) else f"{type(failure).__name__}: "
            template = "{label} could not be computed. {kind}{failure}"
            self.problems.append(
                message(template, label=self.labels[key], kind=kind, failure=failure)
            )
        else:
            seconds = seconds_before + time.perf_counter() - start
            self.columns[key] = replace(column, seconds=seconds)

    def show_users_fit(self, key: str) -> None:
        """Put the user's fit in this column, and label the column to say so."""
        fit = self.fit
        column = column_of(fit)
        if key == "ols" and fit.family is None:
            column = replace(column, stats={"marginal_var": fit.estimate.variance.value})
        self.columns[key] = column

        if key == "sgpl":
            self.sgpl_fit = fit
            is_paired = isinstance(fit.details, WithPairCorrelation)
            self.labels[key] = fit.details.heading if is_paired else "this fit"
        elif key == "fit":
            self.labels = {key: "this fit", **self.labels}
        else:
            estimator = self.labels[key].removeprefix("spreg ")
            self.labels[key] = f"{estimator} (this fit)"

    def refit(self, method: str, **given: Any) -> Fit[Any]:
        """Fit the same rows by one of geosgpl's methods."""
        options = Options(seed=self.fit.options.seed, **given)
        return fitting.estimated(registry.lookup(method), options, self.fit.rows)

    def robust_refit(self, key: str, method: str, **given: Any) -> Fit[Any] | None:
        """A refit for this column with robust standard errors, or None if it can have none."""
        robust_options = _robust_options(self.fit)
        if robust_options is None:
            return None
        try:
            fit = self.refit(method, **robust_options, **given)
        except SGPLError as refusal:
            template = "{label} has no robust standard errors. {refusal}"
            self.problems.append(message(template, label=self.labels[key], refusal=refusal))
            return None
        if fit.covariance.warnings and key not in self.rough_columns:
            self.rough_columns.append(key)
        return fit

    def add_robust(self, key: str, method: str, **given: Any) -> None:
        """If a column lacks robust standard errors, add those of geosgpl's fit of its model."""
        column = self.columns.get(key)
        if column is None or column.of_kind(robust=True):
            return
        fit = self.robust_refit(key, method, **given)
        if fit is not None:
            robust = _standard_errors(fit, fit.covariance)
            self.columns[key] = replace(column, other_standard_errors=robust)

    def finished(self, notes: list[str], weights: Weights | None = None) -> Comparison:
        """`weights` are those of the peers, which may come from a file of their own."""
        weights_files = guard.inputs(None, weights.file if weights else None)
        return Comparison(
            formula=self.fit.formula,
            names=self.fit.names,
            columns=self.columns,
            nobs=self.fit.rows.nobs,
            labels=self.labels,
            notes=notes,
            family=self.fit.family,
            inputs=self.fit.input_files + weights_files,
        )


def column_of(fit: Fit[Any]) -> Column:
    """The column of one of geosgpl's fits."""
    estimate = fit.estimate
    model_based = None
    if estimate.model_based and fit.covariance.sandwich:
        model_based = _standard_errors(fit, estimate.model_based)
    parameters = [*estimate.spatial, estimate.variance]
    return Column(
        params=fit.table(spatial=False).estimate.to_numpy(),
        stats={parameter.name: parameter.value for parameter in parameters},
        standard_errors=_standard_errors(fit, fit.covariance),
        other_standard_errors=model_based,
        seconds=fit.seconds,
        note=joined(" ", estimate.warnings + fit.covariance.warnings),
    )


def _standard_errors(fit: Fit[Any], covariance: Covariance) -> StandardErrors:
    """The standard errors that this covariance gives to the fit's parameters."""
    p = len(fit.names)
    spatial_names = [parameter.name for parameter in fit.estimate.spatial]
    standard_errors = replace(fit.estimate, covariance=covariance).standard_errors
    kind = covariance.sandwich.named()[0] if covariance.sandwich else StandardErrors.kind
    return StandardErrors(
        bse=standard_errors[:p],
        df=covariance.df[:p],
        spatial=dict(zip(spatial_names, standard_errors[p:])),
        spatial_df=dict(zip(spatial_names, covariance.df[p:])),
        kind=kind,
    )


def _robust_options(fit: Fit[Any]) -> dict[str, Any] | None:
    """The options for robust standard errors like the fit's own, or else for the default ones.

    The default clusters need a CRS, so without one there may be none.
    """
    if fit.options.cov_type != "model":
        return {name: getattr(fit.options, name) for name in _COVARIANCE_OPTIONS}
    if isinstance(fit.rows.about.crs, Plane):
        return None
    return {"cov_type": "cluster"}


def _beyond_spreg(fit: Fit[Any]) -> str | None:
    """What the fit has that spreg's estimators cannot take, in words."""
    layout = fit.rows.layout
    if layout.absorbed:
        return "absorbed effects"
    if layout.roles.weights:
        return "weights for rows"
    if isinstance(fit.details, MLDetails) and fit.details.has_controls:
        return "unbalanced panels"
    return None
