"""Dates, whether they come as text, as Python objects, or as timestamps of any unit.

Text with the day or the month first is read in the one order that fits every value. A time with a zone counts as
the time on that zone's clocks.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .. import _advice
from .._errors import SGPLError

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
    r"(?:(?:T|,?\s+)(?P<hour>\d{1,2})(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?\s*(?P<half>[AaPp][Mm])?"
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


def _rewritten(text: str) -> str:
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return text


def _parts(texts: pd.Series) -> pd.DataFrame:
    return texts.map(_rewritten).astype(object).str.extract(_DATE)


def _in_order(parts: pd.DataFrame, order: str) -> pd.Series:
    """The dates under one reading; NaT where that is no date."""
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    years, named = pd.to_numeric(year, errors="coerce"), month.str.lower().map(_MONTH_NUMBERS)
    digits = year.str.len()
    # Two digits mean 1969 to 2068, as in POSIX.
    years = years.where(digits == 4, (years + np.where(years < 69, 2000, 1900)).where(digits == 2))
    fields = {
        "year": years,
        "month": pd.to_numeric(month, errors="coerce").fillna(named.astype(float)),
    }
    fields["day"] = pd.to_numeric(day.where(day.str.len() <= 2), errors="coerce")
    table = pd.DataFrame(fields, dtype=float)
    valid = table.month.between(1, 12) & table.day.between(1, 31) & table.year.ge(1)
    if order == "ymd":  # nobody writes 23-Jan-05 for a day of 2023
        valid &= (digits == 4) | named.isna()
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
    if texts.str.fullmatch(_ISO).all():  # the usual case, and far quicker
        try:
            return {
                "ymd": pd.Series(
                    texts.to_numpy(dtype=object).astype("datetime64[us]"), index=texts.index
                )
            }
        except ValueError:
            pass
    parts = _parts(texts)
    time = _time_of_day(parts)
    found = {order: _in_order(parts, order) + time for order in sorted(ANY_ORDER)}
    # A value that starts with its year is clear on its own, whatever the others are.
    clear = parts[0].astype(str).str.fullmatch(r"\d{4}").fillna(False).astype(bool)
    return {order: dates.mask(clear, found["ymd"]) for order, dates in found.items()}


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


def is_written(column: pd.Series) -> bool:
    """Whether a column holds dates in another form than timestamps."""
    if column.dtype.kind not in "OU":
        return False
    sample = column.iloc[:: max(1, len(column) // 200)].dropna()
    return look_like_dates((sample if len(sample) > 20 else column.dropna().iloc[:200]).tolist())


def _possible(name: str, texts: pd.Series) -> dict[str, pd.Series]:
    readings = _readings(texts)
    possible = {order: dates for order, dates in readings.items() if dates.notna().all()}
    if not possible:
        best = max(readings.values(), key=lambda dates: int(dates.count()))
        raise SGPLError(
            f"The column {name!r} holds dates such as {texts[best.notna().idxmax()]!r}, but "
            f"{texts[best.isna().idxmax()]!r} is not a date written in that way. Correct it, or leave it empty."
        )
    return possible if len(readings) > 1 else dict.fromkeys(ANY_ORDER, possible["ymd"])


def orders_of(name: str, column: pd.Series) -> Orders:
    """The orders of year, month and day under which the whole column is dates."""
    return frozenset(_possible(name, _distinct(column)[1])) if is_written(column) else ANY_ORDER


def are_numbered(column: pd.Series) -> bool:
    """Whether a column holds numbers such as 20230131."""
    if column.dtype.kind not in "iuf":
        return False
    sample = column.iloc[:: max(1, len(column) // 200)].dropna().to_numpy(dtype=float)
    if (
        not len(sample)
        or sample.min() < 1800_01_01
        or sample.max() > 2200_01_01
        or (sample % 1).any()
    ):
        return False
    return bool(
        _readings(pd.Series([f"{value:.0f}" for value in sample], dtype=object))["ymd"]
        .notna()
        .all()
    )


def timestamps(name: str, column: pd.Series, known: Orders = ANY_ORDER) -> pd.Series:
    """A column of dates as timestamps, and any other as it is. `known` settles what its values leave open."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if not is_written(column):
        return column
    codes, texts = _distinct(column)
    possible = _possible(name, texts)
    first, *others = (possible[order] for order in sorted(possible.keys() & known or possible))
    for other in others:
        if (differ := first != other).any():
            at = differ.idxmax()
            raise SGPLError(
                f"In the column {name!r} the day and the month cannot be told apart: the date {texts[at]!r} could "
                f"be {first[at]:%Y-%m-%d} or {other[at]:%Y-%m-%d}. {_advice.TO_DATES}."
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
    found = {
        dates[0]
        for dates in _readings(pd.Series([text.strip()], dtype=object)).values()
        if dates.notna()[0]
    }
    return found.pop() if len(found) == 1 else None


def on_the_clock(values: Any) -> Any:
    """Timestamps without their zone."""
    return (
        values.dt.tz_localize(None)
        if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype)
        else values
    )


def days(values: Any) -> Any:
    """Dates as days since 1970 and durations as days; anything else as it is."""
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind not in ("M", "m"):
        return values
    values = np.asarray(on_the_clock(values))
    return (values - np.datetime64(0, "s") if kind == "M" else values) / np.timedelta64(1, "D")


def of_levels(levels: list[Any], known: Orders = ANY_ORDER) -> list[pd.Timestamp] | None:
    """The date of each level of a category; None unless each is clearly one."""
    if not look_like_dates(levels):
        return None
    try:
        found = timestamps("", pd.Series(levels, dtype=object), known)
    except SGPLError:
        return None
    return found.tolist() if found.dtype.kind == "M" and not found.hasnans else None


def converted(frame: pd.DataFrame, dayfirst: bool | None) -> pd.DataFrame:
    """The frame with its written dates as timestamps, in the order that the user has given; if none, as it is."""
    if dayfirst is None:
        return frame
    frame, order = frame.copy(deep=False), "dmy" if dayfirst else "mdy"
    for name in [name for name, column in frame.items() if are_numbered(column)]:
        frame[name] = frame[name].astype("Int64").astype("string")
    for name in [
        name
        for name, column in frame.items()
        if column.dtype.name != "geometry" and is_written(column)
    ]:
        if order not in orders_of(str(name), frame[name]):
            first = "day" if dayfirst else "month"
            raise SGPLError(
                f"The dates of {name!r} do not have the {first} first. Leave out dayfirst={dayfirst}."
            )
        frame[name] = timestamps(str(name), frame[name], frozenset({order}))
    return frame
