"""Finding out how a file's text is encoded."""

from __future__ import annotations

import codecs
import io
import itertools
from collections.abc import Iterable

import pandas as pd

from .._errors import SGPLError, warn
from .._messages import message
from . import code_pages

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def is_utf8(line: bytes) -> bool:
    return line.decode("utf-8", "ignore").encode() == line


def code_page(lines: Iterable[bytes]) -> str:
    """The likeliest encoding of text that is not UTF-8."""
    return code_pages.likeliest(lines)


def _legacy(raw: bytes) -> tuple[str, str]:
    """Text that is not all UTF-8, and the code page taken for it."""
    lines = list(itertools.islice((line for line in io.BytesIO(raw) if not line.isascii()), 500))
    page = code_page(line.removesuffix(b"\n") for line in lines if not is_utf8(line))
    if 2 * sum(map(is_utf8, lines)) < len(lines):
        return raw.decode(page), page
    # UTF-8 with some lines pasted in from elsewhere.
    decoded = (line.decode("utf-8" if is_utf8(line) else page) for line in io.BytesIO(raw))
    return "".join(decoded), page


def _evident_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or UTF-16 if many of the first bytes are zero."""
    for mark, name in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return name
    start = raw[:200]
    if start.count(0) <= len(start) // 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def for_evident_utf8(asked: str, is_inherited: bool) -> str:
    """The encoding for text that is valid UTF-8 beyond ASCII, as a code page hardly ever is.

    The `asked` one holds, unless it was named for another file and only `is_inherited`.
    """
    if is_inherited:
        return "utf-8"
    if not asked.lower().startswith("utf"):
        warn(
            message(
                "The text looks like UTF-8, but was read as {asked}, which garbles its accents. "
                "If it is UTF-8, pass {option:encoding='utf8'}.",
                asked=asked,
            )
        )
    return asked


def to_utf8(
    raw: bytes, encoding: str | None, is_inherited: bool = False
) -> tuple[bytes, str | None]:
    """The text as UTF-8, and the code page if it had to be guessed."""
    guess = None
    if encoding and not raw.isascii() and is_utf8(raw):
        encoding = for_evident_utf8(encoding, is_inherited)
    encoding = encoding or _evident_encoding(raw)
    if encoding is not None or not raw.isascii():
        try:
            try:
                text = raw.decode(encoding or "utf-8")
            except UnicodeDecodeError:
                if encoding:
                    raise
                text, guess = _legacy(raw)
        except (UnicodeError, LookupError) as error:
            raise SGPLError(
                message(
                    "The text cannot be decoded ({error}). Name its encoding with "
                    "{option:encoding=}.",
                    error=error,
                )
            ) from error
        raw = text.lstrip("\ufeff").encode()
    return raw.rstrip(b"\x1a\x00"), guess


def words_of(frame: pd.DataFrame) -> list[str]:
    """The column names and distinct texts that are not ASCII."""
    columns = (
        column
        for _, column in frame.items()
        if column.dtype.kind == "O" and column.dtype.name != "geometry"
    )
    words = itertools.chain(
        frame.columns, *(column.dropna().unique().tolist() for column in columns)
    )
    return [word for word in words if isinstance(word, str) and not word.isascii()]


def warn_of_guess(file: str, page: str, words: list[str]) -> None:
    if words:
        warn(
            message(
                "{file} is not all UTF-8, so {page} was used. If {word!r} looks wrong, pass "
                "{option:encoding=}.",
                file=file,
                page=page,
                word=words[0],
            )
        )
