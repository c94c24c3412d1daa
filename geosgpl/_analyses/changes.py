"""The changes to a fit's variables whose marginal effects are reported."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.fitted_formula import FittedFormula
from .._data.formula.factors import evaluate_one, stateful_call
from .._data.usable_rows import carried_key

_STEP = 1e-6  # of a variable's range, on each side of a numerical derivative


class Span(NamedTuple):
    low: float
    high: float
    continuous: bool  # whether the values are more than 0 and 1


@dataclass(frozen=True)
class Spans:
    """The span of each of a design's arrays of numbers. Those of partitions can be added."""

    by_key: dict[str, Span]

    @classmethod
    def of(cls, design: Design) -> Spans:
        by_key = {}
        for key, values in design.arrays.items():
            if values.ndim == 1 and values.dtype.kind == "f":
                continuous = bool(np.any((values != 0) & (values != 1)))
                by_key[key] = Span(values.min(), values.max(), continuous)
        return cls(by_key)

    def __add__(self, other: Spans) -> Spans:
        by_key = {}
        for key, first in self.by_key.items():
            second = other.by_key[key]
            by_key[key] = Span(
                low=min(first.low, second.low),
                high=max(first.high, second.high),
                continuous=first.continuous or second.continuous,
            )
        return Spans(by_key)


@dataclass(frozen=True, kw_only=True)
class Change:
    """A derivative within a span, or else a change from the span's low value to its high one."""

    name: str
    key: str  # of the array that changes
    factors: list[str]  # those of the formula that change with it
    span: Span

    def apply(
        self, design: Design, model: FittedFormula
    ) -> tuple[Design, Design, np.ndarray | float]:
        """The rows before and after, and the size of the change."""
        values = design.arrays[self.key]
        low, high, continuous = self.span
        size: np.ndarray | float
        if continuous:
            # Stay inside the span, since a spline has no value beyond it.
            step = _STEP * (high - low)
            before = np.clip(values - step, low, high)
            after = np.clip(values + step, low, high)
            size = after - before
        else:
            before = np.full_like(values, low)
            after = np.full_like(values, high)
            size = 1.0
        return self._with(design, before, model), self._with(design, after, model), size

    def _with(self, design: Design, values: np.ndarray, model: FittedFormula) -> Design:
        """The rows with these values of the variable, and with its factors computed again."""
        arrays = design.arrays | {self.key: values}
        for key in self.factors:
            if key == self.key:
                continue
            names = model.formula.factors[key].columns
            columns = {name: pd.Series(arrays[carried_key(name)]) for name in names}
            as_fitted = stateful_call(dict(model.state))
            arrays[key] = evaluate_one(model.formula, key, columns, len(values), as_fitted).array
        return replace(design, arrays=arrays)


def changes_of(model: FittedFormula, spans: Spans) -> tuple[list[Change], list[str]]:
    """The changes, and the factors that have none.

    There is one for each level of a category, each number with a factor to itself, and each column
    that several factors share.
    """
    formula = model.formula
    factors_of_column = formula.tangled()
    changes = []
    left_out = []
    for key in formula.predictors:
        shared = [name for name in formula.factors[key].columns if name in factors_of_column]
        if shared:
            changeable = [
                name for name in shared if _can_change(model, factors_of_column[name], spans)
            ]
            for name in changeable:
                carried = carried_key(name)
                span = spans.by_key[carried]
                changes.append(
                    Change(name=name, key=carried, factors=factors_of_column[name], span=span)
                )
            if changeable != shared:
                left_out.append(key)
        elif key in model.layout.levels:
            changes += _changes_of_level(model, key)
        elif key in spans.by_key:
            changes.append(Change(name=key, key=key, factors=[key], span=spans.by_key[key]))
        else:
            left_out.append(key)
    once_each = {change.name: change for change in changes}
    return list(once_each.values()), left_out


def _changes_of_level(model: FittedFormula, key: str) -> list[Change]:
    """From a category's reference level to each of its other levels."""
    references = [code for factor, code in model.layout.references if factor == key]
    reference = references[0] if references else 0
    changes = []
    for code, level in enumerate(model.layout.levels[key]):
        if code != reference:
            span = Span(low=reference, high=code, continuous=False)
            changes.append(Change(name=f"{key}[T.{level}]", key=key, factors=[key], span=span))
    return changes


def _can_change(model: FittedFormula, factors: list[str], spans: Spans) -> bool:
    """Whether these factors can be computed again, row by row, from slightly different numbers."""
    formula = model.formula
    smooth = all(formula.factors[key].smooth for key in factors)
    numeric = not any(key in model.layout.levels for key in factors)
    row_by_row = not any(key in model.whole_column for key in factors)
    carried = all(carried_key(name) in spans.by_key for name in formula.columns(factors))
    return smooth and numeric and row_by_row and carried
