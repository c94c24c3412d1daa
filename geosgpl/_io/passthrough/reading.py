"""Reading any file as `StoredRows`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import geopandas as gpd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import shapely

from ..._errors import SGPLError, listing, optional
from .. import archives, arrow, encodings, folders, numbers, read, text, vector
from ..request import Request
from . import geojson, layers
from .stored import DATETIME_MARK, GeometryColumn, StoredRows, has_mark, unused_name

_ISO_OFFSET = r"(?P<offset>Z|[-+]\d\d:\d\d|)$"


def _without_empty_unnamed(columns: Mapping[str, pa.Array], unnamed: set[str]) -> list[str]:
    """The names of the columns, apart from padding: those with neither a name nor a value."""
    return [
        name
        for name, cells in columns.items()
        if name not in unnamed or pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells), "")).as_py()
    ]


def _from_text(path: Path, request: Request) -> StoredRows:
    with archives.opened(path) as file:
        found = text.cells(file.read(), request)
    names = _without_empty_unnamed(found.columns, found.header.unnamed)
    cells = {name: found.columns[name] for name in names}
    spelt = {name: numbers.empty_as_null(column) for name, column in cells.items()}
    table = pa.table({name: numbers.unchanged(column) for name, column in spelt.items()})
    if found.guess:
        encodings.warn_of_guess(request.name, found.guess, encodings.words_of(table.to_pandas()))
    return StoredRows(table=table, spelt=spelt, cells=cells, semicolons=found.semicolons)


def _from_workbook(path: Path, request: Request) -> StoredRows:
    optional("python_calamine")
    from .. import workbooks

    _, columns = workbooks.columns(path, request)
    table = pa.table({name: workbooks.as_stored(cells) for name, cells in columns.items()})
    texts = {name: workbooks.as_text(cells) for name, cells in columns.items()}
    return StoredRows(table=table, cells=texts)


def _geometry_columns(
    schema: pa.Schema, primary: arrow.Geometry | None
) -> dict[str, GeometryColumn]:
    """Those that GeoParquet's metadata lists, or else the one that was found."""
    if primary is None:
        return {}
    metadata = schema.metadata or {}
    if b"geo" not in metadata:
        return {primary.column: GeometryColumn(crs=primary.crs, encoding=primary.encoding)}
    return {
        name: GeometryColumn(
            crs=arrow.crs_of_entry(entry, metadata),
            encoding=entry["encoding"].lower(),
            stated=entry,
        )
        for name, entry in json.loads(metadata[b"geo"])["columns"].items()
        if name in schema.names
    }


def _from_arrow_file(path: Path, parquet: bool) -> StoredRows:
    with open(path, "rb") as handle:  # so that Arrow reads nothing into the path
        if parquet:
            file = pq.ParquetFile(handle)
            table = file.read()
            primary = arrow.find_geometry(table.schema, file)
        else:
            from pyarrow import feather

            table = feather.read_table(handle)
            primary = arrow.find_geometry(table.schema)
    return StoredRows(
        table=table,
        geometries=_geometry_columns(table.schema, primary),
        primary=primary.column if primary else None,
    )


def _from_folder(files: list[Path], request: Request) -> StoredRows:
    # The pieces check that the files agree, and know the columns that are kept in folder names.
    pieces = {piece.path: piece for piece in folders.pieces(files, request)}
    parts = [_from_arrow_file(path, parquet=True) for path in pieces]
    tables = []
    for part, piece in zip(parts, pieces.values()):
        table = part.table.replace_schema_metadata(None)
        for name, value in piece.keys.items():
            table = table.append_column(name, pa.repeat(value, table.num_rows))
        tables.append(table)
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise SGPLError(
            f"The files of {request.name} cannot be joined unchanged ({error}). Give each column "
            "one type in all the files."
        ) from error
    first = next((part for part in parts if part.primary), parts[0])
    # What the first file says of its own extent and types does not hold for the others.
    geometries = {name: replace(column, stated={}) for name, column in first.geometries.items()}
    return replace(first, table=table, geometries=geometries)


