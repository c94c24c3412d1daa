"""Excel workbooks, by calamine.

Their cells are typed as a CSV's are, since numbers often come as text.
"""

from __future__ import annotations

import datetime as dt
import math
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from .._errors import SGPLError
from .header import HEAD_ROWS, Header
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


def read(path: Path, request: Request) -> pd.DataFrame:
    try:
        with open(path, "rb") as handle:
            book = CalamineWorkbook.from_filelike(handle)
        names = [request.layer] if request.layer in book.sheet_names else book.sheet_names
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    except CalamineError as error:
        raise SGPLError(
            f"{request.name} is not a readable workbook ({error}). Save it again as xlsx or CSV."
        ) from error
    sheets = {name: rows for name, rows in sheets.items() if rows} or sheets

    def header_of(name: str) -> Header:
        top = sheets[name][: HEAD_ROWS + (request.dialect.skiprows or 0)]
        return Header.find([list(map(_text, row)) for row in top], request)

    def fits(name: str) -> bool:
        try:
            return bool(header_of(name))
        except SGPLError:
            return False

    # A sheet of notes is not offered as a choice.
    usable = [name for name in sheets if request.layer is None and fits(name)]
    sheet = pick_layer(request.name, usable or list(sheets), request.layer, "sheet")
    header = header_of(sheet)
    body = [row for row in sheets[sheet][header.row + 1 :] if any(cell != "" for cell in row)]
    columns = {
        position: pa.array([_text(row[position]) for row in body], pa.string())
        for position in header.places.values()
    }
    frame = header.typed(columns, request)
    for name, position in header.places.items():
        # Numbers among words are labels, and keep their usual form.
        if frame[name].dtype.kind == "O":
            floats = {row[position] for row in body if isinstance(row[position], float)}
            frame[name] = frame[name].replace({_text(value): _label(value) for value in floats})
    return frame
