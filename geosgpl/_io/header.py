"""Finding the header among the first rows of a table, and typing the columns below it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import SGPLError, listing
from .._messages import message
from . import numbers
from .request import Request

HEAD_ROWS = 60
# A header fills over this share of the cells that the usual row fills.
_HEADER_FULLNESS = 0.7
# At most this many of the columns that are not read are examined for their decimal marks.
_MOST_OTHER_COLUMNS = 200


def filled(row: Sequence[Any]) -> int:
    """How many cells are not blank."""
    return sum(bool(str(cell).strip()) for cell in row)


def header_row(rows: Sequence[Sequence[str]], skiprows: int | None) -> int:
    """The first row that is about as full as the fullest: titles and notes above it are shorter."""
    if skiprows is not None:
        if skiprows >= len(rows):
            raise SGPLError(
                message(
                    "{option:skiprows={skiprows}} leaves no header row. Lower it.",
                    skiprows=skiprows,
                )
            )
        return skiprows
    counts = {i: filled(row) for i, row in enumerate(rows) if filled(row)}
    if not counts:
        raise SGPLError("The table is empty. It needs a header row and data.")
    [(usual, _)] = Counter(counts.values()).most_common(1)
    last_width = len(rows[max(counts)])
    for i, count in counts.items():
        is_comment = rows[i][0].startswith("#") and len(rows[i]) != last_width
        if count > max(1, _HEADER_FULLNESS * usual) and not is_comment:
            return i
    return min(counts)


@dataclass(frozen=True)
class Header:
    """The header's row, and the positions of the wanted columns.

    `others` holds some rows of the other columns, which may show how numbers are written.
    """

    row: int
    places: dict[str, int]
    others: list[pa.Array]
    labels: set[str]  # see `Request.label_columns`
    unnamed: set[str]  # the names that were made up for columns without one

    @classmethod
    def find(cls, rows: Sequence[Sequence[str]], request: Request) -> Header:
        position = header_row(rows, request.dialect.skiprows)
        names = [name.strip().strip("\u200b") for name in rows[position]]
        unnamed = set()
        if request.verbatim:  # R and pandas write their row labels under no name
            for j in (j for j, name in enumerate(names) if not name):
                names[j] = f"unnamed_{j + 1}"
                unnamed.add(names[j])
        columns = [name for name in dict.fromkeys(names) if name]
        wanted = request.with_position(columns)
        twice = [name for name in wanted if names.count(name) > 1]
        if twice:
            raise SGPLError(
                f"More than one column is named {listing(twice)}. Rename the copies in the file."
            )
        below = [row for row in rows[position + 1 :] if len(row) >= len(names)]
        unwanted = [j for j, name in enumerate(names) if name not in wanted][:_MOST_OTHER_COLUMNS]
        others = [pa.array([row[j] for row in below], pa.string()) for j in unwanted]
        places = {name: names.index(name) for name in wanted}
        return cls(position, places, others, request.label_columns(columns), unnamed)

    def repeats(self, texts: Mapping[str, pa.Array]) -> pa.Array | None:
        """Which rows repeat the header, as in files that were joined end to end. None if none."""
        is_header = None
        for name, text in texts.items():
            if name in self.unnamed:
                continue
            matches = pc.equal(pc.utf8_trim_whitespace(text), name)
            is_header = matches if is_header is None else pc.and_(is_header, matches)
            if not pc.any(is_header).as_py():
                return None
        return is_header

    def typed(
        self, texts: Mapping[str, pa.Array], request: Request, semicolons: bool = False
    ) -> pd.DataFrame:
        """The wanted columns, as numbers where they are that."""
        coordinates = request.position.columns if request.position else ()
        return numbers.convert(
            texts, self.others, coordinates, request.dialect, semicolons, labels=self.labels
        )
