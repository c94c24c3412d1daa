"""The model's own copy of the new rows: their places, and the columns that the formula needs."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from ..._data import dates
from ..._data.columns import plain
from ..._errors import SGPLError, suggest
from .. import arrow, blanks, numbers, paths, read
from ..request import Request
from .reading import stored_rows
from .stored import GeometryColumn, StoredRows, unused_name

_WHOLE_NUMBER = re.compile(r"(0|[1-9][0-9]*)(\.0)?")  # as a spreadsheet or pandas writes one


@dataclass(frozen=True, kw_only=True)
class NewFile:
    stored: StoredRows  # with a primary geometry
    shapes: gpd.GeoSeries
    request: Request
    dayfirst: bool | None
    files: list[str]  # that were read


@dataclass(frozen=True, kw_only=True)
class FittedColumn:
    """What the fit knows of a column, which settles how the new file's cells are read."""

    is_numeric: bool
    labels: list[str] | None = None  # the distinct values, if the column held text

    @classmethod
    def of(cls, column: pd.Series) -> FittedColumn:
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = pd.Series(column.cat.categories)
        column = plain(column, str(column.name)).dropna()
        kind = pd.api.types.infer_dtype(column)
        if kind == "string":
            return cls(is_numeric=False, labels=column.unique().tolist())
        return cls(is_numeric=kind in ("integer", "floating", "boolean"))


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return "string" in str(kind) and not pa.types.is_nested(kind)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _converted(
    stored: StoredRows, cells: Mapping[str, pa.Array], request: Request, amounts: Collection[str]
) -> pd.DataFrame:
    """Cells of text as numbers where they are that, by the conventions of the whole table."""
    coordinates = request.position.columns if request.position and stored.cells else ()
    texts = {name: stored.cells[name] for name in coordinates} | dict(cells)
    others = [
        column[: numbers.SAMPLE] for name, column in stored.cells.items() if name not in texts
    ]
    converted = numbers.convert(
        texts, others, coordinates, request.dialect, stored.semicolons, amounts=amounts
    )
    return converted[list(cells)]


def _typed(stored: StoredRows, names: list[str]) -> pd.DataFrame:
    """Columns that have types of their own, on the index that pandas stored with them."""
    with_index = list(dict.fromkeys([*names, *arrow.index_columns(stored.table.schema)]))
    frame = arrow.to_frame(stored.table.select(with_index), None, keep_index=True)
    return blanks.as_missing(frame[names])


def _placed_by_columns(
    stored: StoredRows, request: Request, beside: Any
) -> tuple[StoredRows, gpd.GeoSeries]:
    """Give the rows a geometry column, from their columns of coordinates or of WKT."""
    table = stored.table
    spelt = dict(stored.spelt)
    if request.position is None:
        request.with_position(table.column_names)
    assert request.position is not None
    names = list(request.position.columns)
    if stored.cells:
        frame = _converted(stored, {name: stored.cells[name] for name in names}, request, names)
    elif names[0] in stored.geometries:
        column = stored.geometries[names[0]]
        geometry = arrow.Geometry(names[0], column.crs, column.encoding)
        frame = arrow.to_frame(table.select(names), geometry, keep_index=False)
    else:
        frame = _typed(stored, names).reset_index(drop=True)
    placed = request.place(frame, beside)
    shapes = placed.geometry

    if stored.cells and len(names) == 2:
        # Coordinates are numbers in every output, however the file spelt them.
        for name in names:
            if _is_text(table[name].type):
                position = table.column_names.index(name)
                table = table.set_column(position, name, pa.array(frame[name], from_pandas=True))
            if name in spelt and pc.any(pc.match_substring(spelt[name], ",")).as_py():
                del spelt[name]

    parsed_from = names[0] if placed.shape[1] == 1 else None
    wkb = pa.array(shapely.to_wkb(shapes.array, flavor="iso"), pa.binary())
    all_parsed = parsed_from is not None and wkb.null_count == frame[parsed_from].isna().sum()
    if parsed_from == "geometry" and all_parsed:
        name = "geometry"
        table = table.set_column(table.column_names.index(name), name, wkb)
        parsed_from = None
    else:
        name = unused_name("geometry", table.column_names)
        table = table.append_column(name, wkb)
    with_geometry = replace(
        stored,
        table=table,
        spelt=spelt,
        geometries={**stored.geometries, name: GeometryColumn(crs=shapes.crs)},
        primary=name,
        parsed_from=parsed_from if all_parsed else None,
    )
    return with_geometry, shapes


