"""Values that are probably mistakes: no-data codes, rows that decide a coefficient alone, and misspelt levels.

Only warnings come of it. A `Screen` of some rows is small and merges with another, so partitions give the answer
that the whole frame would.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .. import _advice
from .._errors import SGPLError, listing
from . import dates
from .columns import EXACT_FLOAT, is_number, plain, text_advice
from .formula.expressions import BASES, MOMENTS, Expression
from .formula.factors import RowFilter, Values, trend_advice
from .formula.parsing import Formula

T = TypeVar("T", "_Codes", "_Tails")

# The ends of the integer types, the US Census Bureau's codes, and the fill values of NetCDF and climate models.
_CODES = {
    -32768,
    -32767,
    -128,
    255,
    32767,
    65535,
    -(2**31),
    1 - 2**31,
    2**31 - 1,
    2**32 - 1,
    -9998,
    -8888,
    -7777,
    -1,
}
_CODES |= {-111111111 * digit for digit in range(2, 9)}
_USUAL_CODES = (-999.0, -9999.0, -99999.0)  # sought among ordinary values too
# The first and last days of spreadsheets, databases and Unix, as days since 1970.
_DATE_CODES = {
    float(np.datetime64(day).astype(np.int64))
    for day in (
        "0001-01-01",
        "1753-01-01",
        "1899-12-30",
        "1899-12-31",
        "1900-01-01",
        "1904-01-01",
        "1970-01-01",
    )
    + ("1969-12-31", "2099-12-31", "2999-12-31", "9999-01-01", "9999-09-09", "9999-12-31")
}
_TAIL = 20  # rows kept at each end of a term
_MOST_TEXTS = 2000
_MOST_LABELS = 50_000


def _is_code(value: float) -> bool:
    nines = re.fullmatch(
        r"(-9+|99+)(\.9+)?", f"{value:.7g}" if abs(value) < 1e6 else f"{value:.0f}"
    )
    return (
        bool(nines)
        or value in _CODES
        or value == 0
        or abs(value) >= 1e30
        or abs(abs(value) / 1e20 - 1) < 1e-6
    )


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
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        if not (np.isfinite(low) and np.isfinite(high)):
            values = values[np.isfinite(values)]
        while len(values):
            low, high = values.min(), values.max()
            found = [float(end) for end in (low, high) if is_code(float(end)) and len(counts) < 8]
            found = found or [
                code
                for code in _USUAL_CODES
                if not is_date and low < code < high and code not in near
            ]
            if not found:
                return made(counts=counts, near=near, low=float(low), high=float(high))
            same = values == found[0]
            counts[found[0]], values = int(same.sum()), values[~same]
            if found[0] in _USUAL_CODES:
                near[found[0]] = int(np.count_nonzero(np.abs(values - found[0]) < -found[0] / 100))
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

    def suspects(self) -> dict[float, int]:
        """The codes that stand apart from the column's other values, with their rows."""

        def apart(code: float, rows: int) -> bool:
            if self.low < code < self.high:
                return code in _USUAL_CODES and rows >= max(3, self.near[code] + 1)
            if self.is_date:
                return max(self.low - code, code - self.high) > (self.high - self.low) / 2 + 3650
            if code == 0:  # for an unknown year; in most of the rows it means "never"
                return 1000 <= self.low < self.high <= 2200 and 2 * rows < self.rows
            if code == -1:  # an ordinary value beside 0 and 1
                return self.low >= 2
            gap = max(self.low - code, code - self.high)
            return (code <= -99 and self.low >= 0) or gap > (self.high - self.low) / 2 + 1

        return {
            code: rows
            for code, rows in self.counts.items()
            if rows and self.low <= self.high and apart(code, rows)
        }