def _as_timestamps(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """ISO times as timestamps. Those with several offsets stay text, since a type has only one."""
    offsets = pc.unique(pc.struct_field(pc.extract_regex(column.drop_null(), _ISO_OFFSET), 0))
    if len(offsets) > 1:
        return column
    offset = offsets[0].as_py() if len(offsets) else ""
    zone = {"": None, "Z": "UTC"}.get(offset, offset)
    with suppress(pa.ArrowInvalid):
        return column.cast(pa.timestamp("ms", zone))
    return column


def _recoded(table: pa.Table, layer: vector.Layer) -> pa.Table:
    """The table in its true encoding, where GDAL gave each byte as one character."""
    columns = []
    for column in table.columns:
        if pa.types.is_string(column.type):
            column = pa.array([layer.decoded(value) for value in column.to_pylist()], pa.string())
        columns.append(column)
    return pa.table(columns, names=[layer.decoded(name) for name in table.column_names])


def _layer_table(layer: vector.Layer, with_ids: bool) -> pa.Table:
    """A layer's ids, its fields, and then any geometry as WKB."""
    if not layer.gives_arrow:
        frame = vector.frame(layer, list(layer.fields), layer.is_spatial)
        if layer.is_spatial:
            frame = frame.to_wkb()
        return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(None)

    table = layers.read_exactly(layer.path, return_fids=with_ids, **layer.exact_options)
    if layer.encoding:
        table = _recoded(table, layer)
    for position, field in enumerate(table.schema):
        if not pa.types.is_string(field.type):
            continue
        _require_utf8(table.column(position))
        if has_mark(field, DATETIME_MARK):
            times = _as_timestamps(table.column(position))
            if times.type != field.type:
                table = table.set_column(position, field.name, times)
    return table


def _require_utf8(column: pa.ChunkedArray) -> None:
    """GDAL hands over any bytes. Python's own error makes `vector.with_layer` try a code page."""
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        column.to_pylist()
        raise


def _from_layer(
    path: Path, request: Request, layer: vector.Layer
) -> tuple[StoredRows, gpd.GeoSeries | None]:
    """The rows, and their shapes with any curves straightened, which only GDAL can do."""
    shapes = vector.frame(layer, [], spatial=True).geometry if layer.is_spatial else None
    stored = geojson.read(path, layer) if "GeoJSON" in layer.info["driver"] else None
    if stored is not None and shapes is not None:
        wkb = pa.array(shapely.to_wkb(shapes.array, flavor="iso"), pa.binary())
    else:
        # A format that has ids of its own names their column. The others only number their rows.
        id_column = layer.info.get("fid_column")
        with_ids = bool(id_column) and id_column not in layer.fields and layer.gives_arrow
        table = _layer_table(layer, with_ids)
        vector.count_unread(path, layer, table.num_rows, request)
        if layer.is_spatial:
            wkb = arrow.storage(table.column(table.num_columns - 1))
            table = table.remove_column(table.num_columns - 1)
        stored = StoredRows(table=table, row_ids=id_column or None)
    if layer.guessed:
        words = encodings.words_of(stored.table.to_pandas())
        encodings.warn_of_guess(request.name, layer.guessed, words)
    if shapes is None:
        return stored, None
    _require_all(request, stored.table.num_rows, len(shapes))
    return _with_geometry(stored, wkb, shapes), shapes


def _require_all(request: Request, n_stored: int, n_read: int) -> None:
    if n_stored != n_read:
        raise SGPLError(
            f"Only {n_read:,} of the {n_stored:,} features of {request.name} can be read, so the "
            "output would lack rows. Open the file in a GIS or a validator to find the faulty ones."
        )


def _with_geometry(stored: StoredRows, wkb: pa.Array, shapes: gpd.GeoSeries) -> StoredRows:
    name = unused_name("geometry", stored.table.column_names)
    return replace(
        stored,
        table=stored.table.append_column(name, wkb),
        geometries={name: GeometryColumn(crs=shapes.crs)},
        primary=name,
    )


def stored_rows(found: read.Found, request: Request) -> tuple[StoredRows, gpd.GeoSeries | None]:
    """The rows of a file, and their shapes if the file has a geometry column."""
    if found.kind == "layer":
        stored, shapes = vector.with_layer(
            found.path, request, partial(_from_layer, found.path, request)
        )
    elif found.kind == "text":
        return _from_text(found.path, request), None
    elif found.kind == "workbook":
        return _from_workbook(found.path, request), None
    elif found.kind == "stata":
        frame = read.stata(found.path, request)
        table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(None)
        return StoredRows(table=table), None
    else:
        if found.kind == "folder":
            stored = _from_folder(read.folder_files(found.path), request)
        else:
            stored = _from_arrow_file(found.path, parquet=found.kind == "parquet")
        shapes = None
    names = stored.table.column_names
    twice = sorted({name for name in names if names.count(name) > 1})
    if twice:
        raise SGPLError(
            f"More than one column is named {listing(twice)}. Rename the copies in the file."
        )
    if shapes is None and stored.primary and not any(request.named):
        column = stored.geometries[stored.primary]
        geometry = arrow.Geometry(stored.primary, column.crs, column.encoding)
        shapes = gpd.GeoSeries(arrow.shapes(stored.table[stored.primary], geometry))
    return stored, shapes
