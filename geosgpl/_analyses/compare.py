"""A fit beside the ML and GM estimators of spreg, and OLS, on the same rows and design matrix."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .. import _matrices
from .._checks import whole
from .._core.fit import Fit
from .._data.locations import Plane
from .._errors import SGPLError, warn
from .._formatting import number
from .._inference.covariance import MAX_DF, Covariance
from .._models import fitting, registry
from .._models.autoregressive.absorbed_effects import Within
from .._models.autoregressive.details import WithModel
from .._models.autoregressive.likelihood import MODELS, Columns
from .._models.autoregressive.residual_moran import neighbours_of
from .._models.linear import gram
from .._models.pairwise.details import WithPairCorrelation
from .._options import SPECS, Options
from .._output.reports.comparison import Column, Comparison, StandardErrors
from .._progress import stage
from .._space.weights import Weights
from . import implied_correlation, peers

ML_LIMIT = 3000
_TIMES = (
    "Seconds: a fit of your own is timed whole. The other columns start from its design matrix, and ML and GM include "
    "finding the neighbours. The times of OLS and of spreg leave out the robust standard errors."
)


def _errors(fit: Fit[Any], covariance: Covariance) -> StandardErrors:
    count, names = len(fit.names), [parameter.name for parameter in fit.estimate.spatial]
    errors = replace(fit.estimate, covariance=covariance).standard_errors
    return StandardErrors(
        bse=errors[:count],
        df=covariance.df[:count],
        spatial=dict(zip(names, errors[count:])),
        spatial_df=dict(zip(names, covariance.df[count:])),
        kind=covariance.sandwich.named()[0] if covariance.sandwich else StandardErrors.kind,
    )


def _column(fit: Fit[Any]) -> Column:
    found = fit.estimate
    return Column(
        params=fit.table(spatial=False).estimate.to_numpy(),
        stats={parameter.name: parameter.value for parameter in (*found.spatial, found.variance)},
        errors=_errors(fit, fit.covariance),
        other_errors=_errors(fit, found.model_based)
        if found.model_based and fit.covariance.sandwich
        else None,
        seconds=fit.seconds,
        note=" ".join(found.warnings + fit.covariance.warnings),
    )


def _robust_options(fit: Fit[Any]) -> dict[str, Any] | None:
    """The options that give another estimator robust standard errors like the fit's; None if there can be none."""
    options = fit.options
    if options.cov_type != "model":
        names = ("cov_type", "cluster", "cluster_resolution", "cutoff", "kernel")
        return {name: getattr(options, name) for name in names}
    return None if isinstance(fit.rows.about.crs, Plane) else {"cov_type": "cluster"}


