"""Where a fit may be written: never over its own data, nor over anything that no fit wrote."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from .._errors import SGPLError, listing
from .._messages import message
from . import guard, paths
from .guard import Source

FORMATS = {
    ".gpkg": "GPKG",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".shp": "ESRI Shapefile",
    ".parquet": "Parquet",
    ".geoparquet": "Parquet",
}
RECORD_KEY = "geosgpl"
FIELDS = {
    "pairs": ["run", "cell", "index_a", "index_b", "resid_a", "resid_b", "distance_m"],
    "cells": ["cell", "n_points", "selected", "n_runs", "mean_resid"],
    "surface": ["cell", "n_points", "value", "std_error"],
    "observations": ["label", "observed", "fitted", "resid"],
    "features": ["label", "observed", "fitted", "resid"],
    "estimates": [
        "term",
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "conf_low",
        "conf_high",
        "df",
        "mc_error",
    ],
}
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
UNREADABLE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    sqlite3.Error,
    DataLayerError,
    DataSourceError,
)


@dataclass(frozen=True)
class Target:
    path: Path
    # What an earlier fit left there: the layers of a GeoPackage, or else the names of files.
    earlier: list[str]


def layer_file(path: Path, name: str, first: bool) -> Path:
    """Where a layer goes, in a format that holds just one."""
    return path if first else path.with_name(f"{path.stem}_{name}{path.suffix}")


def side_files(path: Path) -> tuple[Path, Path]:
    return path.with_name(f"{path.name}.estimates.csv"), path.with_name(f"{path.name}.record.json")


def parts_of(file: Path) -> list[Path]:
    """The files of a layer that exist. A Shapefile has several."""
    parts = [file]
    if file.suffix.lower() == ".shp":
        parts = [file.with_suffix(ending) for ending in _SHAPEFILE_PARTS]
    return [part for part in parts if os.path.lexists(part)]


def fields_of(file: Path) -> list[str]:
    """The fields of a file's one layer; none if it cannot be read, or has several."""
    try:
        if FORMATS[file.suffix.lower()] == "Parquet":
            import pyarrow.parquet as pq

            with open(file, "rb") as handle:
                return [name for name in pq.read_schema(handle).names if name != "geometry"]
        if file.suffix.lower() == ".shp":
            file = file.with_suffix(".shp")
        with paths.for_gdal(file) as gdal_path:
            if len(pyogrio.list_layers(gdal_path)) != 1:
                return []
            return list(pyogrio.read_info(gdal_path)["fields"])
    except UNREADABLE:
        return []


def _without_period(fields: list[str]) -> list[str]:
    """The fields without the one that a panel's layers end with."""
    return fields[:-1] if fields[-1:] == ["period"] else fields


def _earlier_files(path: Path) -> list[Path]:
    """A fit's files are known by the record beside them, and by having its fields and no others."""
    table, record = side_files(path)
    try:
        if not json.loads(record.read_bytes()).keys() >= {"format_version", "formula", "estimates"}:
            return []
    except (*UNREADABLE, AttributeError):
        return []
    files = [
        path,
        *(layer_file(path, name, False) for name in ("cells", "observations", "features")),
    ]
    earlier = []
    for file in files:
        if parts_of(file) and _without_period(fields_of(file)) in FIELDS.values():
            earlier += parts_of(file)
    header = ",".join(FIELDS["estimates"]).encode()
    if table.is_file() and table.read_bytes().split(b"\n")[0].strip() == header:
        earlier.append(table)
    return [*earlier, record]


def _tables_in(path: Path) -> dict[str, bool]:
    """The tables of a GeoPackage, and whether each is as a fit wrote it."""
    if not path.exists() or not path.stat().st_size:
        return {}
    try:
        uri = f"{paths.sqlite_uri(path)}?mode=ro&immutable=1"
        with closing(sqlite3.connect(uri, uri=True)) as db:
            db.execute("SELECT 1 FROM gpkg_contents")
            query = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
            names = [name for (name,) in db.execute(query)]
    except sqlite3.Error as error:
        raise SGPLError(
            f"{path} exists and is not a readable GeoPackage. Choose another name."
        ) from error

    def from_a_fit(gdal_path: str, name: str) -> bool:
        try:
            info = pyogrio.read_info(gdal_path, layer=name)
        except UNREADABLE:
            return False
        return (
            RECORD_KEY in (info["layer_metadata"] or {})
            and _without_period(list(info["fields"])) == FIELDS[name]
        )

    with paths.for_gdal(path) as gdal_path:
        return {name: name in FIELDS and from_a_fit(gdal_path, name) for name in names}


