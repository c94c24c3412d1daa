"""The value of each factor of a formula on a frame's rows, and the rows that have to go."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ... import _advice, _memory
from ..._checks import MAX_COLUMNS, MAX_SPLINE_DEGREE
from ..._errors import SGPLError, listing
from ..._messages import message
from .. import dates
from ..columns import is_long, is_number, numbers_as_text, plain, text_advice
from ..units import distinct_texts, unit_advice
from .expressions import BASES, ROW_WISE, Expression
from .parsing import FUNCTIONS, Category, Formula
from .quoting import quoted

MISSING = "missing values"
INFINITE = "infinite values"
UNDEFINED = "undefined terms such as log(0)"
# What each call such as center(x) has learnt from the data, by the call's text.
State = dict[str, dict[str, Any]]
# The names of the positional arguments of each basis, after the data.
_BASIS_ARGUMENTS = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    "cr": ("df", "knots"),
    "cc": ("df", "knots"),
}


@dataclass(frozen=True)
class Values:
    """The values of one factor.

    They are floats of shape (n,) or (n, m). For a category they are integer codes into `levels`,
    with -1 for a missing value.
    """

    array: np.ndarray
    levels: list[Any] | None = None
    contrasts: Any = None
    fields: list[Any] | None = None  # names of the m columns
    # Every level in order, used or not, if the user gave an order.
    declared: list[Any] | None = None

    def take(self, rows: np.ndarray) -> Values:
        return replace(self, array=self.array[rows])

    def unusable(self) -> np.ndarray:
        bad = self.array < 0 if self.levels is not None else ~np.isfinite(self.array)
        return bad if bad.ndim == 1 else np.asarray(bad.any(axis=1))

    def used_levels(self) -> list[Any]:
        counts = np.bincount(self.array, minlength=len(self.levels or ()))
        return [level for level, count in zip(self.levels or (), counts) if count]

    def recoded(self, key: str, levels: list[Any]) -> Values:
        """The same rows as codes into other levels."""
        position = {level: i for i, level in enumerate(levels)}
        present = self.levels or []
        if not position.keys() >= set(present):
            position = _positions_by_date(present, levels) | position
        lookup = np.array([position.get(level, -1) for level in present], dtype=np.int16)
        codes = lookup[self.array]
        if (codes < 0).any():
            unseen = [level for level in self.used_levels() if level not in position]
            raise SGPLError(
                f"{key} has levels that the fit never saw: {listing(unseen)}. It knows "
                f"{listing(levels, 12)}. Recode or remove those rows, or fit again with them."
            )
        return replace(self, array=codes, levels=levels)


def _positions_by_date(new_levels: list[Any], levels: list[Any]) -> dict[Any, int]:
    """The positions of new levels that write one of the dates of `levels` in another way."""
    days = dates.of_levels(levels)
    if not days:
        return {}
    by_day = {day: i for i, day in enumerate(days)}
    new_days = dates.of_levels(new_levels) or []
    return {level: by_day[day] for level, day in zip(new_levels, new_days) if day in by_day}


class _Unusable(Exception):
    """Rows that would poison what a transform learns from the data."""

    def __init__(self, rows: np.ndarray, key: str) -> None:
        self.rows = rows
        self.key = key


class _NumbersAsText(Exception):
    def __init__(self, name: str) -> None:
        self.name = name


def arrange(levels: Collection[Any], declared: list[Any] | None) -> list[Any]:
    """The levels in their declared order, or else sorted. Dates are sorted as dates."""
    if declared is not None:
        present = set(levels)
        levels = [level for level in declared if level in present]
    else:
        try:
            levels = sorted(levels)
        except TypeError:
            levels = sorted(levels, key=str)
        days = dates.of_levels(levels)
        if days:
            levels = [level for _, level in sorted(zip(days, levels), key=lambda pair: pair[0])]
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        return [int(level) for level in levels]  # one missing value turns 7 into 7.0
    return levels


def too_many_levels(factor: Expression, levels: Collection[Any]) -> SGPLError:
    sample = list(itertools.islice(levels, 1000))
    n_numbers = sum(isinstance(level, str) and is_number(level) for level in sample)
    about_units = unit_advice(factor.columns[0], sample) if factor.bare else None
    if dates.look_like_dates(sample):
        fix = trend_advice(factor)
    elif about_units:
        return SGPLError(about_units)
    elif factor.bare and 2 * n_numbers > len(sample):
        return SGPLError(text_advice(factor.columns[0], levels))
    else:
        name = quoted(factor.columns[0]) if len(factor.columns) == 1 else "column"
        fix = (
            f"To control for it, absorb it: 'y ~ x | {name}'. Or group its levels, or leave out an "
            "identifier."
        )
    return SGPLError(
        f"{factor.text} has {len(levels):,} or more levels, over the limit of {MAX_COLUMNS} design "
        f"columns. {fix}"
    )


def trend_advice(factor: Expression) -> str:
    name = quoted(factor.columns[0]) if len(factor.columns) == 1 else "date"
    return (
        f"For a trend by the day over these dates, write center({name}), or bs({name}, df=4) for a "
        "curve."
    )


def _category(factor: Expression, value: Category) -> Values:
    key = factor.text
    data = pd.Series(value.data)
    codes, distinct = pd.factorize(data)
    if len(distinct) > MAX_COLUMNS + 1:
        raise too_many_levels(factor, distinct)
    seen = distinct.tolist()
    declared = data.cat.categories.tolist() if isinstance(data.dtype, pd.CategoricalDtype) else None
    if value.levels is not None:
        declared = list(value.levels)
        extra = [level for level in seen if level not in declared]
        if extra:
            raise SGPLError(
                f"{key} leaves out the levels {listing(extra)}. Add them, or remove those rows."
            )
    return Values(codes.astype(np.int16), seen, value.contrasts, declared=declared)


def _refuse_units(name: str, column: pd.Series) -> None:
    """For a column of text where only numbers will do."""
    advice = unit_advice(name, distinct_texts(column))
    if advice:
        raise SGPLError(advice)


def _as_values(factor: Expression, value: Any, n: int, one_number: bool) -> Values:
    """What an expression gave, as `Values`. A response or a weight must be `one_number` a row."""
    key = factor.text
    if isinstance(value, Category) and not one_number:
        return _category(factor, value)
    value = getattr(value, "__wrapped__", value)
    fields = None
    if isinstance(value, Mapping | pd.DataFrame):
        fields = [k for k in value if not str(k).startswith("__")]
        value = np.column_stack([value[k] for k in fields])
    if np.ndim(value) == 1 and not isinstance(value, pd.Series):
        value = pd.Series(value, copy=False)
    if isinstance(value, pd.Series):
        value = plain(value, key)
        value = value.astype(float) if is_long(value) else value
        is_date = value.dtype.kind == "M" or dates.is_written(value)
        if value.dtype.kind == "m" or (is_date and one_number):
            raise SGPLError(
                f"{key} holds dates or durations. Inside center() they count as days, or use C()."
            )
        if value.dtype.kind in "OUSM":
            meant_as_category = is_date or isinstance(value.dtype, pd.CategoricalDtype)
            if not meant_as_category and numbers_as_text(value):
                if factor.bare:
                    raise _NumbersAsText(factor.columns[0])
                raise SGPLError(text_advice(key, value.unique()))
            if not one_number:
                return _category(factor, Category(value))
            _refuse_units(key, value)
    if isinstance(value, Category) or np.asarray(value).dtype.kind not in "biuf":
        raise SGPLError(
            message(
                "{key} is text or a category, where numbers are needed. Recode it as numbers, or "
                "for a response of two levels pass {option:family='binomial'}.",
                key=key,
            )
        )
    array = np.array(value, dtype=float)
    if array.ndim not in ((1,) if one_number else (1, 2)) or len(array) != n:
        raise SGPLError(
            f"{key} does not give one value for each row. Build it from the frame's columns."
        )
    if array.ndim == 2 and fields is None:
        fields = list(range(array.shape[1]))
    return Values(array, fields=fields)


def _basis_width(key: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> int:
    """An upper bound on the columns of a spline or polynomial, from the values of its arguments."""
    name = key.split("(")[0]
    given = dict(zip(_BASIS_ARGUMENTS[name], args))
    given |= kwargs
    df, degree = (
        int(np.max(given[option])) if given.get(option) is not None else 0
        for option in ("df", "degree")
    )
    if name == "bs" and degree > MAX_SPLINE_DEGREE:
        raise SGPLError(
            f"{key} is over the limit of {MAX_SPLINE_DEGREE} for a spline's degree. Raise df "
            "instead."
        )
    return max(df, np.size(given.get("knots", [])) + degree, 1)


def stateful_call(state: State) -> Callable[..., Any]:
    """A function that runs center, bs and the like.

    Each call learns into `state` on its first use, and reuses what it learnt afterwards.
    """
    columns = 0

    def call(key: str, function: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        nonlocal columns
        data = np.asarray(dates.days(data), dtype=float)
        bad = ~np.isfinite(data)
        if bad.ndim == 1 and bad.any():
            raise _Unusable(bad, key)
        args, kwargs = _in_days(args, kwargs)
        if key.split("(")[0] in BASES:
            width = _basis_width(key, args, kwargs)
            columns += width
            if columns > MAX_COLUMNS:
                raise SGPLError(
                    f"{key} is over the limit of {MAX_COLUMNS} design columns. Lower its degree or "
                    "df."
                )
            _memory.require(32 * width * data.size, key, "Lower its degree or df.")
        result = function(data, *args, _state=state.setdefault(key, {}), **kwargs)
        names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        if names and not isinstance(result, dict):
            return dict(zip(names, np.asarray(result).T))
        return result

    return call


def _in_days(
    args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Arguments with any dates among them, such as a spline's knots, as days."""

    def converted(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [converted(item) for item in value]
        date = dates.literal(value) if isinstance(value, str) else None
        return value if date is None else float(dates.days(date.tz_localize(None).to_datetime64()))

    return tuple(map(converted, args)), {name: converted(value) for name, value in kwargs.items()}


def _require_numbers(key: str, value: Any, is_option: bool) -> None:
    """For a count, a weight or the like, which cannot be made a category."""
    if not isinstance(value, pd.Series):
        return
    column = plain(value, key)
    if column.dtype.kind in "biuf" or is_long(column):
        return
    _refuse_units(str(value.name or key), column)
    texts = map(str, column.unique()[:10_000])
    not_numbers = (text for text in texts if not text.replace(".", "", 1).isdigit())
    raise SGPLError(
        message(
            "{what} holds values such as {example!r}, where numbers are needed. {fix}.",
            what=message("{option:{key}}", key=key) if is_option else key,
            example=next(not_numbers, column.iloc[0]),
            fix=_advice.TO_NUMBERS,
        )
    )


def _is_named(value: Any) -> bool:
    """Whether a response gives its outcomes by name."""
    if isinstance(value, Category):
        return True
    is_text = np.asarray(value[:0] if np.ndim(value) else value).dtype.kind in "OUS"
    return is_text or isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _explained(error: Exception, factor: Expression, data: Mapping[str, pd.Series]) -> Exception:
    """The exception to raise in place of one that a factor's own code raised."""
    types = []
    for name in factor.columns:
        column = data[name]
        if dates.is_written(column):
            types.append(f"{name}: dates")
        elif column.dtype.kind != "O":
            types.append(f"{name}: {column.dtype}")
        elif numbers_as_text(column):
            return _NumbersAsText(name)
        elif "C" not in factor.calls and (advice := unit_advice(name, distinct_texts(column))):
            return SGPLError(advice)
        else:
            types.append(f"{name}: text")
    return SGPLError(
        f"{factor.text} cannot be computed ({type(error).__name__}: {error}). Check its arguments "
        f"and the types of its columns ({', '.join(types)})."
    )


def evaluate_one(
    formula: Formula, key: str, data: Mapping[str, pd.Series], n: int, stateful: Any
) -> Values:
    """One factor's values on the n rows of `data`."""
    factor = formula.factors[key]
    family = formula.roles.family
    is_response = key == formula.response
    role_keys = formula.roles.keys()
    is_role = key in role_keys
    may_name_outcomes = is_response and family is not None and family.binary
    is_amount = is_response and family is not None and not family.binary
    try:
        value = factor.evaluate(data, FUNCTIONS | formula.context, stateful, formula.date_orders)
        if is_amount or is_role:
            _require_numbers(key, value, is_option=is_role)
        names_outcomes = may_name_outcomes and _is_named(value)
        one_number = (is_response or is_role) and not names_outcomes
        return _as_values(factor, value, n, one_number)
    except _Unusable as unusable:
        raise _Unusable(unusable.rows, factor.text) from None
    except (SGPLError, _NumbersAsText, MemoryError):
        raise
    except Exception as error:  # the formula is the user's code, and can raise anything
        raise _explained(error, factor, data) from error


class RowFilter:
    """Which rows are still in, and why the others left."""

    def __init__(self, n: int) -> None:
        self.keep = np.ones(n, bool)
        self.dropped: Counter[str] = Counter()
        self.blamed: set[tuple[str, str]] = set()  # causes, each with a column or term that had it

    def drop(self, bad: np.ndarray, cause: str, column: str | None = None) -> None:
        if column is not None and bad.any():
            self.blamed.add((cause, column))
        count = int(np.count_nonzero(bad & self.keep))
        if count:
            self.dropped[cause] += count
            self.keep &= ~bad

    def drop_kept(self, bad: np.ndarray, cause: str) -> None:
        """As `drop`, for a mask over the rows that are still in."""
        spread = np.zeros_like(self.keep)
        spread[self.keep] = bad
        self.drop(spread, cause)

    def select(self, data: Mapping[str, pd.Series]) -> Mapping[str, pd.Series]:
        """The rows that are still in.

        They are typed only now, so that integers and booleans stay so without their missing values.
        """
        return {
            name: plain(column[self.keep] if self.dropped else column, name)
            for name, column in data.items()
        }


def _drop_missing(
    formula: Formula, keys: Collection[str], data: Mapping[str, pd.Series], rows: RowFilter
) -> None:
    """Drop the rows with a missing or infinite value that a factor does not itself deal with."""
    strict = [key for key in keys if not formula.factors[key].handles_missing]
    for name in formula.columns(strict):
        column = plain(data[name], name)
        if name in formula.dated(strict) and dates.is_written(column):
            rows.drop((column.astype(str).str.strip() == "").to_numpy(), MISSING, name)
        if column.dtype.kind != "f" or not np.isfinite(column.to_numpy()).all():
            rows.drop(column.isna().to_numpy(), MISSING, name)
            if column.dtype.kind == "f":
                rows.drop(np.isinf(column.to_numpy()), INFINITE, name)


def evaluate(
    formula: Formula,
    keys: Collection[str],
    data: Mapping[str, pd.Series],
    rows: RowFilter,
    state: State,
    stateful: Callable[..., Any] | None = None,
) -> dict[str, Values]:
    """The factors on every usable row; empty if there is none.

    An empty `state` is learnt from those rows.
    """
    _drop_missing(formula, keys, data, rows)
    learning = not state and stateful is None
    relearn = learning and not all(formula.factors[k].only(ROW_WISE) for k in keys)
    while n := int(np.count_nonzero(rows.keep)):
        subset = rows.select(data)
        if learning:
            state.clear()
        try:
            call = stateful or stateful_call(state)
            values = {k: evaluate_one(formula, k, subset, n, call) for k in keys}
        except _NumbersAsText as error:
            # What made the column text may stand in a row that was dropped.
            raise SGPLError(text_advice(error.name, data[error.name].unique())) from None
        except _Unusable as error:
            rows.blamed.add((UNDEFINED, error.key))
            rows.drop_kept(error.rows, UNDEFINED)
            continue
        bad = np.zeros(n, bool)
        for key, value in values.items():
            unusable = value.unusable()
            if unusable.any():
                rows.blamed.add((UNDEFINED, key))
                bad |= unusable
        if not bad.any():
            return values
        rows.drop_kept(bad, UNDEFINED)
        if not relearn:
            return {k: value.take(~bad) for k, value in values.items()} if rows.keep.any() else {}
        relearn = False  # once, so that center(x) is what it would be without those rows
    return {}
