"""What a formula's operators do to their operands, where pandas' own answer would be wrong or costly."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
import pandas as pd

from ... import _advice
from ..._checks import MAX_TEXT
from ..._errors import SGPLError
from .. import dates


def _kind(value: Any) -> str:
    return (
        "U"
        if isinstance(value, str | bytes)
        else getattr(getattr(value, "dtype", None), "kind", "")
    )


def real(value: Any) -> Any:
    """An operand as a float, so that integers do not overflow."""
    if isinstance(value, int):
        return np.float64(value)
    return value.astype(float) if _kind(value) in ("b", "i", "u") else value


def short(value: Any) -> Any:
    """An operand that cannot be used to build long text in every row."""
    if _kind(value) in ("O", "U", "S"):
        longest = max(
            (
                len(v)
                for v in pd.unique(np.ravel(value).astype(object))
                if isinstance(v, str | bytes)
            ),
            default=0,
        )
        if longest > MAX_TEXT:
            raise SGPLError(
                f"The formula builds text past the limit of {MAX_TEXT} characters. Compute a column first."
            )
    return value


def whole(value: Any) -> Any:
    """An operand such that True + True is 2, and a difference of unsigned integers can be negative."""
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
            "Formatting text with % is not allowed in a formula, since it has no limit. Use numbers."
        )
    return whole(value)


def _beside_dates(value: Any, column: Any) -> Any:
    if not isinstance(value, str):
        return value
    found = dates.literal(value)
    if found is None:
        raise SGPLError(
            f"The formula sets dates against {value!r}, which is not a date, or is one whose day and month cannot be "
            "told apart. Write it as in '2023-01-31'."
        )
    zone = getattr(column.dtype, "tz", None)
    return (found.tz_convert(zone) if found.tz and zone else found).tz_localize(None)


def _matched(left: Any, right: Any) -> tuple[Any, Any]:
    """Two operands, with text read as a date if the other is one."""
    zones = [getattr(getattr(side, "dtype", side), "tz", None) for side in (left, right)]
    if "M" not in (_kind(left), _kind(right)) or all(zones):
        return left, right
    return dates.on_the_clock(_beside_dates(left, right)), dates.on_the_clock(
        _beside_dates(right, left)
    )


def compare(name: str, left: Any, right: Any) -> Any:
    left, right = _matched(left, right)
    for one, other in ((left, right), (right, left)):
        is_date = (
            isinstance(other, str) and not other.isdigit() and dates.literal(other) is not None
        )
        is_number = isinstance(one, int | float) or _kind(one) in ("b", "i", "u", "f")
        ordered = isinstance(getattr(one, "dtype", None), pd.CategoricalDtype) and one.cat.ordered
        if (
            is_date
            and isinstance(one, pd.Series)
            and (is_number or (_is_text(one) and name not in ("eq", "ne") and not ordered))
        ):
            odd = next(
                (value for value in one.unique().tolist() if not dates.look_like_dates([value])),
                one.iloc[0],
            )
            raise SGPLError(
                f"The formula compares the date {other!r} with {one.name!r}, which holds values such as {odd!r} that "
                f"are not read as dates. {_advice.TO_DATES}."
            )
        if is_number and _is_text(other):  # pandas would answer False in every row
            raise TypeError("it compares numbers with text, so add or remove the quotes")
    return getattr(operator, name)(left, right)


def subtract(left: Any, right: Any) -> Any:
    left, right = _matched(left, right)
    return whole(left) - whole(right)


HELPERS: dict[str, Any] = {
    f"_{f.__name__}": f for f in (real, short, whole, dividend, compare, subtract)
}