def possible(name: Any, inputs: list[str], endings: Collection[str] = FORMATS) -> Path:
    """The path, if anything can be written there now."""
    path = paths.literal(name).resolve()
    if path.suffix.lower() not in endings:
        raise SGPLError(
            f"Cannot tell the format of {path.name!r}. End the name in {', '.join(endings)}."
        )
    if not path.parent.is_dir() or path.is_dir():
        raise SGPLError(
            f"Cannot write {path}: it must be a file in a folder that exists. Create the folder "
            "first."
        )
    folders = [Path(name) for name in inputs if os.path.isdir(name)]
    in_source_folder = any(folder in path.parents for folder in folders)
    if in_source_folder and FORMATS.get(path.suffix.lower()) == "Parquet":
        raise SGPLError(
            f"{path} would be read as part of the data in its folder. Write it to another folder."
        )
    if Path(f"{path}-wal").exists() or Path(f"{path}-journal").exists():
        raise SGPLError(
            f"{path} is open in another program. Close it there, or choose another name."
        )
    return path


def require_writable(files: list[Path]) -> None:
    for file in files:
        if not (os.access(file, os.W_OK) and file.stat().st_mode & 0o222):
            raise SGPLError(f"{file} is read-only. Choose another name, or make it writable.")


@dataclass(frozen=True, kw_only=True)
class _InTheWay:
    """What is already at a target."""

    replaced: list[str]  # the names of the layers or files that writing would replace
    earlier: list[str]  # as in `Target`
    foreign: list[str]  # those that would be replaced and that no fit wrote, in words
    files: list[Path]  # which have to be writable
    at_risk: list[Path]  # the files whose data would be lost if they were inputs


def _in_package(path: Path, source: Source, layers: Collection[str]) -> _InTheWay:
    tables = _tables_in(path)
    is_source = guard.is_input(path, guard.inputs(source))
    source_layer = source["layer"] if source and is_source else None
    replaced = [name for name in tables if name.lower() in {*layers, "estimates"}]
    earlier = [name for name, from_a_fit in tables.items() if from_a_fit and name != source_layer]
    return _InTheWay(
        replaced=replaced,
        earlier=earlier,
        foreign=[f"the layer {name!r}" for name in replaced if name not in earlier],
        files=[path] if path.exists() else [],
        at_risk=[path] if source_layer in replaced else [],
    )


def _in_folder(path: Path, layers: Collection[str]) -> _InTheWay:
    def is_empty(file: Path) -> bool:
        return file.is_file() and file.stat().st_size == 0

    existing = []
    for i, name in enumerate(layers):
        existing += parts_of(layer_file(path, name, first=i == 0))
    existing += [file for file in side_files(path) if os.path.lexists(file)]
    earlier = _earlier_files(path)
    files = list(dict.fromkeys(existing + earlier))
    foreign = [file for file in existing if file not in earlier and not is_empty(file)]
    return _InTheWay(
        replaced=[file.name for file in files],
        earlier=[file.name for file in earlier],
        foreign=[repr(file.name) for file in foreign],
        files=files,
        at_risk=files,
    )


def check(name: Any, overwrite: bool, source: Source, layers: Collection[str]) -> Target:
    """Refuse, before any work, a target that cannot or may not take these layers."""
    inputs = guard.inputs(source)
    path = possible(name, inputs)
    if path.suffix.lower() == ".gpkg":
        in_the_way = _in_package(path, source, layers)
    else:
        in_the_way = _in_folder(path, layers)
    guard.require_no_input(path, in_the_way.at_risk, inputs)
    if in_the_way.foreign:
        raise guard.Occupied(
            message(
                "Writing {path} would replace {foreign}, which no fit wrote, or which has been "
                "changed since. Even {option:overwrite=True} keeps that. Choose another name, or "
                "remove it yourself.",
                path=path,
                foreign=in_the_way.foreign[0],
            )
        )
    require_writable(in_the_way.files)
    if in_the_way.replaced and not overwrite:
        raise SGPLError(
            message(
                "Writing {path} would replace {names}. Pass {option:overwrite=True}, or choose "
                "another name.",
                path=path,
                names=listing(in_the_way.replaced),
            )
        )
    return Target(path, in_the_way.earlier)
