"""A formula as it was fitted, and its replay on new rows."""

from __future__ import annotations

import importlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError, listing
from .._messages import message
from . import dates
from .columns import column_names, columns_of, is_long, plain
from .design import Design, Layout
from .effects import Effects
from .formula.expressions import SAFE
from .formula.factors import (
    RowFilter,
    State,
    Values,
    arrange,
    evaluate,
    evaluate_one,
    stateful_call,
)
from .formula.parsing import Formula
from .layout import lay_out
from .special_columns import require_not_negative
from .units import distinct_texts, unit_advice

_KINDS = {"O": "text", "U": "text", "M": "dates", "m": "durations"}
# A term that is computed again on a few rows may differ by this share, through rounding alone.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FittedFormula:
    """The formula as it was fitted: enough to build the same columns for new rows."""

    formula: Formula
    layout: Layout
    state: State
    # The types of the columns that it read.
    types: dict[str, Any] = field(default_factory=dict)
    # The factors whose value in one row depends on other rows.
    whole_column: list[str] = field(default_factory=list)
    effects: Effects | None = None
    lost: list[str] = field(default_factory=list)  # context that could not be pickled

    def __getstate__(self) -> dict[str, Any]:
        kept = {}
        modules = {}
        lost = list(self.lost)
        for name, value in self.formula.context.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
                continue
            try:
                pickle.dumps(value)
                kept[name] = value
            except (pickle.PicklingError, AttributeError, TypeError):
                lost.append(name)
        return vars(self) | {
            "formula": replace(self.formula, context=kept),
            "lost": lost,
            "modules": modules,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, module in state.pop("modules").items():
            state["formula"].context[name] = importlib.import_module(module)
        vars(self).update(state)

    def _as_fitted(self, name: str, column: pd.Series) -> pd.Series:
        """A new column in the type that it had in the fit.

        The meaning of `x == 2` or `x > "low"` depends on the type.
        """
        fitted = self.types.get(name)
        column = plain(column, name)
        if fitted is None or column.isna().all():
            return column
        factors = [factor for factor in self.formula.factors.values() if name in factor.columns]
        if (
            fitted.kind in "mM"
            or isinstance(fitted, pd.PeriodDtype)
            or name in self.formula.date_orders
        ):
            return self._times_as_fitted(name, column, any(factor.exotic for factor in factors))
        if isinstance(fitted, pd.CategoricalDtype):
            seen = column.dropna().unique().tolist()
            levels = list(dict.fromkeys([*fitted.categories.tolist(), *seen]))
            return pd.Series(pd.Categorical(column.astype(object), levels, fitted.ordered))
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = plain(column.astype(object), name)
        old_kind = _KINDS.get(fitted.kind, "numbers")
        new_kind = _KINDS.get(_type(column).kind, "numbers")
        if old_kind != new_kind:
            texts = distinct_texts(column)
            about_units = unit_advice(name, texts)
            if about_units:
                raise SGPLError(about_units)
            is_word = pd.isna(pd.to_numeric(texts, errors="coerce"))
            example = f", such as {texts[is_word.argmax()]!r}" if is_word.any() else ""
            raise SGPLError(
                f"{name!r} held {old_kind} in the fit, but holds {new_kind} in the new rows"
                f"{example}. Convert it."
            )
        if old_kind == "text" and all(factor.bare for factor in factors):
            return column.astype("category")
        return column

    def _times_as_fitted(self, name: str, column: pd.Series, same_unit: bool) -> pd.Series:
        fitted = self.types[name]
        if fitted.kind == "M":
            column = dates.timestamps(name, column)
        expected_kind = "m" if fitted.kind == "m" else "M"
        both_written = fitted.kind == "O" and dates.is_written(column)
        if column.dtype.kind != expected_kind and not both_written:
            raise SGPLError(
                f"{name!r} held dates or durations in the fit, but not in the new rows. Convert it "
                "to those. A spreadsheet shows dates as numbers if their cells have no date format."
            )
        if getattr(fitted, "tz", None) and getattr(column.dtype, "tz", None):
            column = column.dt.tz_convert(fitted.tz)
        if same_unit and fitted.kind in "mM":  # code such as date.astype(int) depends on it
            column = column.dt.as_unit(getattr(fitted, "unit", None) or np.datetime_data(fitted)[0])
        return column

    def replay(
        self, frame: pd.DataFrame, weighted: bool = False
    ) -> tuple[Design | None, RowFilter]:
        """The columns for those rows of `frame` that have them, if any do.

        The response's column is zero.

        Rows need their exposure and offset, and if `weighted` their weights.
        """
        if self.lost:
            raise SGPLError(
                f"{listing(self.lost)} from context could not be pickled. Fit again to predict."
            )
        if self.whole_column:
            raise SGPLError(
                f"{listing(self.whole_column)} depends on the whole column, so it would mean "
                "something else on new rows. Fit with center() or scale(), or compute the column "
                "yourself for both frames."
            )
        roles = self.formula.roles
        needed_roles = ["exposure", "offset", "weights"] if weighted else ["exposure", "offset"]
        role_factors = roles.factors(column_names(frame), *needed_roles)
        keys = [*self.formula.predictors, *role_factors]
        rows = RowFilter(len(frame))
        columns = columns_of(frame, self.formula.columns(keys))
        data = {name: self._as_fitted(name, column) for name, column in columns.items()}
        if self.effects is not None:
            named = columns_of(frame, [name for term in self.formula.effects for name in term])
            levels = self.effects.locate(named, frame.index, rows)
        values = evaluate(self.formula, keys, data, rows, dict(self.state))
        for key, value in values.items():
            if (value.levels is None) == (key in self.layout.levels):
                kinds = ("a category", "numbers") if value.levels is None else ("numbers", "text")
                raise SGPLError(
                    f"{key} was {kinds[0]} in the fit, but is {kinds[1]} in the new rows. Convert "
                    "it."
                )
        for key in role_factors:
            if key in values and key not in roles.keys("offset"):
                what = message("The values of {option:{key}}", key=key)
                require_not_negative(values[key].array, what, "Correct them, or make them missing.")

        n_usable = np.count_nonzero(rows.keep)
        if not n_usable:
            return None, rows
        values[self.formula.response] = Values(np.full(n_usable, self.layout.shift[-1]))
        design = self.layout.design(values).plain
        if self.effects is not None:
            design = self.effects.applied(design, levels[rows.keep])
        return design, rows


def _type(column: pd.Series) -> Any:
    return np.dtype(np.int64) if is_long(column) else column.dtype


def _probes(columns: list[pd.Series], n: int) -> list[np.ndarray]:
    """Small sets of rows on which to compute a term again.

    The first is spread over the frame. Each of the others holds one unusual row twice: the first
    or last row, or a column's smallest, largest or first missing value.
    """
    unusual = {0, n - 1}
    for column in columns:
        unusual.add(int(column.isna().argmax()))
        if column.dtype.kind in "biufM" and column.notna().any():
            unusual |= {int(column.argmin()), int(column.argmax())}
    spread = np.arange(n // 3, n, max(2, n // 20))
    return [spread, *(np.array([row, row]) for row in unusual)]


def _whole_column(
    formula: Formula, key: str, data: Mapping[str, pd.Series], values: Values, state: State
) -> bool:
    """Whether a term such as I(x - x.mean()) changes when computed again on a few of the rows."""
    columns = {name: data[name] for name in formula.factors[key].columns}
    for few in _probes(list(columns.values()), len(values.array)):
        subset = {name: plain(column.iloc[few], name) for name, column in columns.items()}
        try:
            again = evaluate_one(formula, key, subset, len(few), stateful_call(state))
            again = again if values.levels is None else again.recoded(key, values.levels)
            if not np.allclose(again.array, values.array[few], rtol=_ROUNDING, atol=0):
                return True
        except Exception:  # the user's code, which may need all its rows
            return True
    return False


def learn(
    formula: Formula,
    data: Mapping[str, pd.Series],
    rows: RowFilter,
    values: dict[str, Values],
    state: State,
) -> FittedFormula:
    """Fix the levels, types and scales that new rows will be held to."""
    levels = {
        key: arrange(factor.used_levels(), factor.declared)
        for key, factor in values.items()
        if factor.levels is not None
    }
    doubtful = [key for key in formula.predictors if not formula.factors[key].only(SAFE)]
    kept = rows.select(data) if doubtful else {}
    whole = [key for key in doubtful if _whole_column(formula, key, kept, values[key], state)]
    first = int(rows.keep.argmax())
    return FittedFormula(
        formula=formula,
        layout=lay_out(formula, values, levels),
        state=state,
        types=types_of(data, first),
        whole_column=whole,
    )


def types_of(data: Mapping[str, pd.Series], row: int) -> dict[str, Any]:
    """The type of each column, judged by one usable row."""
    return {name: _type(plain(column.iloc[row : row + 1], name)) for name, column in data.items()}


def date_orders(formula: Formula, data: Mapping[str, pd.Series]) -> dict[str, dates.Orders]:
    """For each column of written dates, the orders of day and month that fit it."""
    written = [name for name in formula.columns(formula.factors) if dates.is_written(data[name])]
    return {
        name: dates.orders_of(name, data[name]) if name in formula.dated() else dates.ANY_ORDER
        for name in written
    }
