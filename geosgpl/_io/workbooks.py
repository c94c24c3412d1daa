"""Excel workbooks.

Their cells are typed as a CSV's are, since numbers often come as text.
"""

from __future__ import annotations

import datetime as dt
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._data.columns import EXACT_FLOAT
from .._errors import SGPLError
from . import sheets
from .header import HEAD_ROWS, Header, header_row
from .request import Request, pick_layer


def _label(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(dt.datetime.combine(cell, dt.time()) if type(cell) is dt.date else cell)


def _text(cell: Any) -> str:
    """A cell as text.

    A true number is written with no decimal mark, so that 1.234 cannot be taken for 1234.
    """
    if not (isinstance(cell, float) and math.isfinite(cell)):
        return _label(cell)
    if cell.is_integer() and abs(cell) < 1e18:
        return _label(cell)
    digits, exponent = f"{cell:.16e}".split("e")
    return f"{digits.replace('.', '')}e{int(exponent) - 16}"


def as_text(cells: list[Any]) -> pa.Array:
    """A column in the form that `numbers.convert` takes."""
    return pa.array([_text(cell) for cell in cells], pa.string())


def as_stored(cells: list[Any]) -> pa.Array:
    """A column in its cells' own type, or as text if they have several."""
    values = [None if isinstance(cell, str) and not cell else cell for cell in cells]
    present = [value for value in values if value is not None]
    kinds = {type(value) for value in present}
    if kinds and kinds <= {int, float}:
        is_whole = all(abs(value) <= EXACT_FLOAT and value == int(value) for value in present)
        numbers = pa.array([None if value is None else float(value) for value in values])
        return numbers.cast(pa.int64()) if is_whole else numbers
    if kinds == {dt.date, dt.datetime}:  # a time at midnight comes as a date
        return pa.array([value and pd.Timestamp(value) for value in values], pa.timestamp("us"))
    if len(kinds) == 1:
        return pa.array(values)
    labels = [value if type(value) is dt.date else _label(value) for value in values]
    is_empty = [value is None for value in values]
    return pa.array(list(map(str, labels)), pa.string(), mask=np.array(is_empty, dtype=bool))


def _top(sheet: sheets.Sheet, request: Request) -> list[list[Any]]:
    """The rows among which the header is, all of one width, with the empty ones."""
    n_rows = min(HEAD_ROWS + (request.dialect.skiprows or 0), max(sheet, default=-1) + 1)
    rows = [sheet.get(position, []) for position in range(n_rows)]
    # Cells under no heading are handed back with the rest, however far down they are.
    measured = sheet.values() if request.verbatim else rows
    width = max(map(len, measured), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _header(sheet: sheets.Sheet, request: Request) -> Header:
    top = _top(sheet, request)
    position = header_row([list(map(_text, row)) for row in top], request.dialect.skiprows)
    texts = [list(map(_label if i == position else _text, row)) for i, row in enumerate(top)]
    return Header.find(texts, request)


def columns(path: Path, request: Request) -> tuple[Header, dict[str, list[Any]]]:
    """The header, and the cells of each wanted column."""
    book = sheets.read(path, request.layer)
    book = {name: sheet for name, sheet in book.items() if sheet} or book

    def fits(name: str) -> bool:
        try:
            return bool(_header(book[name], request))
        except SGPLError:
            return False

    # A sheet of notes is not offered as a choice.
    usable = [name for name in book if request.layer is None and fits(name)]
    sheet = book[pick_layer(request.name, usable or list(book), request.layer, "sheet")]
    header = _header(sheet, request)
    heading = sheet[header.row]
    body = [row for position, row in sheet.items() if position > header.row and row != heading]

    in_use = set()
    if header.unnamed:
        in_use = {j for row in body for j, cell in enumerate(row) if str(cell).strip()}
    cells = {
        name: [row[position] if position < len(row) else "" for row in body]
        for name, position in header.places.items()
        if name not in header.unnamed or position in in_use
    }
    return header, cells


def read(path: Path, request: Request) -> pd.DataFrame:
    header, cells = columns(path, request)
    frame = header.typed({name: as_text(column) for name, column in cells.items()}, request)
    for name, column in cells.items():
        # Numbers among words are labels, and keep their usual form.
        if frame[name].dtype.kind == "O":
            floats = {cell for cell in column if isinstance(cell, float)}
            frame[name] = frame[name].replace({_text(value): _label(value) for value in floats})
    return frame
