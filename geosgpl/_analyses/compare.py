"""A fit beside the ML and GM estimators of spreg, and OLS, on the same rows and design matrix."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any

from .._checks import whole
from .._core.fit import Fit
from .._errors import SGPLError, warn
from .._matrices import cross
from .._messages import joined, message
from .._models.autoregressive.absorbed_effects import Within
from .._models.autoregressive.columns import Columns
from .._models.autoregressive.details import MLDetails
from .._models.autoregressive.models import MODELS
from .._models.autoregressive.residual_moran import neighbours_of
from .._models.linear import gram
from .._options import SPECS, Options
from .._output.reports.comparison import Column, Comparison
from .._progress import Stages
from .._space.weights import Weights
from . import comparison_notes, implied_correlation, peers
from .comparison_draft import Draft, column_of

# By default spreg's ML runs on at most this many rows, since it inverts an n by n matrix.
ML_LIMIT = 3000

_STAGES = Stages(
    {
        "finding neighbours": 0.1,
        "pairs": 0.1,
        "maximum likelihood": 0.4,
        "generalised moments": 0.2,
        "implied correlation": 0.2,
    }
)
_FAMILY_STAGES = Stages({"pairs": 0.5, "ordinary fit": 0.5})

# ML and GM need a spatial parameter, so a model with none is compared with its nearest relative.
_WITH_LAM = {"ols": "error", "slx": "durbin_error"}


def compare(fit: Fit[Any], neighbours: dict[str, Any], ml_limit: int) -> Comparison:
    """`neighbours` has the options k, radius and w, each of which is None unless it was given."""
    fit.rows.in_memory("compare()")
    ml_limit = whole("ml_limit", ml_limit, 0)
    if fit.family is not None:
        return _compare_with_glm(fit, neighbours)

    draft = Draft(fit, _model_of_peers(fit))
    if fit.rows.layout.roles.weights is not None:
        draft.labels["ols"] = "WLS"
    is_sac = draft.model.has_rho and draft.model.has_lam
    if ML_LIMIT < fit.rows.nobs <= ml_limit and not is_sac and not draft.beyond_spreg:
        peers.check_ml_memory(fit.rows.nobs, draft.estimators.ml)

    with _STAGES["finding neighbours"]:
        start = time.perf_counter()
        weights = _weights_of_peers(draft, neighbours)
        neighbour_seconds = time.perf_counter() - start
    with _STAGES["pairs"]:
        _add_users_fit_and_sgpl(draft, weights)
    if not draft.model.has_theta:
        _add_ols(draft)
    if weights is not None:
        _add_spatial_peers(draft, weights, ml_limit, neighbour_seconds)
        _add_implied_moments(draft, weights)

    notes = comparison_notes.disagreement(draft)
    notes += comparison_notes.explanations(draft, weights)
    notes += draft.notes
    notes += draft.problems
    notes += comparison_notes.column_warnings(draft, draft.labels)
    return draft.finished(notes, weights)


def _compare_with_glm(fit: Fit[Any], neighbours: dict[str, Any]) -> Comparison:
    """The fit beside the ordinary GLM, since spreg has no spatial model of such a response."""
    for name, value in neighbours.items():
        if value is not None:
            problem = (
                "With a family the comparison has no ML or GM, which {option:{name}=} is for. "
                "Leave it out."
            )
            raise SGPLError(message(problem, name=name))

    draft = Draft(fit, "error")
    draft.labels["ols"] = "GLM"
    with _FAMILY_STAGES["pairs"]:
        _add_users_fit_and_sgpl(draft, None)
    if "ols" not in draft.columns:
        with _FAMILY_STAGES["ordinary fit"]:
            draft.attempt("ols", partial(_model_based_column, draft, "ols"))
    draft.add_robust("ols", "ols")

    notes = comparison_notes.disagreement(draft)
    notes += comparison_notes.explanations(draft, None)
    notes += draft.problems
    notes.append(
        "ML and GM are blank: they are for Gaussian responses, and spreg has none for "
        f"{fit.options.family}."
    )
    notes += comparison_notes.column_warnings(draft, draft.columns)
    return draft.finished(notes)


def _model_of_peers(fit: Fit[Any]) -> str:
    """The model that ML and GM estimate: the fit's own if it has one, or else the error model."""
    if not isinstance(fit.details, MLDetails):
        return "error"
    return _WITH_LAM.get(fit.details.model, fit.details.model)


