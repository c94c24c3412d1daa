"""CSV and TSV as people save them. The dialect comes from the first rows, and Arrow reads the rest."""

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
from . import encodings
from .header import HEAD_ROWS, Header, filled, header_row
from .request import Request

_NO_SEPARATOR = "\x1f"
_HEAD_BYTES = 1 << 22


def _rows(text: str, sep: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)


def _separator(text: str, count: int) -> str:
    """The one that gives a header of the most names, over rows of the same width."""

    def merit(sep: str) -> tuple[bool, int]:
        try:
            rows = [row for row in itertools.islice(_rows(text, sep), count) if filled(row)]
        except csv.Error:
            return False, 0
        if not rows:
            return False, 0
        at = header_row(rows, None)
        width = len(rows[at])
        agree = sum(abs(len(row) - width) <= 1 for row in rows[at:]) > 0.7 * len(rows[at:])
        return agree and width > 1, sum(any(map(str.isalpha, cell)) for cell in rows[at])

    if re.match(
        r'\s*"?\w+"?\n"?(SRID=\d+;)?[A-Za-z ]+\([-\d(. ,)eE+]+\)"?\n', text
    ):  # one column, of WKT
        return _NO_SEPARATOR
    return max(",;\t|", key=merit)


@dataclass(frozen=True)
class _Shape:
    """What the rows of the body should look like."""

    sep: str
    width: int
    named: int  # columns up to the last that has a name
    numeric: list[int]  # columns that hold numbers in the first rows

    @classmethod
    def of(cls, head: Sequence[Sequence[str]], sep: str) -> _Shape:
        names, rows = head[0], [row for row in head[1:] if len(row) >= len(head[0])]
        numeric = [
            j for j in range(len(names)) if 2 * sum(is_number(row[j]) for row in rows) > len(rows)
        ]
        return cls(
            sep, len(names), max(i for i, name in enumerate(names) if name.strip()) + 1, numeric
        )

    def is_note(self, row: Sequence[str]) -> bool:
        """An empty row, or a remark above, between or under the data."""
        return not filled(row) or (
            len(row) < self.named and filled(row) == 1 and not is_number("".join(row))
        )

    def swallows(self, row: Sequence[str]) -> bool:
        """Whether a record of several lines is really several rows, joined by a stray quotation mark."""

        def is_row(line: str) -> bool:
            cells = line.split(self.sep)
            if not self.width <= len(cells) <= self.width + line.count('"'):
                return False
            return 2 * sum(
                is_number(cells[j]) or not cells[j].strip() for j in self.numeric
            ) >= 1.5 * len(self.numeric)

        lines = self.sep.join(row).rstrip("\n").split("\n")
        return len(lines) > 1 and 2 * sum(map(is_row, lines)) > len(lines)


def _careful(text: str, shape: _Shape, line: int) -> Iterator[list[str]]:
    """Every row by the csv module, which can say on which line a fault is. `line` lines come before the text."""
    reader, short, above = _rows(text, shape.sep), None, line
    for row in reader:
        first, line = line + 1, above + reader.line_num
        if line > first and shape.swallows(row):
            raise SGPLError(
                f"A stray quotation mark in line {first} swallows the rows up to line {line}. Remove it."
            )
        if len(row) > shape.width and filled(row[shape.width :]):
            raise SGPLError(
                f"Line {line} has {len(row)} fields where the header has {shape.width}. Put quotes round "
                f"values that hold {shape.sep!r}, or name the separator or the header row with sep= or skiprows=."
            )
        if len(row) < shape.named:
            if shape.is_note(row):
                continue
            short = short or line
            row += [""] * (shape.width - len(row))
        if "".join(row).strip():
            yield row
    if short:
        warn(f"Line {short} has fewer fields than the header. Its last ones were taken as missing.")


