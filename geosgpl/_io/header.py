"""Finding the header among the first rows of a table, and typing the columns below it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import SGPLError, listing
from . import numbers
from .request import Request

HEAD_ROWS = 60
_UNNAMED = "unnamed_"


def filled(row: Sequence[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def header_row(rows: Sequence[Sequence[str]], skiprows: int | None) -> int:
    """The first row that is about as full as the fullest: titles and notes above it are shorter."""
    if skiprows is not None:
        if skiprows >= len(rows):
            raise SGPLError(f"skiprows={skiprows} leaves no header row. Lower it.")
        return skiprows
    data = [(i, filled(row)) for i, row in enumerate(rows) if filled(row)]
    if not data:
        raise SGPLError("The table is empty. It needs a header row and data.")
    usual = Counter(count for _, count in data).most_common(1)[0][0]
    comments = {
        i for i, _ in data if rows[i][0].startswith("#") and len(rows[i]) != len(rows[data[-1][0]])
    }
    return next(
        (i for i, count in data if count > max(1, 0.7 * usual) and i not in comments), data[0][0]
    )


@dataclass(frozen=True)
class Header:
    """Where the wanted columns are, and some rows of the others, which may show how numbers are written."""

    row: int
    places: dict[str, int]
    others: list[pa.Array]

    @classmethod
    def find(cls, rows: Sequence[Sequence[str]], request: Request) -> Header:
        at = header_row(rows, request.dialect.skiprows)
        names = [name.strip().strip("\u200b") for name in rows[at]]
        if request.verbatim:  # R and pandas write their row labels under no name
            used = (
                any(row[j : j + 1] and row[j].strip() for row in rows[at + 1 :])
                for j in range(len(names))
            )
            names = [
                name or (f"{_UNNAMED}{j + 1}" if holds else "")
                for j, (name, holds) in enumerate(zip(names, used))
            ]
        wanted = request.with_position([name for name in dict.fromkeys(names) if name])
        if twice := [name for name in wanted if names.count(name) > 1]:
            raise SGPLError(
                f"More than one column is named {listing(twice)}. Rename the copies in the file."
            )
        below = [row for row in rows[at + 1 :] if len(row) >= len(names)]
        unwanted = [j for j, name in enumerate(names) if name not in wanted][:200]
        others = [pa.array([row[j] for row in below], pa.string()) for j in unwanted]
        return cls(at, {name: names.index(name) for name in wanted}, others)

    def typed(
        self,
        body: Mapping[int, pa.Array],
        request: Request,
        semicolons: bool = False,
        verbatim: bool = False,
    ) -> pd.DataFrame:
        texts = {name: body[at] for name, at in self.places.items()}
        again = (
            pc.equal(pc.utf8_trim_whitespace(text), name)
            for name, text in texts.items()
            if not name.startswith(_UNNAMED)
        )
        if pc.any(
            repeated := next(again, pa.array([False]))
        ).as_py():  # files joined end to end repeat their header
            keep = pc.invert(reduce(pc.and_, again, repeated))
            texts = {name: text.filter(keep) for name, text in texts.items()}
        coordinates, dialect = request.position.columns if request.position else (), request.dialect
        if not verbatim:
            return numbers.convert(
                texts, self.others, coordinates, dialect.decimal, dialect.thousands, semicolons
            )
        own, rest = (
            {name: texts[name] for name in coordinates},
            [texts[name] for name in texts if name not in coordinates],
        )
        places = numbers.convert(
            own, rest, coordinates, dialect.decimal, dialect.thousands, semicolons
        )
        return pd.DataFrame(
            {
                name: places[name] if name in own else numbers.unchanged(texts[name])
                for name in texts
            }
        )
