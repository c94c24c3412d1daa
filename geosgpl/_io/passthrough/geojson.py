"""GeoJSON's properties and ids, read and written as JSON.

GDAL would turn text into dates, round numbers, and give all of a property's values one type.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyarrow as pa
import shapely

from ..._data.columns import EXACT_FLOAT
from ..._data.locations import WGS84
from ..vector import Layer
from . import values
from .stored import JSON_MARK, CannotHold, StoredRows, has_mark, unused_name

_RECORD_SEPARATOR = "\x1e"


def _features(text: str, is_sequence: bool) -> list[Any]:
    if is_sequence:
        separator = _RECORD_SEPARATOR if text.startswith(_RECORD_SEPARATOR) else "\n"
        records = [record for record in text.split(separator) if record.strip()]
        return [json.loads(record, strict=False) for record in records]
    document = json.loads(text, strict=False)
    return document.get("features", [document])


def _column(name: str, cells: list[Any]) -> tuple[pa.Field, pa.Array]:
    """A typed column if the values are of one kind, and otherwise each value as JSON."""
    present = [cell for cell in cells if cell is not None]
    kinds = {type(cell) for cell in present}
    largest = max((abs(cell) for cell in present if type(cell) is int), default=0)
    kind = None
    if kinds <= {str}:
        kind = pa.string()
    elif kinds == {bool}:
        kind = pa.bool_()
    elif kinds == {int} and largest < 2**63:
        kind = pa.int64()
    elif kinds <= {int, float} and largest <= EXACT_FLOAT:
        kind = pa.float64()
    if kind is not None:
        return pa.field(name, kind), pa.array(cells, kind)
    texts = [None if cell is None else values.as_json(cell) for cell in cells]
    return pa.field(name, pa.string(), metadata=JSON_MARK), pa.array(texts, pa.string())


def read(path: Path, layer: Layer) -> StoredRows | None:
    """The ids and properties. None if the file is not strict JSON, which GDAL may still read."""
    try:
        text = path.read_bytes().decode(layer.encoding or "utf-8-sig")
        features = _features(text, is_sequence=layer.info["driver"] == "GeoJSONSeq")
    except json.JSONDecodeError:
        return None
    features = [feature if isinstance(feature, dict) else {} for feature in features]
    properties = [feature.get("properties") or {} for feature in features]
    names = list(dict.fromkeys(name for row in properties for name in row))
    columns = [_column(name, [row.get(name) for row in properties]) for name in names]

    ids = [feature.get("id") for feature in features]
    id_column = None
    if any(id_ is not None for id_ in ids):
        id_column = "id"
        if ids != [row.get("id") for row in properties]:
            id_column = unused_name("id", names)
            columns.insert(0, _column(id_column, ids))
    # A table with no columns would have no rows either.
    table = pa.table([pa.nulls(len(features))], names=[""]).select([])
    for field, column in columns:
        table = table.append_column(field, column)
    repeats_a_property = id_column in names
    return StoredRows(table=table, feature_ids=id_column, ids_are_property=repeats_a_property)


def _json_values(field: pa.Field, column: pa.ChunkedArray) -> list[Any]:
    """A column of `values.plain_column` as the Python values that JSON has."""
    kind = column.type
    values.require_finite(field.name, column)
    if has_mark(field, JSON_MARK):

        def refuse(constant: str) -> None:
            raise CannotHold(field.name, f"it has the value {constant}")

        try:
            texts = column.to_pylist()
            return [json.loads(text or "null", parse_constant=refuse) for text in texts]
        except json.JSONDecodeError:  # marked as JSON, but only text
            return texts
    if pa.types.is_timestamp(kind):
        column = values.iso_times(column)
    elif pa.types.is_date(kind):
        column = column.cast(pa.string())
    elif pa.types.is_decimal(kind):
        column = values.decimals_as_numbers(column)
    elif pa.types.is_large_binary(kind):
        column = values.bytes_as_text(column)
    return column.to_pylist()


def _in_degrees(rows: StoredRows) -> np.ndarray:
    """The shapes in longitude and latitude, the only CRS that the GeoJSON standard admits."""
    name, wkb, geometry = values.primary_wkb(rows)
    if values.has_measures(wkb):
        raise CannotHold(name, "it has M values")
    shapes = gpd.GeoSeries(values.as_shapes(name, wkb), crs=geometry.crs)
    if geometry.crs is None:
        raise CannotHold(name, "it has no CRS, and GeoJSON is in longitude and latitude")
    degrees = np.asarray(shapes.to_crs(WGS84).array)
    if not np.isfinite(shapely.get_coordinates(degrees)).all():
        raise CannotHold(name, "some of its points have no longitude and latitude")
    return degrees


def write(rows: StoredRows, file: Path) -> None:
    columns = {field.name: _json_values(field, column) for field, column in values.attributes(rows)}
    ids = columns[rows.feature_ids] if rows.feature_ids else None
    if rows.feature_ids and not rows.ids_are_property:
        del columns[rows.feature_ids]
    shapes = _in_degrees(rows)
    with open(file, "w", encoding="utf-8", newline="") as output:
        output.write('{"type": "FeatureCollection", "name": "predictions", "features": [')
        for row, cells in enumerate(zip(*columns.values())):
            feature: dict[str, Any] = {"type": "Feature"}
            if ids is not None and ids[row] is not None:
                feature["id"] = ids[row]
            feature["properties"] = dict(zip(columns, cells))
            feature["geometry"] = None if shapes[row] is None else shapes[row].__geo_interface__
            output.write(("," if row else "") + "\n" + values.as_json(feature))
        output.write("\n]}\n")
