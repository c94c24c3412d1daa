"""Writing `StoredRows` as a GeoPackage or a Shapefile.

GDAL changes a value that does not fit, with at most a warning. So the file is read back and
compared with what was written.
"""

from __future__ import annotations

import inspect
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from ..._errors import SGPLError, listing
from ..._quiet import silenced
from .. import arrow
from ..write import MOST_DIGITS, SHAPEFILE_TEXT_BYTES
from . import dbf, values
from .stored import DATETIME_MARK, CannotHold, StoredRows, has_mark, unused_name

_SHAPEFILE_NAME_BYTES = 10
_FINER_THAN_A_MILLISECOND = r"\.\d{4}"
_LAYER_TYPES = {
    shapely.GeometryType.POINT: "Point",
    shapely.GeometryType.LINESTRING: "LineString",
    shapely.GeometryType.POLYGON: "Polygon",
    shapely.GeometryType.MULTIPOINT: "MultiPoint",
    shapely.GeometryType.MULTILINESTRING: "MultiLineString",
    shapely.GeometryType.MULTIPOLYGON: "MultiPolygon",
    shapely.GeometryType.GEOMETRYCOLLECTION: "GeometryCollection",
}
# A Shapefile holds one of these families: a single line or polygon counts as a multiple one.
_SHAPEFILE_FAMILY = {"MultiLineString": "LineString", "MultiPolygon": "Polygon"}

Column = tuple[pa.Field, pa.ChunkedArray]


def read_exactly(path: Path | str, **options: Any) -> pa.Table:
    """A layer as Arrow. Any geometry is the last column, as WKB."""
    # Only as text do times keep their own offsets. An older pyogrio gives the same instants in UTC.
    if "datetime_as_string" in inspect.signature(pyogrio.read_arrow).parameters:
        options["datetime_as_string"] = True
    with silenced(RuntimeWarning, UserWarning):  # of offsets and M values, which Arrow does get
        return pyogrio.read_arrow(path, **options)[1]


def _longest(texts: pa.ChunkedArray) -> int:
    """In bytes."""
    return pc.max(pc.binary_length(texts)).as_py() or 0


def _layer_column(field: pa.Field, column: pa.ChunkedArray, is_shapefile: bool) -> Column:
    """A column of `values.plain_column` in a type that GDAL writes faithfully."""
    kind = column.type
    marks = field.metadata
    if pa.types.is_timestamp(kind):
        column = values.iso_times(column)
        too_fine = pc.any(pc.match_substring_regex(column, _FINER_THAN_A_MILLISECOND)).as_py()
        marks = None if too_fine else DATETIME_MARK
    elif pa.types.is_decimal(kind):
        column = values.decimals_as_numbers(column)
    if is_shapefile:
        values.require_finite(field.name, column)
        marks = None
        if pa.types.is_large_binary(kind):
            column = values.bytes_as_text(column)
        elif pa.types.is_float32(kind):
            column = column.cast(pa.float64())
        elif pa.types.is_integer(kind) and _longest(column.cast(pa.string())) > MOST_DIGITS:
            column = column.cast(pa.large_string())
    return pa.field(field.name, column.type, metadata=marks), column


def _columns(rows: StoredRows, is_shapefile: bool) -> list[Column]:
    # A Shapefile has no room for WKT, and its shapes hold the same.
    left_out = rows.parsed_from if is_shapefile else None
    columns = [
        _layer_column(field, column, is_shapefile)
        for field, column in values.attributes(rows)
        if field.name != left_out
    ]
    counts = Counter(field.name.lower() for field, _ in columns)
    for field, _ in columns:
        if counts[field.name.lower()] > 1:
            raise CannotHold(field.name, "another column has the same name, apart from its case")
    return columns


def require_shapefile_fits(rows: StoredRows) -> None:
    """Refuse names and texts that are too long. Writing would find them too, but only later."""
    cut = []
    for field, column in _columns(rows, is_shapefile=True):
        longest = _longest(column) if pa.types.is_large_string(column.type) else 0
        if len(field.name.encode()) > _SHAPEFILE_NAME_BYTES or longest > SHAPEFILE_TEXT_BYTES:
            cut.append(field.name)
    if cut:
        raise SGPLError(
            f"A Shapefile would cut the names or the values of {listing(cut)}. Write a .gpkg file."
        )


def _layer_type(name: str, wkb: pa.ChunkedArray, is_shapefile: bool) -> str:
    """The geometry type to declare. With Unknown, GDAL takes a Shapefile's from its first shape."""
    if values.has_curves(wkb) and not is_shapefile:
        return "Unknown"
    if is_shapefile:
        shapes = values.as_shapes(name, wkb)
    else:
        shapes = shapely.from_wkb(wkb.to_numpy(zero_copy_only=False), on_invalid="ignore")
    shapes = shapes[~shapely.is_missing(shapes)]
    kinds = {_LAYER_TYPES[code] for code in np.unique(shapely.get_type_id(shapes)).tolist()}
    if is_shapefile:
        kinds = {_SHAPEFILE_FAMILY.get(kind, kind) for kind in kinds}
        if len(kinds) > 1 or "GeometryCollection" in kinds:
            raise CannotHold(name, "it mixes kinds of geometry")
    if len(kinds) != 1 or values.has_measures(wkb):
        return "Unknown"
    return kinds.pop() + (" Z" if shapely.has_z(shapes).any() else "")


