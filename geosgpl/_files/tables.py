"""CSV, TSV and xlsx as people save them: finding the encoding, the separator and the header."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import math
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import SGPLError, listing, suggest, warn
from . import numbers

Choose = Callable[[list[str]], tuple[list[str], tuple[str, ...]]]  # the columns wanted, and those with positions
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_HEAD_ROWS = 60


@dataclass(frozen=True)
class Dialect:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skiprows: int | None = None


def _is_utf8(line: bytes) -> bool:
    return line.decode("utf-8", "ignore").encode() == line


def _legacy(raw: bytes) -> tuple[str, str]:
    """Text that is not all UTF-8, and the code page taken for it."""
    import charset_normalizer

    lines = list(itertools.islice((line for line in io.BytesIO(raw) if not line.isascii()), 500))
    sample, page = b"".join(line for line in lines if not _is_utf8(line)), "cp1252"
    # Western text has accents inside words of plain letters, which statistics on a few words often misjudge.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        best = charset_normalizer.from_bytes(sample, cp_isolation=_PAGES).best()
        page = best.encoding if best else page
    if 2 * sum(map(_is_utf8, lines)) < len(lines):
        return raw.decode(page), page
    # UTF-8 with some lines pasted in from elsewhere.
    return "".join(line.decode("utf-8" if _is_utf8(line) else page) for line in io.BytesIO(raw)), page


def decode(raw: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the code page if it had to be guessed."""
    guess = None
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            text, guess = _legacy(raw)
    except (UnicodeError, LookupError) as error:
        raise SGPLError(
            f"The text cannot be decoded ({error}). Name its encoding with encoding= (--encoding)."
        ) from error
    return text.lstrip("\ufeff").rstrip("\x1a\x00"), guess


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def _header(rows: Sequence[Sequence[str]], skiprows: int | None) -> int:
    """The first row that is about as full as the fullest: titles and notes above it are shorter."""
    if skiprows is not None:
        if skiprows >= len(rows):
            raise SGPLError(f"skiprows={skiprows} leaves no header row. Lower it.")
        return skiprows
    data = [(i, _filled(row)) for i, row in enumerate(rows) if _filled(row)]
    if not data:
        raise SGPLError("The table is empty. It needs a header row and data.")
    usual = Counter(count for _, count in data).most_common(1)[0][0]
    comments = {i for i, _ in data if rows[i][0].startswith("#") and len(rows[i]) != len(rows[data[-1][0]])}
    return next((i for i, count in data if count > max(1, 0.7 * usual) and i not in comments), data[0][0])


@dataclass(frozen=True)
class _Header:
    """Where the wanted columns are, and some rows of the others, which may show how numbers are written."""

    row: int
    places: dict[str, int]
    coordinates: tuple[str, ...]
    others: list[pd.Series]

    @classmethod
    def find(cls, rows: Sequence[Sequence[str]], choose: Choose, skiprows: int | None) -> _Header:
        at = _header(rows, skiprows)
        names = [name.strip().strip("\u200b") for name in rows[at]]
        wanted, coordinates = choose([name for name in dict.fromkeys(names) if name])
        if twice := [name for name in wanted if names.count(name) > 1]:
            raise SGPLError(f"More than one column is named {listing(twice)}. Rename the copies in the file.")
        below = [row for row in rows[at + 1 :] if len(row) >= len(names)]
        others = [pd.Series([row[j] for row in below], dtype=str) for j, name in enumerate(names) if name not in wanted]
        return cls(at, {name: names.index(name) for name in wanted}, coordinates, others[:200])

    def typed(self, body: pd.DataFrame, dialect: Dialect, semicolons: bool = False) -> pd.DataFrame:
        texts = {name: body[at] for name, at in self.places.items()}
        repeated = pd.concat([text.str.strip() == name for name, text in texts.items()], axis=1).all(axis=1)
        texts = {name: text[~repeated] for name, text in texts.items()}
        return numbers.convert(texts, self.others, self.coordinates, dialect.decimal, dialect.thousands, semicolons)


def _head(text: str, sep: str, count: int) -> list[list[str]]:
    return list(itertools.islice(csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True), count))


def _separator(text: str, count: int) -> str:
    """The one that gives a header of the most names, over rows of the same width."""

    def merit(sep: str) -> tuple[bool, int]:
        try:
            rows = [row for row in _head(text, sep, count) if _filled(row)]
        except csv.Error:
            return False, 0
        if not rows:
            return False, 0
        at = _header(rows, None)
        width = len(rows[at])
        agree = sum(abs(len(row) - width) <= 1 for row in rows[at:]) > 0.7 * len(rows[at:])
        return agree and width > 1, sum(any(map(str.isalpha, cell)) for cell in rows[at])

    return max(",;\t|", key=merit)


