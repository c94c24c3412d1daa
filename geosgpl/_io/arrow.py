"""Parquet and Feather files, in any of the ways that they mark a geometry column."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pyproj

from .._data.columns import EXACT_FLOAT
from .._data.coordinates import parse_shapes
from .._data.locations import Coordinates
from .request import Request

_DEFAULT_CRS = "OGC:CRS84"
_WKB_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])


@dataclass(frozen=True)
class Geometry:
    column: str
    crs: pyproj.CRS | None
    encoding: str = "wkb"  # or a GeoArrow type, such as "point"
    others: tuple[str, ...] = ()  # further geometry columns


def _crs(value: Any, metadata: dict[bytes, bytes]) -> pyproj.CRS | None:
    if isinstance(value, str) and value.startswith("projjson:"):
        value = metadata[value.removeprefix("projjson:").encode()].decode()
    elif isinstance(value, str) and value.startswith("srid:"):
        value = int(value.removeprefix("srid:"))
    return pyproj.CRS.from_user_input(value) if value else None


def crs_of_entry(column: dict[str, Any], metadata: dict[bytes, bytes]) -> pyproj.CRS | None:
    """The CRS of a column's entry in GeoParquet's metadata."""
    return _crs(column.get("crs", _DEFAULT_CRS), metadata)


def find_geometry(schema: pa.Schema, parquet: pq.ParquetFile | None = None) -> Geometry | None:
    """From GeoParquet's metadata, Parquet's own GEOMETRY type, or a GeoArrow extension type."""
    metadata = schema.metadata or {}
    if b"geo" in metadata:
        geo = json.loads(metadata[b"geo"])
        column = geo["columns"][geo["primary_column"]]
        crs = crs_of_entry(column, metadata)
        return Geometry(
            geo["primary_column"], crs, column["encoding"].lower(), tuple(geo["columns"])
        )
    if parquet is not None:
        for column in parquet.schema:
            stated = json.loads(column.logical_type.to_json())
            if stated["Type"] in ("Geometry", "Geography"):
                crs = _crs(stated.get("crs") or _DEFAULT_CRS, parquet.metadata.metadata or {})
                return Geometry(column.path, crs)
    for field in schema:
        marks = field.metadata or {}
        name = (
            getattr(field.type, "extension_name", None)
            or marks.get(b"ARROW:extension:name", b"").decode()
        )
        if name.startswith("geoarrow."):
            details = (
                marks.get(b"ARROW:extension:metadata")
                or getattr(field.type, "__arrow_ext_serialize__", bytes)()
            )
            crs = _crs(json.loads(details or "{}").get("crs"), metadata)
            return Geometry(field.name, crs, name.removeprefix("geoarrow."))
    return None


def storage(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column without any extension type."""
    if not isinstance(column.type, pa.BaseExtensionType):
        return column
    return pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)


def without_measures(kind: pa.DataType) -> pa.DataType:
    """One of GeoArrow's own layouts, without the M that its coordinates may have."""
    if pa.types.is_struct(kind):
        return pa.struct([field for field in kind if field.name != "m"])
    if pa.types.is_list(kind):
        return pa.list_(kind.value_field.with_type(without_measures(kind.value_type)))
    if pa.types.is_large_list(kind):
        return pa.large_list(kind.value_field.with_type(without_measures(kind.value_type)))
    return kind


def shapes(column: pa.ChunkedArray, geometry: Geometry) -> Any:
    column = storage(column)
    if geometry.encoding in ("wkb", "wkt"):
        parsed, _ = parse_shapes(column.to_pandas().rename(geometry.column))
        return gpd.array.from_shapely(parsed, geometry.crs)
    column = column.cast(without_measures(column.type))  # GeoPandas would take M for Z
    field = pa.field(
        "shapes", column.type, metadata={"ARROW:extension:name": f"geoarrow.{geometry.encoding}"}
    )
    frame = gpd.GeoDataFrame.from_arrow(pa.table([column], schema=pa.schema([field])))
    return frame.set_crs(geometry.crs).geometry.array if geometry.crs else frame.geometry.array


