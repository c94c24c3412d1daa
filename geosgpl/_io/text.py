"""CSV and TSV as people save them.

The dialect comes from the first rows, and Arrow reads the rest.
"""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from .. import _threads
from .._data.columns import is_number
from .._errors import SGPLError, warn
from .._messages import message
from . import encodings
from .header import HEAD_ROWS, Header, filled, header_row
from .request import Request

_NO_SEPARATOR = "\x1f"
_HEAD_BYTES = 1 << 22
_ONE_COLUMN_OF_WKT = re.compile(r'\s*"?\w+"?\n"?(SRID=\d+;)?[A-Za-z ]+\([-\d(. ,)eE+]+\)"?\n')
# A separator fits if over this share of the rows have the header's width, give or take a field.
_ROWS_THAT_AGREE = 0.7
# A line looks like a row of data if this share of the columns of numbers hold a number or nothing.
_NUMBERS_IN_PLACE = 0.75
_QUOTED_CELL_OR_LINE_END = re.compile(rb'((?<![^,;\t|\r\n ])"[^"]*(?:""[^"]*)*")|\r\n?')


def _rows(text: str, sep: str, skip_spaces: bool = True) -> Any:
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=skip_spaces)


def _separator(text: str, count: int) -> str:
    """The one that gives a header of the most names, over rows of the same width."""

    def merit(sep: str) -> tuple[bool, int]:
        try:
            rows = [row for row in itertools.islice(_rows(text, sep), count) if filled(row)]
        except csv.Error:
            return False, 0
        if not rows:
            return False, 0
        rows = rows[header_row(rows, None) :]
        header = rows[0]
        n_agreeing = sum(abs(len(row) - len(header)) <= 1 for row in rows)
        fits = len(header) > 1 and n_agreeing > _ROWS_THAT_AGREE * len(rows)
        n_names = sum(any(map(str.isalpha, cell)) for cell in header)
        return fits, n_names

    if _ONE_COLUMN_OF_WKT.match(text):
        return _NO_SEPARATOR
    return max(",;\t|", key=merit)


@dataclass(frozen=True)
class _Shape:
    """What the rows of the body should look like."""

    sep: str
    width: int
    named: int  # columns up to the last that has a name
    numeric: list[int]  # columns that hold numbers in the first rows
    verbatim: bool  # as in `Request`

    @classmethod
    def of(cls, head: Sequence[Sequence[str]], sep: str, verbatim: bool) -> _Shape:
        names = head[0]
        rows = [row for row in head[1:] if len(row) >= len(head[0])]
        numeric = []
        for j in range(len(names)):
            if 2 * sum(is_number(row[j]) for row in rows) > len(rows):
                numeric.append(j)
        last_named = max(j for j, name in enumerate(names) if name.strip())
        return cls(sep, len(names), named=last_named + 1, numeric=numeric, verbatim=verbatim)

    def is_note(self, row: Sequence[str]) -> bool:
        """An empty row, or a remark above, between or under the data."""
        if not filled(row):
            return True
        if self.verbatim and not any(j < len(row) and row[j].strip() for j in self.numeric):
            return False  # a row with only its id looks the same, and no row may be lost
        return len(row) < self.named and filled(row) == 1 and not is_number("".join(row))

    def swallows(self, row: Sequence[str]) -> bool:
        """Whether a stray quotation mark has joined several rows into this record."""

        def is_row(line: str) -> bool:
            cells = line.split(self.sep)
            if not self.width <= len(cells) <= self.width + line.count('"'):
                return False
            in_place = sum(is_number(cells[j]) or not cells[j].strip() for j in self.numeric)
            return in_place >= _NUMBERS_IN_PLACE * len(self.numeric)

        lines = self.sep.join(row).rstrip("\n").split("\n")
        return len(lines) > 1 and 2 * sum(map(is_row, lines)) > len(lines)