def _body(text: str, sep: str, header: int, picks: list[int]) -> pd.DataFrame:
    """By the csv module, because pandas lets a row with too many fields pass when only some columns are wanted."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    names = next(itertools.islice(reader, header, None))
    width, named = len(names), max(i for i, name in enumerate(names) if name.strip()) + 1
    body, short, line = [], None, reader.line_num
    for row in reader:
        first, line = line + 1, reader.line_num
        if line > first:  # a value that runs over several lines, which should not look like rows themselves
            inside = sep.join(row).rstrip("\n").split("\n")[1:]
            if 2 * sum(text.count(sep) == width - 1 for text in inside) > len(inside):
                raise SGPLError(
                    f"A stray quotation mark in line {first} swallows the rows up to line {line}. Remove it."
                )
        if len(row) > width and _filled(row[width:]):
            raise SGPLError(
                f"Line {reader.line_num} has {len(row)} fields where the header has {width}. Put quotes round "
                f"values that hold {sep!r}, or name the separator or the header row with sep= or skiprows=."
            )
        if not "".join(row).strip() or (len(row) < named and _filled(row) == 1):  # or a note under the table
            continue
        if len(row) < named:
            short = short or reader.line_num
            row += [""] * (width - len(row))
        body.append([row[i] for i in picks])
    if short:
        warn(f"Line {short} has fewer fields than the header. Its last ones were taken as missing.")
    return pd.DataFrame(body, columns=picks, dtype=str)


def read_text(raw: bytes, name: str, choose: Choose, dialect: Dialect) -> pd.DataFrame:
    text, guess = decode(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, dialect.encoding)
    del raw
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    sep = "\t" if dialect.sep in ("\\t", "tab") else dialect.sep
    if hint := re.match(r'"?sep=(.)"?\n', text):  # Excel's own note
        sep, text = sep or hint[1], text[hint.end() :]
    if sep is not None and len(sep) != 1:
        raise SGPLError(f"sep must be one character, not {sep!r}.")
    count = _HEAD_ROWS + (dialect.skiprows or 0)
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 28))  # WKT of a detailed polygon is long
    head = text[: 1 << 22]
    sep = sep or _separator(head, count)
    header = _Header.find(_head(head, sep, count), choose, dialect.skiprows)
    frame = header.typed(_body(text, sep, header.row, list(header.places.values())), dialect, sep == ";")
    words = [*frame.columns, *(v for c in frame if frame[c].dtype.kind == "O" for v in frame[c].dropna().unique())]
    if guess and (example := next((word for word in words if not word.isascii()), None)):
        warn(f"{name} is not all UTF-8, so {guess} was used. If {example!r} looks wrong, pass encoding=.")
    return frame


def read_workbook(path: Path, choose: Choose, sheet: str | None, dialect: Dialect) -> pd.DataFrame:
    try:
        book = pd.ExcelFile(path, engine="openpyxl")
    except (zipfile.BadZipFile, KeyError) as error:
        raise SGPLError(f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from error

    def header(name: str) -> _Header:
        return _Header.find(heads[name], choose, dialect.skiprows)

    def fits(name: str) -> bool:
        with suppress(SGPLError):
            return bool(header(name))
        return False

    with book:
        load = partial(pd.read_excel, book, header=None, dtype=object, na_filter=False)
        tops = load(None, nrows=_HEAD_ROWS + (dialect.skiprows or 0))
        heads = {name: top.map(_cell_text).to_numpy().tolist() for name, top in tops.items() if not top.empty}
        usable = [name for name in heads if sheet is None and fits(name)]  # a sheet of notes is no choice
        sheet = pick_layer(path, usable or list(heads), sheet, "sheet")
        found = header(sheet)
        body = load(sheet).iloc[found.row + 1 :]
    body = body[(body != "").any(axis=1)].iloc[:, list(found.places.values())]
    frame = found.typed(body.map(_cell_text), dialect)
    for name, at in found.places.items():
        if frame[name].dtype.kind == "O":  # numbers among words are labels, and keep their usual form
            frame[name] = frame[name].replace({_cell_text(v): str(v) for v in set(body[at]) if isinstance(v, float)})
    return frame


def _cell_text(cell: Any) -> str:
    """A true number is written with no decimal mark, so that 1.234 cannot be taken for a thousand and more."""
    if isinstance(cell, float) and math.isfinite(cell):
        digits, exponent = f"{cell:.16e}".split("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}"
    return str(cell)


def pick_layer(path: Path, names: list[str], asked: str | None, kind: str = "layer") -> str:
    if asked is not None and asked not in names:
        raise SGPLError(f"{path.name} has no {kind} {asked!r}. {suggest(asked, names)}")
    if asked is None and len(names) != 1:
        raise SGPLError(
            f"{path.name} has {len(names)} {kind}s: {listing(names, 30)}. Choose one with layer= (--layer)."
        )
    return asked or names[0]
