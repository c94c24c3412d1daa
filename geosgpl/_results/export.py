"""Writing a fit to GIS files. All is written beside the target first, then moved into place."""

from __future__ import annotations

import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from .._errors import SGPLError, listing
from .._prepare.locations import WGS84, earth_crs
from . import layers
from .fit import Fit
from .tables import csv_text

FORMATS = {
    ".gpkg": "GPKG",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".shp": "ESRI Shapefile",
    ".parquet": "Parquet",
    ".geoparquet": "Parquet",
}
_OURS = ("pairs", "cells", "observations", "estimates")
_KEY = "geosgpl"
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
_FAILURES = (OSError, sqlite3.Error, DataLayerError, DataSourceError)


def _is_source(path: Path, source: Mapping[str, Any] | None) -> bool:
    inputs = source["paths"] if source and path.exists() else []
    return any(os.path.exists(name) and path.samefile(name) for name in inputs)


def _family(path: Path) -> list[Path]:
    """Every file that a fit written to `path` may occupy, in a format that holds one layer."""
    files = [path, *(path.with_name(f"{path.stem}_{name}{path.suffix}") for name in _OURS[1:3])]
    if path.suffix.lower() == ".shp":
        files = [file.with_suffix(part) for file in files for part in _SHAPEFILE_PARTS]
    return [*files, path.with_name(f"{path.name}.estimates.csv"), path.with_name(f"{path.name}.record.json")]


def _layers_in(path: Path) -> list[str]:
    if not path.exists() or not path.stat().st_size:
        return []
    try:
        with open(path, "rb") as file:
            if file.read(15) != b"SQLite format 3":
                raise DataSourceError("wrong signature")
        return [str(name) for name, _ in pyogrio.list_layers(path)]
    except DataSourceError as error:
        raise SGPLError(f"{path} exists and is not a readable GeoPackage. Choose another name.") from error