def _coordinates(
    column: pa.ChunkedArray, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray] | None:
    """x and y, if every row is a plain point in little-endian WKB."""
    is_plain_wkb = geometry.encoding == "wkb" and not isinstance(column.type, pa.BaseExtensionType)
    if not is_plain_wkb or column.null_count or not len(column):
        return None
    try:
        sized = column.cast(pa.binary(_WKB_POINT.itemsize)).combine_chunks()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    points = np.frombuffer(
        sized.buffers()[1], _WKB_POINT, len(sized), sized.offset * _WKB_POINT.itemsize
    )
    plain = (points["order"] == 1).all() and (points["kind"] == 1).all()
    return (points["x"].copy(), points["y"].copy()) if plain else None


def to_frame(table: pa.Table, geometry: Geometry | None, keep_index: bool) -> pd.DataFrame:
    """The table's columns, with integers whole even beside a null."""
    geometries = geometry and shapes(table[geometry.column], geometry)
    if geometry:
        table = table.drop_columns([geometry.column])
    if table.num_columns:
        frame = table.to_pandas(ignore_metadata=not keep_index)
    else:
        frame = pd.DataFrame(index=pd.RangeIndex(table.num_rows))
    for name in frame.index.names:
        if name in table.column_names and name not in frame:
            frame[name] = frame.index.get_level_values(name)
    for field, column in zip(table.schema, table.columns):
        if not (pa.types.is_integer(field.type) and column.null_count and field.name in frame):
            continue
        largest = max(abs(end or 0) for end in pc.min_max(column).as_py().values())
        if largest >= EXACT_FLOAT:
            unsigned = pa.types.is_unsigned_integer(field.type)
            nullable = pd.UInt64Dtype() if unsigned else pd.Int64Dtype()
            frame[field.name] = nullable.__from_arrow__(column)
    if geometry is None:
        return frame
    frame[geometry.column] = geometries
    return gpd.GeoDataFrame(frame, geometry=geometry.column)


def wanted(
    names: list[str], geometry: Geometry | None, request: Request
) -> tuple[list[str], Geometry | None]:
    """The columns to read, and their geometry unless the user has named other positions."""
    if geometry is None or any(request.named):
        return request.with_position(names), None
    hidden = {geometry.column, *geometry.others}
    attributes = request.attributes([name for name in names if name not in hidden])
    return [*attributes, geometry.column], geometry


def index_columns(schema: pa.Schema) -> list[str]:
    return [
        name
        for name in (schema.pandas_metadata or {}).get("index_columns", [])
        if name in schema.names
    ]


def visible(schema: pa.Schema) -> list[str]:
    """The columns, without those that only keep an unnamed pandas index."""
    return [name for name in schema.names if not name.startswith("__index_level_")]


def read(path: Path, request: Request, parquet: bool) -> pd.DataFrame:
    with open(path, "rb") as handle:  # so that Arrow reads nothing into the path
        if parquet:
            file = pq.ParquetFile(handle)
            schema = file.schema_arrow
            geometry = find_geometry(file.schema_arrow, file)
        else:
            from pyarrow import feather

            table = feather.read_table(handle)
            schema = table.schema
            geometry = find_geometry(table.schema)
        columns, geometry = wanted(visible(schema), geometry, request)
        stored = list(dict.fromkeys([*columns, *index_columns(schema)]))
        table = file.read(stored) if parquet else table.select(stored)
    if request.bare and geometry and geometry.crs:
        xy = _coordinates(table[geometry.column], geometry)
        if xy is not None:
            request.points = Coordinates(*xy, geometry.crs)
            table = table.drop_columns([geometry.column])
            geometry = None
    frame = to_frame(table, geometry, keep_index=True)
    return frame[[name for name in frame.columns if str(name) in columns]]
