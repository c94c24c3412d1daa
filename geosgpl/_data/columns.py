"""A frame's columns in the few types that formulas work on."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .. import _advice
from .._errors import SGPLError, listing, suggest
from .formula.quoting import quoted

EXACT_FLOAT = 2**53  # floats hold every whole number up to this
_NUMBER = re.compile(r"[-+($€£\s]*\.?\d[\d.,'\s]*([eE][-+]?\d+)?[-)%€\s]*")
_INFERRED = {
    "integer": "i",
    "boolean": "b",
    "floating": "f",
    "decimal": "f",
    "mixed-integer-float": "f",
}


def column_names(frame: Any) -> list[str]:
    return [str(name) for name in frame.columns]


def index_names(frame: pd.DataFrame) -> list[str]:
    """The levels of the index that a formula may use as columns, such as a panel's place and period."""
    names = list(frame.index.names)
    return [
        name
        for name in names
        if isinstance(name, str) and names.count(name) == 1 and name not in frame.columns
    ]


def fresh(column: Any, name: str) -> pd.Series:
    if not isinstance(column, pd.Series):
        raise SGPLError(
            f"The frame has more than one column named {name!r}. Rename or drop the copies."
        )
    return pd.Series(column.array, name=name, dtype=column.dtype, copy=False)


def columns_of(frame: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    labels = dict(zip(column_names(frame), frame.columns))
    levels = {
        n: fresh(pd.Series(frame.index.get_level_values(n)), n)
        for n in index_names(frame)
        if n in names
    }
    for name in (name for name in names if name not in levels):
        if name not in labels:
            raise SGPLError(
                f"The formula uses {name!r}, but there is no such column. {suggest(name, labels)}"
            )
        if getattr(getattr(frame[labels[name]], "dtype", None), "name", "") == "geometry":
            raise SGPLError(f"{name!r} is a geometry column. {_advice.FROM_GEOMETRY}")
    return {
        name: levels[name] if name in levels else fresh(frame[labels[name]], name) for name in names
    }


def _long_integers(column: pd.Series) -> pd.Series | None:
    """Whole numbers as Python's own, which have no bound and admit missing values."""
    values = column.astype(object).where(column.notna(), None).tolist()
    if not all(value is None or (abs(value) < np.inf and value == int(value)) for value in values):
        return None
    found = pd.Series(
        [value if value is None else int(value) for value in values], name=column.name, dtype=object
    )
    return found if found.hasnans or max(map(abs, found)) >= 2**63 else found.astype(np.int64)


def _numpy_times(column: pd.Series) -> pd.Series:
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow is None:
        return column
    return pd.Series(
        column.array.__arrow_array__().to_pandas(date_as_object=False).array, name=column.name
    )


def plain(column: Any, name: str) -> pd.Series:
    """A column on a fresh index, with nullable, Arrow and object numbers and Arrow times as NumPy's."""
    column = fresh(column, name)
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype) or (
        isinstance(column.dtype, np.dtype) and kind in "biu"
    ):
        return column
    if kind in "mM":
        return _numpy_times(column)
    if kind == "f":
        return (
            column
            if column.dtype == "float64"
            else pd.Series(column.to_numpy(float, na_value=np.nan), name=name)
        )
    if kind == "O":
        kind = _INFERRED.get(pd.api.types.infer_dtype(column, skipna=True), "O")
    if kind not in "biuf":
        return column
    floats = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=name, copy=False)
    if floats.abs().max() >= EXACT_FLOAT and (exact := _long_integers(column)) is not None:
        return exact
    if kind == "f" or column.hasnans:
        return floats
    return column.astype({"b": bool, "i": np.int64, "u": np.uint64}[kind])


def is_long(column: pd.Series) -> bool:
    """Whether a plain column holds whole numbers as Python objects."""
    return column.dtype == object and pd.api.types.infer_dtype(column, skipna=True) == "integer"


def is_number(text: object) -> bool:
    return bool(_NUMBER.fullmatch(str(text)))


def numbers_as_text(column: pd.Series) -> bool:
    sample = column.iloc[:: max(1, len(column) // 500)].dropna()
    return sum(map(is_number, sample)) > 0.8 * len(sample)


def text_advice(name: str, values: Collection[Any]) -> str:
    """What to say of a column whose distinct `values` are mostly numbers."""
    text = pd.Series(list(values), dtype=object).dropna().astype(str)
    odd = sorted(
        text[pd.to_numeric(text, errors="coerce").isna() | text.str.match(r"0\d")], key=is_number
    )
    example = f" (such as {odd[0]!r})" if odd else ""
    signs = {re.sub(r"[-+()\d.,'\s]", "", value): value for value in text if is_number(value)}
    if odd and is_number(odd[0]) and len(signs) > 1:
        example = f", with signs or units that differ ({listing(signs.values(), 3)}). Write them in one way"
    return (
        f"The column {name!r} holds numbers stored as text{example}. {_advice.TO_NUMBERS}, "
        f"or write C({quoted(name)}) if they are category codes."
    )