class _Table:
    """A comparison as it is filled in."""

    def __init__(self, fit: Fit[Any], model: str, ml_limit: int) -> None:
        self.fit, self.model, self.ml_limit = fit, model, ml_limit
        self.ml_name, gm_name = peers.names(MODELS[model])
        self.labels = {
            "sgpl": "SG-PL",
            "ml": f"spreg {self.ml_name}",
            "gm": f"spreg {gm_name}",
            "ols": "OLS",
        }
        self.columns: dict[str, Column] = {}
        self.fits: dict[
            str, Fit[Any]
        ] = {}  # behind those columns that may have errors of their own
        self.notes: list[str] = []
        self.failures: list[str] = []
        layout = fit.rows.layout
        self.beyond_spreg = (
            "absorbed effects"
            if layout.absorbed
            else "weights for rows"
            if layout.roles.weights
            else ""
        )
        if (
            isinstance(fit.details, WithModel)
            and fit.details.has_controls
            and not self.beyond_spreg
        ):
            self.beyond_spreg = "unbalanced panels"
        self.robust = _robust_options(fit)
        self.doubtful: list[str] = []  # columns whose added robust errors came with a warning

    def attempt(self, name: str, work: Callable[[], Column], before: float = 0.0) -> None:
        """Fill a column, or say why it is blank. `before` is the time spent on its neighbours."""
        start = time.perf_counter()
        try:
            self.columns[name] = replace(work(), seconds=before + time.perf_counter() - start)
        except (
            ValueError,
            ArithmeticError,
            RuntimeError,
            MemoryError,
            ImportError,
            TypeError,
        ) as error:
            reason = (
                str(error) if isinstance(error, SGPLError) else f"{type(error).__name__}: {error}"
            )
            self.failures.append(f"{self.labels[name]} could not be computed. {reason}")

    def show(self, key: str) -> None:
        """Put the user's fit in this column."""
        fit, column = self.fit, _column(self.fit)
        if key == "ols" and fit.family is None:
            column = replace(column, stats={"marginal_var": fit.estimate.variance.value})
        if key == "sgpl":
            self.labels[key] = (
                fit.details.heading if isinstance(fit.details, WithPairCorrelation) else "this fit"
            )
        elif key == "fit":
            self.labels = {key: "this fit", **self.labels}
        else:
            self.labels[key] = f"{self.labels[key].removeprefix('spreg ')} (this fit)"
        self.columns[key], self.fits[key] = column, fit

    def sgpl(self) -> Column:
        self.fits["sgpl"] = self.refit("pairs", cluster=self.fit.options.cluster)
        return _column(self.fits["sgpl"])

    def finished(self, notes: list[str]) -> Comparison:
        fit = self.fit
        return Comparison(
            formula=fit.formula,
            names=fit.names,
            columns=self.columns,
            nobs=fit.rows.nobs,
            labels=self.labels,
            notes=notes,
            family=fit.family,
        )

    def refit(self, name: str, **given: Any) -> Fit[Any]:
        return fitting.estimated(
            registry.lookup(name), Options(seed=self.fit.options.seed, **given), self.fit.rows
        )

    def _robust_refit(self, key: str, name: str, **given: Any) -> Fit[Any] | None:
        if self.robust is None:
            return None
        try:
            fit = self.refit(name, **self.robust, **given)
        except SGPLError as error:
            self.failures.append(f"{self.labels[key]} has no robust standard errors. {error}")
            return None
        if fit.covariance.warnings:
            self.doubtful.append(key)
        return fit

    def add_robust(self, key: str, name: str, **given: Any) -> None:
        """Give a column that has only model-based standard errors robust ones too, from geosgpl's fit of its model."""
        column = self.columns.get(key)
        if (
            column is not None
            and not column.of_kind(robust=True)
            and (fit := self._robust_refit(key, name, **given))
        ):
            self.columns[key] = replace(column, other_errors=_errors(fit, fit.covariance))

    def model_options(self, weights: Weights, model: str) -> dict[str, Any]:
        options = self.fit.options
        return {
            "w": replace(weights, warnings=[]),
            "model": model,
            "lagged": options.lagged,
            "logdet": options.logdet,
        }

    def ml(self, columns: Columns, weights: Weights) -> Column:
        model, fit, found = MODELS[self.model], self.fit, None
        if self.beyond_spreg:
            self.notes.append(
                f"These estimators of spreg take no {self.beyond_spreg}, so ML is geosgpl's, and GM is blank."
            )
        elif model.rho and model.lam:
            self.notes.append(
                "spreg has no maximum likelihood estimator of this model, so that column is geosgpl's."
            )
        elif fit.rows.nobs <= self.ml_limit:
            found = peers.spreg_ml(model, columns, weights)
        else:
            self.notes.append(
                f"Above ml_limit={self.ml_limit:,} rows, geosgpl solves {self.ml_name}'s likelihood on all rows with a "
                "sparse log-determinant, where spreg would invert an n by n matrix."
            )
        if found is not None:
            return found
        self.labels["ml"] = f"{self.ml_name} (sparse)"
        same = (
            isinstance(fit.details, WithModel)
            and fit.details.model == self.model
            and fit.details.weights is weights
        )
        if same and not fit.covariance.sandwich:
            return replace(_column(fit), note=" ".join(fit.estimate.warnings))
        options = self.model_options(weights, self.model)
        refit = self._robust_refit("ml", "ml", **options)
        if refit is None:
            return _column(self.refit("ml", cov_type="model", **options))
        column = _column(
            refit
        )  # which has both kinds. As for spreg's, the column's own are the model-based ones.
        assert column.other_errors is not None
        note = " ".join(refit.estimate.warnings)
        return replace(column, errors=column.other_errors, other_errors=column.errors, note=note)