def _weights_of_peers(draft: Draft, neighbours: dict[str, Any]) -> Weights | None:
    """The neighbours for ML and GM, or None if there are too few rows for them."""
    fit = draft.fit
    if _has_too_few_rows(fit, neighbours):
        draft.problems.append(
            f"ML and GM could not be computed: {fit.rows.nobs} rows are too few for that many "
            "neighbours."
        )
        return None
    weights = neighbours_of(fit, **neighbours)
    draft.problems += weights.warnings + weights.notes
    for warning in weights.warnings:
        if warning not in fit.warnings:
            warn(warning)
    return weights


def _has_too_few_rows(fit: Fit[Any], neighbours: dict[str, Any]) -> bool:
    """Whether k nearest neighbours have to be found, and the rows do not allow it."""
    if neighbours["w"] is not None or neighbours["radius"] is not None:
        return False
    if neighbours["k"] is not None:
        return SPECS["k"].checked("k", neighbours["k"]) >= fit.rows.nobs
    if isinstance(fit.details, MLDetails):
        return False  # the fit's own neighbours are used
    return Options.k >= fit.rows.nobs


def _add_users_fit_and_sgpl(draft: Draft, weights: Weights | None) -> None:
    """Show the user's fit. Unless it takes the first column, SG-PL is fitted for that column."""
    fit = draft.fit
    key = fit.description.compared_as()
    if key == "ml" and isinstance(fit.details, MLDetails) and weights is not fit.details.weights:
        key = "fit"  # the ML column has other neighbours

    if key == "ml" and not fit.covariance.sandwich:
        # The column is left to spreg, whose numbers are the same and so serve as a check.
        draft.notes.append("This fit is the ML column.")
    else:
        draft.show_users_fit(key)

    def sgpl_column() -> Column:
        draft.sgpl_fit = draft.refit("pairs", cluster=fit.options.cluster)
        return column_of(draft.sgpl_fit)

    if key != "sgpl":
        draft.attempt("sgpl", sgpl_column)


def _add_ols(draft: Draft) -> None:
    design = draft.fit.data.design

    def ols_column() -> Column:
        return peers.ols(design.layout, gram.gram(design), _n_free(draft.fit))

    if "ols" not in draft.columns:
        draft.attempt("ols", ols_column)
    draft.add_robust("ols", "ols")


def _add_ols_with_lags(draft: Draft, columns: Columns, weights: Weights) -> None:
    """Beside a model with lagged terms, OLS has those terms too. That is the SLX model."""
    options = _ml_options(draft.fit, weights, "slx")
    if draft.fit.details.has_controls:
        # Only geosgpl's own fit adds the controls.
        draft.attempt("ols", partial(_model_based_column, draft, "ml", **options))
    else:
        slx = columns.of_model(MODELS["slx"])
        draft.attempt("ols", lambda: peers.ols(slx.scaling, cross(slx.values), _n_free(draft.fit)))
    draft.add_robust("ols", "ml", **options)


def _add_spatial_peers(
    draft: Draft, weights: Weights, ml_limit: int, neighbour_seconds: float
) -> None:
    """Add the columns that need neighbours."""
    fit = draft.fit
    model = draft.model
    lagged = fit.details.lagged if isinstance(fit.details, MLDetails) else []
    sweep = Within.of(fit.data, weights).sweep
    columns = Columns.of(fit.data.design, weights, lagged, model.has_rho, sweep)
    if model.has_theta:
        _add_ols_with_lags(draft, columns, weights)

    peers.load_spreg()
    with _STAGES["maximum likelihood"]:
        if "ml" not in draft.columns:
            ml_column = partial(_ml_column, draft, columns, weights, ml_limit)
            draft.attempt("ml", ml_column, neighbour_seconds)
        draft.add_robust("ml", "ml", **_ml_options(fit, weights, draft.model_name))
    with _STAGES["generalised moments"]:
        if not draft.beyond_spreg:
            gm_column = partial(peers.spreg_gm, model, columns, weights)
            draft.attempt("gm", gm_column, neighbour_seconds)


