"""Average marginal effects: the change in the mean, averaged over the fitted rows, and its standard error.

With a family the standard errors are by the delta method. With spatial lags an effect is the total one: that of a
change in every row, with what spills over.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _threads
from .._core.fit import Fit
from .._core.predictor import for_scaled_rows, on_scaled_columns
from .._data.design import Design
from .._data.fitted_formula import Model
from .._data.formula.factors import evaluate_one, stateful_call
from .._data.usable_rows import carried_key
from .._errors import listing, warn
from .._inference.t_tests import t_tests
from .._models.autoregressive.spillover import Spillover

_NUDGE = 1e-6  # of a variable's range
_ABSORBED = 1e-6  # the share of a variable's spread that an iterative sweep may leave behind
_ROW_WEIGHTS = "\0row weights"  # the key under which they travel with a design's rows
Effects = tuple[
    np.ndarray, np.ndarray, np.ndarray
]  # estimates, standard errors and degrees of freedom


@dataclass(frozen=True)
class _Spans:
    """The range of each array of numbers, and whether it holds more than 0 and 1."""

    found: dict[str, tuple[float, float, bool]]

    @classmethod
    def of(cls, design: Design) -> _Spans:
        numbers = {
            key: a for key, a in design.arrays.items() if a.ndim == 1 and a.dtype.kind == "f"
        }
        return cls(
            {key: (a.min(), a.max(), bool((a * (1 - a)).any())) for key, a in numbers.items()}
        )

    def __add__(self, other: _Spans) -> _Spans:
        both = ((key, mine, other.found[key]) for key, mine in self.found.items())
        return _Spans({key: (min(a[0], b[0]), max(a[1], b[1]), a[2] or b[2]) for key, a, b in both})


@dataclass(frozen=True, kw_only=True)
class _Change:
    name: str
    key: str  # of the array that changes
    factors: list[str]  # those of the formula that change with it
    ends: tuple[float, float]  # the values that it changes between; or, for a derivative, its range
    derivative: bool

    def _with(self, design: Design, values: np.ndarray, model: Model) -> Design:
        arrays = {self.key: values}
        for key in (key for key in self.factors if key != self.key):
            names = model.formula.factors[key].columns
            columns = {
                name: pd.Series((design.arrays | arrays)[carried_key(name)]) for name in names
            }
            arrays[key] = evaluate_one(
                model.formula, key, columns, len(values), stateful_call(dict(model.state))
            ).array
        return replace(design, arrays=design.arrays | arrays)

    def apply(self, design: Design, model: Model) -> tuple[Design, Design, np.ndarray | float]:
        """The rows before and after, and the size of the change."""
        now, (low, high) = design.arrays[self.key], self.ends
        if not self.derivative:
            before, after = (self._with(design, np.full_like(now, end), model) for end in self.ends)
            return before, after, 1.0
        # Inside the range, since a spline has no value beyond it.
        lower, upper = (np.clip(now + side * _NUDGE * (high - low), low, high) for side in (-1, 1))
        return self._with(design, lower, model), self._with(design, upper, model), upper - lower


def _can_change(model: Model, factors: list[str], spans: _Spans) -> bool:
    """Whether these factors can be computed again, row by row, from slightly different numbers."""
    formula = model.formula
    smooth = all(formula.factors[key].smooth and key not in model.layout.levels for key in factors)
    carried = all(carried_key(name) in spans.found for name in formula.columns(factors))
    return smooth and carried and not set(factors) & set(model.whole_column)


def _changes(model: Model, spans: _Spans) -> tuple[list[_Change], list[str]]:
    """One for each level, each number with a factor to itself, and each column of several factors. And the rest."""
    formula, layout = model.formula, model.layout
    found: dict[str, _Change] = {}
    left_out, tangled = [], formula.tangled()

    def add_number(name: str, key: str, factors: list[str]) -> None:
        low, high, varied = spans.found[key]
        found[name] = _Change(
            name=name, key=key, factors=factors, ends=(low, high), derivative=varied
        )

    for key in formula.predictors:
        if columns := [name for name in formula.factors[key].columns if name in tangled]:
            changeable = [name for name in columns if _can_change(model, tangled[name], spans)]
            for name in changeable:
                add_number(name, carried_key(name), tangled[name])
            if changeable != columns:
                left_out.append(key)
        elif key in layout.levels:
            base = next((code for factor, code in layout.references if factor == key), 0)
            for code, level in enumerate(layout.levels[key]):
                if code != base:
                    name = f"{key}[T.{level}]"
                    found[name] = _Change(
                        name=name, key=key, factors=[key], ends=(base, code), derivative=False
                    )
        elif key in spans.found:
            add_number(key, key, [key])
        else:
            left_out.append(key)
    return list(found.values()), left_out


def _family_sums(
    model: Model, scaled: np.ndarray, changes: list[_Change], design: Design
) -> np.ndarray:
    """For each change: its weighted sum's gradient in the scaled coefficients, that sum, and the sum of weights."""
    family = design.layout.roles.family
    assert family is not None

    def work(part: slice) -> np.ndarray:
        rows, out = design.take(part), np.zeros((len(changes), design.width + 1))
        weights = rows.weights
        for sums, change in zip(out, changes):
            before, after, size = change.apply(rows, model)
            for state, share in ((after, weights / size), (before, -weights / size)):
                eta = state.linear(scaled)
                sums[:-2] += (state.plain.matrix().T @ (share * family.slope(eta)))[:-1]
                sums[-2] += share @ family.mean(eta)
            sums[-1] = weights.sum()
        return out

    return _threads.total(work, _threads.slices(len(design), design.chunk))


