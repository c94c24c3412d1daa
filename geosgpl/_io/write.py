"""Writing a fit to GIS files. All is written beside the target first, then moved into place."""

from __future__ import annotations

import itertools
import json
import os
import re
import shutil
import sqlite3
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
from pyogrio.errors import DataLayerError, DataSourceError

from .._data.columns import is_number
from .._data.locations import WGS84, earth_crs
from .._errors import SGPLError, optional, warn
from .._quiet import silenced
from . import guard, paths, targets

_FAILURES = (OSError, sqlite3.Error, DataLayerError, DataSourceError)
_LABELS = ("label", "index_a", "index_b")
_AS_IN_SHAPEFILES = {
    "MultiPolygon": "Polygon",
    "MultiLineString": "LineString",
    "LinearRing": "LineString",
}
MOST_DIGITS = 18  # GDAL can read a longer integer in GeoJSON or a Shapefile back as a float
SHAPEFILE_TEXT_BYTES = 254
# A format has lost digits if a value comes back changed by this share of its column's largest.
_LOST_DIGITS = 1e-6


@dataclass(frozen=True, kw_only=True)
class Content:
    """What there is to write of a fit."""

    # Each layer is made in the CRS that it is given, or else in the data's.
    layers: Mapping[str, Callable[[pyproj.CRS | None], gpd.GeoDataFrame]]
    estimates: pd.DataFrame
    record: dict[str, Any]
    source: guard.Source


