"""Columns in the few types that GIS formats have, with no value changed.

A type that a format lacks is written as text: ISO 8601 for times, JSON for lists and records,
hexadecimal digits for bytes, and WKT for further geometries.
"""

from __future__ import annotations

import datetime as dt
import json
import math
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from .. import arrow
from .stored import JSON_MARK, CannotHold, GeometryColumn, StoredRows

_LAST_LINEAR_TYPE = 7  # in WKB, the types after GeometryCollection are curves and surfaces
_EXTENDED_M_FLAG = 0x40000000


def _extension(field: pa.Field) -> tuple[str, bytes]:
    """The name and the parameters of a field's extension type, whether or not Arrow knows it."""
    if isinstance(field.type, pa.BaseExtensionType):
        parameters = getattr(field.type, "__arrow_ext_serialize__", bytes)()
        return field.type.extension_name, parameters
    marks = field.metadata or {}
    name = marks.get(b"ARROW:extension:name", b"").decode()
    return name, marks.get(b"ARROW:extension:metadata", b"")


def each_as_text(column: pa.Array, spell: Callable[[Any], str]) -> pa.Array:
    texts = [None if value is None else spell(value) for value in column.to_pylist()]
    return pa.array(texts, pa.large_string())


def _json_default(value: Any) -> Any:
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, dt.timedelta):
        return pd.Timedelta(value).isoformat()
    return value.hex() if isinstance(value, bytes) else str(value)


def as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=_json_default)


def iso_times(column: pa.Array) -> pa.Array:
    """Timestamps with their offsets, and with no more decimals than they need, in threes."""

    def spell(time: pd.Timestamp) -> str:
        in_milliseconds = time.microsecond and not time.microsecond % 1000 and not time.nanosecond
        text = time.isoformat(timespec="milliseconds" if in_milliseconds else "auto")
        return text.replace("+00:00", "Z")

    times = column.to_pandas()
    return pa.array([None if time is pd.NaT else spell(time) for time in times], pa.large_string())