def _ends(values: np.ndarray) -> np.ndarray:
    """Positions of the `_TAIL` lowest and highest values."""
    if len(values) <= 2:
        return np.arange(len(values))
    sample = np.sort(values[:: max(1, len(values) // 2000)])
    rank = min(_TAIL, (len(sample) - 1) // 2)
    low, high = sample[rank], sample[-1 - rank]
    outer = np.flatnonzero((values < low) | (values > high))  # sorting these alone is far quicker
    outer = outer[np.argsort(values[outer], kind="stable")]
    return np.union1d(outer[:_TAIL], outer[-_TAIL:])


@dataclass(frozen=True)
class _Tails:
    """A term's most extreme rows, and the moments and range of the rest."""

    rows: np.ndarray  # (rows, 2): the term's value, and that of its column
    n: int
    mean: float
    squares: float
    low: float
    high: float

    @classmethod
    def of(cls, term: np.ndarray, column: np.ndarray) -> _Tails:
        ends = _ends(term)
        rest = np.delete(term, ends)
        mean = float(rest.mean()) if len(rest) else 0.0
        low, high = float(rest.min(initial=np.inf)), float(rest.max(initial=-np.inf))
        rest -= mean
        return cls(
            np.column_stack([term[ends], column[ends]]),
            len(rest),
            mean,
            float(np.einsum("i,i", rest, rest)),
            low,
            high,
        )

    def _with_rest(self, other: _Tails) -> _Tails:
        n, gap = self.n + other.n, other.mean - self.mean
        share = other.n / max(n, 1)
        squares = self.squares + other.squares + gap * gap * self.n * share
        low, high = min(self.low, other.low), max(self.high, other.high)
        return _Tails(self.rows, n, self.mean + gap * share, squares, low, high)

    def __add__(self, other: _Tails) -> _Tails:
        return self.of(*np.vstack([self.rows, other.rows]).T)._with_rest(self)._with_rest(other)

    def dominant(self) -> tuple[int, float, float] | None:
        """How many rows outweigh all the others, their share of the sum of squares, and the farthest's column."""
        if not self.n:
            return None
        distance = np.abs(self.rows[:, 0] - self.mean)
        order = np.argsort(-distance)
        reach = max(self.high - self.mean, self.mean - self.low)
        distance = np.append(distance[order], 0.0)
        after = np.cumsum(distance[::-1] ** 2)[::-1] + self.squares
        most, share = min(_TAIL, len(order), (self.n + len(order)) // 20), 1 - after / after[0]
        found = [
            c
            for c in range(most, 0, -1)
            if distance[c - 1] > 5 * max(distance[c], reach) and share[c] > 0.5
        ]
        if most >= 5 and share[5] > 0.95:  # a tail so heavy that it needs no gap
            found.append(5)
        for count in found:
            # Beside a constant, a few rows are a rare category, whose own error shows that.
            if np.ptp(np.append(self.rows[order[count:], 0], [self.low, self.high])):
                return count, float(share[count]), float(self.rows[order[0], 1])
        return None


def _merged(a: Mapping[str, T], b: Mapping[str, T]) -> dict[str, T]:
    return {**a, **b} | {key: a[key] + b[key] for key in a.keys() & b.keys()}


def _spellings(name: str, texts: Collection[Any]) -> list[str]:
    spellings = defaultdict(list)
    for text in sorted(text for text in texts if isinstance(text, str)):
        letters = "".join(
            c
            for c in unicodedata.normalize("NFKC", text)
            if unicodedata.category(c) not in ("Cc", "Cf")
        )
        spellings["".join(letters.casefold().split())].append(text)
    found = []
    if blank := spellings.pop("", []) + spellings.pop("<null>", []):
        found.append(
            f"{name} has the blank level {listing(blank)}, which was not taken as missing. Set it to None if it is."
        )
    shown = []
    for group in (group for group in spellings.values() if len(group) > 1):
        look_alike = len({unicodedata.normalize("NFKC", text) for text in group}) < len(group)
        shown.append(" and ".join(map(ascii if look_alike else repr, group[:4])))
    if shown:
        more = f"; and {len(shown) - 4} more" if len(shown) > 4 else ""
        found.append(
            f"{name} has levels that differ only by case, spaces or Unicode form: {'; '.join(shown[:4])}{more}. "
            "They were kept apart. Spell them alike if they mean the same."
        )
    return found


def of_labels(name: str, values: pd.Index) -> list[str]:
    """Warnings about the distinct values of a column that names places or periods."""
    if values.dtype.kind not in "OU" or len(values) > _MOST_LABELS:
        return []
    if twice := sorted(text for text, count in Counter(map(str, values)).items() if count > 1):
        return [
            f"{name} holds {listing(twice)} both as text and as numbers. They were kept apart. Give it one type."
        ]
    return _spellings(name, values.tolist())


def _review_levels(factor: Expression, levels: list[Any], declared: bool) -> list[str]:
    found = _spellings(factor.text, levels)
    if any(isinstance(level, float) and abs(level) >= EXACT_FLOAT for level in levels):
        found.append(
            f"{factor.text} has levels stored as floats past 2^53, where different codes can have become one. "
            "Store the column as integers or text."
        )
    if "C" in factor.calls or declared:
        return found
    if dates.look_like_dates(levels):
        return [
            *found,
            f"{factor.text} holds dates, which were fitted as {len(levels):,} categories. {trend_advice(factor)} "
            "C() keeps the categories without this warning.",
        ]
    numeric = sum(
        bool(re.match(r"[<>~]?\s*\d[\d.,]* ", str(level))) or is_number(level) for level in levels
    )
    name = factor.columns[0] if factor.bare else factor.text
    if sum(map(is_number, levels)) >= max(50, 0.8 * len(levels)):
        raise SGPLError(text_advice(name, levels))
    if numeric >= max(8, len(levels) / 2):
        found.append(
            f"{factor.text} was fitted as {len(levels):,} categories. {text_advice(name, levels)}"
        )
    return found


@dataclass(frozen=True)
class Screen:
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
        """`values` are the factors on the rows kept. Codes are sought in every row, since log(-9999) drops its own."""
        columns = {name: plain(column, name) for name, column in data.items()}
        numbers = {
            name: column.to_numpy()
            for name, column in columns.items()
            if column.dtype.kind in "iuf"
        }
        as_dates = {
            n: dates.timestamps(n, columns[n], formula.date_orders.get(n, dates.ANY_ORDER))
            for n in formula.dated()
        }
        days = {
            name: np.floor(dates.days(column))
            for name, column in as_dates.items()
            if column.dtype.kind == "M"
        }
        numbered = {name for name in numbers if dates.are_numbered(columns[name])}
        numbers |= days
        tails, levels = (
            {},
            {key: set(v.used_levels()) for key, v in values.items() if v.levels is not None},
        )
        with np.errstate(all="ignore"):
            for key in (values.keys() & formula.factors.keys()) - levels.keys():
                term, (name, *others) = values[key].array, formula.factors[key].columns or [""]
                column = numbers.get(name) if not others else None
                column = column[rows.keep] if column is not None and rows.dropped else column
                if term.ndim == 1:
                    tails[key] = _Tails.of(term, term if column is None else column)
                elif column is not None:  # a spline, which follows its column
                    tails[key] = _Tails.of(column.astype(float), column)
            codes = {
                name: _Codes.of(array.astype(float, copy=False), name in days)
                for name, array in numbers.items()
            }
        compared = columns.keys() - formula.columns(levels)
        texts = {
            n: set(columns[n].dropna().unique()[:_MOST_TEXTS])
            for n in compared
            if columns[n].dtype.kind in "OU"
        }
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
        def united(a: dict[str, set[Any]], b: dict[str, set[Any]]) -> dict[str, set[Any]]:
            return (
                a
                | b
                | {key: a[key] | b[key] for key in a.keys() & b.keys() if len(a[key]) < _MOST_TEXTS}
            )

        with np.errstate(all="ignore"):
            codes, tails = _merged(self.codes, other.codes), _merged(self.tails, other.tails)
        levels, texts = united(self.levels, other.levels), united(self.texts, other.texts)
        return Screen(
            codes=codes,
            tails=tails,
            levels=levels,
            declared=self.declared | other.declared,
            texts=texts,
            numbered=self.numbered | other.numbered,
        )

    def warnings(self, formula: Formula) -> list[str]:
        found, coded = [], set()
        for name in formula.columns():
            if name in self.codes and (suspects := self.codes[name].suspects()):
                coded.add(name)
                shown = " and ".join(
                    f"{_shown(code, self.codes[name].is_date)} in {_count(rows)}"
                    for code, rows in sorted(suspects.items())
                )
                found.append(
                    f"The column {name!r} holds {shown}, which looks like a code for no data. It was used as it "
                    "is. If it marks unknown values, make them missing."
                )
            if name in self.texts and not dates.look_like_dates(list(self.texts[name])[:200]):
                found += _spellings(name, self.texts[name])
        for key, factor in formula.factors.items():
            if key in self.levels:
                found += _review_levels(factor, list(self.levels[key]), key in self.declared)
            elif key in formula.roles.keys() or (key == formula.response and formula.roles.family):  # noqa: SIM118
                continue  # long tails are usual there
            elif not coded.intersection(factor.columns):
                found += self._of_term(factor, key == formula.response)
        return found

    def _of_term(self, factor: Expression, response: bool) -> list[str]:
        name = factor.columns[0] if len(factor.columns) == 1 else factor.text
        if name in self.numbered and (factor.bare or factor.calls & (MOMENTS | BASES)):
            return [
                f"The column {name!r} looks like dates written as numbers such as 20230131. It was used as numbers, "
                f"which jump at the end of each month and year. {_advice.TO_DATES}."
            ]
        with np.errstate(all="ignore"):
            dominant = self.tails[factor.text].dominant() if factor.text in self.tails else None
        if dominant is None:
            return []
        count, share, value = dominant
        is_date = name in self.codes and self.codes[name].is_date
        return [
            f"{share:.0%} of the variation in {factor.text} comes from {_count(count)}, which all but alone "
            f"decide{'s' if count == 1 else ''} {'the coefficients' if response else 'its coefficient'}: "
            f"{name if name in self.codes else factor.text!r} reaches {_shown(value, is_date)}. Every row was used. "
            f"Check for a typing error or a no-data code{'' if is_date else ', or take logarithms'}."
        ]