def _neighbours(table: _Table, asked: dict[str, Any]) -> Weights | None:
    fit = table.fit
    k = asked["k"] if asked["k"] is not None or not isinstance(fit.details, WithModel) else 1
    if (
        asked["w"] is None
        and asked["radius"] is None
        and SPECS["k"].checked("k", Options.k if k is None else k) >= fit.rows.nobs
    ):
        table.failures.append(
            f"ML and GM could not be computed: {fit.rows.nobs} rows are too few for that many neighbours."
        )
        return None
    weights = neighbours_of(fit, **asked)
    table.failures += weights.warnings + weights.notes
    for message in weights.warnings:
        if message not in fit.warnings:
            warn(message)
    return weights


def _place_fit(table: _Table, weights: Weights | None) -> None:
    """Show the user's fit. If another column is its estimator, it goes there, and the first is SG-PL."""
    fit = table.fit
    key = fit.description.compared_as()
    if key == "ml" and isinstance(fit.details, WithModel) and weights is not fit.details.weights:
        key = "fit"  # the ML column has other neighbours
    if key != "ml" or fit.covariance.sandwich:  # or else spreg gives the same numbers, as a check
        table.show(key)
    else:
        table.notes.append("This fit is the ML column.")
    if key != "sgpl":
        table.attempt("sgpl", table.sgpl)


def _explanations(table: _Table, weights: Weights | None) -> list[str]:
    notes, first = [], table.fits.get("sgpl")
    explanation = "Standard errors are in brackets."
    if any(column.of_kind(robust=True) for column in table.columns.values()):
        explanation += (
            " Compare those of one kind. Clustered and Conley ones allow for spatial dependence and unequal variances. "
            "Model-based ones trust their model, and can be much smaller."
        )
    if doubtful := [table.labels[key] for key in dict.fromkeys(table.doubtful)]:
        explanation += f" The robust ones of {' and '.join(doubtful)} are rough. A separate fit gives the reason."
    notes += [explanation, _TIMES]
    paired = first is not None and isinstance(first.details, WithPairCorrelation)
    if weights is not None and paired and not table.beyond_spreg:
        notes.append(
            f"Pair correlation is not lambda. For ML and GM ({weights.label}) it and the marginal variance are "
            "what those models imply for the paired rows."
        )
    elif weights is not None:
        notes.append(f"ML and GM have these weights: {weights.label}.")
    if (model := MODELS[table.model]).rho:
        theirs = "the sum of OLS's for a term and its W_ term" if model.theta else "OLS's"
        notes.append(
            f"Beside rho a coefficient is not an effect, so set {theirs} against the fit's total impacts."
        )
    return notes


