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

from .._core.autoregression import Autoregression, Candidate
from .._core.estimate import Estimate, Parameter, WithModel
from .._core.fit import Fit, with_nulls
from .._core.method import Line, Method
from .._core.robust import point_scores, robust_errors, understated
from .._core.rows import Rows
from .._core.spillover import Spillover
from .._core.standard_errors import Errors
from .._core.trend import Predictor
from .._errors import SGPLError
from .._estimators import gram, impacts, ml, within
from .._estimators.covariance import LEAST_SUPPORT
from .._estimators.likelihood import MODELS, Columns
from .._options import Options
from .._prepare.locations import Plane
from .._progress import stage
from .._reports.summary import FIRST_STEP
from .._reports.tables import Table, number, p_value
from .._results.result import Result

_KINDS = ("direct", "indirect", "total")
_LABELS = {"rho": "Rho", "lam": "Lambda"}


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
        """Akaike's criterion, counting the coefficients and rho but not lambda, as spreg does."""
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


def _errors(
    shared: Autoregression, chosen: Candidate, columns: Columns, found: ml.Solution
) -> tuple[Errors, list[str]]:
    """The errors that were asked for, and a note if they are the model's and clustered ones are much larger."""
    data, order, options, n = shared.data, shared.weights.order, shared.options, shared.within.free
    unscale = block_diag(columns.scaling.unscale, *([] if found.lam is None else [1.0]))
    regressors = [*range(len(found.v) - 1 - columns.has_wy), len(found.v) - 1]

    def clustered(every: int) -> Errors:
        by_cluster = partial(ml.scores, columns, shared.matrix, found, unscale)
        scores = point_scores(data.lon[order], data.lat[order], options, by_cluster, every)
        total = chosen.likelihood.sums.among(regressors).plain
        return robust_errors(scores, columns.scaling.of(regressors), options, lambda: total, n, data)

    notes = []
    df, root = np.inf if chosen.peak.point else n - len(unscale), unscale @ gram.square_root(found.cov)
    trusting = Errors(cov=unscale @ found.cov @ unscale.T, df=np.full(len(unscale), float(df)), root=root)
    if options.cov_type == "model":
        errors = trusting
        notes = understated(
            errors, partial(clustered, min(1 + n // 5000, 16)), columns.scaling.of(regressors).names, data
        )
    else:
        errors = clustered(every=1)
        assert errors.sandwich is not None
        # The floor of OLS is too low for a term of one district when the errors are strongly dependent.
        local = np.flatnonzero(errors.sandwich.support[: len(regressors) - 1] < LEAST_SUPPORT)
        errors = errors.raised(local, trusting)
    return errors.plus(unscale @ gram.square_root(ml.probe_covariance(found, chosen.peak))), notes


def _impacts(
    shared: Autoregression, chosen: Candidate, columns: Columns, values: np.ndarray, errors: Errors
) -> pd.DataFrame:
    # A last entry of zero stands for a parameter that the model lacks.
    values, cov, df = np.append(values, 0.0), np.pad(errors.cov, (0, 1)), np.append(errors.df, 1e15)
    rho, search, rows = columns.own + len(columns.lagged) if columns.has_wy else -1, shared.search, {}
    trace = partial(search.trace_near, chosen.peak) if columns.has_wy else lambda a: 0.0
    found = impacts.multipliers(search.w, values[rho], np.sqrt(cov[rho, rho]), trace, search.range)
    for beta, name in enumerate(columns.scaling.names[: columns.own]):
        if name != "Intercept" or not columns.scaling.constant[beta]:
            at = [beta, columns.own + columns.lagged.index(beta) if beta in columns.lagged else -1, rho]
            effect, error = impacts.of_term(found, values[at[:2]], cov[np.ix_(at, at)])
            with np.errstate(divide="ignore", invalid="ignore"):
                p = 2 * special.stdtr(min(1e15, df[at].min()), -np.abs(effect / error))
            rows[name] = np.column_stack([effect, error, p]).ravel()
    labels = [kind + suffix for kind in _KINDS for suffix in ("", "_se", "_p")]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=labels, dtype=float)


def _estimate(shared: Autoregression, name: str) -> Estimate[Findings]:
    """One of the models that have been fitted, with its errors and impacts."""
    chosen, model, weights = shared.candidates[name], MODELS[name], shared.weights
    columns, peak = shared.columns.of_model(model), chosen.peak
    with stage(0.0, 0.6, "standard errors"):
        found = ml.solve(
            columns, shared.matrix, chosen.likelihood, peak, shared.search.radius, shared.options.seed, shared.within
        )
    with stage(0.6, 1.0, "standard errors"):
        errors, notes = _errors(shared, chosen, columns, found)
    own, count = columns.own, columns.own + len(columns.lagged)
    values = np.append(columns.scaling.coefficients(-found.v[:-1])[:count], peak.point)
    names = [name for name, present in (("rho", model.rho), ("lam", model.lam)) if present]
    spatial = [Parameter(name=name, label=_LABELS[name], value=float(a)) for name, a in zip(names, peak.point)]
    rho, lam = chosen.likelihood.split(peak.point)
    theta = np.bincount(np.array(columns.lagged, int), values[own:count], own).astype(float)
    spillover = Spillover(
        data=shared.data,
        weights=weights,
        beta=values[:own],
        theta=theta,
        rho=rho,
        lagged=columns.lagged,
        has_rho=model.rho,
    )
    warnings = list(weights.warnings)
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
        errors=errors,
        details=Findings(
            weights=weights,
            model=name,
            lagged=columns.lagged,
            coefficients=dict(zip(columns.scaling.names[:count], values.tolist())),
            spillover=spillover if model.rho or model.theta else None,
            lam=lam,
            impacts=_impacts(shared, chosen, columns, values, errors),
            log_determinant=peak.how,
            llf=chosen.llf,
            aic=2 * (count + model.rho) - 2 * chosen.llf,
            bic=chosen.bic,
            lr_stat=max(2 * (chosen.llf - shared.llf_of_ols), 0.0),
            lr_df=len(values) - own,
        ),
        warnings=warnings,
        notes=weights.notes + notes + ([FIRST_STEP] if model.lam and not within.is_exact(shared.data) else []),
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
        return options.w is None or options.cov_type not in (None, "model")

    def estimate(self, rows: Rows, options: Options) -> Estimate[Findings]:
        asked = options.model or "error"
        if options.cov_type is None:  # a panel's errors are seldom independent over time, as the model has them
            options = replace(options, cov_type="model" if isinstance(rows.about.crs, Plane) else "cluster")
        with stage(0.0, 0.85, "maximising"):
            shared = Autoregression(rows.in_memory(self.name), options, list(MODELS) if asked == "auto" else [asked])
        with stage(0.85, 1.0, "standard errors"):
            found = _estimate(shared, shared.ranking[0])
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
            ("AIC", f"{found.aic:,.2f}"),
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
