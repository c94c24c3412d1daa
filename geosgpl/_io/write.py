"""Writing a fit to GIS files. All is written beside the target first, then moved into place."""

from __future__ import annotations

import itertools
import json
import os
import re
import shutil
import sqlite3
import sys
import tempfile
import warnings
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

from .._data.locations import WGS84, earth_crs
from .._errors import SGPLError, optional, warn
from . import paths, targets

_FAILURES = (OSError, sqlite3.Error, DataLayerError, DataSourceError)
_LABELS = ("label", "index_a", "index_b")
_AS_IN_SHAPEFILES = {
    "MultiPolygon": "Polygon",
    "MultiLineString": "LineString",
    "LinearRing": "LineString",
}
_MOST_DIGITS = 18  # GDAL can read a longer integer in GeoJSON or a Shapefile back as a float


@dataclass(frozen=True, kw_only=True)
class Content:
    """What there is to write of a fit."""

    layers: Mapping[
        str, Callable[[pyproj.CRS | None], gpd.GeoDataFrame]
    ]  # each is made in a CRS, or in its own
    estimates: pd.DataFrame
    record: dict[str, Any]
    source: targets.Source


def csv_text(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return (
        "'" + value if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value) else value
    )


def write_layer(frame: pd.DataFrame, path: Path, **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # as the data had none
        pyogrio.write_dataframe(frame, path, **options)


def _suits_arrow(frame: pd.DataFrame) -> bool:
    """Arrow halves the time, but cannot type a column that holds nothing. QGIS may lack it."""
    typed = all(column.dtype != object or column.notna().any() for _, column in frame.items())
    return typed and pyogrio.__gdal_version__ >= (3, 8) and sys.modules.get("pyarrow") is not None


def _drop_layer(path: Path, name: str) -> None:
    """pyogrio cannot delete a layer, so remove its table and its entries in the GeoPackage's catalogues."""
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
                f"UPDATE {table} SET rowid = (SELECT max(rowid) + 1 FROM {table}) WHERE table_name = ?",
                [name],
            )


def _check_package(staged: Path, written: dict[str, pd.DataFrame]) -> None:
    """GDAL does not report every failed write, such as that of the spatial index on a full disk."""
    with closing(sqlite3.connect(staged)) as db:
        for name, frame in written.items():
            counts = {name: len(frame)}
            if isinstance(frame, gpd.GeoDataFrame):
                counts[f"rtree_{name}_geom"] = int(
                    np.count_nonzero(~frame.geometry.is_empty & frame.geometry.notna())
                )
            for table, count in counts.items():
                if db.execute(f'SELECT count(*) FROM "{table}"').fetchone() != (count,):
                    raise OSError(f"the table {table} is incomplete")
    for name in written:
        if targets.RECORD_KEY not in (
            pyogrio.read_info(staged, layer=name)["layer_metadata"] or {}
        ):
            raise OSError(f"the layer {name} lacks its record")


def _stage_package(
    content: Content, target: targets.Target, record: str, folder: Path
) -> dict[Path, Path]:
    staged = folder / "fit.gpkg"
    frames = {name: make(None) for name, make in content.layers.items()}
    frames["estimates"] = content.estimates.replace({"df": {float("inf"): float("nan")}})
    if target.path.exists() and target.path.stat().st_size:
        shutil.copyfile(target.path, staged)
        for name in set(target.earlier) - set(
            frames
        ):  # of another method; it would be read as part of this fit
            _drop_layer(staged, name)
    # GDAL builds the spatial index on a second core, but only for a file's first layer.
    for name, frame in sorted(
        frames.items(), key=lambda item: (item[0] == "estimates", -len(item[1]))
    ):
        write_layer(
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
    """Read a layer back. GDAL cuts values to fit a Shapefile's fields, and misses a disk that fills on closing."""
    back = pyogrio.read_dataframe(file)
    parts = [
        file.with_suffix(end)
        for end in ((".cpg", ".prj") if frame.crs else (".cpg",))
        if file.suffix == ".shp"
    ]
    if (
        back.shape != frame.shape
        or back.geometry.isna().any()
        or not all(part.stat().st_size for part in parts)
    ):
        raise OSError(f"{file.name} is incomplete")
    for name, column in frame.items():
        same = True
        if column.dtype.kind == "f":
            same = np.allclose(
                back[name], column, rtol=0, atol=1e-6 * column.abs().max(), equal_nan=True
            )
        elif name in _LABELS and column.dtype.kind != "i" and file.suffix == ".shp":
            same = max(len(label.encode()) for label in column) <= 254
        if not same:
            raise SGPLError(
                f"This format cannot hold the values of {name!r} in full. Write a .gpkg or .parquet file."
            )


def _stage_files(content: Content, path: Path, record: str, folder: Path) -> dict[Path, Path]:
    """Write under plain names. Returns where each file is to go."""
    driver, moves = targets.FORMATS[path.suffix.lower()], {}
    if not content.layers:
        raise SGPLError(
            "This Dask fit has no layer that fits in memory. Write its estimates to a .gpkg."
        )
    for i, (name, make) in enumerate(content.layers.items()):
        staged, final = (
            folder / (name + path.suffix.lower()),
            targets.layer_file(path, name, i == 0),
        )
        # The GeoJSON standard admits no other CRS.
        frame = make(earth_crs(WGS84) if driver == "GeoJSON" else None)
        moves[staged] = final
        if driver == "Parquet":
            optional("pyarrow")
            frame.to_parquet(staged)
            continue
        for label in (
            label for label in _LABELS if label in frame and frame[label].dtype.kind == "i"
        ):
            if (
                max(len(str(end)) for end in (frame[label].min(), frame[label].max()))
                > _MOST_DIGITS
            ):
                frame[label] = frame[label].astype(str)
        title = final.stem.encode(errors="replace").decode() if driver == "GeoJSON" else None
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", RuntimeWarning
            )  # of values cut short, which is checked next
            write_layer(frame, staged, layer=title, driver=driver, encoding="UTF-8")
            _check_file(frame, staged)
        if staged.suffix == ".shp":
            moves |= {part: final.with_suffix(part.suffix) for part in paths.companions(staged)}
    table: pd.DataFrame = content.estimates.map(csv_text).replace(float("inf"), float("nan"))
    table.to_csv(folder / "estimates.csv", index=False)
    (folder / "record.txt").write_text(record + "\n", encoding="utf-8")
    return moves | dict(
        zip((folder / "estimates.csv", folder / "record.txt"), targets.side_files(path))
    )