def open_new_file(
    name: str | os.PathLike[str], options: Mapping[str, Any], inherits_encoding: bool
) -> NewFile:
    """Read a file whole. `options` are those of `geosgpl.read`."""
    path = paths.literal(name)
    request = read.checked_request(
        path, options, verbatim=True, inherits_encoding=inherits_encoding
    )
    with read.explained(path), ExitStack() as stack:
        found = read.find(path, request, stack)
        stored, shapes = stored_rows(found, request)
        if shapes is None or stored.primary is None or any(request.named):
            stored, shapes = _placed_by_columns(stored, request, found.crs_beside(request))
        else:
            shapes = request.place(shapes.to_frame()).geometry
            labelled = replace(stored.geometries[stored.primary], crs=shapes.crs)
            stored = replace(stored, geometries={**stored.geometries, stored.primary: labelled})
    return NewFile(
        stored=stored,
        shapes=shapes,
        request=request,
        dayfirst=options.get("dayfirst"),
        files=read.files_of(path),
    )


def _by_number(labels: list[str]) -> dict[Decimal, str]:
    """The labels that spell a number, unless another spells it too."""
    spellings: dict[Decimal, list[str]] = {}
    for label in labels:
        with suppress(InvalidOperation, TypeError):
            spellings.setdefault(Decimal(label), []).append(label)
    return {number: found[0] for number, found in spellings.items() if len(found) == 1}


def _respelt(texts: pa.Array, labels: list[str], from_cells: bool) -> pa.Array:
    """Undo what programs do to a label as they save it.

    They may compose its accents in another way, and in a table they may take 02100 for 2100.
    """
    known = set(labels)
    by_form = {unicodedata.normalize("NFC", label): label for label in labels}
    by_number = _by_number(labels) if from_cells else {}

    def label_of(text: str) -> str:
        if text in known:
            return text
        if _WHOLE_NUMBER.fullmatch(text):
            return by_number.get(Decimal(text), text)
        return by_form.get(unicodedata.normalize("NFC", text), text)

    distinct = pc.unique(texts).drop_null()
    respelt = pa.array([label_of(text) for text in distinct.to_pylist()], texts.type)
    return pc.take(respelt, pc.index_in(texts, distinct))


def _text_as_labels(column: pa.Array, labels: list[str], from_cells: bool) -> pd.Series:
    """Text that the fit has seen keeps its meaning, even if it is NA. The rest is tidied."""
    column = column.cast(pa.large_string())
    known = pa.array(labels, pa.large_string())
    trimmed = pc.utf8_trim_whitespace(column)
    tidy = pc.if_else(pc.is_in(column, known), column, trimmed)
    if from_cells:
        tidy = pc.if_else(pc.is_in(tidy, known), tidy, numbers.markers_as_null(tidy))
    tidy = _respelt(tidy, labels, from_cells)
    return blanks.as_missing(tidy.to_pandas().to_frame()).iloc[:, 0]


def _numbers_as_labels(column: pa.Array, labels: list[str]) -> pd.Series:
    """The label that spells each number, such as 02100 for a spreadsheet's 2100."""
    by_number = _by_number(labels)

    def label_of(number: Any) -> str | None:
        if number is None or number != number:
            return None
        spelling = str(number).removesuffix(".0")
        return by_number.get(Decimal(spelling), spelling)

    return pd.Series([label_of(number) for number in column.to_pylist()], dtype=object)


def for_the_model(
    new: NewFile, fitted: Mapping[str, FittedColumn], required: Collection[str]
) -> gpd.GeoDataFrame:
    """The `fitted` columns that the file has, read as the fit read them, with the places."""
    stored = new.stored
    present = [name for name in stored.table.column_names if name not in stored.geometries]
    for name in required:
        if name not in present:
            raise SGPLError(
                f"The formula uses {name!r}, but there is no such column. {suggest(name, present)}"
            )

    columns: dict[str, pd.Series] = {}
    to_convert = {}
    typed = []
    for name in (name for name in fitted if name in present):
        labels = fitted[name].labels
        column = stored.spelt.get(name, stored.table[name])
        if labels is not None and _is_text(column.type):
            columns[name] = _text_as_labels(column, labels, bool(stored.cells))
        elif labels is not None and _is_number(column.type):
            columns[name] = _numbers_as_labels(column, labels)
        elif name in stored.cells:
            to_convert[name] = stored.cells[name]
        elif fitted[name].is_numeric and _is_text(column.type):
            to_convert[name] = column.cast(pa.large_string())
        else:
            typed.append(name)
    if to_convert:
        amounts = [name for name in to_convert if fitted[name].is_numeric]
        columns |= dict(_converted(stored, to_convert, new.request, amounts).items())

    frame = _typed(stored, typed).copy(deep=False)
    for name, column in columns.items():
        frame[name] = column.set_axis(frame.index)
    dated = [name for name in frame if not fitted[name].is_numeric]
    for name, column in dates.converted(frame[dated], new.dayfirst).items():
        frame[name] = column
    geometry = unused_name("geometry", list(frame))
    frame[geometry] = new.shapes.array
    return gpd.GeoDataFrame(frame, geometry=geometry)
