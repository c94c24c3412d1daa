"""Average marginal effects: the change in the mean, averaged over the fitted rows, with errors by the delta method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _threads
from .._core.fit import Fit, inference
from .._core.trend import on_scaled_columns
from .._errors import SGPLError, listing, warn
from .._prepare.design import Design
from .._prepare.factors import evaluate_one, stateful_call
from .._prepare.model import Model
from .._prepare.usable import carried_key

_NUDGE = 1e-6  # of a variable's range


@dataclass(frozen=True)
class _Spans:
    """The range of each array of numbers, and whether it holds more than 0 and 1."""

    found: dict[str, tuple[float, float, bool]]

    @classmethod
    def of(cls, design: Design) -> _Spans:
        numbers = {key: a for key, a in design.arrays.items() if a.ndim == 1 and key not in design.layout.levels}
        return cls({key: (a.min(), a.max(), bool((a * (1 - a)).any())) for key, a in numbers.items()})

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
            column = {model.formula.factors[key].columns[0]: pd.Series(values)}
            arrays[key] = evaluate_one(model.formula, key, column, len(values), stateful_call(dict(model.state))).array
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


def _changes(model: Model, spans: _Spans) -> tuple[list[_Change], list[str]]:
    """One for each level, each number with a factor to itself, and each column of several factors. And the rest."""
    formula, layout, found, left_out = model.formula, model.layout, {}, []
    tangled = formula.tangled()
    for key in formula.predictors:
        shared = [name for name in formula.factors[key].columns if name in tangled]
        if not shared and key in layout.levels:
            base = next((code for factor, code in layout.references if factor == key), 0)
            for code, level in enumerate(layout.levels[key]):
                if code != base:
                    name = f"{key}[T.{level}]"
                    found[name] = _Change(name=name, key=key, factors=[key], ends=(base, code), derivative=False)
            continue
        name, array, factors = (shared[0], carried_key(shared[0]), tangled[shared[0]]) if shared else (key, key, [key])
        smooth = not shared or all(formula.factors[f].smooth and f not in layout.levels for f in factors)
        if array in spans.found and smooth and not set(factors) & set(model.whole_column if shared else ()):
            low, high, varied = spans.found[array]
            found[name] = _Change(name=name, key=array, factors=factors, ends=(low, high), derivative=varied)
        else:
            left_out.append(key)
    return list(found.values()), left_out


def _sums(model: Model, scaled: np.ndarray, changes: list[_Change], design: Design) -> np.ndarray:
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


def marginal_effects(fit: Fit[Any], alpha: float) -> pd.DataFrame:
    model, errors = fit.rows.about.model, fit.estimate.errors
    if fit.family is None:
        raise SGPLError(
            "Marginal effects are for fits with a family. In a linear model they are the coefficients, and with "
            "spatial lags they are impacts()."
        )
    total = fit.rows.over_designs
    changes, left_out = _changes(model, total(_Spans.of))
    if left_out:
        warn(
            f"There is no marginal effect for {listing(left_out)}, which cannot change alone or smoothly. Compare "
            "predictions at two values instead."
        )
    sums = total(partial(_sums, model, fit.estimate.scaled, changes))
    means, root = sums[:, :-1] / sums[:, -1:], on_scaled_columns(model.layout, errors.root[: len(fit.names)])
    df = []
    for change in changes:
        own = [j for term in model.layout.terms if set(term.factors) & set(change.factors) for j in term.columns]
        df.append(errors.df[fit.names.index(change.name) if change.name in fit.names else own].min())
    table = inference(means[:, -1], np.linalg.norm(means @ root, axis=1), np.array(df), alpha)
    return pd.DataFrame(table, index=pd.Index([change.name for change in changes], name="term"))
