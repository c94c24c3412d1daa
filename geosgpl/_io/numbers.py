"""Columns of text to numbers, whichever way the decimals, thousands and currency are written."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .. import _threads
from .._data.columns import EXACT_FLOAT
from .._errors import SGPLError, warn

_MISSING = [
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "<null>",
    "<na>",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
    "\\n",
]
_MISSING += ["#n/a", "#na", "#value!", "#div/0!", "#num!", "#ref!", "#null!"]
_GAPS = " \u00a0\u202f\u2009'’"
_OTHER = {".": ",", ",": "."}
_UNIT = r"%|[A-Z]{0,3}\p{Sc}|USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|BRL|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|Ft"
_SPACE = "[ \u00a0\u202f]*"
_SAMPLE = 200
_LABEL = "^(0[0-9]+|[0-9]{19,})$"  # digits that are no number, such as 01234


def _class(characters: str) -> str:
    return "[" + "".join(f"\\x{{{ord(character):x}}}" for character in characters) + "]"


def _pattern(decimal: str, thousands: str | None) -> str:
    group, point = _class(thousands or _GAPS + _OTHER[decimal]), re.escape(decimal)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    return rf"^[-+−]?(?:(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf(?:inity)?)$"


def _all_match(text: pa.Array, pattern: str) -> bool:
    """Of the values that are not null. Most columns that fail do so in their first rows."""
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py()
        for part in (text[:_SAMPLE], text)
    )


def _first(text: pa.Array, pattern: str) -> str | None:
    for part in (text[:_SAMPLE], text):
        if (at := pc.index(pc.match_substring_regex(part, pattern), True).as_py()) >= 0:
            return part[at].as_py()
    return None


def _without(text: pa.Array, unwanted: pa.Array) -> pa.Array:
    return (
        pc.if_else(unwanted, pa.scalar(None, text.type), text) if pc.any(unwanted).as_py() else text
    )


def _without_unit(text: pa.Array) -> tuple[pa.Array, str]:
    """Amounts without their currency or per cent sign, and that sign, if the column has just one."""
    sample = pc.drop_null(text)[:_SAMPLE]
    if not _all_match(sample, rf"^(?:[-+−(){_GAPS}.,0-9eE]|{_UNIT})+$"):
        return text, ""
    units = pc.extract_regex(text, f"(?P<unit>{_UNIT})")
    found = pc.unique(pc.drop_null(units).field("unit")).to_pylist()
    # Beside per cent signs, a bare 0.5 could be a half or half a per cent.
    if len(found) != 1 or (found == ["%"] and units.null_count > text.null_count):
        return text, ""
    replace = pc.replace_substring_regex
    bare = replace(
        text,
        rf"^([-+−(]?)(?:{_UNIT}){_SPACE}|{_SPACE}(?:{_UNIT})(\)?)$",
        r"\1\2",
        max_replacements=1,
    )
    bare = replace(bare, r"^\((.*)\)$", r"-\1")  # accountants' negatives
    return replace(bare, "^-$", "0"), found[0]  # and their zero


def _whole_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    whole = text.cast(pa.int64())
    small = max(abs(end) for end in pc.min_max(whole).as_py().values()) < EXACT_FLOAT
    return (
        whole if small and pc.all(pc.equal(whole.cast(text.type), text)).as_py() else None
    )  # 01234 is a label


def _decimal_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    floats = text.cast(pa.float64())
    labels = pc.match_substring_regex(text.filter(pc.equal(pc.floor(floats), floats)), _LABEL)
    return floats if pc.all(pc.is_finite(floats)).as_py() and not pc.any(labels).as_py() else None


def _as_programs_write(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray | None, set[str]]:
    """The usual column, of bare numbers and blanks, at the cost of one cast; and the decimal marks that it allows."""
    text = _without(text, pc.equal(text, ""))
    first = pc.drop_null(text[:_SAMPLE])
    with suppress(pa.ArrowInvalid):
        if len(first) and _all_match(first, "^-?[0-9]+$"):
            return _whole_numbers(text), {".", ","}
        if _all_match(first, _pattern(".", None)) and not _all_match(first, _pattern(",", None)):
            return _decimal_numbers(text), {"."}
    return None, set()


def _in_one_piece(text: pa.Array | pa.ChunkedArray) -> pa.Array:
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


class _Column:
    """A column's texts, and the decimal marks under which they all read as numbers."""

    def __init__(self, text: pa.Array, thousands: str | None) -> None:
        self.bare, self.marks = (None, set()) if thousands else _as_programs_write(text)
        text = pc.utf8_trim_whitespace(_in_one_piece(text if self.bare is None else text[:0]))
        self.text = _without(text, pc.is_in(pc.ascii_lower(text), pa.array(_MISSING)))
        # "None" is a gap among numbers, but an ordinary level among words.
        self.digits, self.unit, self.thousands = (
            _without(self.text, pc.equal(text, "None")),
            "",
            thousands,
        )
        self.marks = self._marks() if self.bare is None else self.marks
        if not self.marks:
            self.digits, self.unit = _without_unit(self.digits)
            self.marks = self._marks() if self.unit else set()

    def _marks(self) -> set[str]:
        marks = {mark for mark in ".," if _all_match(self.digits, _pattern(mark, self.thousands))}
        return set() if marks and _first(self.digits, _LABEL) else marks

    def numbers(self, decimal: str) -> pd.Series:
        if self.bare is not None:
            return self.bare.to_pandas()
        text, stray = self.digits, _class((self.thousands or "") + _GAPS + _OTHER[decimal])
        if decimal == "," or _first(text, f"{stray}|[−+]"):
            text = pc.replace_substring_regex(text, rf"{stray}|^\+", "")
            text = pc.replace_substring(pc.replace_substring(text, "−", "-"), decimal, ".")
        floats = text.cast(pa.float64())
        if self.unit == "%":
            return floats.to_pandas() / 100
        largest = pc.max(pc.abs(floats)).as_py() or 0
        if (
            (not text.null_count or largest >= EXACT_FLOAT)
            and largest < 2**63
            and _all_match(text, "^-?[0-9]+$")
        ):
            return text.cast(pa.int64()).to_pandas(
                types_mapper=lambda _: pd.Int64Dtype() if text.null_count else None
            )
        return floats.to_pandas()

    def words(self) -> pd.Series:
        if _all_match(self.text, "(?i)^(true|false)$"):
            return pc.equal(pc.ascii_lower(self.text), "true").to_pandas().astype("boolean")
        return self.text.to_pandas()