def _ml_column(draft: Draft, columns: Columns, weights: Weights, ml_limit: int) -> Column:
    """spreg's ML if it can be used, and otherwise geosgpl's."""
    reason = _reason_to_skip_spreg_ml(draft, ml_limit)
    if reason is None:
        column = peers.spreg_ml(draft.model, columns, weights)
        if column is not None:
            return column
    else:
        draft.notes.append(reason)
    draft.labels["ml"] = f"{draft.estimators.ml} (sparse)"
    return _sparse_ml_column(draft, weights)


def _reason_to_skip_spreg_ml(draft: Draft, ml_limit: int) -> str | None:
    if draft.beyond_spreg:
        return (
            f"These estimators of spreg take no {draft.beyond_spreg}, so ML is geosgpl's, and GM "
            "is blank."
        )
    if draft.model.has_rho and draft.model.has_lam:
        return (
            "spreg has no maximum likelihood estimator of this model, so that column is geosgpl's."
        )
    if draft.fit.rows.nobs > ml_limit:
        return message(
            "Above {option:ml_limit={limit:,}} rows, geosgpl solves {estimator}'s likelihood on "
            "all rows with a sparse log-determinant, where spreg would invert an n by n matrix.",
            limit=ml_limit,
            estimator=draft.estimators.ml,
        )
    return None


def _sparse_ml_column(draft: Draft, weights: Weights) -> Column:
    """geosgpl's ML. As in a column from spreg, its own standard errors are the model-based ones."""
    fit = draft.fit
    is_users_fit = (
        isinstance(fit.details, MLDetails)
        and fit.details.model == draft.model_name
        and fit.details.weights is weights
    )
    if is_users_fit and not fit.covariance.sandwich:
        return replace(column_of(fit), note=joined(" ", fit.estimate.warnings))

    options = _ml_options(fit, weights, draft.model_name)
    robust_fit = draft.robust_refit("ml", "ml", **options)
    if robust_fit is None:
        return _model_based_column(draft, "ml", **options)

    # A robust fit has both kinds of standard errors, so they only need to change places.
    column = column_of(robust_fit)
    assert column.other_standard_errors is not None
    return replace(
        column,
        standard_errors=column.other_standard_errors,
        other_standard_errors=column.standard_errors,
        note=joined(" ", robust_fit.estimate.warnings),
    )


def _add_implied_moments(draft: Draft, weights: Weights) -> None:
    """Give ML and GM the pair correlation and the marginal variance that their lam implies."""
    sound_columns = [
        column for key, column in draft.columns.items() if key in ("ml", "gm") and not column.note
    ]
    if draft.pairs is None or not sound_columns:
        return
    lams = [column.stats["lam"] for column in sound_columns]
    with _STAGES["implied correlation"]:
        all_moments = implied_correlation.moments(lams, weights, draft.pairs)
    for column, moments in zip(sound_columns, all_moments):
        if moments is not None:
            column.stats["pair_corr"] = moments.pair_correlation
            column.stats["marginal_var"] = column.stats["sigma2"] * moments.variance_ratio


def _model_based_column(draft: Draft, method: str, **given: Any) -> Column:
    return column_of(draft.refit(method, cov_type="model", **given))


def _ml_options(fit: Fit[Any], weights: Weights, model: str) -> dict[str, Any]:
    """The options for a refit by ml. The warnings about the weights have been given already."""
    return {
        "w": replace(weights, warnings=[]),
        "model": model,
        "lagged": fit.options.lagged,
        "logdet": fit.options.logdet,
    }


def _n_free(fit: Fit[Any]) -> int:
    """The number of rows, less any absorbed fixed effects."""
    return fit.rows.nobs - fit.rows.layout.absorbed