def _by_csv_module(text: str, shape: _Shape, line: int) -> Iterator[list[str]]:
    """Every row by the csv module, which can say on which line a fault is.

    `line` lines come before the text.
    """
    has_padded_quotes = re.search(f'(^|[{re.escape(shape.sep)}\n]) +"', text) is not None
    reader = _rows(text, shape.sep, skip_spaces=has_padded_quotes or shape.sep == " ")
    short = None
    note = None
    above = line
    for row in reader:
        first = line + 1
        line = above + reader.line_num
        if line > first and shape.swallows(row):
            raise SGPLError(
                f"A stray quotation mark in line {first} swallows the rows up to line {line}. "
                "Remove it."
            )
        if len(row) > shape.width and filled(row[shape.width :]):
            raise SGPLError(
                message(
                    "Line {line} has {count} fields where the header has {width}. Put quotes round "
                    "values that hold {sep!r}, or name the separator or the header row with "
                    "{option:sep=} or {option:skiprows=}.",
                    line=line,
                    count=len(row),
                    width=shape.width,
                    sep=shape.sep,
                )
            )
        if len(row) < shape.named:
            if shape.is_note(row):
                note = note or (line if filled(row) else None)
                continue
            short = short or line
        row += [""] * (shape.width - len(row))
        if "".join(row).strip():
            yield row
    if short:
        warn(f"Line {short} has fewer fields than the header. Its last ones were taken as missing.")
    if note and shape.verbatim:
        warn(f"Line {note} has only text where a number belongs. Such notes were left out.")


def _marks(body: memoryview) -> tuple[int, int, int]:
    """How many line ends and quotation marks there are, and how many of those follow a space."""
    values = np.frombuffer(body, np.uint8)

    def count(part: slice) -> np.ndarray:
        quotes = part.start + np.flatnonzero(values[part] == ord('"'))
        padded = values.take(quotes - 1, mode="clip") == ord(" ")
        n_ends = np.count_nonzero(values[part] == ord("\n"))
        return np.array([n_ends, len(quotes), np.count_nonzero(padded)])

    ends, quotes, padded = _threads.total(count, _threads.slices(len(values), 1 << 20)).tolist()
    return ends, quotes, padded


def _by_arrow(
    body: memoryview, shape: _Shape, width: int, picks: list[int]
) -> dict[int, pa.ChunkedArray] | None:
    """The columns by Arrow, for rows of `width` fields. None if any row needs `_by_csv_module`."""
    line_ends, quoted, padded = _marks(body)
    skipped = []  # the number of lines in each row that has another width
    if padded and re.search(b"(^|[" + re.escape(shape.sep.encode()) + b'\n]) +"', body):
        return None  # Arrow would keep the quotes round a padded value

    def skip_notes(row: Any) -> str:
        skipped.append(row.text.count("\n") + 1)
        if "\n" in row.text:
            return "error"
        cells: list[str] = next(_rows(row.text, shape.sep), [])
        if shape.verbatim and filled(cells):
            return "error"
        return "skip" if shape.is_note(cells) else "error"

    def columns(wanted: Sequence[int]) -> pa.Table:
        skipped.clear()
        try:
            return parsed(wanted, None)
        except pa.ArrowInvalid:
            return parsed(wanted, skip_notes)

    def parsed(wanted: Sequence[int], handler: Any) -> pa.Table:
        # Arrow's threads cannot safely call a handler in Python.
        threads = handler is None and _threads.count() > 1 and len(body) > 1 << 24
        names = [str(j) for j in range(width)]
        return arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(
                column_names=names,
                block_size=1 << (22 if handler is None else 24),
                use_threads=threads,
            ),
            arrow_csv.ParseOptions(
                delimiter=shape.sep,
                newlines_in_values=bool(quoted),
                ignore_empty_lines=False,
                invalid_row_handler=handler,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.large_string()),
                include_columns=[names[j] for j in wanted],
            ),
        )

    def blank(table: pa.Table, names: Sequence[int]) -> Any:
        """Whether each row has nothing in these columns."""
        all_blank = pa.repeat(True, table.num_rows)
        for j in names:
            all_blank = pc.and_(all_blank, pc.equal(pc.utf8_trim_whitespace(table[str(j)]), ""))
            if not pc.any(all_blank).as_py():
                break
        return all_blank

    try:
        table = columns([*picks, *range(shape.width, width)])
        n_lines = line_ends + (body[-1:] != b"\n")
        spanning = quoted and table.num_rows + sum(skipped) != n_lines
        # Only all of the columns can show a stray quotation mark, or that a row is empty.
        if spanning or (pc.any(blank(table, picks)).as_py() and table.num_columns < width):
            table = columns(range(width))
    except pa.ArrowInvalid:
        return None
    if not pc.all(blank(table, range(shape.width, width)), min_count=0).as_py():
        return None
    if spanning and any(map(shape.swallows, _of_several_lines(table))):
        return None
    if table.num_columns == width:
        empty = blank(table, range(width))
        if pc.any(empty).as_py():
            table = table.filter(pc.invert(empty))
    return {j: table[str(j)] for j in picks}