def check_target(path: Any, overwrite: bool, source: Mapping[str, Any] | None, names: Iterable[str]) -> Path:
    """Refuse, before any work, a target that cannot or may not be written."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in FORMATS:
        raise SGPLError(f"Cannot tell the format of {path.name!r}. End the name in {', '.join(FORMATS)}.")
    path = path.resolve()
    if not path.parent.is_dir() or path.is_dir():
        raise SGPLError(f"Cannot write {path}: it must be a file in a folder that exists. Create the folder first.")
    if path.suffix.lower() == ".gpkg":
        present, wanted = _layers_in(path), {*names, "estimates"}
        taken = [name for name in present if name.lower() in wanted]
        destroys = source is not None and _is_source(path, source) and source["layer"] in taken
        if clash := [name for name in taken if name not in wanted]:
            raise SGPLError(f"{path} has a layer {clash[0]!r} of its own, whose name clashes. Choose another file.")
        if Path(f"{path}-wal").exists() or Path(f"{path}-journal").exists():
            raise SGPLError(f"{path} is open in another program. Close it there, or choose another name.")
    else:
        taken = [file.name for file in _family(path) if file.exists()]
        destroys = any(_is_source(file, source) for file in _family(path))
    if destroys:
        raise SGPLError(f"Writing {path} would replace the data that the fit was read from. Choose another name.")
    if taken and not overwrite:
        raise SGPLError(
            f"Writing {path} would replace {listing(taken)}. Pass overwrite=True (--overwrite), or choose another name."
        )
    return path


def _drop_layer(path: Path, name: str) -> None:
    """pyogrio cannot delete a layer, so remove its table and its entries in the GeoPackage's catalogues."""
    with closing(sqlite3.connect(path)) as db, db:
        tables = [table for (table,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        db.execute(f'DROP TABLE "{name}"')
        db.execute(f'DROP TABLE IF EXISTS "rtree_{name}_geom"')
        db.execute(
            "DELETE FROM gpkg_metadata WHERE id IN "
            "(SELECT md_file_id FROM gpkg_metadata_reference WHERE table_name = ?)",
            [name],
        )
        for catalogue in ("metadata_reference", "geometry_columns", "extensions", "ogr_contents", "contents"):
            if f"gpkg_{catalogue}" in tables:
                db.execute(f"DELETE FROM gpkg_{catalogue} WHERE table_name = ?", [name])


def _stage_package(fit: Fit, path: Path, staged: Path, record: str) -> None:
    names = (*layers.available(fit), "estimates")
    if present := _layers_in(path):
        shutil.copyfile(path, staged)
        for name in set(present) & set(_OURS) - set(names):
            # Left by an earlier fit with another method; it would be read as part of this one.
            ours = _KEY in (pyogrio.read_info(staged, layer=name)["layer_metadata"] or {})
            if ours and not (_is_source(path, fit.data.source) and (fit.data.source or {})["layer"] == name):
                _drop_layer(staged, name)
    for name in names:
        frame = fit.table() if name == "estimates" else layers.stored(fit, name)
        pyogrio.write_dataframe(
            frame.replace({"df": {float("inf"): float("nan")}}) if name == "estimates" else frame,
            staged,
            layer=name,
            driver="GPKG",
            layer_metadata={_KEY: record},
            dataset_options={"VERSION": "1.2"},  # older QGIS warns about later versions
        )
        if pyogrio.read_info(staged, layer=name)["features"] != len(frame):
            raise OSError(f"the layer {name} is incomplete")


def _stage_files(fit: Fit, staged: Path, record: str) -> None:
    driver = FORMATS[staged.suffix.lower()]
    if not layers.available(fit):
        raise SGPLError("A Dask blocks fit has no layer that fits in memory. Use .gpkg, or cells().to_parquet(...).")
    for i, name in enumerate(layers.available(fit)):
        file = staged.with_name(f"{staged.stem}_{name}{staged.suffix}") if i else staged
        # The GeoJSON standard admits no other CRS.
        frame = layers.stored(fit, name, earth_crs(WGS84) if driver == "GeoJSON" else None)
        if driver == "Parquet":
            frame.to_parquet(file)
            continue
        pyogrio.write_dataframe(frame, file, driver=driver, encoding="UTF-8")
        # GDAL does not report every failed write, such as a full disk on closing.
        back = pyogrio.read_dataframe(file.with_suffix(".shp") if "Shape" in driver else file)
        if back.shape != frame.shape or back.iloc[-1, -2:].isna().any():
            raise OSError(f"{file.name} is incomplete")
    table: pd.DataFrame = fit.table().map(csv_text).replace(float("inf"), float("nan"))
    table.to_csv(staged.with_name(f"{staged.name}.estimates.csv"), index=False)
    staged.with_name(f"{staged.name}.record.json").write_text(record + "\n", encoding="utf-8")


def _move_in(new: list[Path], old: list[Path], folder: Path, attic: Path) -> None:
    """Swap a set of files for another, and put the old ones back if that is interrupted."""
    for file in new:
        with open(file, "rb+") as handle:
            os.fsync(handle.fileno())
        if (folder / file.name).exists():
            shutil.copymode(folder / file.name, file)
    if len(new) == 1:
        os.replace(new[0], folder / new[0].name)
        return
    moves = [(file, attic / file.name) for file in old] + [(file, folder / file.name) for file in new]
    try:
        for origin, target in moves:
            os.replace(origin, target)
    except BaseException:
        for origin, target in reversed(moves):
            if not origin.exists():
                os.replace(target, origin)
        raise


def write(fit: Fit, path: Any, overwrite: bool) -> list[Path]:
    path = check_target(path, overwrite, fit.data.source, layers.available(fit))
    record = json.dumps(fit.record(), allow_nan=False)
    try:
        with tempfile.TemporaryDirectory(prefix=".geosgpl-", dir=path.parent) as scratch:
            fresh, attic = Path(scratch, "new"), Path(scratch, "old")
            fresh.mkdir()
            attic.mkdir()
            if path.suffix.lower() == ".gpkg":
                _stage_package(fit, path, fresh / path.name, record)
                new, old = [fresh / path.name], []
            else:
                _stage_files(fit, fresh / path.name, record)
                new, old = sorted(fresh.iterdir()), [file for file in _family(path) if file.exists()]
            _move_in(new, old, path.parent, attic)
    except _FAILURES as error:
        raise SGPLError(
            f"Could not write {path} ({error}). Nothing was changed. Check the free space and permissions, and "
            "that no other program has the file open."
        ) from error
    return [path.parent / file.name for file in new]
