"""The value of each factor of a formula on a frame's rows, and the rows that have to go."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError, listing
from .._options import MAX_COLUMNS
from .expressions import BASES, ROW_WISE, Expression
from .formula import FUNCTIONS, Category, Formula

MISSING, INFINITE, UNDEFINED = "missing values", "infinite values", "undefined terms such as log(0)"
_NUMBER = re.compile(r"[-+($€£\s]*\.?\d[\d.,'\s]*([eE][-+]?\d+)?[-)%€\s]*")
State = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Values:
    """Floats, (n,) or (n, m); or, for a category, integer codes into `levels` with -1 for missing."""

    array: np.ndarray
    levels: list[Any] | None = None
    contrasts: Any = None
    fields: list[Any] | None = None  # names of the m columns
    declared: list[Any] | None = None  # every level in order, used or not, where the user gave an order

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
        lookup = np.array([position.get(level, -1) for level in self.levels or ()], dtype=np.int16)
        codes = lookup[self.array]
        if (codes < 0).any():
            unseen = [level for level in self.used_levels() if level not in position]
            raise SGPLError(
                f"{key} has levels that the fit never saw: {listing(unseen)}. It knows {listing(levels, 12)}. "
                "Recode or remove those rows, or fit again with them."
            )
        return replace(self, array=codes, levels=levels)


class _Unusable(Exception):
    """Rows that would poison what a transform learns from the data."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


def fresh(column: Any, name: str) -> pd.Series:
    if not isinstance(column, pd.Series):
        raise SGPLError(f"The frame has more than one column named {name!r}. Rename or drop the copies.")
    return pd.Series(column.array, name=name, copy=False)


def plain(column: Any, name: str) -> pd.Series:
    """A column on a fresh index, with nullable, Arrow and object numbers as NumPy's."""
    column = fresh(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype) or (column.dtype.kind == "f" and column.dtype == "float64"):
        return column
    kind = column.dtype.kind
    if kind == "O":
        inferred = pd.api.types.infer_dtype(column, skipna=True)
        numeric = {"integer": "i", "boolean": "b", "floating": "f", "decimal": "f", "mixed-integer-float": "f"}
        kind = numeric.get(inferred, "O")
    if kind not in "biuf":
        return column
    if kind == "f" or column.hasnans:
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=name, copy=False)
    return (
        column
        if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
        else column.astype({"b": bool, "i": np.int64, "u": np.uint64}[kind])
    )


def arrange(levels: Collection[Any], declared: list[Any] | None) -> list[Any]:
    """Levels in their declared order, or else sorted."""
    if declared is not None:
        present = set(levels)
        levels = [level for level in declared if level in present]
    else:
        try:
            levels = sorted(levels)
        except TypeError:
            levels = sorted(levels, key=str)
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        return [int(level) for level in levels]  # one missing value turns 7 into 7.0
    return levels


def too_many_levels(key: str, count: int) -> SGPLError:
    return SGPLError(
        f"{key} has {count:,} or more levels, over the limit of {MAX_COLUMNS} design columns. "
        "Group its levels, or leave it out if it is an identifier."
    )


def _category(key: str, value: Category) -> Values:
    data = pd.Series(value.data)
    codes, found = pd.factorize(data)
    if len(found) > MAX_COLUMNS + 1:
        raise too_many_levels(key, len(found))
    seen = found.tolist()
    declared = data.cat.categories.tolist() if isinstance(data.dtype, pd.CategoricalDtype) else None
    if value.levels is not None:
        declared = list(value.levels)
        if extra := [level for level in seen if level not in declared]:
            raise SGPLError(f"{key} leaves out the levels {listing(extra)}. Add them, or remove those rows.")
    return Values(codes.astype(np.int16), seen, value.contrasts, declared=declared)


