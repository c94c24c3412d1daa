"""Columns of text to numbers, whichever way the decimals, thousands and currency are written."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .. import _threads
from .._data.columns import EXACT_FLOAT
from .._errors import SGPLError, warn
from .._messages import message
from .request import Dialect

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
# Spaces and apostrophes, which may separate thousands.
_GAPS = " \u00a0\u202f\u2009'’"
_OTHER_MARK = {".": ",", ",": "."}
_UNIT = (
    r"%|[A-Z]{0,3}\p{Sc}"
    r"|USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|BRL|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|Ft"
)
_SPACE = "[ \u00a0\u202f]*"
SAMPLE = 200
_LABEL = "^(0[0-9]+|[0-9]{19,})$"  # digits that are no number, such as 01234
# A number as programs write it, with no needless zero, and perhaps a final ".0".
_TIDY_NUMBER = r"^-?(0|[1-9][0-9]*)(\.(0|[0-9]*[1-9]))?(e[-+][0-9]{2,3})?$"


def _class(characters: str) -> str:
    """A pattern for Arrow that matches any one of the characters."""
    return "[" + "".join(f"\\x{{{ord(character):x}}}" for character in characters) + "]"


def _pattern(decimal: str, thousands: str | None) -> str:
    """A pattern for a number with these marks."""
    group = _class(thousands or _GAPS + _OTHER_MARK[decimal])
    point = re.escape(decimal)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    mantissa = rf"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)"
    return rf"^[-+−]?(?:{mantissa}(?:[eE][-+]?[0-9]+)?|[iI]nf(?:inity)?)$"


def _all_match(text: pa.Array, pattern: str) -> bool:
    """Whether all the values that are not null match.

    Most columns that fail do so in their first rows.
    """
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py()
        for part in (text[:SAMPLE], text)
    )


def _first(text: pa.Array, pattern: str) -> str | None:
    for part in (text[:SAMPLE], text):
        position = pc.index(pc.match_substring_regex(part, pattern), True).as_py()
        if position >= 0:
            return part[position].as_py()
    return None


def _without(text: pa.Array, unwanted: pa.Array) -> pa.Array:
    """The texts with nulls in place of the unwanted ones."""
    if not pc.any(unwanted).as_py():
        return text
    return pc.if_else(unwanted, pa.scalar(None, text.type), text)


def empty_as_null(text: pa.Array) -> pa.Array:
    return _without(text, pc.equal(text, ""))


def markers_as_null(text: pa.Array) -> pa.Array:
    """The texts without those that stand for a missing value, such as N/A."""
    return _without(text, pc.is_in(pc.ascii_lower(text), pa.array(_MISSING)))


def _without_unit(text: pa.Array) -> tuple[pa.Array, str]:
    """The amounts without their currency or per cent sign, and that sign, if there is just one."""
    sample = pc.drop_null(text)[:SAMPLE]
    if not _all_match(sample, rf"^(?:[-+−(){_GAPS}.,0-9eE]|{_UNIT})+$"):
        return text, ""
    units = pc.extract_regex(text, f"(?P<unit>{_UNIT})")
    signs = pc.unique(pc.drop_null(units).field("unit")).to_pylist()
    # Beside per cent signs, a bare 0.5 could be a half or half a per cent.
    if len(signs) != 1 or (signs == ["%"] and units.null_count > text.null_count):
        return text, ""
    replace = pc.replace_substring_regex
    bare = replace(
        text,
        rf"^([-+−(]?)(?:{_UNIT}){_SPACE}|{_SPACE}(?:{_UNIT})(\)?)$",
        r"\1\2",
        max_replacements=1,
    )
    bare = replace(bare, r"^\((.*)\)$", r"-\1")  # accountants' negatives
    return replace(bare, "^-$", "0"), signs[0]  # and their zero


def _whole_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    whole = text.cast(pa.int64())
    small = max(abs(end) for end in pc.min_max(whole).as_py().values()) < EXACT_FLOAT
    # A label such as 01234 does not come back as it was written.
    return whole if small and pc.all(pc.equal(whole.cast(text.type), text)).as_py() else None


def _decimal_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    floats = text.cast(pa.float64())
    labels = pc.match_substring_regex(text.filter(pc.equal(pc.floor(floats), floats)), _LABEL)
    return floats if pc.all(pc.is_finite(floats)).as_py() and not pc.any(labels).as_py() else None


def _as_programs_write(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray | None, set[str]]:
    """The numbers of a column of bare numbers and blanks, and the decimal marks that it allows.

    This usual case costs just one cast. Any other column gives None.
    """
    text = empty_as_null(text)
    first = pc.drop_null(text[:SAMPLE])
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

    def __init__(self, text: pa.Array, thousands: str | None, is_amount: bool = False) -> None:
        """With `is_amount` the column is known to hold numbers, so 007 is no label."""
        self.is_amount = is_amount
        self.bare, self.marks = (None, set()) if thousands else _as_programs_write(text)
        text = pc.utf8_trim_whitespace(_in_one_piece(text if self.bare is None else text[:0]))
        self.text = markers_as_null(text)
        # "None" is a gap among numbers, but an ordinary level among words.
        self.digits = _without(self.text, pc.equal(text, "None"))
        self.unit = ""
        self.thousands = thousands
        if self.bare is None:
            self.marks = self._marks()
        if not self.marks:
            self.digits, self.unit = _without_unit(self.digits)
            self.marks = self._marks() if self.unit else set()

    def _marks(self) -> set[str]:
        marks = {mark for mark in ".," if _all_match(self.digits, _pattern(mark, self.thousands))}
        has_labels = marks and not self.is_amount and _first(self.digits, _LABEL)
        return set() if has_labels else marks

    def numbers(self, decimal: str) -> pd.Series:
        if self.bare is not None:
            return self.bare.to_pandas()
        text = self.digits
        stray = _class((self.thousands or "") + _GAPS + _OTHER_MARK[decimal])
        if decimal == "," or _first(text, f"{stray}|[−+]"):
            text = pc.replace_substring_regex(text, rf"{stray}|^\+", "")
            text = pc.replace_substring(pc.replace_substring(text, "−", "-"), decimal, ".")
        floats = text.cast(pa.float64())
        if self.unit == "%":
            return floats.to_pandas() / 100
        largest = pc.max(pc.abs(floats)).as_py() or 0
        # Whole numbers with gaps become floats, unless floats would round them.
        needs_integers = not text.null_count or largest >= EXACT_FLOAT
        if needs_integers and largest < 2**63 and _all_match(text, "^-?[0-9]+$"):
            nullable = {pa.int64(): pd.Int64Dtype()} if text.null_count else {}
            return text.cast(pa.int64()).to_pandas(types_mapper=nullable.get)
        return floats.to_pandas()

    def words(self) -> pd.Series:
        if _all_match(self.text, "(?i)^(true|false)$"):
            return pc.equal(pc.ascii_lower(self.text), "true").to_pandas().astype("boolean")
        return self.text.to_pandas()


def _certain(columns: Iterable[_Column]) -> set[str]:
    """The decimal marks of the columns that can be read in only one way."""
    return {min(column.marks) for column in columns if len(column.marks) == 1}


def _one_number_spelt_twice(text: pa.Array, numbers: pd.Series) -> tuple[str, str] | None:
    """Two texts such as 2020.1 and 2020.10, which would be different values as labels."""
    if numbers.dtype.kind != "f":
        return None
    ends_in_zero = pc.ends_with(text, "0").fill_null(False)
    candidates = text.filter(ends_in_zero)
    is_padded = pc.match_substring_regex(candidates, "[.,][0-9]*[1-9]0+$")
    if not pc.any(is_padded).as_py():
        return None
    values = pa.array(numbers)
    padded_values = pc.unique(values.filter(_in_one_piece(ends_in_zero)).filter(is_padded))
    suspects = pc.is_in(values, padded_values)
    spellings = pa.table(
        {"text": pc.utf8_trim_whitespace(text.filter(suspects)), "value": values.filter(suspects)}
    )
    by_value = spellings.group_by("value").aggregate([("text", "min"), ("text", "max")])
    twice = by_value.filter(pc.not_equal(by_value["text_min"], by_value["text_max"]))
    if not twice.num_rows:
        return None
    first = twice.sort_by("value").slice(0, 1).to_pylist()[0]
    return first["text_min"], first["text_max"]


def _warn_of_merged(name: str, spellings: tuple[str, str]) -> None:
    warn(
        f"In {name!r}, {spellings[0]!r} and {spellings[1]!r} were read as the same number. If they "
        "are different labels, such as months, give the formula when reading the file, with the "
        "column in C() or after |, or write them in a way that is no number, such as 2020-01."
    )


def convert(
    texts: Mapping[str, pa.Array],
    others: Iterable[pa.Array],
    coordinates: Collection[str],
    dialect: Dialect,
    semicolons: bool,
    *,
    labels: Collection[str] = (),
    amounts: Collection[str] = (),
) -> pd.DataFrame:
    """Numbers where a whole column reads as numbers.

    One that reads both ways follows the rest, and `others`. The `labels` stay text if numbers would
    merge two of their values. The `amounts` are known to be numbers.
    """
    decimal = dialect.decimal
    thousands = dialect.thousands
    if decimal not in (None, ".", ",") or (decimal and decimal == thousands):
        raise SGPLError(f"decimal must be '.' or ',', and differ from thousands, not {decimal!r}.")
    decimal = decimal or _OTHER_MARK.get(thousands or "")
    analysed = _threads.each(
        lambda name: _Column(texts[name], thousands, name in amounts), list(texts)
    )
    columns = dict(zip(texts, analysed))
    # A single column of positions holds shapes, or both coordinates in one.
    if len(coordinates) == 1 and columns[min(coordinates)].bare is None:
        columns[min(coordinates)].marks = set()

    coordinate_marks = _certain(column for name, column in columns.items() if name in coordinates)
    attribute_marks = _certain(columns[name] for name in columns if name not in coordinates)
    attribute_marks |= _certain(_Column(text, thousands) for text in others)

    def likely_marks(name: str) -> set[str]:
        """The decimal marks that the rest of the table suggests for a column."""
        if decimal:
            return {decimal}
        if name in coordinates:
            return coordinate_marks or attribute_marks
        if attribute_marks:
            return attribute_marks
        # A geocoder adds coordinates with decimal points even to a table that has decimal commas.
        return coordinate_marks - {"."} if semicolons else coordinate_marks

    def typed(name: str) -> pd.Series:
        column = columns[name]
        marks = column.marks
        if len(marks) == 2 and (example := _first(column.digits, "[.,]")):
            marks = likely_marks(name)
            if len(marks) != 1:
                raise SGPLError(
                    message(
                        "In the column {name!r}, {example!r} could have a decimal mark or a "
                        "thousands separator. Say which is the decimal mark: {option:decimal='.'} "
                        "or {option:decimal=','}.",
                        name=name,
                        example=example,
                    )
                )
        return column.numbers(max(marks)) if marks else column.words()

    frame = pd.DataFrame(dict(zip(columns, _threads.each(typed, list(columns)))), copy=False)
    for name, column in columns.items():
        if column.marks and column.unit == "%":
            warn(
                f"The percentages of {name!r} were read as fractions, as a spreadsheet holds them: "
                "12% is 0.12."
            )
        if name in coordinates or name in amounts:
            continue
        spellings = _one_number_spelt_twice(texts[name], frame[name])
        if spellings and name in labels:
            frame[name] = markers_as_null(pc.utf8_trim_whitespace(texts[name])).to_pandas()
        elif spellings and 2 * frame[name].nunique() <= len(frame):  # labels repeat
            _warn_of_merged(name, spellings)
    return frame


def _same_number(text: str) -> bool:
    """Whether a float has just the digits of this text. A long whole number may be an id."""
    number = float(text)
    is_long_id = text.lstrip("-").isdigit() and abs(number) >= EXACT_FLOAT
    return not is_long_id and Decimal(repr(number)) == Decimal(text)


def unchanged(text: pa.Array) -> pa.Array:
    """The column as numbers if that loses nothing, and otherwise as text.

    Nothing is lost if every text is a number as a program writes it, and no two are equal as
    numbers. So 007, 12.10 and 1E5 stay text.
    """
    if not _all_match(text, _TIDY_NUMBER):
        return text
    with suppress(pa.ArrowInvalid):
        whole = text.cast(pa.int64())
        if pc.all(pc.equal(whole.cast(text.type), text), min_count=0).as_py():
            return whole
    floats = text.cast(pa.float64())
    respelt = pc.not_equal(floats.cast(text.type), pc.replace_substring_regex(text, r"\.0$", ""))
    exact = all(map(_same_number, pc.unique(text.filter(respelt)).to_pylist()))
    one_to_one = pc.count_distinct(floats) == pc.count_distinct(text)
    return floats if exact and one_to_one else text