def _certain(columns: Iterable[_Column]) -> set[str]:
    return {min(column.marks) for column in columns if len(column.marks) == 1}


def convert(
    texts: Mapping[str, pa.Array],
    others: Iterable[pa.Array],
    coordinates: Collection[str],
    decimal: str | None,
    thousands: str | None,
    semicolons: bool,
) -> pd.DataFrame:
    """Numbers where a whole column reads as numbers. One that reads both ways follows the rest, and `others`."""
    if decimal not in (None, ".", ",") or (decimal and decimal == thousands):
        raise SGPLError(f"decimal must be '.' or ',', and differ from thousands, not {decimal!r}.")
    decimal = decimal or _OTHER.get(thousands or "")
    columns = dict(
        zip(texts, _threads.each(partial(_Column, thousands=thousands), list(texts.values())))
    )
    if (
        len(coordinates) == 1 and columns[min(coordinates)].bare is None
    ):  # shapes, or both coordinates in one
        columns[min(coordinates)].marks = set()
    by_place = _certain(column for name, column in columns.items() if name in coordinates)
    by_rest = _certain(
        [
            *(c for name, c in columns.items() if name not in coordinates),
            *(_Column(t, thousands) for t in others),
        ]
    )
    # A geocoder adds coordinates with decimal points even to a table that has decimal commas.
    rest = by_rest or by_place - ({"."} if semicolons else set())

    def typed(name: str) -> pd.Series:
        column = columns[name]
        marks = column.marks
        if len(marks) == 2 and (example := _first(column.digits, "[.,]")):
            marks = {decimal} if decimal else (by_place or by_rest) if name in coordinates else rest
            if len(marks) != 1:
                raise SGPLError(
                    f"In the column {name!r}, {example!r} could have a decimal mark or a thousands separator. "
                    "Say which is the decimal mark: decimal='.' or decimal=','."
                )
        return column.numbers(max(marks)) if marks else column.words()

    frame = pd.DataFrame(dict(zip(columns, _threads.each(typed, list(columns)))), copy=False)
    for name, column in columns.items():
        if column.marks and column.unit == "%":
            warn(
                f"The percentages of {name!r} were read as fractions, as a spreadsheet holds them: 12% is 0.12."
            )
    return frame


def unchanged(text: pa.Array) -> pd.Series:
    """As numbers if those would be written as the same text, apart from a last ".0", and otherwise as that text."""
    text = pc.if_else(pc.equal(text, ""), pa.scalar(None, text.type), text)
    for kind, mapper in ((pa.int64(), lambda _: pd.Int64Dtype()), (pa.float64(), None)):
        with suppress(pa.ArrowInvalid):
            numbers = text.cast(kind)
            bare = pc.replace_substring_regex(text, r"\.0$", "")
            one_to_one = pc.count_distinct(numbers) == pc.count_distinct(text)
            if one_to_one and pc.all(pc.equal(numbers.cast(text.type), bare)).as_py():
                return numbers.to_pandas(types_mapper=mapper)
    return text.to_pandas()
