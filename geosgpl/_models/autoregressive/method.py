"""The spatial error, lag, Durbin, SLX and SAC models by full maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ... import _matrices
from ..._core import clustering
from ..._core.description import SWEPT_FIRST_NOTE, Description, Line, TextTable
from ..._core.estimate import Estimate, Parameter
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.predictor import Predictor
from ..._core.rows import Rows
from ..._data.locations import Plane
from ..._errors import SGPLError
from ..._formatting import number, p_value
from ..._inference import pipeline, understated
from ..._inference.covariance import Component, Covariance
from ..._inference.scores import Scores
from ..._inference.t_tests import t_tests
from ..._options import Options
from ..._progress import stage
from . import absorbed_effects, estimates, impacts, lag_warnings
from .candidates import Autoregression, Candidate
from .details import Findings
from .likelihood import MODELS, Columns
from .spillover import Spillover

_KINDS = ("direct", "indirect", "total")
_LABELS = {"rho": "Rho", "lam": "Lambda"}
# The check of model-based standard errors places only one row in so many, since rows that follow each other are near.
_ROWS_FOR_EACH_STEP, _LONGEST_STEP = 5000, 16
_FEW_SPARE_ROWS = (
    40  # beyond the parameters. With about 20, the normal 5% test rejects a tenth of true nulls.
)


def _reported(columns: Columns, count: int) -> list[int]:
    """The positions of the parameters that the user sees, among `count`. They are all but the controls."""
    return [j for j in range(count) if j not in columns.control_positions]


def _sources(
    shared: Autoregression, chosen: Candidate, columns: Columns, found: estimates.Solution
) -> pipeline.Sources:
    options, n = shared.options, shared.within.free
    unscale = block_diag(columns.scaling.unscale, *([] if found.lam is None else [1.0]))
    df = np.inf if chosen.peak.point else n - len(unscale)

    def scores() -> Scores:
        every = (
            min(1 + n // _ROWS_FOR_EACH_STEP, _LONGEST_STEP) if options.cov_type == "model" else 1
        )
        membership = clustering.of_rows(shared.data, shared.weights.order, options, every)
        return estimates.scores(columns, shared.matrix, found, membership)

    return pipeline.Sources(
        scores=scores,
        bread=found.cov / found.sigma2,
        constant=columns.scaling.constant,
        model_based=lambda: Component(_matrices.square_root(found.cov), df),
        unscale=unscale[_reported(columns, len(unscale))],
        names=columns.scaling.names[: columns.lag_positions.stop],
        noise=_matrices.square_root(estimates.probe_covariance(found, chosen.peak)),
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
    terms = [
        j for j in range(columns.own) if scaling.names[j] != "Intercept" or not scaling.constant[j]
    ]
    trace = partial(shared.search.trace_near, chosen.peak) if columns.has_wy else lambda a: 0.0
    multipliers = impacts.multipliers(shared.search.w, quadrature.rho, trace)

    contrasts = np.zeros((len(multipliers), len(terms), len(_KINDS), len(values)))
    for row, beta in enumerate(terms):
        contrasts[:, row, :, beta] = multipliers[..., 0]
        if beta in columns.lagged:
            contrasts[:, row, :, columns.own + columns.lagged.index(beta)] = multipliers[..., 1]
    found = t_tests(
        *quadrature.effects(
            contrasts.reshape(len(multipliers), -1, len(values)), values, covariance
        )
    )

    labels = [kind + suffix for kind in _KINDS for suffix in ("", "_se", "_p")]
    table = np.column_stack([found["estimate"], found["std_error"], found["p_value"]]).reshape(
        -1, len(labels)
    )
    return pd.DataFrame(table, index=[scaling.names[j] for j in terms], columns=labels)


def _control_terms(
    shared: Autoregression, columns: Columns, found: estimates.Solution
) -> np.ndarray | float:
    """What the controls of an unbalanced panel add to each row, in the response's units."""
    if not columns.controlled:
        return 0.0
    controls = np.column_stack([shared.controls[source] for source in columns.controlled])
    terms = np.empty(len(controls))
    terms[shared.weights.order] = (
        controls @ -found.v[columns.control_positions] * columns.scaling.response_scale
    )
    return terms