def _move_in(new: dict[Path, Path], old: list[Path], attic: Path) -> None:
    """Swap a set of files for another, and put the old ones back if that is interrupted."""
    for file, final in new.items():
        with open(file, "rb+") as handle:
            os.fsync(handle.fileno())
        if final.exists():
            shutil.copymode(final, file)
    if len(new) == 1:
        os.replace(*new.popitem())
        return
    moves = [(file, attic / str(i)) for i, file in enumerate(old)] + list(new.items())
    try:
        for origin, target in moves:
            os.replace(origin, target)
    except BaseException:
        for origin, target in reversed(moves):
            if not origin.exists():
                os.replace(target, origin)
        raise


def safely(path: Path, stage: Callable[[Path], dict[Path, Path]], old: list[Path]) -> list[Path]:
    """Have `stage` fill a folder and say where each file is to go, and then put them in the place of `old` ones."""
    try:
        with ExitStack() as stack:
            beside = Path(
                stack.enter_context(
                    tempfile.TemporaryDirectory(prefix=".geosgpl-", dir=path.parent)
                )
            )
            folder = beside if paths.is_ordinary(beside) else stack.enter_context(paths.scratch())
            new = stage(folder)
            if folder != beside:
                new = {Path(shutil.move(file, beside)): final for file, final in new.items()}
            written = sorted(new.values())
            _move_in(new, old, beside)
    except _FAILURES as error:
        raise SGPLError(
            f"Could not write {path} ({error}). Nothing was changed. Check the free space and permissions, and "
            "that no other program has the file open."
        ) from error
    return written


def _obstacle_to_features(content: Content, target: targets.Target) -> str | None:
    try:
        targets.check(target.path, True, content.source, content.layers)
    except targets.Occupied:
        return "something that no fit wrote has that name. Choose another file."
    if target.path.suffix.lower() == ".shp":
        kinds = set(content.layers["features"](None).geom_type.replace(_AS_IN_SHAPEFILES))
        if len(kinds) > 1 or kinds == {"GeometryCollection"}:
            return "a Shapefile cannot mix kinds of geometry. Write a .gpkg file."
    return None


def write(content: Content, path: str | os.PathLike[str], overwrite: bool) -> list[Path]:
    # Where the features cannot go the rest still can, as in the release that had no such layer.
    rest = {name: make for name, make in content.layers.items() if name != "features"}
    target = targets.check(path, overwrite, content.source, rest)
    if len(rest) < len(content.layers) and (why := _obstacle_to_features(content, target)):
        warn(f"The layer of features was left out: {why}")
        content = replace(content, layers=rest)
    target = targets.check(path, overwrite, content.source, content.layers)
    path, record = target.path, json.dumps(content.record, allow_nan=False)
    if path.suffix.lower() == ".gpkg":
        return safely(path, partial(_stage_package, content, target, record), [])
    return safely(
        path,
        partial(_stage_files, content, path, record),
        [path.with_name(n) for n in target.earlier],
    )
