"""The spatial error, lag, Durbin, SLX and SAC models by full maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from .._core import clustering, lag_warnings
from .._core.autoregression import Autoregression, Candidate
from .._core.estimate import Estimate, Parameter, WithModel
from .._core.fit import Fit, inference, with_nulls
from .._core.method import Line, Method
from .._core.rows import Rows
from .._core.spillover import Spillover
from .._core.trend import Predictor
from .._errors import SGPLError
from .._estimators import gram, impacts, ml, within
from .._estimators.likelihood import MODELS, Columns
from .._inference import pipeline, understated
from .._inference.covariance import Component, Covariance
from .._inference.scores import Scores
from .._options import Options
from .._prepare.locations import Plane
from .._progress import stage
from .._reports.summary import FIRST_STEP
from .._reports.tables import Table, number, p_value
from .._results.result import Result

_KINDS = ("direct", "indirect", "total")
_LABELS = {"rho": "Rho", "lam": "Lambda"}
# The check of model-based standard errors places only one row in so many, since rows that follow each other are near.
_ROWS_FOR_EACH_STEP, _LONGEST_STEP = 5000, 16
_FEW_SPARE_ROWS = 40  # beyond the parameters. With about 20, the normal 5% test rejects a tenth of true nulls.


@dataclass(frozen=True, kw_only=True)
class Findings(WithModel):
    coefficients: dict[str, float]
    spillover: Spillover | None  # if the model has a spatial lag of anything
    lam: float
    impacts: pd.DataFrame
    log_determinant: str  # how it was found
    llf: float
    aic: float
    bic: float
    lr_stat: float
    lr_df: int

    @property
    def lr_pvalue(self) -> float:
        return float(special.chdtrc(self.lr_df, self.lr_stat)) if self.lr_df else 1.0

    def facts(self) -> dict[str, Any]:
        names = ("log_determinant", "llf", "aic", "lr_stat", "lr_pvalue", "bic", "model")
        table = with_nulls(self.impacts).to_dict("index")
        return {"weights": self.weights.label, **{name: getattr(self, name) for name in names}, "impacts": table}

    def filtered(self, resid: np.ndarray) -> np.ndarray:
        if self.spillover is not None:
            resid = resid - self.spillover.rho * self.weights.lag(resid)
        return resid - self.lam * self.weights.lag(resid)


class MLResult(Result):
    """The result of ``method="ml"``."""

    _fit: Fit[Findings]

    @property
    def model(self) -> str:
        """The name of the model that was fitted, which for ``model="auto"`` is the one chosen."""
        return self._fit.details.model

    @property
    def sigma2(self) -> float:
        """The variance of the innovation."""
        return self._fit.estimate.variance.value

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.details.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients and rho but not lambda, as spreg does.

        To rank models, use `bic`.
        """
        return self._fit.details.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting every parameter. The lowest is best."""
        return self._fit.details.bic

    @property
    def lr_stat(self) -> float:
        """The likelihood-ratio statistic against OLS."""
        return self._fit.details.lr_stat

    @property
    def lr_pvalue(self) -> float:
        """The p-value of the likelihood-ratio test against OLS."""
        return self._fit.details.lr_pvalue

    def impacts(self) -> pd.DataFrame:
        """By term, the mean effect of one more unit: ``direct``, ``indirect`` and ``total``, with ``_se`` and ``_p``.

        >>> lag = gdf.sgpl.fit("y ~ x", model="lag")
        >>> lag.impacts().columns[:4].tolist()
        ['direct', 'direct_se', 'direct_p', 'indirect']
        """
        return self._fit.details.impacts.copy()


class ErrorResult(MLResult):
    """The result of a model whose errors are spatially autoregressive."""

    @property
    def lam(self) -> float:
        """Lambda, the coefficient of the errors' spatial lag."""
        return self._fit.estimate.value("lam")

    @property
    def lam_se(self) -> float:
        """The standard error of lambda."""
        return self._fit.estimate.error("lam")