def _numbers_as_text(column: pd.Series) -> bool:
    sample = column.iloc[:: max(1, len(column) // 500)].dropna().astype(str)
    return sum(bool(_NUMBER.fullmatch(text)) for text in sample) > 0.8 * len(sample)


def _text_error(name: str, column: pd.Series) -> SGPLError:
    text = column.dropna().astype(str)
    odd = text[pd.to_numeric(text, errors="coerce").isna()]
    example = f" (such as {odd.iloc[0]!r})" if len(odd) else ""
    return SGPLError(
        f"The column {name!r} holds numbers stored as text{example}. Convert it with pd.to_numeric, "
        f"or write C({name}) if they are category codes."
    )


def _as_values(factor: Expression, value: Any, n: int, response: bool) -> Values:
    key = factor.text
    if isinstance(value, Category) and not response:
        return _category(key, value)
    value, fields = getattr(value, "__wrapped__", value), None
    if isinstance(value, Mapping | pd.DataFrame):
        fields = [k for k in value if not str(k).startswith("__")]
        value = np.column_stack([value[k] for k in fields])
    if np.ndim(value) == 1 and not isinstance(value, pd.Series):
        value = pd.Series(value, copy=False)
    if isinstance(value, pd.Series):
        value = plain(value, key)
        if value.dtype.kind in "mM":
            raise SGPLError(f"{key} holds dates or durations. Turn them into numbers, such as days, or use C({key}).")
        if value.dtype.kind in "OUS":
            if not isinstance(value.dtype, pd.CategoricalDtype) and _numbers_as_text(value):
                raise _text_error(key, value)
            if not response:
                return _category(key, Category(value))
    if isinstance(value, Category) or np.asarray(value).dtype.kind not in "biuf":
        raise SGPLError(
            f"{key} is text or a category, where numbers are needed. Recode it as numbers, such as 0 and 1."
        )
    array = np.array(value, dtype=float)
    if array.ndim not in ((1,) if response else (1, 2)) or len(array) != n:
        raise SGPLError(f"{key} does not give one value for each row. Build it from the frame's columns.")
    if array.ndim == 2 and fields is None:
        fields = list(range(array.shape[1]))
    return Values(array, fields=fields)


def stateful_call(state: State) -> Callable[..., Any]:
    """Runs center, bs and the like, learning into `state` on first use and reusing it afterwards."""

    def call(key: str, function: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        data = np.asarray(data, dtype=float)
        bad = ~np.isfinite(data)
        if bad.ndim == 1 and bad.any():
            raise _Unusable(bad)
        sizes = [a for a in (*args, kwargs.get("df"), kwargs.get("degree")) if isinstance(a, int | float)]
        if key.split("(")[0] in BASES and max(sizes, default=0) > MAX_COLUMNS:
            raise SGPLError(f"{key} is over the limit of {MAX_COLUMNS} design columns. Lower its degree or df.")
        result = function(data, *args, _state=state.setdefault(key, {}), **kwargs)
        names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        return dict(zip(names, np.asarray(result).T)) if names and not isinstance(result, dict) else result

    return call


def evaluate_one(formula: Formula, key: str, data: Mapping[str, pd.Series], n: int, stateful: Any) -> Values:
    factor = formula.factors[key]
    try:
        value = factor.evaluate(data, FUNCTIONS | formula.context, stateful)
        return _as_values(factor, value, n, key == formula.response)
    except (SGPLError, _Unusable, MemoryError):
        raise
    except Exception as error:  # the formula is the user's code, and can raise anything
        for name in factor.columns:
            if data[name].dtype.kind == "O" and _numbers_as_text(data[name]):
                raise _text_error(name, data[name]) from error
        raise SGPLError(
            f"{key} cannot be computed ({type(error).__name__}: {error}). Check its arguments and the types of "
            f"its columns ({', '.join(f'{c}: {data[c].dtype}' for c in factor.columns)})."
        ) from error


class Rows:
    """Which rows are still in, and why the others left."""

    def __init__(self, n: int) -> None:
        self.keep = np.ones(n, bool)
        self.dropped: Counter[str] = Counter()

    def drop(self, bad: np.ndarray, cause: str) -> None:
        if count := int(np.count_nonzero(bad & self.keep)):
            self.dropped[cause] += count
            self.keep &= ~bad

    def drop_kept(self, bad: np.ndarray, cause: str) -> None:
        """As `drop`, for a mask over the rows that are still in."""
        spread = np.zeros_like(self.keep)
        spread[self.keep] = bad
        self.drop(spread, cause)

    def select(self, data: Mapping[str, pd.Series]) -> Mapping[str, pd.Series]:
        """Typed only now, so that integers and booleans stay so once their missing values have gone."""
        return {name: plain(column[self.keep] if self.dropped else column, name) for name, column in data.items()}


def evaluate(
    formula: Formula,
    keys: Collection[str],
    data: Mapping[str, pd.Series],
    rows: Rows,
    state: State,
    stateful: Callable[..., Any] | None = None,
) -> dict[str, Values]:
    """The factors on every usable row; empty if there is none. An empty `state` is learnt from those rows."""
    for name in formula.columns([k for k in keys if not formula.factors[k].handles_missing]):
        column = plain(data[name], name)
        if column.dtype.kind != "f" or not np.isfinite(column.to_numpy()).all():
            rows.drop(column.isna().to_numpy(), MISSING)
            if column.dtype.kind == "f":
                rows.drop(np.isinf(column.to_numpy()), INFINITE)
    learning = not state and stateful is None
    relearn = learning and not all(formula.factors[k].only(ROW_WISE) for k in keys)
    while n := int(np.count_nonzero(rows.keep)):
        subset = rows.select(data)
        if learning:
            state.clear()
        try:
            values = {k: evaluate_one(formula, k, subset, n, stateful or stateful_call(state)) for k in keys}
        except _Unusable as found:
            rows.drop_kept(found.rows, UNDEFINED)
            continue
        bad = np.zeros(n, bool)
        for value in values.values():
            bad |= value.unusable()
        if not bad.any():
            return values
        rows.drop_kept(bad, UNDEFINED)
        if not relearn:
            return {k: value.take(~bad) for k, value in values.items()} if rows.keep.any() else {}
        relearn = False  # once, so that center(x) is what it would be without those rows
    return {}