def _of_several_lines(table: pa.Table) -> Iterator[Sequence[str]]:
    """The rows with a line break in a cell."""
    several = pa.repeat(False, table.num_rows)
    for column in table.columns:
        several = pc.or_(several, pc.match_substring(column, "\n"))
    return zip(*(column.to_pylist() for column in table.filter(several).columns))


@dataclass(frozen=True, kw_only=True)
class Cells:
    """The wanted columns of a table, as text."""

    header: Header
    columns: dict[str, pa.ChunkedArray]
    semicolons: bool  # between the cells
    guess: str | None  # the code page, if it had to be guessed


def _with_unix_line_ends(raw: bytes, verbatim: bool) -> bytes:
    if b"\r" not in raw:
        return raw
    if verbatim and b'"' in raw:  # a line break inside a cell is part of its value
        return _QUOTED_CELL_OR_LINE_END.sub(lambda match: match[1] or b"\n", raw)
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def cells(raw: bytes, request: Request) -> Cells:
    dialect = request.dialect
    raw, guess = encodings.to_utf8(raw, dialect.encoding, request.inherits_encoding)
    raw = _with_unix_line_ends(raw, request.verbatim)
    sep = "\t" if dialect.sep in ("\\t", "tab") else dialect.sep
    hint = re.match(rb'"?sep=(.)"?\n', raw)  # Excel's own note
    if hint:
        sep = sep or hint[1].decode()
        raw = raw[hint.end() :]
    if sep is not None and len(sep) != 1:
        raise SGPLError(f"sep must be one character, not {sep!r}.")
    count = HEAD_ROWS + (dialect.skiprows or 0)
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 28))  # WKT of a detailed polygon is long
    text = raw[:_HEAD_BYTES].decode(errors="ignore")
    sep = sep or _separator(text, count)
    reader = _rows(text, sep)
    head = [(row, reader.line_num) for row in itertools.islice(reader, count)]
    rows = [row for row, _ in head]
    header = Header.find(rows, request)
    shape = _Shape.of(rows[header.row :], sep, request.verbatim)
    picks = list(header.places.values())
    _, above = head[header.row]  # the lines down to the end of the header
    start = 0
    for _ in range(above):
        start = raw.find(b"\n", start) + 1 or len(raw)
    body = memoryview(raw)[start:]
    # Some programs end every row but the header with a separator.
    width = max(shape.named, len(rows[(header.row + len(rows)) // 2]))
    columns = _by_arrow(body, shape, width, picks) if sep.isascii() and sep != " " else None
    if columns is None:
        parsed = _by_csv_module(str(body, "utf-8"), shape, above)
        picked = [[row[j] for j in picks] for row in parsed]
        columns = {
            j: pa.array([row[i] for row in picked], pa.large_string()) for i, j in enumerate(picks)
        }
    by_name = {name: columns[position] for name, position in header.places.items()}
    repeats = header.repeats(by_name)
    if repeats is not None:
        by_name = {name: column.filter(pc.invert(repeats)) for name, column in by_name.items()}
    return Cells(header=header, columns=by_name, semicolons=sep == ";", guess=guess)


def read(raw: bytes, request: Request) -> pd.DataFrame:
    found = cells(raw, request)
    del raw
    frame = found.header.typed(found.columns, request, found.semicolons)
    if found.guess:
        encodings.warn_of_guess(request.name, found.guess, encodings.words_of(frame))
    return frame
