"""Probable mistakes: no-data codes, rows that decide a coefficient alone, and misspelt levels.

Only warnings come of it. A `Screen` of some rows is small and merges with another, so partitions
give the answer that the whole frame would.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .. import _advice
from .._errors import SGPLError, listing
from .._messages import message
from . import dates
from .columns import EXACT_FLOAT, MOSTLY_NUMBERS, is_number, plain, text_advice
from .formula.expressions import BASES, MOMENTS, Expression
from .formula.factors import RowFilter, Values, trend_advice
from .formula.parsing import Formula
from .units import unit_advice

T = TypeVar("T", "_Codes", "_Tails")

# The ends of the integer types of 8, 16 and 32 bits.
_INTEGER_ENDS = {-128, 255, -32768, -32767, 32767, 65535}
_INTEGER_ENDS |= {-(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1}
_CENSUS_CODES = {-111111111 * digit for digit in range(2, 9)}  # of the US Census Bureau
_CODES = _INTEGER_ENDS | _CENSUS_CODES | {-9998, -8888, -7777, -1, 0}
# NetCDF's fill values are larger than the first, and climate models use the second.
_HUGE_FILL = 1e30
_CLIMATE_FILL = 1e20
# These are sought among a column's ordinary values too, and not only at its ends.
_USUAL_CODES = (-999.0, -9999.0, -99999.0)
# The first and last days of spreadsheets, databases and Unix.
_END_DAYS = (
    "0001-01-01",
    "1753-01-01",
    "1899-12-30",
    "1899-12-31",
    "1900-01-01",
    "1904-01-01",
    "1969-12-31",
    "1970-01-01",
    "2099-12-31",
    "2999-12-31",
    "9999-01-01",
    "9999-09-09",
    "9999-12-31",
)
_DATE_CODES = {float(np.datetime64(day).astype(np.int64)) for day in _END_DAYS}

_MOST_CODES = 8  # that are taken off the ends of one column
# Among ordinary values, a usual code must be in at least this many rows.
_MIN_CODED_ROWS = 3
# A code stands apart from dates only if the gap has this many days to spare.
_TEN_YEARS = 3650
# A column within this range is taken to hold years.
_FIRST_YEAR = 1000
_LAST_YEAR = 2200
# Beside values that are never negative, a code at or below this needs no gap.
_CLEARLY_NEGATIVE = -99

_TAIL = 20  # rows kept at each end of a term
# At most one row in this many can count as extreme.
_ROWS_PER_EXTREME = 20
# Extreme rows dominate if they lie this many times as far from the mean as any other row, and
# hold over this share of the sum of squares.
_GAP_RATIO = 5
_DOMINANT_SHARE = 0.5
# This many rows need no gap if they hold over this share.
_HEAVY_TAIL_ROWS = 5
_HEAVY_TAIL_SHARE = 0.95

# A category with this many levels that spell numbers gets a warning, or with more an error.
_NUMBER_LEVELS_TO_WARN = 8
_NUMBER_LEVELS_TO_REFUSE = 50
# Two amounts give the same fit as a category that they would as numbers, but three do not.
_UNIT_LEVELS_TO_WARN = 3
# These bound the work of comparing spellings.
_MOST_TEXTS = 2000
_MOST_LABELS = 50_000
_MOST_SHOWN = 4  # spellings in a message


def _is_code(value: float) -> bool:
    text = f"{value:.7g}" if abs(value) < 1e6 else f"{value:.0f}"
    all_nines = re.fullmatch(r"(-9+|99+)(\.9+)?", text) is not None
    is_fill = abs(value) >= _HUGE_FILL or abs(abs(value) / _CLIMATE_FILL - 1) < 1e-6
    return all_nines or is_fill or value in _CODES


def _shown(value: float, is_date: bool) -> str:
    if is_date:
        return str(np.datetime64(int(value // 1), "D"))
    return f"{value:.0f}" if 1e6 <= abs(value) < 1e12 else f"{value:.7g}"


def _count(rows: int) -> str:
    return "1 row" if rows == 1 else f"{rows:,} rows"


@dataclass(frozen=True)
class _Codes:
    """A column's values that look like no-data codes, and the range of the others."""

    counts: Counter[float]
    near: Counter[float]  # other rows within a hundredth of a usual code
    low: float
    high: float
    rows: int
    is_date: bool  # and so counted in days

    @classmethod
    def of(cls, values: np.ndarray, is_date: bool) -> _Codes:
        is_code = _DATE_CODES.__contains__ if is_date else _is_code
        made = partial(cls, rows=len(values), is_date=is_date)
        counts: Counter[float] = Counter()
        near: Counter[float] = Counter()
        low = values.min(initial=np.inf)
        high = values.max(initial=-np.inf)
        if not (np.isfinite(low) and np.isfinite(high)):
            values = values[np.isfinite(values)]

        # Each turn takes out one code, from an end of the column if there is one.
        while len(values):
            low = float(values.min())
            high = float(values.max())
            codes = [end for end in (low, high) if is_code(end) and len(counts) < _MOST_CODES]
            if not codes and not is_date:
                codes = [code for code in _USUAL_CODES if low < code < high and code not in near]
            if not codes:
                return made(counts=counts, near=near, low=low, high=high)
            code = codes[0]
            coded = values == code
            counts[code] = int(coded.sum())
            values = values[~coded]
            if code in _USUAL_CODES:
                near[code] = int(np.count_nonzero(np.abs(values - code) < abs(code) / 100))
        return made(counts=counts, near=near, low=np.inf, high=-np.inf)

    def __add__(self, other: _Codes) -> _Codes:
        return _Codes(
            counts=self.counts + other.counts,
            near=self.near + other.near,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            rows=self.rows + other.rows,
            is_date=self.is_date,
        )

    def _stands_apart(self, code: float, rows: int) -> bool:
        if self.low < code < self.high:
            return code in _USUAL_CODES and rows >= _MIN_CODED_ROWS and rows > self.near[code]
        gap = max(self.low - code, code - self.high)
        half_range = (self.high - self.low) / 2
        if self.is_date:
            return gap > half_range + _TEN_YEARS
        if code == 0:  # for an unknown year; in most of the rows it means "never"
            return _FIRST_YEAR <= self.low < self.high <= _LAST_YEAR and 2 * rows < self.rows
        if code == -1:  # an ordinary value beside 0 and 1
            return self.low >= 2
        return (code <= _CLEARLY_NEGATIVE and self.low >= 0) or gap > half_range + 1

    def suspects(self) -> dict[float, int]:
        """The codes that stand apart from the column's other values, with their rows."""
        if self.low > self.high:  # there are no other values
            return {}
        counts = self.counts.items()
        return {code: rows for code, rows in counts if rows and self._stands_apart(code, rows)}


