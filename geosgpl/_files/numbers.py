"""Columns of text to numbers, whichever way the decimals and thousands are written."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from .._errors import SGPLError

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "<na>", "-", "--", "–", "—", ".", "?", "\\n"}
_MISSING |= {"#n/a", "#na", "#value!", "#div/0!", "#num!", "#ref!", "#null!"}
_GAPS = " \u00a0\u202f\u2009'’"
_OTHER = {".": ",", ",": "."}
_FLAGS = {"true": True, "false": False}


def _pattern(decimal: str, thousands: str | None) -> str:
    group, point = f"[{re.escape(thousands or _GAPS + _OTHER[decimal])}]", re.escape(decimal)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    return rf"[-+−]?(?:(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf(?:inity)?)"


class _Column:
    """A column's distinct texts, and the decimal marks under which they all read as numbers."""

    def __init__(self, text: pd.Series, thousands: str | None) -> None:
        self.codes, distinct = pd.factorize(text)
        self.text = pd.Series(distinct, dtype=str).str.strip()
        self.blank = self.text.str.lower().isin(_MISSING)
        # "None" is a gap among numbers, but an ordinary level among words.
        self.void = self.blank | (self.text == "None")
        self.thousands, filled = thousands, self.text[~self.void]
        coded = filled.str.match(r"0[0-9]+$").any() or filled.str.match(r"[0-9]{19,}$").any()  # 01234 is a label
        self.marks = set() if coded else {m for m in ".," if filled.str.fullmatch(_pattern(m, thousands)).all()}
        self.marked = filled[filled.str.contains(r"[.,]")]

    def spread(self, values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(self.codes, allow_fill=True))

    def numbers(self, decimal: str) -> pd.Series:
        text = self.text.mask(self.void, "nan").str.replace("−", "-")
        text = text.str.replace(f"[{re.escape((self.thousands or '') + _GAPS + _OTHER[decimal])}]", "", regex=True)
        whole = not self.void.any() and text.str.fullmatch(r"[-+]?[0-9]+").all()
        values = text.str.replace(decimal, ".", regex=False).to_numpy(dtype=object).astype(np.int64 if whole else float)
        return pd.Series(pd.api.extensions.take(values, self.codes, allow_fill=True))

    def words(self) -> pd.Series:
        text = self.text.mask(self.blank)
        flags = text.str.lower().map(_FLAGS)
        return self.spread(flags.astype("boolean") if flags.notna().sum() == text.notna().sum() else text)


def _certain(columns: Iterable[_Column]) -> set[str]:
    return {min(column.marks) for column in columns if len(column.marks) == 1}


def convert(
    texts: Mapping[str, pd.Series],
    others: Iterable[pd.Series],
    coordinates: Collection[str],
    decimal: str | None,
    thousands: str | None,
    semicolons: bool,
) -> pd.DataFrame:
    """Numbers where a whole column reads as numbers. One that reads both ways follows the rest, and `others`."""
    if decimal not in (None, ".", ",") or (decimal and decimal == thousands):
        raise SGPLError(f"decimal must be '.' or ',', and differ from thousands, not {decimal!r}.")
    decimal = decimal or _OTHER.get(thousands or "")
    columns = {name: _Column(text, thousands) for name, text in texts.items()}
    by_place = _certain(column for name, column in columns.items() if name in coordinates)
    by_rest = _certain(
        [*(c for name, c in columns.items() if name not in coordinates), *(_Column(t, thousands) for t in others)]
    )
    # A geocoder adds coordinates with decimal points even to a table that has decimal commas.
    rest = by_rest or by_place - ({"."} if semicolons else set())
    out = {}
    for name, column in columns.items():
        marks = column.marks
        if len(marks) == 2 and len(column.marked):
            marks = {decimal} if decimal else (by_place or by_rest) if name in coordinates else rest
            if len(marks) != 1:
                raise SGPLError(
                    f"In the column {name!r}, {column.marked.iloc[0]!r} could have a decimal mark or a thousands "
                    "separator. Say which is the decimal mark: decimal='.' or decimal=',' (--decimal)."
                )
        out[name] = column.numbers(max(marks)) if marks else column.words()
    return pd.DataFrame(out)