def _with_family(fit: Fit[Any], changes: list[_Change]) -> Effects:
    model = fit.rows.about.model
    sums = fit.rows.over_designs(partial(_family_sums, model, fit.estimate.scaled, changes))
    means = sums[:, :-1] / sums[:, -1:]  # a row of Z, whose last entry the covariance ignores
    covariance = for_scaled_rows(model.layout, fit.covariance)
    return means[:, -1], np.sqrt(covariance.variances(means)), covariance.degrees_of_freedom(means)


def _design_changes(model: Model, changes: list[_Change], design: Design) -> np.ndarray:
    """(sets of row weights, changes, p + 1): the weighted sum of each change in Z. By default there is one set."""

    def work(part: slice) -> np.ndarray:
        rows = design.unswept.plain.take(part)
        weights = rows.arrays.get(_ROW_WEIGHTS, rows.weights[:, None])
        sums = np.zeros((weights.shape[1], len(changes), design.width))
        for j, change in enumerate(changes):
            before, after, size = change.apply(rows, model)
            sums[:, j] = (
                (after.matrix() - before.matrix()).T @ (weights / np.reshape(size, (-1, 1)))
            ).T
        return sums

    return _threads.total(work, _threads.slices(len(design), design.chunk))


def _total_weight(design: Design) -> float:
    return float(design.weights.sum())


def _linear(fit: Fit[Any], changes: list[_Change]) -> Effects:
    model, count = fit.rows.about.model, len(fit.names)
    sums = fit.rows.over_designs(partial(_design_changes, model, changes))[0]
    contrasts = (
        sums / fit.rows.over_designs(_total_weight) @ on_scaled_columns(model.layout, np.eye(count))
    )
    covariance = fit.covariance.mapped(np.eye(count))
    estimates = contrasts @ model.layout.coefficients(fit.estimate.scaled)
    return (
        estimates,
        np.sqrt(covariance.variances(contrasts)),
        covariance.degrees_of_freedom(contrasts),
    )


def _with_spillover(fit: Fit[Any], changes: list[_Change], spillover: Spillover) -> Effects:
    model, design = fit.rows.about.model, spillover.data.design
    count, values = len(spillover.beta), fit.table().estimate.to_numpy()
    row_weights = np.hstack([spillover.mean_weights(rho) for rho in spillover.quadrature.rho])
    weighted = replace(design, arrays=design.arrays | {_ROW_WEIGHTS: row_weights})
    means = _design_changes(model, changes, weighted) @ on_scaled_columns(
        model.layout, np.eye(count)
    )
    of_beta, of_theta = means[0::2], means[1::2][..., spillover.lagged]
    of_spatial = np.zeros((*of_beta.shape[:2], len(fit.estimate.spatial)))
    return spillover.quadrature.effects(
        np.dstack([of_beta, of_theta, of_spatial]), values, fit.covariance
    )


def _is_absorbed(fit: Fit[Any], change: _Change) -> bool:
    """Whether the fixed effects determine the variable, so that it cannot change while they stay."""
    effects = fit.rows.about.model.effects
    if effects is None:
        return False
    design = fit.data.design
    values = design.arrays[change.key]
    if not change.derivative:
        values = values == change.ends[1]
    centred = values - values.mean()
    left = effects.absorber(design).sweep(centred[:, None])
    return bool(np.linalg.norm(left) <= _ABSORBED * np.linalg.norm(centred))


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


def marginal_effects(fit: Fit[Any], alpha: float) -> pd.DataFrame:
    changes, left_out = _changes(fit.rows.about.model, fit.rows.over_designs(_Spans.of))
    if left_out:
        warn(
            f"There is no marginal effect for {listing(left_out)}, which cannot change alone or smoothly. Compare "
            "predictions at two values instead."
        )
    _warn_of_fixed_exposure(fit)
    if absorbed := [change.name for change in changes if _is_absorbed(fit, change)]:
        warn(
            f"There is no marginal effect for {listing(absorbed)}, since the fixed effects absorb "
            "its main effect. The coefficients of its interactions can still be read."
        )
        changes = [change for change in changes if change.name not in absorbed]
    if not changes:
        nothing = np.zeros(0)
        return pd.DataFrame(t_tests(nothing, nothing, nothing, alpha)).rename_axis("term")
    predictor = fit.method.predictor(fit)
    if fit.family is not None:
        effects = _with_family(fit, changes)
    elif isinstance(predictor, Spillover):
        effects = _with_spillover(fit, changes, predictor)
    else:
        effects = _linear(fit, changes)
    return pd.DataFrame(
        t_tests(*effects, alpha), index=pd.Index([change.name for change in changes], name="term")
    )
