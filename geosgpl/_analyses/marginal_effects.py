"""Average marginal effects: the change in the mean response, averaged over the fitted rows.

For a change of size h_i that takes row i from x_i to x_i*, with the row weights w_i, the effect is

    sum_i w_i [mu(x_i*) - mu(x_i)] / h_i / sum_i w_i.

In a linear fit this is a contrast of the coefficients. With a family its standard error is by the
delta method. With spatial lags it is the total effect of a change in every row, with what spills
over.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _threads
from .._core.fit import Fit
from .._core.predictor import for_scaled_rows, on_scaled_columns
from .._data.design import Design
from .._data.fitted_formula import FittedFormula
from .._errors import listing, warn
from .._inference.t_tests import t_tests
from .._matrices import cross, dense
from .._models.autoregressive.spillover import Spillover
from .changes import Change, Spans, changes_of

_ABSORBED = 1e-11  # a mean square that is only rounding, for a variable that runs from 0 to 1
_ROW_WEIGHTS = "\0row weights"  # the key under which they travel with a design's rows


class _Effects(NamedTuple):
    estimates: np.ndarray
    standard_errors: np.ndarray
    df: np.ndarray


def marginal_effects(fit: Fit[Any], alpha: float) -> pd.DataFrame:
    changes = _identified_changes(fit)
    _warn_of_fixed_exposure(fit)
    predictor = fit.method.predictor(fit)
    if not changes:
        effects = _Effects(np.zeros(0), np.zeros(0), np.zeros(0))
    elif fit.family is not None:
        effects = _with_family(fit, changes)
    elif isinstance(predictor, Spillover):
        effects = _with_spillover(fit, changes, predictor)
    else:
        effects = _linear(fit, changes)
    names = pd.Index([change.name for change in changes], name="term")
    return pd.DataFrame(t_tests(*effects, alpha), index=names)


def _identified_changes(fit: Fit[Any]) -> list[Change]:
    """The changes whose effects the fit can give, with warnings about the others."""
    changes, left_out = changes_of(fit.rows.about.model, fit.rows.over_designs(Spans.of))
    if left_out:
        warn(
            f"There is no marginal effect for {listing(left_out)}, which cannot change alone or "
            "smoothly. Compare predictions at two values instead."
        )
    absorbed = [change.name for change in changes if _is_absorbed(fit, change)]
    if absorbed:
        warn(
            f"There is no marginal effect for {listing(absorbed)}, since the fixed effects or "
            "the other terms absorb the main effect. The coefficients of interactions can still be "
            "read."
        )
    return [change for change in changes if change.name not in absorbed]


def _is_absorbed(fit: Fit[Any], change: Change) -> bool:
    """Whether the fixed effects and the other terms determine the variable.

    It then cannot change while they stay as they are, and the fit cannot say what would follow.
    """
    other_columns: list[int] = []
    for term in fit.rows.layout.terms:
        if set(term.factors).isdisjoint(change.factors):
            other_columns += term.columns
        elif len(term.factors) == 1:  # a main effect, which the fit has told from the rest
            return False
    products = fit.rows.over_designs(
        partial(_products, fit.rows.about.model, change, other_columns)
    )
    XX = products[:-1, :-1]
    Xv = products[:-1, -1]
    vv = products[-1, -1]
    explained = Xv @ np.linalg.lstsq(XX, Xv, rcond=None)[0] if other_columns else 0.0
    return bool(vv - explained <= _ABSORBED * fit.rows.nobs)


def _products(
    model: FittedFormula, change: Change, columns: list[int], design: Design
) -> np.ndarray:
    """The cross-products of [X v], without any fixed effects.

    X has these columns of the design, and v is the variable on a scale from 0 to 1.
    """
    low, high, continuous = change.span
    values = design.arrays[change.key]
    v = (values - low) / (high - low) if continuous else (values == high).astype(float)
    if model.effects is not None:
        v = model.effects.absorber(design).sweep(v[:, None])[:, 0]

    def of_part(part: slice) -> np.ndarray:
        X = dense(design.plain.matrix(part)[:, columns])
        return cross(np.column_stack([X, v[part]]))

    return _threads.total(of_part, _threads.slices(len(design), design.chunk))


def _warn_of_fixed_exposure(fit: Fit[Any]) -> None:
    formula = fit.rows.about.model.formula
    in_terms = formula.columns(formula.predictors)
    for role, column in (("exposure", formula.roles.exposure), ("offset", formula.roles.offset)):
        if column in in_terms:
            warn(
                f"{column!r} is both in a term and the {role}. Its marginal effect is that of the "
                f"term alone, with the {role} held fixed. For the effect of changing both, compare "
                "predictions at two values."
            )


def _total_weight(design: Design) -> float:
    return float(design.weights.sum())


def _linear(fit: Fit[Any], changes: list[Change]) -> _Effects:
    """The effect is c b, where c is the mean of (x_i* - x_i) / h_i."""
    model = fit.rows.about.model
    identity = np.eye(len(fit.names))
    (sums,) = fit.rows.over_designs(partial(_design_changes, model, changes))
    means = sums / fit.rows.over_designs(_total_weight)
    contrasts = means @ on_scaled_columns(model.layout, identity)
    covariance = fit.covariance.mapped(identity)
    return _Effects(
        estimates=contrasts @ model.layout.coefficients(fit.estimate.scaled),
        standard_errors=np.sqrt(covariance.variances(contrasts)),
        df=covariance.degrees_of_freedom(contrasts),
    )


def _design_changes(model: FittedFormula, changes: list[Change], design: Design) -> np.ndarray:
    """(sets of row weights, changes, p + 1): the weighted sum of each change in Z, over its size.

    There is one set of weights, unless the design carries others under `_ROW_WEIGHTS`.
    """

    def of_part(part: slice) -> np.ndarray:
        rows = design.unswept.plain.take(part)
        weights = rows.arrays.get(_ROW_WEIGHTS, rows.weights[:, None])
        sums = np.zeros((weights.shape[1], len(changes), design.width))
        for position, change in enumerate(changes):
            before, after, size = change.apply(rows, model)
            difference = after.matrix() - before.matrix()
            weights_over_size = weights / np.reshape(size, (-1, 1))
            sums[:, position] = (difference.T @ weights_over_size).T
        return sums

    return _threads.total(of_part, _threads.slices(len(design), design.chunk))


def _with_family(fit: Fit[Any], changes: list[Change]) -> _Effects:
    """The effect's gradient in b is the mean of [mu'(eta_i*) x_i* - mu'(eta_i) x_i] / h_i."""
    model = fit.rows.about.model
    sums = fit.rows.over_designs(partial(_family_sums, model, fit.estimate.scaled, changes))
    means = sums / fit.rows.over_designs(_total_weight)
    # This covariance takes rows of Z = [X y], and ignores their last entry, which holds the effect.
    covariance = for_scaled_rows(model.layout, fit.covariance)
    return _Effects(
        estimates=means[:, -1],
        standard_errors=np.sqrt(covariance.variances(means)),
        df=covariance.degrees_of_freedom(means),
    )