class LagResult(MLResult):
    """The result of a model with a spatial lag of the response."""

    @property
    def rho(self) -> float:
        """Rho, the coefficient of the response's spatial lag."""
        return self._fit.estimate.value("rho")

    @property
    def rho_se(self) -> float:
        """The standard error of rho."""
        return self._fit.estimate.error("rho")


class SACResult(LagResult, ErrorResult):
    """The result of the model with both."""


def _reported(columns: Columns, count: int) -> list[int]:
    """The positions of the parameters that the user sees, among `count`. They are all but the controls."""
    return [j for j in range(count) if j not in columns.control_positions]


def _sources(shared: Autoregression, chosen: Candidate, columns: Columns, found: ml.Solution) -> pipeline.Sources:
    options, n = shared.options, shared.within.free
    unscale = block_diag(columns.scaling.unscale, *([] if found.lam is None else [1.0]))
    df = np.inf if chosen.peak.point else n - len(unscale)

    def scores() -> Scores:
        every = min(1 + n // _ROWS_FOR_EACH_STEP, _LONGEST_STEP) if options.cov_type == "model" else 1
        membership = clustering.of_rows(shared.data, shared.weights.order, options, every)
        return ml.scores(columns, shared.matrix, found, membership)

    return pipeline.Sources(
        scores=scores,
        bread=found.cov / found.sigma2,
        constant=columns.scaling.constant,
        model_based=lambda: Component(gram.square_root(found.cov), df),
        unscale=unscale[_reported(columns, len(unscale))],
        names=columns.scaling.names[: columns.lag_positions.stop],
        noise=gram.square_root(ml.probe_covariance(found, chosen.peak)),
    )


def _impacts(
    shared: Autoregression,
    chosen: Candidate,
    columns: Columns,
    values: np.ndarray,
    covariance: Covariance,
    quadrature: impacts.Quadrature,
) -> pd.DataFrame:
    scaling = columns.scaling
    terms = [j for j in range(columns.own) if scaling.names[j] != "Intercept" or not scaling.constant[j]]
    trace = partial(shared.search.trace_near, chosen.peak) if columns.has_wy else lambda a: 0.0
    multipliers = impacts.multipliers(shared.search.w, quadrature.rho, trace)

    contrasts = np.zeros((len(multipliers), len(terms), len(_KINDS), len(values)))
    for row, beta in enumerate(terms):
        contrasts[:, row, :, beta] = multipliers[..., 0]
        if beta in columns.lagged:
            contrasts[:, row, :, columns.own + columns.lagged.index(beta)] = multipliers[..., 1]
    found = inference(*quadrature.effects(contrasts.reshape(len(multipliers), -1, len(values)), values, covariance))

    labels = [kind + suffix for kind in _KINDS for suffix in ("", "_se", "_p")]
    table = np.column_stack([found["estimate"], found["std_error"], found["p_value"]]).reshape(-1, len(labels))
    return pd.DataFrame(table, index=[scaling.names[j] for j in terms], columns=labels)


def _control_terms(shared: Autoregression, columns: Columns, found: ml.Solution) -> np.ndarray | float:
    """What the controls of an unbalanced panel add to each row, in the response's units."""
    if not columns.controlled:
        return 0.0
    controls = np.column_stack([shared.controls[source] for source in columns.controlled])
    terms = np.empty(len(controls))
    terms[shared.weights.order] = controls @ -found.v[columns.control_positions] * columns.scaling.response_scale
    return terms


def _estimate(shared: Autoregression, name: str, rows: Rows) -> Estimate[Findings]:
    """One of the models that have been fitted, with its covariance and impacts."""
    chosen, model, weights = shared.candidates[name], MODELS[name], shared.weights
    columns, peak = shared.columns.among(chosen.positions), chosen.peak
    with stage(0.0, 0.6, "standard errors"):
        found = ml.solve(
            columns, shared.matrix, chosen.likelihood, peak, shared.search.radius, shared.options.seed, shared.within
        )
    sources = _sources(shared, chosen, columns, found)
    with stage(0.6, 1.0, "standard errors"):
        if shared.options.cov_type == "model":
            covariance = understated.checked(sources, rows, shared.options)
        else:
            covariance = pipeline.robust(sources, rows, shared.options)
    own, count = columns.own, columns.own + len(columns.lagged)
    values = np.append(columns.scaling.coefficients(-found.v[:-1])[:count], peak.point)
    names = [name for name, present in (("rho", model.rho), ("lam", model.lam)) if present]
    spatial = [Parameter(name=name, label=_LABELS[name], value=float(a)) for name, a in zip(names, peak.point)]
    rho, lam = chosen.likelihood.split(peak.point)
    quadrature = impacts.Quadrature.without_rho()
    if model.rho:
        quadrature = impacts.Quadrature.of(count, rho, covariance.standard_errors[count], shared.search.range)
    origin_warning = lag_warnings.origin(shared, columns)
    theta = np.bincount(np.array(columns.lagged, int), values[own:count], own).astype(float)
    spillover = Spillover(
        data=shared.data,
        weights=weights,
        beta=values[:own],
        theta=theta,
        rho=rho,
        lagged=columns.lagged,
        quadrature=quadrature,
        control_terms=_control_terms(shared, columns, found),
        knows_islands=weights.has_islands and not origin_warning,
    )
    warnings = weights.warnings + origin_warning + lag_warnings.missing_rows(shared, columns, values, covariance)
    notes = weights.notes + lag_warnings.notes(shared, columns, model.theta)
    if peak.point and not covariance.sandwich and shared.within.free - len(values) < _FEW_SPARE_ROWS:
        warnings.append(
            f"There are only {len(shared.data.lon)} rows for {len(values)} parameters. The likelihood's standard "
            "errors are for large samples, and tend to be too small here. With cov_type='cluster' the tests allow "
            "for few rows."
        )
    if peak.at_bound:
        edge = max(spatial, key=lambda parameter: abs(parameter.value))
        warnings.append(
            f"{edge.label} stopped at the edge of its range ({edge.value:.4g}), where its standard error does not "
            "hold. Look for duplicated rows or a missing trend, or try other neighbours."
        )
    sigma2 = float(found.sigma2 * columns.scaling.response_scale**2)
    return Estimate(
        scaled=-found.v[:own],
        spatial=spatial,
        variance=Parameter(name="sigma2", label="Innovation variance", value=sigma2),
        covariance=covariance,
        model_based=pipeline.model_based(sources),
        details=Findings(
            weights=weights,
            model=name,
            lagged=columns.lagged,
            has_controls=bool(columns.controlled),
            coefficients=dict(zip(columns.scaling.names[:count], values.tolist())),
            spillover=spillover if model.rho or model.theta else None,
            lam=lam,
            impacts=_impacts(shared, chosen, columns, values, covariance, quadrature),
            log_determinant=peak.how,
            llf=chosen.llf,
            aic=2 * (count + len(columns.controlled) + model.rho) - 2 * chosen.llf,
            bic=chosen.bic,
            lr_stat=max(2 * (chosen.llf - shared.llf_of_ols), 0.0),
            lr_df=len(values) + len(columns.controlled) - own,
        ),
        warnings=warnings,
        notes=notes + ([FIRST_STEP] if model.lam and not within.is_exact(shared.data) else []),
    )


class ML(Method[Findings]):
    name = "ml"
    about = "spatial error, lag and Durbin models, by their full likelihood"
    options = ("k", "w", "model", "lagged", "radius", "logdet", "weights", "time")
    cov_type = "model"

    def parse(self, given: Mapping[str, Any]) -> Options:
        options = super().parse(given)
        model = options.model or "error"
        if options.lagged is not None and model in MODELS and not MODELS[model].theta:
            raise SGPLError(
                f"model={model!r} has no spatial lags of terms. Leave out lagged=, or use model='durbin', "
                "model='durbin_error' or model='slx'."
            )
        if options.weights is not None and model != "error":
            raise SGPLError(f"model={model!r} takes no weights. Leave out weights=, or use model='error'.")
        if options.time is not None and options.cov_type == "model" and given.get("cov_type") is None:
            options = replace(options, cov_type=None)  # to be settled once the rows are known
        return replace(options, model=model)

    def needs_crs(self, options: Options) -> bool:
        in_space = options.cov_type not in (None, "model") and options.cluster is None
        return options.w is None or in_space

    def settled(self, options: Options, rows: Rows) -> Options:
        if options.cov_type is not None:
            return options
        # A panel's errors are seldom independent over time, as the model has them.
        return replace(options, cov_type="model" if isinstance(rows.about.crs, Plane) else "cluster")

    def estimate(self, rows: Rows, options: Options) -> Estimate[Findings]:
        asked = options.model or "error"
        with stage(0.0, 0.85, "maximising"):
            shared = Autoregression(rows.in_memory(self.name), options, list(MODELS) if asked == "auto" else [asked])
        with stage(0.85, 1.0, "standard errors"):
            found = _estimate(shared, shared.ranking[0], rows)
        if asked != "auto":
            return found
        chose = f"model='auto' chose {found.details.model!r}. {shared.reason()} The errors do not allow for choosing."
        return replace(found, notes=[chose, *shared.notes, *found.notes])

    def wrap(self, fit: Fit[Findings]) -> MLResult:
        model = MODELS[fit.details.model]
        if model.rho:
            return SACResult(fit) if model.lam else LagResult(fit)
        return ErrorResult(fit) if model.lam else MLResult(fit)

    def coefficients(self, fit: Fit[Findings]) -> dict[str, float]:
        return fit.details.coefficients

    def residuals(self, fit: Fit[Findings]) -> np.ndarray:
        spillover = fit.details.spillover
        return super().residuals(fit) if spillover is None else spillover.data.design.response - spillover.fitted()

    def predictor(self, fit: Fit[Findings]) -> Predictor:
        return fit.details.spillover or super().predictor(fit)

    def error_variance(self, fit: Fit[Findings]) -> tuple[float, float]:
        """A row's weight shrinks its own innovation, and not what reaches it from its neighbours."""
        total, design = float(fit.resid @ fit.resid / fit.residual_df), fit.rows.in_memory("This").design
        if design.layout.roles.weights is None:
            return 0.0, total
        own = fit.estimate.variance.value
        return max(total - own * float(np.mean(1 / design.weights)), 0.0), own

    def compared_as(self, fit: Fit[Findings]) -> str:
        return {"error": "ml", "ols": "ols"}.get(fit.details.model, "sgpl")

    def heading(self, fit: Fit[Findings]) -> str:
        return f"{MODELS[fit.details.model].title}, maximum likelihood"

    def tables(self, fit: Fit[Findings]) -> list[Table]:
        if fit.details.spillover is None or fit.details.impacts.empty:
            return []
        rows = [
            [
                str(term),
                *(text for kind in _KINDS for text in (number(row[kind], 4), f"({number(row[kind + '_se'], 3)})")),
            ]
            for term, row in fit.details.impacts.iterrows()
        ]
        return [Table(["Impacts", *(text for kind in _KINDS for text in (kind, "(se)"))], [rows])]

    def lines(self, fit: Fit[Findings]) -> list[Line]:
        found = fit.details
        how = f" (log-determinant by {found.log_determinant})" if fit.estimate.spatial else ""
        lines = [
            ("Weights", found.weights.label),
            ("Log-likelihood", f"{found.llf:,.2f}{how}"),
            ("BIC", f"{found.bic:,.2f}"),
        ]
        if found.lr_df:
            lines.append(("LR test against OLS", f"{found.lr_stat:,.2f} (p {p_value(found.lr_pvalue)})"))
        if self.tables(fit):
            meaning = "of one more unit in a row: direct on that row, indirect on all others"
            lines.append(("Impacts are effects", f"{meaning}. The coefficients are not."))
        return lines

    def label(self, fit: Fit[Findings]) -> str:
        return f"ML {fit.details.model.replace('_', ' ')}"

    def statistics(self, fit: Fit[Findings]) -> dict[str, float]:
        return {"llf": fit.details.llf, "bic": fit.details.bic}

    def recorded(self, options: Options) -> dict[str, Any]:
        record = super().recorded(options)
        if options.w is not None:
            record["w"] = options.w.rule[1]
        return record if options.w is None and options.radius is None else record | {"k": None}


METHOD = ML()