def _disagreement(table: _Table) -> list[str]:
    """A note on the term whose estimates lie furthest apart, if that is twice the widest of their margins of error."""
    lagged = MODELS[table.model].rho  # OLS then estimates something else
    keys = [key for key in table.columns if not (lagged and key == "ols")]
    if len(keys) < 2:
        return []
    columns, names = [table.columns[key] for key in keys], table.fit.names
    values = np.array([column.params for column in columns])
    margins = np.array(
        [
            column.errors.bse * stdtrit(np.minimum(column.errors.df, MAX_DF), 0.975)
            for column in columns
        ]
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        apart = np.nan_to_num(np.ptp(values, axis=0) / margins.max(axis=0)) * (
            np.array(names) != "Intercept"
        )
    if apart.max() <= 2:
        return []
    worst = int(apart.argmax())
    low, high = (
        f"{number(values[at, worst], 3)} by {table.labels[keys[at]]}"
        for at in np.argsort(values[:, worst])[[0, -1]]
    )
    fix = "Add terms for such a cause" + (
        "" if table.fit.family or lagged else ", or try model='durbin'"
    )
    return [
        f"The estimators disagree on {names[worst]!r} by far more than their errors: {low}, and {high}. They would "
        "agree if the model were right. Some compare near neighbours and others the whole area, so this suggests an "
        f"omitted cause that varies with location, or an effect that spills over. {fix}; or else report the range."
    ]


def _with_family(fit: Fit[Any], neighbours: dict[str, Any]) -> Comparison:
    """The fit beside the ordinary GLM, since spreg has no spatial model of such a response."""
    if given := [name for name, value in neighbours.items() if value is not None]:
        raise SGPLError(
            f"With a family the comparison has no ML or GM, which {given[0]}= is for. Leave it out."
        )
    table = _Table(fit, "error", 0)
    table.labels["ols"] = "GLM"
    with stage(0.0, 0.5, "pairs"):
        _place_fit(table, None)
    if "ols" not in table.columns:
        with stage(0.5, 1.0, "ordinary fit"):
            table.attempt("ols", lambda: _column(table.refit("ols", cov_type="model")))
    table.add_robust("ols", "ols")
    notes = _disagreement(table) + _explanations(table, None) + table.failures
    notes.append(
        f"ML and GM are blank: they are for Gaussian responses, and spreg has none for {fit.options.family}."
    )
    notes += [
        f"{table.labels[key]}: {column.note}"
        for key, column in table.columns.items()
        if column.note
    ]
    return table.finished(notes)


def compare(fit: Fit[Any], neighbours: dict[str, Any], ml_limit: int) -> Comparison:
    """`neighbours` has the options k, radius and w."""
    data = fit.rows.in_memory("compare()")
    design, n = data.design, fit.rows.nobs
    ml_limit, free = whole("ml_limit", ml_limit, 0), n - design.layout.absorbed
    if fit.family is not None:
        return _with_family(fit, neighbours)
    name, lagged = (
        (fit.details.model, fit.details.lagged)
        if isinstance(fit.details, WithModel)
        else ("error", [])
    )
    name = {"ols": "error", "slx": "durbin_error"}.get(
        name, name
    )  # the nearest that has a spatial parameter
    table, model = _Table(fit, name, ml_limit), MODELS[name]
    if design.layout.roles.weights is not None:
        table.labels["ols"] = "WLS"
    if ML_LIMIT < n <= ml_limit and not (model.rho and model.lam or table.beyond_spreg):
        peers.check_ml_memory(n, table.ml_name)
    with stage(0.0, 0.1, "finding neighbours"):
        start = time.perf_counter()
        weights = _neighbours(table, neighbours)
        seconds = time.perf_counter() - start
    with stage(0.1, 0.2, "pairs"):
        _place_fit(table, weights)
    if "ols" not in table.columns and not model.theta:
        table.attempt("ols", lambda: peers.ols(design.layout, gram.gram(design), free))
    if not model.theta:
        table.add_robust("ols", "ols")
    if weights is not None:
        columns = Columns.of(design, weights, lagged, model.rho, Within.of(data, weights).sweep)
        if model.theta and fit.details.has_controls:  # which only geosgpl's own fit adds
            slx_options = table.model_options(weights, "slx")
            table.attempt(
                "ols", lambda: _column(table.refit("ml", cov_type="model", **slx_options))
            )
        elif model.theta:
            slx = columns.of_model(MODELS["slx"])
            table.attempt("ols", lambda: peers.ols(slx.scaling, _matrices.cross(slx.values), free))
        if model.theta:
            table.add_robust("ols", "ml", **table.model_options(weights, "slx"))
        peers.load_spreg()
        with stage(0.2, 0.6, "maximum likelihood"):
            if "ml" not in table.columns:
                table.attempt("ml", lambda: table.ml(columns, weights), seconds)
            table.add_robust("ml", "ml", **table.model_options(weights, name))
        with stage(0.6, 0.8, "generalised moments"):
            if not table.beyond_spreg:
                table.attempt("gm", lambda: peers.spreg_gm(model, columns, weights), seconds)
    notes = _disagreement(table) + _explanations(table, weights) + table.notes + table.failures
    first = table.fits.get("sgpl")
    paired = (
        first.details
        if first and isinstance(first.details, WithPairCorrelation) and not table.beyond_spreg
        else None
    )
    notes += [
        f"{label}: {table.columns[key].note}"
        for key, label in table.labels.items()
        if key in table.columns and table.columns[key].note
    ]
    sound = [
        column for key, column in table.columns.items() if key in ("ml", "gm") and not column.note
    ]
    if weights and paired and sound:
        with stage(0.8, 1.0, "implied correlation"):
            found = implied_correlation.moments(
                [column.stats["lam"] for column in sound], weights, paired
            )
        for column, moments in zip(sound, found):
            if moments is not None:
                column.stats.update(
                    pair_corr=moments[0], marginal_var=column.stats["sigma2"] * moments[1]
                )
    return table.finished(notes)