def _row_ids(rows: StoredRows, columns: list[Column]) -> str:
    """The name for a GeoPackage's ids: that of a column, if it can serve and keep the order."""
    by_name = {field.name: column for field, column in columns}
    name = rows.row_ids or "fid"
    ids = by_name.get(name)
    if ids is not None and pa.types.is_integer(ids.type) and not ids.null_count:
        numbers = ids.to_numpy()
        if numbers[0] >= 0 and (numbers[1:] > numbers[:-1]).all():
            return name
    return unused_name("fid", by_name)


def _first_change(field: pa.Field, written: pa.Array, back: pa.Array, blanks: bool) -> str | None:
    """How the first value that differs was changed. With `blanks`, empty text counts as missing."""
    back = arrow.storage(back)
    if has_mark(field, DATETIME_MARK) and pa.types.is_timestamp(back.type):
        written = written.cast(back.type)
    elif has_mark(field, DATETIME_MARK):  # a GeoPackage spells whole seconds with decimals too
        written = pc.replace_substring(written, ".000", "")
        back = pc.replace_substring(back, ".000", "")
    back = back.cast(written.type, safe=False)
    if blanks and pa.types.is_large_string(written.type):
        written = written.fill_null("")
        back = back.fill_null("")
    both_missing = pc.and_(pc.is_null(written), pc.is_null(back))
    same = pc.or_(pc.equal(written, back).fill_null(False), both_missing)
    row = pc.index(same, False).as_py()
    if row < 0:
        return None
    before, after = (repr(column[row].as_py())[:60] for column in (written, back))
    return f"in row {row + 1:,}, {before} would become {after}"


def _require_same_shapes(name: str, written: pa.ChunkedArray, back: pa.ChunkedArray) -> None:
    """A format may turn a ring round, and may store an empty shape as none."""
    back = arrow.storage(back).cast(pa.large_binary())
    differs = pc.not_equal(written.fill_null(b""), back.fill_null(b""))
    written = written.filter(differs)
    back = back.filter(differs)
    if values.has_measures(written) != values.has_measures(back):
        raise CannotHold(name, "only some of its shapes have M values")

    def parts(wkb: pa.ChunkedArray) -> np.ndarray:
        shapes = shapely.from_wkb(wkb.to_numpy(zero_copy_only=False), on_invalid="ignore")
        shapes[shapely.is_empty(shapes)] = None
        single = shapely.get_num_geometries(shapes) == 1
        shapes[single] = shapely.get_geometry(shapes[single], 0)
        return shapely.to_wkb(shapely.normalize(shapes))

    if not values.has_curves(written) and (parts(written) != parts(back)).any():
        raise CannotHold(name, "some of its shapes would change")


def _require_same(columns: list[Column], name: str, wkb: pa.ChunkedArray, file: Path) -> None:
    is_shapefile = file.suffix == ".shp"
    options = {"ADJUST_TYPE": "YES"} if is_shapefile else {"return_fids": True}
    back = read_exactly(file, **options)
    labels = [file.with_suffix(".cpg")] if is_shapefile else []
    if back.num_rows != len(wkb) or not all(label.stat().st_size for label in labels):
        raise OSError(f"{file.name} is incomplete")
    for field, column in columns:
        if field.name not in back.column_names:
            raise CannotHold(field.name, "its name would change")
        position = back.column_names.index(field.name)
        change = _first_change(field, column, back.column(position), blanks=is_shapefile)
        if change:
            raise CannotHold(field.name, change)
    _require_same_shapes(name, wkb, back.column(back.num_columns - 1))


def write(rows: StoredRows, file: Path) -> None:
    is_shapefile = file.suffix == ".shp"
    columns = _columns(rows, is_shapefile)
    name, wkb, geometry = values.primary_wkb(rows)
    names = [field.name for field, _ in columns]
    shape_field = unused_name("geom", names)

    options: dict[str, Any] = {"driver": "ESRI Shapefile", "encoding": "UTF-8"}
    if not is_shapefile:
        ids = _row_ids(rows, columns)
        columns = [
            (pa.field(ids, pa.int64()), column.cast(pa.int64()))
            if field.name == ids
            else (field, column)
            for field, column in columns
        ]
        options = {
            "driver": "GPKG",
            "layer": "predictions",
            "layer_options": {"FID": ids, "GEOMETRY_NAME": shape_field},
            "dataset_options": {"VERSION": "1.2"},  # older QGIS warns about later versions
        }
    schema = pa.schema([*(field for field, _ in columns), (shape_field, wkb.type)])
    table = pa.table([*(column for _, column in columns), wkb], schema=schema)
    layer_type = _layer_type(name, wkb, is_shapefile)
    crs = geometry.crs.to_wkt() if geometry.crs else None

    with silenced(RuntimeWarning, UserWarning):  # whatever matters shows in the comparison
        try:
            pyogrio.write_arrow(
                table, file, geometry_name=shape_field, geometry_type=layer_type, crs=crs, **options
            )
        except (DataLayerError, DataSourceError) as error:
            raise OSError(error) from error
    if is_shapefile:
        dbf.write_floats_in_full(file.with_suffix(".dbf"), [column for _, column in columns])
        if crs and not file.with_suffix(".prj").stat().st_size:
            raise OSError(f"{file.name} lacks its CRS")
    _require_same(columns, name, wkb, file)
