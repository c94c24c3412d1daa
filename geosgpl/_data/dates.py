"""Dates, whether they come as text, as Python objects, or as timestamps of any unit.

Text with the day or the month first is read in the one order that fits every value. A time with a
zone counts as the time on that zone's clocks.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .. import _advice
from .._errors import SGPLError
from .._messages import message

Orders = frozenset[str]  # of year, month and day, such as "dmy"
ANY_ORDER: Orders = frozenset({"ymd", "dmy", "mdy"})

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTH_NUMBERS = {name[:size]: i for i, name in enumerate(_MONTHS, 1) for size in (3, 4, 9)}
_TIME = (
    r"(?:(?:T|,?\s+)(?P<hour>\d{1,2})"
    r"(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?"
    r"\s*(?P<half>[AaPp][Mm])?"
    r"\s*(?P<zone>Z|UTC|[A-Z]{1,3}T|[-+]\d\d(?::?\d\d)?)?)?"
)
_PART = r"(\d{1,4}|[A-Za-z]{3,9})"
_DATE = re.compile(rf"^{_PART}(?:[-/]|\.? |\.){_PART}(?:[-/]|[.,]? |\.)(\d{{1,4}})\.?{_TIME}$")
# Other spellings, and how to rewrite each so that _DATE reads it.
_REWRITES = [
    (re.compile(r"^([12]\d{3})([01]\d)([0-3]\d)(T|$)"), r"\1-\2-\3\4"),
    (re.compile(r"^(\d{4}-[01]\d)$"), r"\1-01"),
    (re.compile(r"^(\d\d)([A-Za-z]{3})(\d{4})(?::| |$)"), r"\1-\2-\3 "),  # SAS and Stata
    (re.compile(r"^(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +| +$"), ""),
]
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?"

# A year of two digits is from 1969 to 2068, as in POSIX.
_CENTURY_PIVOT = 69
# Numbers in this range may be dates such as 20230131.
_FIRST_NUMBERED = 1800_01_01
_LAST_NUMBERED = 2200_01_01
# A column is judged by about this many evenly spaced rows, unless too few of those have a value.
_SAMPLE_ROWS = 200
_TOO_FEW_SAMPLED = 20


def _rewritten(text: str) -> str:
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return text


def _parts(texts: pd.Series) -> pd.DataFrame:
    return texts.map(_rewritten).astype(object).str.extract(_DATE)


def _in_order(parts: pd.DataFrame, order: str) -> pd.Series:
    """The dates under one reading; NaT where that is no date."""
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    digits = year.str.len()
    as_written = pd.to_numeric(year, errors="coerce")
    with_century = as_written + np.where(as_written < _CENTURY_PIVOT, 2000, 1900)
    named_month = month.str.lower().map(_MONTH_NUMBERS)
    fields = {
        "year": as_written.where(digits == 4, with_century.where(digits == 2)),
        "month": pd.to_numeric(month, errors="coerce").fillna(named_month.astype(float)),
        "day": pd.to_numeric(day.where(day.str.len() <= 2), errors="coerce"),
    }
    table = pd.DataFrame(fields, dtype=float)
    valid = table.month.between(1, 12) & table.day.between(1, 31) & table.year.ge(1)
    if order == "ymd":  # nobody writes 23-Jan-05 for a day of 2023
        valid &= (digits == 4) | named_month.isna()

    # A day past the end of its month lands in the next month, and is caught there.
    y, m, d = table.where(valid, 1).to_numpy(np.int64).T
    months = ((y - 1970) * 12 + m - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (d - 1)
    valid &= days.astype("datetime64[M]") == months
    return pd.Series(days.astype("datetime64[us]"), index=parts.index).where(valid)


def _time_of_day(parts: pd.DataFrame) -> pd.Series:
    hour, minute, second = (
        pd.to_numeric(parts[name]).fillna(0) for name in ("hour", "minute", "second")
    )
    half = parts["half"].astype(object).fillna("").astype(str).str.lower()
    hour = hour.where(half == "", hour % 12 + 12 * (half == "pm"))
    micros = (((hour * 60 + minute) * 60 + second) * 1e6).round().to_numpy(np.int64)
    return pd.Series(micros.astype("timedelta64[us]"), index=parts.index)


def _readings(texts: pd.Series) -> dict[str, pd.Series]:
    """The dates under each order of year, month and day. ISO dates have only the one order."""
    if texts.str.fullmatch(_ISO).all():  # the usual case, and far quicker
        with suppress(ValueError):
            stamps = texts.to_numpy(dtype=object).astype("datetime64[us]")
            return {"ymd": pd.Series(stamps, index=texts.index)}
    parts = _parts(texts)
    time = _time_of_day(parts)
    readings = {order: _in_order(parts, order) + time for order in sorted(ANY_ORDER)}
    # A value that starts with its year is clear on its own, whatever the others are.
    clear = parts[0].astype(str).str.fullmatch(r"\d{4}").fillna(False).astype(bool)
    return {order: dates.mask(clear, readings["ymd"]) for order, dates in readings.items()}


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Codes into the column's distinct texts, with -1 for missing and blank ones."""
    codes, distinct = pd.factorize(column)
    texts = pd.Series([str(value).strip() for value in distinct.tolist()], dtype=object)
    filled = (texts != "").to_numpy()
    renumbered = np.append(np.where(filled, np.cumsum(filled) - 1, -1), -1)
    return renumbered[codes], texts[filled].reset_index(drop=True)