def csv_text(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe.

    A signed number and a row of dashes are no formulas.
    """
    if not (isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value)):
        return value
    is_harmless = is_number(value) or re.fullmatch(r"-+|[-+]inf(inity)?", value, re.IGNORECASE)
    return value if is_harmless else "'" + value


def _write_layer(frame: pd.DataFrame, path: Path, **options: Any) -> None:
    lacks_crs = isinstance(frame, gpd.GeoDataFrame) and frame.crs is None
    with silenced(*([UserWarning] if lacks_crs else [])):  # pyogrio remarks on that
        pyogrio.write_dataframe(frame, path, **options)


def _suits_arrow(frame: pd.DataFrame) -> bool:
    """Arrow halves the time, but cannot type a column that holds nothing. QGIS may lack it."""
    typed = all(column.dtype != object or column.notna().any() for _, column in frame.items())
    return typed and pyogrio.__gdal_version__ >= (3, 8) and sys.modules.get("pyarrow") is not None


def _drop_layer(path: Path, name: str) -> None:
    """Remove a layer's table and its entries in the catalogues, which pyogrio cannot do."""
    with closing(sqlite3.connect(path)) as db, db:
        tables = [
            table for (table,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        ]
        db.execute(f'DROP TABLE "{name}"')
        db.execute(f'DROP TABLE IF EXISTS "rtree_{name}_geom"')
        db.execute(
            "DELETE FROM gpkg_metadata WHERE id IN "
            "(SELECT md_file_id FROM gpkg_metadata_reference WHERE table_name = ?)",
            [name],
        )
        for catalogue in (
            "metadata_reference",
            "geometry_columns",
            "extensions",
            "ogr_contents",
            "contents",
        ):
            if f"gpkg_{catalogue}" in tables:
                db.execute(f"DELETE FROM gpkg_{catalogue} WHERE table_name = ?", [name])


def _list_in_order(path: Path, names: list[str]) -> None:
    """A reader that names no layer gets the first in the catalogues."""
    with closing(sqlite3.connect(path)) as db, db:
        for name, table in itertools.product(names, ("gpkg_contents", "gpkg_geometry_columns")):
            db.execute(
                f"UPDATE {table} SET rowid = (SELECT max(rowid) + 1 FROM {table}) WHERE table_name "
                "= ?",
                [name],
            )


def _check_package(staged: Path, written: dict[str, pd.DataFrame]) -> None:
    """GDAL does not report every failed write, such as that of the spatial index on a full disk."""
    with closing(sqlite3.connect(staged)) as db:
        for name, frame in written.items():
            counts = {name: len(frame)}
            if isinstance(frame, gpd.GeoDataFrame):
                indexed = ~frame.geometry.is_empty & frame.geometry.notna()
                counts[f"rtree_{name}_geom"] = int(np.count_nonzero(indexed))
            for table, count in counts.items():
                if db.execute(f'SELECT count(*) FROM "{table}"').fetchone() != (count,):
                    raise OSError(f"the table {table} is incomplete")
    for name in written:
        metadata = pyogrio.read_info(staged, layer=name)["layer_metadata"] or {}
        if targets.RECORD_KEY not in metadata:
            raise OSError(f"the layer {name} lacks its record")


def _stage_package(
    content: Content, target: targets.Target, record: str, folder: Path
) -> dict[Path, Path]:
    staged = folder / "fit.gpkg"
    frames = {name: make(None) for name, make in content.layers.items()}
    frames["estimates"] = content.estimates.replace({"df": {float("inf"): float("nan")}})
    if target.path.exists() and target.path.stat().st_size:
        shutil.copyfile(target.path, staged)
        # A layer of another method would be read as part of this fit.
        for name in set(target.earlier) - set(frames):
            _drop_layer(staged, name)
    # GDAL builds the spatial index on a second core, but only for a file's first layer.
    for name in sorted(frames, key=lambda name: (name == "estimates", -len(frames[name]))):
        frame = frames[name]
        _write_layer(
            frame,
            staged,
            layer=name,
            driver="GPKG",
            use_arrow=_suits_arrow(frame),
            layer_metadata={targets.RECORD_KEY: record},
            dataset_options={"VERSION": "1.2"},  # older QGIS warns about later versions
        )
    _list_in_order(staged, list(frames))
    _check_package(staged, frames)
    return {staged: target.path}


def _check_file(frame: gpd.GeoDataFrame, file: Path) -> None:
    """Read a layer back.

    GDAL cuts values to fit a Shapefile's fields, and misses a disk that fills on closing.
    """
    back = pyogrio.read_dataframe(file)
    endings = []
    if file.suffix == ".shp":
        endings = [".cpg", ".prj"] if frame.crs else [".cpg"]
    all_rows = back.shape == frame.shape and not back.geometry.isna().any()
    if not (all_rows and all(file.with_suffix(ending).stat().st_size for ending in endings)):
        raise OSError(f"{file.name} is incomplete")
    for name, column in frame.items():
        same = True
        if column.dtype.kind == "f":
            tolerance = _LOST_DIGITS * column.abs().max()
            same = np.allclose(back[name], column, rtol=0, atol=tolerance, equal_nan=True)
        elif name in _LABELS and column.dtype.kind != "i" and file.suffix == ".shp":
            same = max(len(label.encode()) for label in column) <= SHAPEFILE_TEXT_BYTES
        if not same:
            raise SGPLError(
                f"This format cannot hold the values of {name!r} in full. Write a .gpkg or "
                ".parquet file."
            )


def _long_labels_as_text(frame: gpd.GeoDataFrame) -> None:
    for name in _LABELS:
        if name in frame and frame[name].dtype.kind == "i":
            digits = max(len(str(frame[name].min())), len(str(frame[name].max())))
            if digits > MOST_DIGITS:
                frame[name] = frame[name].astype(str)


def _stage_files(content: Content, path: Path, record: str, folder: Path) -> dict[Path, Path]:
    """Write under plain names. Returns where each file is to go."""
    driver = targets.FORMATS[path.suffix.lower()]
    moves = {}
    if not content.layers:
        raise SGPLError(
            "This Dask fit has no layer that fits in memory. Write its estimates to a .gpkg."
        )
    for i, (name, make) in enumerate(content.layers.items()):
        staged = folder / (name + path.suffix.lower())
        final = targets.layer_file(path, name, i == 0)
        # The GeoJSON standard admits no other CRS.
        frame = make(earth_crs(WGS84) if driver == "GeoJSON" else None)
        moves[staged] = final
        if driver == "Parquet":
            optional("pyarrow")
            frame.to_parquet(staged)
            continue
        _long_labels_as_text(frame)
        title = final.stem.encode(errors="replace").decode() if driver == "GeoJSON" else None
        with silenced(RuntimeWarning):  # GDAL warns of values that it cuts, which are checked next
            _write_layer(frame, staged, layer=title, driver=driver, encoding="UTF-8")
            _check_file(frame, staged)
        if staged.suffix == ".shp":
            moves |= {part: final.with_suffix(part.suffix) for part in paths.companions(staged)}
    table: pd.DataFrame = content.estimates.map(csv_text).replace(float("inf"), float("nan"))
    table.to_csv(folder / "estimates.csv", index=False)
    (folder / "record.txt").write_text(record + "\n", encoding="utf-8")
    table_file, record_file = targets.side_files(path)
    return moves | {folder / "estimates.csv": table_file, folder / "record.txt": record_file}


def _move_in(new: dict[Path, Path], old: list[Path], backup_folder: Path) -> None:
    """Swap a set of files for another, and put the old ones back if that is interrupted."""
    for file, final in new.items():
        with open(file, "rb+") as handle:
            os.fsync(handle.fileno())
        if final.exists():
            shutil.copymode(final, file)
    if len(new) == 1:
        os.replace(*new.popitem())
        return
    moves = [(file, backup_folder / str(i)) for i, file in enumerate(old)] + list(new.items())
    try:
        for origin, target in moves:
            os.replace(origin, target)
    except BaseException:
        for origin, target in reversed(moves):
            if not origin.exists():
                os.replace(target, origin)
        raise


def safely(path: Path, stage: Callable[[Path], dict[Path, Path]], old: list[Path]) -> list[Path]:
    """Write files in a temporary folder, and then move them into the place of the `old` ones.

    `stage` fills the folder that it is given, and returns where each file is to go.
    """
    try:
        with ExitStack() as stack:
            beside = stack.enter_context(paths.staging_folder(path.parent))
            folder = beside if paths.is_ordinary(beside) else stack.enter_context(paths.scratch())
            new = stage(folder)
            if folder != beside:  # a copy takes the permissions of its new folder
                new = {
                    shutil.copyfile(file, beside / file.name): final for file, final in new.items()
                }
            written = sorted(new.values())
            _move_in(new, old, beside)
    except _FAILURES as error:
        raise SGPLError(
            f"Could not write {path} ({error}). Nothing was changed. Check the free space and "
            "permissions, and that no other program has the file open."
        ) from error
    return written


def _obstacle_to_features(content: Content, target: targets.Target) -> str | None:
    try:
        targets.check(target.path, True, content.source, content.layers)
    except guard.Occupied:
        return "something that no fit wrote has that name. Choose another file."
    if target.path.suffix.lower() == ".shp":
        kinds = set(content.layers["features"](None).geom_type.replace(_AS_IN_SHAPEFILES))
        if len(kinds) > 1 or kinds == {"GeometryCollection"}:
            return "a Shapefile cannot mix kinds of geometry. Write a .gpkg file."
    return None


def write(content: Content, path: str | os.PathLike[str], overwrite: bool) -> list[Path]:
    # Where the layer of features cannot go, the other layers still can.
    rest = {name: make for name, make in content.layers.items() if name != "features"}
    target = targets.check(path, overwrite, content.source, rest)
    if len(rest) < len(content.layers) and (why := _obstacle_to_features(content, target)):
        warn(f"The layer of features was left out: {why}")
        content = replace(content, layers=rest)
    target = targets.check(path, overwrite, content.source, content.layers)
    path = target.path
    record = json.dumps(content.record, allow_nan=False)
    if path.suffix.lower() == ".gpkg":
        return safely(path, partial(_stage_package, content, target, record), [])
    earlier_files = [path.with_name(name) for name in target.earlier]
    return safely(path, partial(_stage_files, content, path, record), earlier_files)