def _family_sums(
    model: FittedFormula, scaled: np.ndarray, changes: list[Change], design: Design
) -> np.ndarray:
    """(changes, p + 1): the gradient of each effect's weighted sum, and then that sum itself."""
    family = design.layout.roles.family
    assert family is not None

    def of_part(part: slice) -> np.ndarray:
        rows = design.take(part)
        gradients = np.zeros((len(changes), len(scaled)))
        effects = np.zeros(len(changes))
        for position, change in enumerate(changes):
            before, after, size = change.apply(rows, model)
            for state, sign in ((after, 1), (before, -1)):
                weights = sign * rows.weights / size
                eta = state.linear(scaled)
                of_columns = state.plain.matrix().T @ (weights * family.slope(eta))
                gradients[position] += of_columns[:-1]
                effects[position] += weights @ family.mean(eta)
        return np.column_stack([gradients, effects])

    return _threads.total(of_part, _threads.slices(len(design), design.chunk))


def _with_spillover(fit: Fit[Any], changes: list[Change], spillover: Spillover) -> _Effects:
    """At each rho, the effect is a contrast of beta and theta, with row weights for each."""
    model = fit.rows.about.model
    design = fit.data.design
    row_weights = np.hstack([spillover.mean_weights(rho) for rho in spillover.quadrature.rho])
    weighted = replace(design, arrays=design.arrays | {_ROW_WEIGHTS: row_weights})
    to_coefficients = on_scaled_columns(model.layout, np.eye(len(spillover.beta)))
    means = _design_changes(model, changes, weighted) @ to_coefficients

    # For each rho there are two sets of weights: for a row's own terms, and for its lagged ones.
    of_beta = means[0::2]
    of_theta = means[1::2][..., spillover.lagged]
    of_spatial = np.zeros((len(of_beta), len(changes), len(fit.estimate.spatial)))
    contrasts = np.dstack([of_beta, of_theta, of_spatial])
    estimates = fit.table()["estimate"].to_numpy()
    return _Effects(*spillover.quadrature.effects(contrasts, estimates, fit.covariance))
