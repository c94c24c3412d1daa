"""What a formula's operators do to their operands, where pandas would be wrong or slow."""

from __future__ import annotations

import operator
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ... import _advice
from ..._checks import MAX_TEXT
from ..._errors import SGPLError
from ..._messages import message
from .. import dates


def _kind(value: Any) -> str:
    """NumPy's letter for the kind of a value's type, or nothing if it has none."""
    if isinstance(value, str | bytes):
        return "U"
    return getattr(getattr(value, "dtype", None), "kind", "")


def real(value: Any) -> Any:
    """An operand as a float, so that integers do not overflow."""
    if isinstance(value, int):
        return np.float64(value)
    return value.astype(float) if _kind(value) in ("b", "i", "u") else value


def short(value: Any) -> Any:
    """An operand that cannot be used to build long text in every row."""
    if _kind(value) in ("O", "U", "S"):
        distinct = pd.unique(np.ravel(value).astype(object))
        longest = max((len(v) for v in distinct if isinstance(v, str | bytes)), default=0)
        if longest > MAX_TEXT:
            raise SGPLError(
                f"The formula builds text past the limit of {MAX_TEXT} characters. Compute a "
                "column first."
            )
    return value


def whole(value: Any) -> Any:
    """An operand as signed integers, so that True + True is 2 and a difference can be negative."""
    if _kind(value) == "u" and np.max(value) >= 2**63:
        return pd.Series(value).astype(object)
    return value.astype(np.int64) if _kind(value) in ("b", "i", "u") else value


def _is_text(value: Any) -> bool:
    if _kind(value) != "O":
        return _kind(value) in ("U", "S")
    values = value.cat.categories if isinstance(value.dtype, pd.CategoricalDtype) else value
    return pd.api.types.infer_dtype(values, skipna=True) == "string"


def dividend(value: Any) -> Any:
    """The left side of %, where text would be a format that can ask for any amount of memory."""
    if _kind(value) in ("O", "U", "S") and any(isinstance(v, str | bytes) for v in np.ravel(value)):
        raise SGPLError(
            "Formatting text with % is not allowed in a formula, since it has no limit. Use "
            "numbers."
        )
    return whole(value)


def _beside_dates(value: Any, column: Any) -> Any:
    if not isinstance(value, str):
        return value
    date = dates.literal(value)
    if date is None:
        raise SGPLError(
            f"The formula sets dates against {value!r}, which is not a date, or is one whose day "
            "and month cannot be told apart. Write it as in '2023-01-31'."
        )
    zone = getattr(column.dtype, "tz", None)
    if date.tz and zone:
        date = date.tz_convert(zone)
    return date.tz_localize(None)


def _matched(left: Any, right: Any) -> tuple[Any, Any]:
    """Two operands, with text read as a date if the other is one."""
    zones = [getattr(getattr(side, "dtype", side), "tz", None) for side in (left, right)]
    if "M" not in (_kind(left), _kind(right)) or all(zones):
        return left, right
    left_date = _beside_dates(left, right)
    right_date = _beside_dates(right, left)
    return dates.on_the_clock(left_date), dates.on_the_clock(right_date)


def _refuse_date_against(column: pd.Series, date: str) -> NoReturn:
    not_dates = (value for value in column.unique().tolist() if not dates.look_like_dates([value]))
    raise SGPLError(
        message(
            "The formula compares the date {date!r} with {name!r}, which holds values such as "
            "{example!r} that are not read as dates. {fix}.",
            date=date,
            name=column.name,
            example=next(not_dates, column.iloc[0]),
            fix=_advice.TO_DATES,
        )
    )


def compare(name: str, left: Any, right: Any) -> Any:
    """The comparison of this name in the operator module, such as "lt"."""
    left, right = _matched(left, right)
    for one, other in ((left, right), (right, left)):
        is_number = isinstance(one, int | float) or _kind(one) in ("b", "i", "u", "f")
        other_is_text = isinstance(other, str) and not other.isdigit()
        if isinstance(one, pd.Series) and other_is_text and dates.literal(other) is not None:
            ordered = isinstance(one.dtype, pd.CategoricalDtype) and one.cat.ordered
            alphabetical = name not in ("eq", "ne") and not ordered
            if is_number or (_is_text(one) and alphabetical):
                _refuse_date_against(one, other)
        if is_number and _is_text(other):  # pandas would answer False in every row
            raise TypeError("it compares numbers with text, so add or remove the quotes")
    return getattr(operator, name)(left, right)


def subtract(left: Any, right: Any) -> Any:
    left, right = _matched(left, right)
    return whole(left) - whole(right)


HELPERS: dict[str, Any] = {
    f"_{f.__name__}": f for f in (real, short, whole, dividend, compare, subtract)
}
