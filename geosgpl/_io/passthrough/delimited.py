"""Writing `StoredRows` as CSV."""

from __future__ import annotations

import os
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import listing, warn
from ..write import csv_text
from . import values
from .stored import StoredRows

_ROWS_PER_WRITE = 50_000
_NEEDS_QUOTES = r'^$|[",\r\n]|^\s|\s$'
_MAY_BE_A_FORMULA = r"^[\s\p{Z}]*[=+\-@]|^[\t\r]"


def _as_text(column: pa.ChunkedArray) -> pa.Array:
    """A column of `values.plain_column`, spelt as pandas spells it."""
    kind = column.type
    if pa.types.is_boolean(kind):
        return pc.if_else(column, "True", "False")
    if pa.types.is_floating(kind):
        return pc.replace_substring_regex(column.cast(pa.string()), r"^-?\d+$", r"\0.0")
    if pa.types.is_timestamp(kind):
        times = column.to_pandas()
        return pa.array(times.astype(str).to_numpy(dtype=object), mask=times.isna().to_numpy())
    if pa.types.is_decimal(kind):
        return values.decimals_as_text(column)
    if pa.types.is_large_binary(kind):
        return values.bytes_as_text(column)
    return column


def _inert(texts: pa.Array) -> pa.Array:
    """The texts, with an apostrophe before any that a spreadsheet would run."""
    suspects = pc.unique(texts.filter(pc.match_substring_regex(texts, _MAY_BE_A_FORMULA)))
    formulas = [text for text in suspects.to_pylist() if csv_text(text) != text]
    if not formulas:
        return texts
    is_formula = pc.is_in(texts, pa.array(formulas, texts.type))
    return pc.if_else(is_formula, pc.utf8_replace_slice(texts, 0, 0, "'"), texts)


def _quoted(texts: pa.Array) -> pa.Array:
    """Cells ready to join. Empty text is in quotes, which tells it from a missing value."""
    doubled = pc.replace_substring(texts, '"', '""')
    quote = pa.scalar('"', texts.type)
    quoted = pc.binary_join_element_wise(quote, doubled, quote, pa.scalar("", texts.type))
    return pc.if_else(pc.match_substring_regex(texts, _NEEDS_QUOTES), quoted, texts).fill_null("")


def _texts(rows: StoredRows) -> tuple[dict[str, pa.Array], list[str]]:
    """Each column as text, and the names of those in which a cell got an apostrophe."""
    texts = {}
    escaped = []
    for field, column in zip(rows.table.schema, rows.table.columns):
        name = field.name
        if name in rows.spelt:
            text = rows.spelt[name]
        elif name in rows.geometries:
            text = values.as_wkt(name, column, rows.geometries[name])
        else:
            text = _as_text(values.plain_column(field, column)[1])
        text = text.cast(pa.large_string())
        is_numeric = pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
        texts[name] = text if is_numeric else _inert(text)
        if texts[name] is not text or csv_text(name) != name:
            escaped.append(name)
    return texts, escaped


def write(rows: StoredRows, file: Path) -> None:
    texts, escaped = _texts(rows)
    header = _quoted(_inert(pa.array(list(texts), pa.large_string())))
    comma = pa.scalar(",", pa.large_string())
    with open(file, "w", encoding="utf-8", newline="") as output:
        output.write(",".join(header.to_pylist()) + os.linesep)
        for start in range(0, rows.table.num_rows, _ROWS_PER_WRITE):
            cells = [_quoted(text[start : start + _ROWS_PER_WRITE]) for text in texts.values()]
            lines = pc.binary_join_element_wise(*cells, comma).to_pylist()
            output.write(os.linesep.join(lines) + os.linesep)
    if escaped:
        warn(
            f"In {listing(escaped)}, text that a spreadsheet would run as a formula was given a "
            "leading apostrophe. Every other output format keeps it as it is."
        )