def _marks(body: memoryview) -> tuple[int, int, int]:
    """How many line ends and quotation marks there are, and how many of those follow a space."""
    values = np.frombuffer(body, np.uint8)

    def count(part: slice) -> np.ndarray:
        quotes = part.start + np.flatnonzero(values[part] == ord('"'))
        padded = values.take(quotes - 1, mode="clip") == ord(" ")
        return np.array(
            [np.count_nonzero(values[part] == ord("\n")), len(quotes), np.count_nonzero(padded)]
        )

    ends, quotes, padded = _threads.total(count, _threads.slices(len(values), 1 << 20)).tolist()
    return ends, quotes, padded


def _quick(
    body: memoryview, shape: _Shape, width: int, picks: list[int]
) -> dict[int, pa.ChunkedArray] | None:
    """The columns by Arrow, for rows of `width` fields. None if any row needs `_careful`."""
    (line_ends, quoted, padded), skipped = _marks(body), []
    if padded and re.search(b"(^|[" + re.escape(shape.sep.encode()) + b'\n]) +"', body):
        return None  # Arrow would keep the quotes round a padded value

    def odd(row: Any) -> str:
        skipped.append(row.text.count("\n") + 1)
        return (
            "skip"
            if "\n" not in row.text and shape.is_note(next(_rows(row.text, shape.sep), []))
            else "error"
        )

    def columns(wanted: Sequence[int]) -> pa.Table:
        skipped.clear()
        try:
            return parsed(wanted, None)
        except pa.ArrowInvalid:
            return parsed(wanted, odd)

    def parsed(wanted: Sequence[int], handler: Any) -> pa.Table:
        """Arrow's threads cannot safely call Python."""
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
        found = pa.repeat(True, table.num_rows)
        for j in names:
            found = pc.and_(found, pc.equal(pc.utf8_trim_whitespace(table[str(j)]), ""))
            if not pc.any(found).as_py():
                break
        return found

    try:
        table = columns([*picks, *range(shape.width, width)])
        spanning = quoted and table.num_rows + sum(skipped) != line_ends + (body[-1:] != b"\n")
        if spanning or (pc.any(blank(table, picks)).as_py() and table.num_columns < width):
            table = columns(range(width))
    except pa.ArrowInvalid:
        return None
    if not pc.all(blank(table, range(shape.width, width)), min_count=0).as_py():
        return None
    if spanning and any(map(shape.swallows, _of_several_lines(table))):
        return None
    if table.num_columns == width and pc.any(empty := blank(table, range(width))).as_py():
        table = table.filter(pc.invert(empty))
    return {j: table[str(j)] for j in picks}


def _of_several_lines(table: pa.Table) -> Iterator[Sequence[str]]:
    """The rows with a line break in a cell."""
    several = pa.repeat(False, table.num_rows)
    for column in table.columns:
        several = pc.or_(several, pc.match_substring(column, "\n"))
    return zip(*(column.to_pylist() for column in table.filter(several).columns))


def read(raw: bytes, request: Request) -> pd.DataFrame:
    dialect = request.dialect
    raw, guess = encodings.to_utf8(raw, dialect.encoding)
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    sep = "\t" if dialect.sep in ("\\t", "tab") else dialect.sep
    if hint := re.match(rb'"?sep=(.)"?\n', raw):  # Excel's own note
        sep, raw = sep or hint[1].decode(), raw[hint.end() :]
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
    shape, picks, above = (
        _Shape.of(rows[header.row :], sep),
        list(header.places.values()),
        head[header.row][1],
    )
    start = 0
    for _ in range(above):
        start = raw.find(b"\n", start) + 1 or len(raw)
    body = memoryview(raw)[start:]
    # Some programs end every row but the header with a separator.
    width = max(shape.named, len(rows[(header.row + len(rows)) // 2]))
    columns = _quick(body, shape, width, picks) if sep.isascii() and sep != " " else None
    if columns is None:
        cells = [[row[j] for j in picks] for row in _careful(str(body, "utf-8"), shape, above)]
        columns = {
            j: pa.array([row[i] for row in cells], pa.large_string()) for i, j in enumerate(picks)
        }
    del raw, body
    frame = header.typed(columns, request, sep == ";", request.verbatim)
    if guess:
        encodings.warn_of_guess(request.name, guess, encodings.words_of(frame))
    return frame
