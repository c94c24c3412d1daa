"""Excel workbooks, by calamine. Their cells are typed as a CSV's are, since numbers often come as text."""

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
    """A true number is written with no decimal mark, so that 1.234 cannot be taken for a thousand and more."""
    if (
        isinstance(cell, float)
        and math.isfinite(cell)
        and not (cell.is_integer() and abs(cell) < 1e18)
    ):
        digits, exponent = f"{cell:.16e}".split("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}"
    return _label(cell)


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

    def header(name: str) -> Header:
        top = sheets[name][: HEAD_ROWS + (request.dialect.skiprows or 0)]
        return Header.find([list(map(_text, row)) for row in top], request)

    def fits(name: str) -> bool:
        try:
            return bool(header(name))
        except SGPLError:
            return False

    usable = [
        name for name in sheets if request.layer is None and fits(name)
    ]  # a sheet of notes is no choice
    sheet = pick_layer(request.name, usable or list(sheets), request.layer, "sheet")
    found = header(sheet)
    body = [row for row in sheets[sheet][found.row + 1 :] if any(cell != "" for cell in row)]
    columns = {
        at: pa.array([_text(row[at]) for row in body], pa.string()) for at in found.places.values()
    }
    frame = found.typed(columns, request)
    for name, at in found.places.items():
        if (
            frame[name].dtype.kind == "O"
        ):  # numbers among words are labels, and keep their usual form
            floats = {row[at] for row in body if isinstance(row[at], float)}
            frame[name] = frame[name].replace({_text(value): _label(value) for value in floats})
    return frame
