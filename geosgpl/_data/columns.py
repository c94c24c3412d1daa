"""A frame's columns in the few types that formulas work on."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .. import _advice
from .._errors import SGPLError, listing, suggest
from .._messages import message
from .formula.quoting import quoted

EXACT_FLOAT = 2**53  # floats hold every whole number up to this
# If this share of a column's texts spell numbers, it was meant as numbers and not as a category.
MOSTLY_NUMBERS = 0.8
_SAMPLE_ROWS = 500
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
    """The index levels that a formula may use as columns, such as a panel's place and period."""
    names = list(frame.index.names)
    return [
        name
        for name in names
        if isinstance(name, str) and names.count(name) == 1 and name not in frame.columns
    ]


def fresh(column: Any, name: str) -> pd.Series:
    """The same values on an index that counts from zero."""
    if not isinstance(column, pd.Series):
        raise SGPLError(
            f"The frame has more than one column named {name!r}. Rename or drop the copies."
        )
    return pd.Series(column.array, name=name, dtype=column.dtype, copy=False)


def columns_of(frame: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    """The columns or index levels of these names, each on a fresh index."""
    labels = dict(zip(column_names(frame), frame.columns))
    levels = index_names(frame)
    columns = {}
    for name in names:
        if name in levels:
            columns[name] = pd.Series(frame.index.get_level_values(name))
            continue
        if name not in labels:
            raise SGPLError(
                f"The formula uses {name!r}, but there is no such column. {suggest(name, labels)}"
            )
        column = frame[labels[name]]
        if isinstance(column, pd.Series) and column.dtype.name == "geometry":
            raise SGPLError(f"{name!r} is a geometry column. " + _advice.FROM_GEOMETRY)
        columns[name] = column
    return {name: fresh(column, name) for name, column in columns.items()}


def _long_integers(column: pd.Series) -> pd.Series | None:
    """Whole numbers as Python's own, which have no bound and admit missing values."""
    values = column.astype(object).where(column.notna(), None).tolist()
    if not all(value is None or (abs(value) < np.inf and value == int(value)) for value in values):
        return None
    integers = [value if value is None else int(value) for value in values]
    exact = pd.Series(integers, name=column.name, dtype=object)
    if exact.hasnans or max(map(abs, exact)) >= 2**63:
        return exact
    return exact.astype(np.int64)


def _numpy_times(column: pd.Series) -> pd.Series:
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow is None:
        return column
    times = column.array.__arrow_array__().to_pandas(date_as_object=False)
    return pd.Series(times.array, name=column.name)


def plain(column: Any, name: str) -> pd.Series:
    """The column in NumPy's types, on a fresh index.

    Nullable, Arrow and object numbers are converted, and so are Arrow's times.
    """
    column = fresh(column, name)
    kind = column.dtype.kind
    numpy_integers = isinstance(column.dtype, np.dtype) and kind in "biu"
    if numpy_integers or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if kind in "mM":
        return _numpy_times(column)
    if kind == "f":
        if column.dtype == "float64":
            return column
        return pd.Series(column.to_numpy(float, na_value=np.nan), name=name)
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
    """Whether most of a column of text spells numbers."""
    sample = column.iloc[:: max(1, len(column) // _SAMPLE_ROWS)].dropna()
    return sum(map(is_number, sample)) > MOSTLY_NUMBERS * len(sample)


def text_advice(name: str, values: Collection[Any]) -> str:
    """What to say of a column whose distinct `values` are mostly numbers."""
    text = pd.Series(list(values), dtype=object).dropna().astype(str)
    not_plain = pd.to_numeric(text, errors="coerce").isna() | text.str.match(r"0\d")
    culprits = sorted(text[not_plain], key=is_number)  # words come first
    by_unit = {re.sub(r"[-+()\d.,'\s]", "", value): value for value in text if is_number(value)}
    if not culprits:
        example = ""
    elif is_number(culprits[0]) and len(by_unit) > 1:
        units = listing(by_unit.values(), 3)
        example = f", with signs or units that differ ({units}). Write them in one way"
    else:
        example = f" (such as {culprits[0]!r})"
    return message(
        "The column {name!r} holds numbers stored as text{example}. {fix}, "
        "or write C({quoted}) if they are category codes.",
        name=name,
        example=example,
        fix=_advice.TO_NUMBERS,
        quoted=quoted(name),
    )