def _estimate(shared: Autoregression, name: str, rows: Rows) -> Estimate[Findings]:
    """One of the models that have been fitted, with its covariance and impacts."""
    chosen, model, weights = shared.candidates[name], MODELS[name], shared.weights
    columns, peak = shared.columns.among(chosen.positions), chosen.peak
    with stage(0.0, 0.6, "standard errors"):
        found = estimates.solve(
            columns,
            shared.matrix,
            chosen.likelihood,
            peak,
            shared.search.radius,
            shared.options.seed,
            shared.within,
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
    spatial = [
        Parameter(name=name, label=_LABELS[name], value=float(a))
        for name, a in zip(names, peak.point)
    ]
    rho, lam = chosen.likelihood.split(peak.point)
    quadrature = impacts.Quadrature.without_rho()
    if model.rho:
        quadrature = impacts.Quadrature.of(
            count, rho, covariance.standard_errors[count], shared.search.range
        )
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
    warnings = (
        weights.warnings
        + origin_warning
        + lag_warnings.missing_rows(shared, columns, values, covariance)
    )
    notes = weights.notes + lag_warnings.notes(shared, columns, model.theta)
    if (
        peak.point
        and not covariance.sandwich
        and shared.within.free - len(values) < _FEW_SPARE_ROWS
    ):
        warnings.append(
            f"There are only {len(shared.data.lon)} rows for {len(values)} parameters. The likelihood's standard "
            "errors are for large samples, and tend to be too small here. With cluster=, or if the data has a CRS "
            "with cov_type='cluster', the tests allow for few rows."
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
        lagged=columns.lagged,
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
        notes=notes
        + ([SWEPT_FIRST_NOTE] if model.lam and not absorbed_effects.is_exact(shared.data) else []),
    )


class ML(Method[Findings]):
    name = "ml"
    about = "spatial error, lag and Durbin models, by their full likelihood"
    options = ("k", "w", "model", "lagged", "radius", "logdet", "weights", "time")
    cov_type = "model"

    def checked(self, options: Options, given: Mapping[str, object]) -> Options:
        model = options.model or "error"
        if options.lagged is not None and model in MODELS and not MODELS[model].theta:
            raise SGPLError(
                f"model={model!r} has no spatial lags of terms. Leave out lagged=, or use model='durbin', "
                "model='durbin_error' or model='slx'."
            )
        if options.weights is not None and model != "error":
            raise SGPLError(
                f"model={model!r} takes no weights. Leave out weights=, or use model='error'."
            )
        if (
            options.time is not None
            and options.cov_type == "model"
            and given.get("cov_type") is None
        ):
            options = replace(options, cov_type=None)  # to be settled once the rows are known
        return replace(options, model=model)

    def needs_crs(self, options: Options) -> bool:
        in_space = options.cov_type not in (None, "model") and options.cluster is None
        return options.w is None or in_space

    def with_defaults(self, options: Options, rows: Rows) -> Options:
        if options.cov_type is not None:
            return options
        # A panel's errors are seldom independent over time, as the model has them.
        return replace(
            options, cov_type="model" if isinstance(rows.about.crs, Plane) else "cluster"
        )

    def estimate(self, rows: Rows, options: Options) -> Estimate[Findings]:
        asked = options.model or "error"
        with stage(0.0, 0.85, "maximising"):
            shared = Autoregression(
                rows.in_memory(self.name), options, list(MODELS) if asked == "auto" else [asked]
            )
        with stage(0.85, 1.0, "standard errors"):
            found = _estimate(shared, shared.ranking[0], rows)
        if asked != "auto":
            return found
        chose = f"model='auto' chose {found.details.model!r}. {shared.reason()} The errors do not allow for choosing."
        return replace(found, notes=[chose, *shared.notes, *found.notes])

    def coefficients(self, fit: Fit[Findings]) -> dict[str, float]:
        return fit.details.coefficients

    def residuals(self, fit: Fit[Findings]) -> np.ndarray:
        spillover = fit.details.spillover
        return (
            super().residuals(fit)
            if spillover is None
            else spillover.data.design.response - spillover.fitted()
        )

    def predictor(self, fit: Fit[Findings]) -> Predictor:
        return fit.details.spillover or super().predictor(fit)

    def residual_variance(self, fit: Fit[Findings]) -> tuple[float, float]:
        """A row's weight shrinks its own innovation, and not what reaches it from its neighbours."""
        total, design = float(fit.resid @ fit.resid / fit.residual_df), fit.data.design
        if design.layout.roles.weights is None:
            return 0.0, total
        own = fit.estimate.variance.value
        return max(total - own * float(np.mean(1 / design.weights)), 0.0), own

    def describe(self, fit: Fit[Findings]) -> Description[Findings]:
        return MLDescription(fit)


class MLDescription(Description[Findings]):
    def compared_as(self) -> str:
        return {"error": "ml", "ols": "ols"}.get(self.fit.details.model, "sgpl")

    def heading(self) -> str:
        return f"{MODELS[self.fit.details.model].title}, maximum likelihood"

    def tables(self) -> list[TextTable]:
        if self.fit.details.spillover is None or self.fit.details.impacts.empty:
            return []
        rows = [
            [
                str(term),
                *(
                    text
                    for kind in _KINDS
                    for text in (number(row[kind], 4), f"({number(row[kind + '_se'], 3)})")
                ),
            ]
            for term, row in self.fit.details.impacts.iterrows()
        ]
        return [TextTable(["Impacts", *(text for kind in _KINDS for text in (kind, "(se)"))], rows)]

    def lines(self) -> list[Line]:
        found = self.fit.details
        how = f" (log-determinant by {found.log_determinant})" if self.fit.estimate.spatial else ""
        lines = [
            ("Weights", found.weights.label),
            ("Log-likelihood", f"{found.llf:,.2f}{how}"),
            ("BIC", f"{found.bic:,.2f}"),
        ]
        if found.lr_df:
            lines.append(
                ("LR test against OLS", f"{found.lr_stat:,.2f} (p {p_value(found.lr_pvalue)})")
            )
        if self.tables():
            meaning = "of one more unit in a row: direct on that row, indirect on all others"
            lines.append(("Impacts are effects", f"{meaning}. The coefficients are not."))
        return lines

    def label(self) -> str:
        return f"ML {self.fit.details.model.replace('_', ' ')}"

    def statistics(self) -> dict[str, float]:
        return {"llf": self.fit.details.llf, "bic": self.fit.details.bic}

    def recorded_options(self) -> dict[str, Any]:
        record = super().recorded_options()
        if self.fit.options.w is not None:
            record["w"] = self.fit.options.w.rule[1]
        return (
            record
            if self.fit.options.w is None and self.fit.options.radius is None
            else record | {"k": None}
        )