def _time_of_day(column: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(column.cast(pa.string()), r"\.0+$", "")


def plain_column(field: pa.Field, column: pa.ChunkedArray) -> tuple[pa.Field, pa.ChunkedArray]:
    """The column as booleans, numbers, dates, timestamps, bytes or text."""
    extension, parameters = _extension(field)
    column = arrow.storage(column)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    marks = {key: value for key, value in (field.metadata or {}).items() if key.endswith(b":type")}

    if extension == "arrow.json":
        marks = JSON_MARK
    elif extension == "arrow.uuid":
        column = each_as_text(column, lambda value: str(uuid.UUID(bytes=value)))
    elif extension == "pandas.period":
        frequency = json.loads(parameters)["freq"]
        column = each_as_text(column, lambda value: str(pd.Period(ordinal=value, freq=frequency)))
    elif pa.types.is_nested(kind):
        column = each_as_text(column, as_json)
        marks = JSON_MARK
    elif pa.types.is_duration(kind):
        durations = column.to_pandas()
        column = pa.array([None if value is pd.NaT else value.isoformat() for value in durations])
    elif pa.types.is_time(kind):
        column = _time_of_day(column)
    elif pa.types.is_date(kind):
        column = column.cast(pa.date32())
    elif pa.types.is_uint64(kind):  # which GDAL cannot read, even in GeoJSON
        fits = (pc.max(column).as_py() or 0) < 2**63
        column = column.cast(pa.int64() if fits else pa.large_string())
    elif pa.types.is_float16(kind):
        column = pa.array(column.to_numpy().astype(np.float32), from_pandas=True)
    elif "binary" in str(kind):
        column = column.cast(pa.large_binary())

    if pa.types.is_null(column.type) or "string" in str(column.type):
        column = column.cast(pa.large_string())
    elif pa.types.is_floating(column.type):  # no GIS format tells NaN from a missing value
        column = pc.if_else(pc.is_nan(column), pa.scalar(None, column.type), column)
    return pa.field(field.name, column.type, metadata=marks or None), column


def decimals_as_numbers(column: pa.Array) -> pa.Array:
    """Decimals as floats if those have the same digits, and otherwise as text."""
    values = column.to_pylist()
    floats = [None if value is None else float(value) for value in values]
    if all(value is None or Decimal(repr(near)) == value for value, near in zip(values, floats)):
        return pa.array(floats, pa.float64())
    return decimals_as_text(column)


def decimals_as_text(column: pa.Array) -> pa.Array:
    return each_as_text(column, lambda value: format(value, "f"))


def bytes_as_text(column: pa.Array) -> pa.Array:
    return each_as_text(column, bytes.hex)


def require_finite(name: str, column: pa.Array) -> None:
    if pa.types.is_floating(column.type) and pc.any(pc.is_inf(column)).as_py():
        raise CannotHold(name, f"it has the value {math.inf}")


def _type_codes(wkb: pa.ChunkedArray) -> set[int]:
    """The distinct type numbers. Each follows the byte that gives its byte order."""
    heads = pc.unique(pc.binary_slice(wkb.drop_null().cast(pa.large_binary()), 0, 5))
    return {int.from_bytes(head[1:], "little" if head[0] else "big") for head in heads.to_pylist()}


def has_measures(wkb: pa.ChunkedArray) -> bool:
    return any(code & _EXTENDED_M_FLAG or code & 0xFFFF >= 2000 for code in _type_codes(wkb))


def has_curves(wkb: pa.ChunkedArray) -> bool:
    return any((code & 0xFFFF) % 1000 > _LAST_LINEAR_TYPE for code in _type_codes(wkb))


def as_wkb(name: str, column: pa.ChunkedArray, geometry: GeometryColumn) -> pa.ChunkedArray:
    column = arrow.storage(column)
    if geometry.encoding == "wkb":
        return column.cast(pa.large_binary())
    if arrow.without_measures(column.type) != column.type:
        raise CannotHold(name, "it has M values in one of GeoArrow's own layouts")
    shapes = arrow.shapes(column, arrow.Geometry(name, None, geometry.encoding))
    return pa.chunked_array([pa.array(shapely.to_wkb(shapes, flavor="iso"), pa.large_binary())])


def as_shapes(name: str, wkb: pa.ChunkedArray) -> np.ndarray:
    """Shapely's geometries, if those lose nothing."""
    if has_curves(wkb):
        raise CannotHold(name, "it has curves, which only GeoPackage and Parquet store")
    values = wkb.to_numpy(zero_copy_only=False)
    shapes = shapely.from_wkb(values, on_invalid="ignore")
    if shapely.is_missing(shapes).sum() > wkb.null_count:
        raise CannotHold(name, "some of its shapes are faulty, such as a line of one point")
    return shapes


def as_wkt(name: str, column: pa.ChunkedArray, geometry: GeometryColumn) -> pa.Array:
    wkb = as_wkb(name, column, geometry)
    shapes = as_shapes(name, wkb)
    writes_measures = hasattr(shapely, "has_m") and shapely.geos_version >= (3, 12)
    if has_measures(wkb) and not writes_measures:
        raise CannotHold(name, "it has M values, and writing those as WKT needs Shapely 2.1")
    return pa.array(shapely.to_wkt(shapes, rounding_precision=-1), pa.large_string())


def attributes(rows: StoredRows) -> list[tuple[pa.Field, pa.ChunkedArray]]:
    """Every column but the primary geometry, as `plain_column` gives it."""
    columns = []
    for field, column in zip(rows.table.schema, rows.table.columns):
        if field.name == rows.primary:
            continue
        if field.name in rows.geometries:
            column = as_wkt(field.name, column, rows.geometries[field.name])
            field = pa.field(field.name, column.type)
        columns.append(plain_column(field, column))
    return columns


def primary_wkb(rows: StoredRows) -> tuple[str, pa.ChunkedArray, GeometryColumn]:
    assert rows.primary is not None
    geometry = rows.geometries[rows.primary]
    return rows.primary, as_wkb(rows.primary, rows.table[rows.primary], geometry), geometry
