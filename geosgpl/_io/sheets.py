"""The rows of a workbook's sheets, as Python values.

calamine is quick, but keeps every cell of the rectangle that a sheet uses, so one stray cell far
away would take gigabytes. A workbook with such a sheet is streamed by openpyxl.
"""

from __future__ import annotations

import datetime as dt
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

from python_calamine import CalamineError, CalamineWorkbook

from .._errors import SGPLError, optional
from .._quiet import silenced

# A rectangle of more cells than this, of which under a tenth are stored, is too costly to keep.
_CHEAP_CELLS = 2_000_000
_SPARSE_SHARE = 0.1
_CHUNK_BYTES = 1 << 22
_COLUMN_REFERENCE = re.compile(rb""" r=["']([A-Z]{1,3})\d""")
_ROW_REFERENCE = re.compile(rb""" r=["'][A-Z]{1,3}(\d+)""")

# The cells of each row that has any, by the row's position. An empty cell is empty text.
Sheet = dict[int, list[Any]]


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _is_sparse(xml: IO[bytes]) -> bool:
    """Judged from the cells' own references, since the size that a sheet states can be wrong."""
    n_cells = 0
    height = 0
    width = 0
    rest = b""
    while chunk := xml.read(_CHUNK_BYTES):
        whole_tags, _, rest = (rest + chunk).rpartition(b">")
        columns = _COLUMN_REFERENCE.findall(whole_tags)
        n_cells += len(columns)
        width = max([width, *map(_column_number, set(columns))])
        height = max([height, *map(int, set(_ROW_REFERENCE.findall(whole_tags)))])
    area = height * width
    return area > _CHEAP_CELLS and n_cells < _SPARSE_SHARE * area


def _has_sparse_sheet(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if re.search(r"worksheets/[^/]+\.xml$", name):
                with archive.open(name) as xml:
                    if _is_sparse(xml):
                        return True
    return False


def _filled_rows(rows: Iterable[list[Any]]) -> Sheet:
    sheet = {}
    for position, row in enumerate(rows):
        while row and isinstance(row[-1], str) and not row[-1]:
            row.pop()
        if any(not isinstance(cell, str) or cell.strip() for cell in row):
            sheet[position] = row
    return sheet


def _by_calamine(handle: IO[bytes], asked: str | None) -> dict[str, Sheet]:
    book = CalamineWorkbook.from_filelike(handle)
    sheets: dict[str, Sheet] = {}
    for name in [asked] if asked in book.sheet_names else book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        if sheet.start is None:
            sheets[name] = {}
            continue
        # The rows are given from the top of the sheet, but only from its first column in use.
        margin = [""] * sheet.start[1]
        sheets[name] = _filled_rows(margin + row for row in sheet.iter_rows())
    return sheets


def _as_calamine_gives(cell: Any) -> Any:
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date()
    return float(value) if type(value) is int else value


def _by_openpyxl(handle: IO[bytes], asked: str | None) -> dict[str, Sheet]:
    sheets = {}
    with silenced(UserWarning):  # of styles and extensions that it does not know
        book = optional("openpyxl").load_workbook(handle, read_only=True, data_only=True)
        for sheet in book.worksheets:
            if asked in book.sheetnames and sheet.title != asked:
                continue
            sheet.reset_dimensions()  # or every row would be padded to the stated width
            rows = ([_as_calamine_gives(cell) for cell in row] for row in sheet.iter_rows())
            sheets[sheet.title] = _filled_rows(rows)
    return sheets


def read(path: Path, asked: str | None) -> dict[str, Sheet]:
    """The sheet that was asked for, or every sheet if there is none of that name."""
    reader = _by_openpyxl if _has_sparse_sheet(path) else _by_calamine
    try:
        with open(path, "rb") as handle:
            return reader(handle, asked)
    except (CalamineError, SyntaxError) as error:  # the XML parser's errors are the latter
        raise SGPLError(
            f"{path.name} is not a readable workbook ({error}). Save it again as xlsx or CSV."
        ) from error
