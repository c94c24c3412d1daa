"""The method ml: the spatial error, lag, Durbin, SLX and SAC models by full maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._core.description import Description
from ..._core.estimate import Estimate
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.predictor import Predictor
from ..._core.rows import Rows
from ..._data.locations import Plane
from ..._errors import SGPLError
from ..._messages import message
from ..._options import Options
from ..._progress import Stages
from .candidates import fit_candidates
from .description import MLDescription
from .details import MLDetails
from .estimation import estimate_of
from .models import MODELS

_STAGES = Stages({"maximising": 0.85, "standard errors": 0.15})
_DEFAULT_MODEL = "error"


class ML(Method[MLDetails]):
    name = "ml"
    about = "spatial error, lag and Durbin models, by their full likelihood"
    options = ("k", "w", "model", "lagged", "radius", "logdet", "weights", "time")
    cov_type = "model"

    def checked(self, options: Options, given: Mapping[str, object]) -> Options:
        model = options.model or _DEFAULT_MODEL
        if options.lagged is not None and model in MODELS and not MODELS[model].has_theta:
            problem = (
                "{option:model={model!r}} has no spatial lags of terms. Leave out "
                "{option:lagged=}, or use {option:model='durbin'}, {option:model='durbin_error'} "
                "or {option:model='slx'}."
            )
            raise SGPLError(message(problem, model=model))
        if options.weights is not None and model != "error":
            problem = (
                "{option:model={model!r}} takes no weights. Leave out {option:weights=}, or use "
                "{option:model='error'}."
            )
            raise SGPLError(message(problem, model=model))

        cov_type_is_default = options.cov_type == "model" and given.get("cov_type") is None
        if options.time is not None and cov_type_is_default:
            # The default for a panel depends on its rows, so `with_defaults` settles it.
            options = replace(options, cov_type=None)
        return replace(options, model=model)

    def needs_crs(self, options: Options) -> bool:
        covariance_is_spatial = options.cov_type not in (None, "model") and options.cluster is None
        return options.w is None or covariance_is_spatial

    def with_defaults(self, options: Options, rows: Rows) -> Options:
        if options.cov_type is not None:
            return options
        # The model takes a panel's periods as independent, which they seldom are. So a panel gets
        # clustered standard errors, unless it has no CRS in which to form the clusters.
        has_crs = not isinstance(rows.about.crs, Plane)
        return replace(options, cov_type="cluster" if has_crs else "model")

    def estimate(self, rows: Rows, options: Options) -> Estimate[MLDetails]:
        model = options.model or _DEFAULT_MODEL
        names = list(MODELS) if model == "auto" else [model]
        with _STAGES["maximising"]:
            candidates = fit_candidates(rows.in_memory(self.name), options, names)
        with _STAGES["standard errors"]:
            estimate = estimate_of(candidates.best, candidates, rows)
        if model != "auto":
            return estimate

        choice = message(
            "{option:model='auto'} chose {best!r}. {reason} The errors do not allow for choosing.",
            best=candidates.best.name,
            reason=candidates.reason_for_best(),
        )
        return replace(estimate, notes=[choice, *candidates.notes, *estimate.notes])

    def describe(self, fit: Fit[MLDetails]) -> Description[MLDetails]:
        return MLDescription(fit)

    def coefficients(self, fit: Fit[MLDetails]) -> dict[str, float]:
        return fit.details.coefficients

    def residuals(self, fit: Fit[MLDetails]) -> np.ndarray:
        spillover = fit.details.spillover
        if spillover is None:
            return super().residuals(fit)
        return fit.data.design.response - spillover.fitted()

    def predictor(self, fit: Fit[MLDetails]) -> Predictor:
        return fit.details.spillover or super().predictor(fit)

    def residual_variance(self, fit: Fit[MLDetails]) -> tuple[float, float]:
        """A row's weight shrinks its own innovation, but not what comes from its neighbours."""
        total = float(fit.resid @ fit.resid / fit.residual_df)
        design = fit.data.design
        if design.layout.roles.weights is None:
            return 0.0, total
        sigma2 = fit.estimate.variance.value
        mean_innovation_variance = sigma2 * float(np.mean(1 / design.weights))
        from_neighbours = max(total - mean_innovation_variance, 0.0)
        return from_neighbours, sigma2
