"""geosgpl.read: any ordinary file as a GeoDataFrame."""

from __future__ import annotations

import codecs
import csv
import glob
import json
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from .._errors import SGPLError, warn
from .._options import whole
from .._prepare.coordinates import Position
from .._prepare.formula import parse
from .._prepare.locations import blanked, earth_crs
from . import tables

TEXT = (".csv", ".tsv", ".tab", ".txt")
PARQUET = (".parquet", ".geoparquet", ".pq", ".parq")
_DAMAGE = (OSError, EOFError, ValueError, csv.Error, zipfile.BadZipFile, zlib.error, DataLayerError, DataSourceError)


class _Request:
    """Which columns to read from a file, and how to place its rows if it has no geometry of its own."""

    def __init__(self, formula: str | None, crs: Any, named: tuple[str | None, ...]) -> None:
        self.formula, self.crs, self.named = formula, crs, named
        self.position: Position | None = None

    def attributes(self, columns: list[str]) -> list[str]:
        return columns if self.formula is None else parse(self.formula, columns).columns()

    def with_position(self, columns: list[str]) -> tuple[list[str], tuple[str, ...]]:
        self.position = Position.find(columns, *self.named)
        wanted = {*self.attributes(columns), *self.position.columns}
        return [name for name in columns if name in wanted], self.position.columns

    def place(self, frame: pd.DataFrame) -> gpd.GeoDataFrame:
        position = self.position
        assert position is not None
        if len(position.columns) == 1:
            shapes, srid = position.shapes(frame)
            frame, crs = (frame.drop(columns=list(position.columns)), self.crs or srid or position.assumed_crs())
        else:
            x, y = position.xy(frame)
            shapes = blanked(shapely.points(x, y), np.isnan(x) | np.isnan(y))
            crs = self.crs or position.assumed_crs(x, y)
        name = "geometry" if "geometry" not in frame else "sgpl_geometry"
        return gpd.GeoDataFrame(frame.assign(**{name: gpd.array.from_shapely(shapes, earth_crs(crs))}), geometry=name)


def parquet_files(pattern: str) -> list[Path]:
    """The Parquet files under a folder, or those that a glob matches, with part 2 before part 10."""
    root = Path(pattern)
    if root.is_dir():
        visible = (f for f in root.rglob("*") if not any(part[0] in "._" for part in f.relative_to(root).parts))
        files = [f for f in visible if f.suffix.lower() in PARQUET]
    else:
        files = [root] if root.exists() else [Path(name) for name in glob.glob(pattern, recursive=True)]
    files = [f.resolve() for f in files if f.is_file()]
    return sorted(files, key=lambda f: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(f)))


def geo_metadata(schema: Any) -> dict[str, Any] | None:
    return json.loads(schema.metadata[b"geo"]) if b"geo" in (schema.metadata or {}) else None


def _parquet(path: Path, request: _Request) -> pd.DataFrame:
    import pyarrow.parquet as pq

    schema = pq.read_schema(path)
    if (geo := geo_metadata(schema)) and not any(request.named):
        attributes = request.attributes([name for name in schema.names if name not in geo["columns"]])
        frame = gpd.read_parquet(path, columns=[*attributes, geo["primary_column"]])
    else:
        attributes = request.with_position(schema.names)[0]
        frame = pd.read_parquet(path, columns=attributes)
    in_index = [name for name in frame.index.names if name in attributes and name not in frame]
    return frame.assign(**{name: frame.index.get_level_values(name) for name in in_index})


def _zipped_table(path: Path) -> bytes | None:
    """The text of an archive that holds just one table."""
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.namelist() if "__MACOSX" not in m and not m.endswith("/")]
        return archive.read(members[0]) if len(members) == 1 and members[0].lower().endswith(TEXT) else None


def _vector(path: Path, request: _Request, layer: str | None, encoding: str | None) -> tuple[pd.DataFrame, str]:
    sources: dict[str, Any] = {}
    if path.suffix.lower() == ".zip":  # GDAL does not look into folders inside an archive
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.namelist() if m.lower().endswith(".shp") and "__MACOSX" not in m]
        stems = [Path(m).stem for m in members]
        sources = {m if stems.count(s) > 1 else s: f"/vsizip/{{{path}}}/{m}" for m, s in zip(members, stems)}
    if sources:
        layer = tables.pick_layer(path, list(sources), layer)
        where, inner = sources[layer], None
    else:
        names = [str(name) for name, _ in pyogrio.list_layers(path) if layer or name != "layer_styles"]
        layer = tables.pick_layer(path, names, layer)
        where, inner = path, layer
    info = pyogrio.read_info(where, layer=inner, encoding=encoding)
    spatial = info["geometry_type"] is not None and not any(request.named)
    fields = [str(name) for name in info["fields"]]
    columns = request.attributes(fields) if spatial else request.with_position(fields)[0]
    frame = pyogrio.read_dataframe(
        where, layer=inner, columns=columns, read_geometry=spatial, encoding=encoding, on_invalid="warn"
    )
    return frame, layer


def read(
    path: str | os.PathLike[str],
    formula: str | None = None,
    *,
    layer: str | None = None,
    crs: Any = None,
    x: str | None = None,
    y: str | None = None,
    wkt: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    skiprows: int | None = None,
) -> gpd.GeoDataFrame:
    """Read a GIS file, Parquet, CSV, TSV or xlsx. With `formula`, only the columns that it needs.

    Parameters
    ----------
    layer
        The layer or sheet, if there are several.
    crs
        The CRS that the coordinates are in. It replaces the file's own, and reprojects nothing.
    x, y, wkt
        The columns with the positions, if they do not have the usual names.
    encoding, sep, decimal, thousands, skiprows
        How a table is written, and how many rows stand above its header. Each is detected if left out.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise SGPLError(f"There is no file {path}. Check the name and the folder.")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError as error:
        raise SGPLError(f"{encoding!r} is not a known encoding. Use a name such as 'utf-8' or 'cp1252'.") from error
    request = _Request(formula, crs and earth_crs(crs), (x, y, wkt))
    skiprows = skiprows if skiprows is None else whole("skiprows", skiprows, 0)
    dialect = tables.Dialect(encoding, sep, decimal, thousands, skiprows)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    try:
        text = path.read_bytes() if suffix in TEXT else _zipped_table(path) if suffix == ".zip" else None
        if text is not None:
            frame = tables.read_text(text, path.name, request.with_position, dialect)
        elif suffix in (".xlsx", ".xlsm"):
            frame = tables.read_workbook(path, request.with_position, layer, dialect)
        elif suffix in PARQUET:
            frame = _parquet(path, request)
        else:
            frame, layer = _vector(path, request, layer, encoding)
    except SGPLError:
        raise
    except UnicodeError as error:
        raise SGPLError(f"The text in {path} is not UTF-8. Save it as that, or pass encoding= (--encoding).") from error
    except _DAMAGE as error:
        raise SGPLError(
            f"{path} cannot be read ({error}). Check that it is whole and that its name ends as its format does."
        ) from error
    if request.position is not None:
        frame = request.place(frame)
    elif crs is not None:
        if frame.crs is not None and not frame.crs.equals(request.crs, ignore_axis_order=True):
            warn(f"{path.name} says that it is in {frame.crs.name!r}. crs= replaced that label, without reprojecting.")
        frame = frame.set_crs(request.crs, allow_override=True)
    paths = [path, *(path.iterdir() if path.is_dir() else [])]
    frame.attrs["geosgpl_source"] = {"paths": [str(file.resolve()) for file in paths], "layer": layer}
    return frame