def _ends(values: np.ndarray) -> np.ndarray:
    """Positions of the `_TAIL` lowest and highest values."""
    if len(values) <= 2:
        return np.arange(len(values))
    sample = np.sort(values[:: max(1, len(values) // 2000)])
    rank = min(_TAIL, (len(sample) - 1) // 2)
    low = sample[rank]
    high = sample[-1 - rank]
    outer = np.flatnonzero((values < low) | (values > high))  # sorting these alone is far quicker
    outer = outer[np.argsort(values[outer], kind="stable")]
    return np.union1d(outer[:_TAIL], outer[-_TAIL:])


class _Dominant(NamedTuple):
    """A few rows that outweigh all the others in a term."""

    rows: int
    share: float  # of the term's sum of squares
    extreme: float  # the column's value in the farthest row


@dataclass(frozen=True)
class _Tails:
    """A term's most extreme rows, and the moments and range of the rest."""

    term: np.ndarray  # in the extreme rows
    column: np.ndarray  # the term's column in the same rows, to quote in a warning
    n: int
    mean: float
    squares: float  # about the mean
    low: float
    high: float

    @classmethod
    def of(cls, term: np.ndarray, column: np.ndarray) -> _Tails:
        ends = _ends(term)
        rest = np.delete(term, ends)
        mean = float(rest.mean()) if len(rest) else 0.0
        low = float(rest.min(initial=np.inf))
        high = float(rest.max(initial=-np.inf))
        rest -= mean
        return cls(
            term=term[ends],
            column=column[ends],
            n=len(rest),
            mean=mean,
            squares=float(np.einsum("i,i", rest, rest)),
            low=low,
            high=high,
        )

    def _with_rest(self, other: _Tails) -> _Tails:
        """These extreme rows, with the other rows of both pooled."""
        n = self.n + other.n
        gap = other.mean - self.mean
        share = other.n / max(n, 1)
        return _Tails(
            term=self.term,
            column=self.column,
            n=n,
            mean=self.mean + gap * share,
            squares=self.squares + other.squares + gap * gap * self.n * share,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
        )

    def __add__(self, other: _Tails) -> _Tails:
        extremes = self.of(np.append(self.term, other.term), np.append(self.column, other.column))
        return extremes._with_rest(self)._with_rest(other)

    def dominant(self) -> _Dominant | None:
        """The largest set of rows that outweighs all the others, if there is one."""
        if not self.n:
            return None
        distance = np.abs(self.term - self.mean)
        order = np.argsort(-distance)
        distance = np.append(distance[order], 0.0)
        farthest_of_rest = max(self.high - self.mean, self.mean - self.low)
        # At position c: the sum of squares without the c farthest rows, and those rows' share.
        squares_without = np.cumsum(distance[::-1] ** 2)[::-1] + self.squares
        share = 1 - squares_without / squares_without[0]

        most = min(_TAIL, len(order), (self.n + len(order)) // _ROWS_PER_EXTREME)
        counts = []
        for count in range(most, 0, -1):
            has_gap = distance[count - 1] > _GAP_RATIO * max(distance[count], farthest_of_rest)
            if has_gap and share[count] > _DOMINANT_SHARE:
                counts.append(count)
        if most >= _HEAVY_TAIL_ROWS and share[_HEAVY_TAIL_ROWS] > _HEAVY_TAIL_SHARE:
            counts.append(_HEAVY_TAIL_ROWS)

        for count in counts:
            # Beside a constant, a few rows are a rare category, and its standard error shows that.
            others = np.append(self.term[order[count:]], [self.low, self.high])
            if np.ptp(others):
                return _Dominant(count, float(share[count]), float(self.column[order[0]]))
        return None


def _merged(a: Mapping[str, T], b: Mapping[str, T]) -> dict[str, T]:
    merged = {**a, **b}
    for key in a.keys() & b.keys():
        merged[key] = a[key] + b[key]
    return merged


def _united(a: dict[str, set[Any]], b: dict[str, set[Any]]) -> dict[str, set[Any]]:
    united = a | b
    for key in a.keys() & b.keys():
        if len(a[key]) < _MOST_TEXTS:
            united[key] = a[key] | b[key]
    return united


def _simplified(text: str) -> str:
    """The text without differences of case, spaces, invisible characters or Unicode form."""
    normal = unicodedata.normalize("NFKC", text)
    visible = "".join(c for c in normal if unicodedata.category(c) not in ("Cc", "Cf"))
    return "".join(visible.casefold().split())


def _spelling_warnings(name: str, texts: Collection[Any]) -> list[str]:
    spellings = defaultdict(list)
    for text in sorted(text for text in texts if isinstance(text, str)):
        spellings[_simplified(text)].append(text)

    warnings = []
    blank = spellings.pop("", []) + spellings.pop("<null>", [])
    if blank:
        warnings.append(
            f"{name} has the blank level {listing(blank)}, which was not taken as missing. Set it "
            "to None if it is."
        )
    clashes = []
    for group in spellings.values():
        if len(group) > 1:
            look_alike = len({unicodedata.normalize("NFKC", text) for text in group}) < len(group)
            clashes.append(" and ".join(map(ascii if look_alike else repr, group[:_MOST_SHOWN])))
    if clashes:
        shown = "; ".join(clashes[:_MOST_SHOWN])
        if len(clashes) > _MOST_SHOWN:
            shown += f"; and {len(clashes) - _MOST_SHOWN} more"
        warnings.append(
            f"{name} has levels that differ only by case, spaces or Unicode form: {shown}. "
            "They were kept apart. Spell them alike if they mean the same."
        )
    return warnings


def label_warnings(name: str, values: pd.Index) -> list[str]:
    """Warnings about the distinct values of a column that names places or periods."""
    if values.dtype.kind not in "OU" or len(values) > _MOST_LABELS:
        return []
    twice = sorted(text for text, count in Counter(map(str, values)).items() if count > 1)
    if twice:
        return [
            f"{name} holds {listing(twice)} both as text and as numbers. They were kept apart. "
            "Give it one type."
        ]
    return _spelling_warnings(name, values.tolist())


def _is_amount(level: Any) -> bool:
    """Whether a level is a number, or starts with one as '<5 km' does."""
    return bool(re.match(r"[<>~]?\s*\d[\d.,]* ", str(level))) or is_number(level)


def _level_warnings(factor: Expression, levels: list[Any], declared: bool) -> list[str]:
    warnings = _spelling_warnings(factor.text, levels)
    if any(isinstance(level, float) and abs(level) >= EXACT_FLOAT for level in levels):
        warnings.append(
            f"{factor.text} has levels stored as floats past 2^53, where different codes can have "
            "become one. Store the column as integers or text."
        )
    if "C" in factor.calls or declared:
        return warnings
    if dates.look_like_dates(levels):
        return [
            *warnings,
            f"{factor.text} holds dates, which were fitted as {len(levels):,} categories. "
            f"{trend_advice(factor)} C() keeps the categories without this warning.",
        ]
    name = factor.columns[0] if factor.bare else factor.text
    if sum(map(is_number, levels)) >= max(_NUMBER_LEVELS_TO_REFUSE, MOSTLY_NUMBERS * len(levels)):
        raise SGPLError(text_advice(name, levels))
    problem = f"{factor.text} was fitted as {len(levels):,} categories. "
    about_units = unit_advice(name, sorted(levels, key=str), may_be_category=True)
    if about_units and len(levels) >= _NUMBER_LEVELS_TO_REFUSE:
        raise SGPLError(about_units)
    if about_units and len(levels) >= _UNIT_LEVELS_TO_WARN:
        warnings.append(problem + about_units)
    elif sum(map(_is_amount, levels)) >= max(_NUMBER_LEVELS_TO_WARN, len(levels) / 2):
        warnings.append(problem + text_advice(name, levels))
    return warnings


def _days(formula: Formula, columns: Mapping[str, pd.Series]) -> dict[str, np.ndarray]:
    """The columns that the formula uses as dates, in whole days since 1970."""
    days = {}
    for name in formula.dated():
        orders = formula.date_orders.get(name, dates.ANY_ORDER)
        column = dates.timestamps(name, columns[name], orders)
        if column.dtype.kind == "M":
            days[name] = np.floor(dates.days(column))
    return days


def _tails_of(term: np.ndarray, column: np.ndarray | None, rows: RowFilter) -> _Tails | None:
    """`column` is the term's one column of numbers in all the rows, if it has just one."""
    if column is not None and rows.dropped:
        column = column[rows.keep]
    if term.ndim == 1:
        return _Tails.of(term, term if column is None else column)
    if column is not None:  # a spline, which follows its column
        return _Tails.of(column.astype(float), column)
    return None


@dataclass(frozen=True)
class Screen:
    """What the warnings need to know of some rows."""

    codes: dict[str, _Codes]  # by column
    tails: dict[str, _Tails]  # by factor
    levels: dict[str, set[Any]]  # by factor
    declared: set[str]  # factors that the user made categories
    texts: dict[str, set[Any]]  # by column, where it is only compared
    numbered: set[str]  # columns of numbers such as 20230131

    @classmethod
    def of(
        cls,
        formula: Formula,
        data: Mapping[str, pd.Series],
        rows: RowFilter,
        values: Mapping[str, Values],
    ) -> Screen:
        """`values` are the factors on the rows kept.

        Codes are sought in every row, since log(-9999) drops its own.
        """
        columns = {name: plain(column, name) for name, column in data.items()}
        numbers = {
            name: column.to_numpy()
            for name, column in columns.items()
            if column.dtype.kind in "iuf"
        }
        numbered = {name for name in numbers if dates.are_numbered(columns[name])}
        days = _days(formula, columns)
        numbers |= days
        levels = {key: set(v.used_levels()) for key, v in values.items() if v.levels is not None}

        tails = {}
        codes = {}
        with np.errstate(all="ignore"):
            for key in (values.keys() & formula.factors.keys()) - levels.keys():
                names = formula.factors[key].columns
                column = numbers.get(names[0]) if len(names) == 1 else None
                of_term = _tails_of(values[key].array, column, rows)
                if of_term is not None:
                    tails[key] = of_term
            for name, array in numbers.items():
                codes[name] = _Codes.of(array.astype(float, copy=False), is_date=name in days)

        texts = {}
        for name in columns.keys() - formula.columns(levels):
            if columns[name].dtype.kind in "OU":
                texts[name] = set(columns[name].dropna().unique()[:_MOST_TEXTS])
        declared = {key for key in levels if values[key].declared is not None}
        return cls(
            codes=codes,
            tails=tails,
            levels=levels,
            declared=declared,
            texts=texts,
            numbered=numbered,
        )

    def __add__(self, other: Screen) -> Screen:
        with np.errstate(all="ignore"):
            codes = _merged(self.codes, other.codes)
            tails = _merged(self.tails, other.tails)
        return Screen(
            codes=codes,
            tails=tails,
            levels=_united(self.levels, other.levels),
            declared=self.declared | other.declared,
            texts=_united(self.texts, other.texts),
            numbered=self.numbered | other.numbered,
        )

    def warnings(self, formula: Formula) -> list[str]:
        warnings = []
        coded = set()
        for name in formula.columns():
            suspects = self.codes[name].suspects() if name in self.codes else {}
            if suspects:
                coded.add(name)
                shown = " and ".join(
                    f"{_shown(code, self.codes[name].is_date)} in {_count(rows)}"
                    for code, rows in sorted(suspects.items())
                )
                warnings.append(
                    f"The column {name!r} holds {shown}, which looks like a code for no data. It "
                    "was used as it is. If it marks unknown values, make them missing."
                )
            if name in self.texts and not dates.look_like_dates(list(self.texts[name])[:200]):
                warnings += _spelling_warnings(name, self.texts[name])

        # Long tails are usual in weights, exposures, offsets and a family's response.
        long_tailed = formula.roles.keys()
        if formula.roles.family is not None:
            long_tailed.append(formula.response)
        for key, factor in formula.factors.items():
            if key in self.levels:
                warnings += _level_warnings(factor, list(self.levels[key]), key in self.declared)
            elif key not in long_tailed and not coded.intersection(factor.columns):
                warnings += self._term_warnings(factor, is_response=key == formula.response)
        return warnings

    def _term_warnings(self, factor: Expression, is_response: bool) -> list[str]:
        name = factor.columns[0] if len(factor.columns) == 1 else factor.text
        if name in self.numbered and (factor.bare or factor.calls & (MOMENTS | BASES)):
            return [
                message(
                    "The column {name!r} looks like dates written as numbers such as 20230131. It "
                    "was used as numbers, which jump at the end of each month and year. {fix}.",
                    name=name,
                    fix=_advice.TO_DATES,
                )
            ]
        with np.errstate(all="ignore"):
            dominant = self.tails[factor.text].dominant() if factor.text in self.tails else None
        if dominant is None:
            return []

        is_date = name in self.codes and self.codes[name].is_date
        decide = "decides" if dominant.rows == 1 else "decide"
        what = "the coefficients" if is_response else "its coefficient"
        source = name if name in self.codes else factor.text
        extreme = _shown(dominant.extreme, is_date)
        other_fix = "" if is_date else ", or take logarithms"
        return [
            f"{dominant.share:.0%} of the variation in {factor.text} comes from "
            f"{_count(dominant.rows)}, which all but alone {decide} {what}: {source!r} reaches "
            f"{extreme}. Every row was used. Check for a typing error or a no-data code{other_fix}."
        ]
