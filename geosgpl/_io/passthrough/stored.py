"""A file's rows as it stores them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyproj

from ..._errors import SGPLError

# Marks in a field's metadata that GDAL understands, for text that is more than text.
JSON_MARK = {b"ARROW:extension:name": b"arrow.json"}
DATETIME_MARK = {b"GDAL:OGR:type": b"DateTime"}


@dataclass(frozen=True, kw_only=True)
class GeometryColumn:
    crs: pyproj.CRS | None
    encoding: str = "wkb"  # or a GeoArrow type, such as "point"
    stated: Mapping[str, Any] = field(default_factory=dict)  # its entry in GeoParquet's metadata


@dataclass(frozen=True, kw_only=True)
class StoredRows:
    table: pa.Table
    geometries: Mapping[str, GeometryColumn] = field(default_factory=dict)
    primary: str | None = None  # the geometry column that places the rows
    # A column of WKT or WKB that the primary geometry was parsed from.
    parsed_from: str | None = None
    # A CSV file's cells as they are written, which is how a CSV output writes them again.
    spelt: Mapping[str, pa.Array] = field(default_factory=dict)
    # The cells of a CSV file or a workbook in the form that `numbers.convert` takes.
    cells: Mapping[str, pa.Array] = field(default_factory=dict)
    semicolons: bool = False  # between the cells, which suggests decimal commas
    # The column of a GeoPackage's row ids, and that of a GeoJSON file's feature ids.
    row_ids: str | None = None
    feature_ids: str | None = None
    ids_are_property: bool = False  # the GeoJSON file repeats its ids as a property


class CannotHold(SGPLError):
    """The output's format would change a column."""

    def __init__(self, name: str, why: str) -> None:
        super().__init__(
            f"This format cannot hold the column {name!r} unchanged: {why}. Nothing was written. "
            "Write a .parquet file, which holds every column."
        )


def has_mark(column: pa.Field, mark: Mapping[bytes, bytes]) -> bool:
    return mark.items() <= (column.metadata or {}).items()


def unused_name(name: str, taken: Collection[str]) -> str:
    """The name, with underscores added until it is free. Most GIS formats ignore case."""
    lower = {other.lower() for other in taken}
    while name.lower() in lower:
        name += "_"
    return name