def look_like_dates(values: Collection[Any]) -> bool:
    """Whether most of these values are dates, or text that spells one."""
    sample = [value for value in values if not isinstance(value, str) or value.strip()]
    texts = (str(value).strip() for value in sample if isinstance(value, str | dt.date))
    shaped = [text for text in texts if _DATE.match(_rewritten(text))]
    if 2 * len(shaped) <= len(sample):
        return False
    readings = pd.DataFrame(_readings(pd.Series(shaped, dtype=object)))
    return bool(2 * readings.notna().any(axis=1).sum() > len(sample))


def _sample(column: pd.Series) -> pd.Series:
    return column.iloc[:: max(1, len(column) // _SAMPLE_ROWS)].dropna()


def is_written(column: pd.Series) -> bool:
    """Whether a column holds dates in another form than timestamps."""
    if column.dtype.kind not in "OU":
        return False
    sample = _sample(column)
    if len(sample) <= _TOO_FEW_SAMPLED:
        sample = column.dropna().iloc[:_SAMPLE_ROWS]
    return look_like_dates(sample.tolist())


def _possible(name: str, texts: pd.Series) -> dict[str, pd.Series]:
    """The readings under which every text is a date."""
    readings = _readings(texts)
    possible = {order: dates for order, dates in readings.items() if dates.notna().all()}
    if not possible:
        best = max(readings.values(), key=lambda dates: int(dates.count()))
        raise SGPLError(
            f"The column {name!r} holds dates such as {texts[best.notna().idxmax()]!r}, but "
            f"{texts[best.isna().idxmax()]!r} is not a date written in that way. Correct it, or "
            "leave it empty."
        )
    return possible if len(readings) > 1 else dict.fromkeys(ANY_ORDER, possible["ymd"])


def orders_of(name: str, column: pd.Series) -> Orders:
    """The orders of year, month and day under which the whole column is dates."""
    return frozenset(_possible(name, _distinct(column)[1])) if is_written(column) else ANY_ORDER


def are_numbered(column: pd.Series) -> bool:
    """Whether a column holds numbers such as 20230131."""
    if column.dtype.kind not in "iuf":
        return False
    sample = _sample(column).to_numpy(dtype=float)
    if not len(sample) or sample.min() < _FIRST_NUMBERED or sample.max() > _LAST_NUMBERED:
        return False
    if (sample % 1).any():
        return False
    texts = pd.Series([f"{value:.0f}" for value in sample], dtype=object)
    return bool(_readings(texts)["ymd"].notna().all())


def timestamps(name: str, column: pd.Series, known: Orders = ANY_ORDER) -> pd.Series:
    """A column of dates as timestamps, and any other as it is.

    `known` settles what its values leave open.
    """
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if not is_written(column):
        return column
    codes, texts = _distinct(column)
    possible = _possible(name, texts)
    orders = (possible.keys() & known) or possible.keys()
    first, *others = (possible[order] for order in sorted(orders))
    for other in others:
        differ = first != other
        if differ.any():
            row = differ.idxmax()
            raise SGPLError(
                message(
                    "In the column {name!r} the day and the month cannot be told apart: the date "
                    "{text!r} could be {first:%Y-%m-%d} or {other:%Y-%m-%d}. {fix}.",
                    name=name,
                    text=texts[row],
                    first=first[row],
                    other=other[row],
                    fix=_advice.TO_DATES,
                )
            )
    return pd.Series(first.array.take(codes, allow_fill=True), index=column.index, name=column.name)


def literal(text: str) -> pd.Timestamp | None:
    """The one date that a formula's text can mean, if there is one."""
    if re.fullmatch(rf"\d{{4}}(-\d\d?)?|\d{{8}}|{_ISO}(Z|[-+]\d\d:?\d\d)?", text.strip()):
        try:
            return pd.Timestamp(text.strip()).as_unit("us")
        except ValueError:
            return None
    if not look_like_dates([text]):
        return None
    readings = _readings(pd.Series([text.strip()], dtype=object))
    meanings = {dates[0] for dates in readings.values() if dates.notna()[0]}
    return meanings.pop() if len(meanings) == 1 else None


def on_the_clock(values: Any) -> Any:
    """Timestamps without their zone."""
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        return values.dt.tz_localize(None)
    return values


def days(values: Any) -> Any:
    """Dates as days since 1970 and durations as days; anything else as it is."""
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind not in ("M", "m"):
        return values
    values = np.asarray(on_the_clock(values))
    durations = values - np.datetime64(0, "s") if kind == "M" else values
    return durations / np.timedelta64(1, "D")


def of_levels(levels: list[Any], known: Orders = ANY_ORDER) -> list[pd.Timestamp] | None:
    """The date of each level of a category; None unless each is clearly one."""
    if not look_like_dates(levels):
        return None
    try:
        stamps = timestamps("", pd.Series(levels, dtype=object), known)
    except SGPLError:
        return None
    return stamps.tolist() if stamps.dtype.kind == "M" and not stamps.hasnans else None


def converted(frame: pd.DataFrame, dayfirst: bool | None) -> pd.DataFrame:
    """The frame with its written dates as timestamps, if the user has given their order."""
    if dayfirst is None:
        return frame
    frame = frame.copy(deep=False)
    order = "dmy" if dayfirst else "mdy"
    for name in [name for name, column in frame.items() if are_numbered(column)]:
        frame[name] = frame[name].astype("Int64").astype("string")
    attributes = [
        (name, column) for name, column in frame.items() if column.dtype.name != "geometry"
    ]
    for name in [name for name, column in attributes if is_written(column)]:
        if order not in orders_of(str(name), frame[name]):
            first = "day" if dayfirst else "month"
            raise SGPLError(
                message(
                    "The dates of {name!r} do not have the {first} first. Leave out "
                    "{option:dayfirst={dayfirst}}.",
                    name=name,
                    first=first,
                    dayfirst=dayfirst,
                )
            )
        frame[name] = timestamps(str(name), frame[name], frozenset({order}))
    return frame
