"""Where a fit may be written: never over the data that it came from, nor over anything that no fit wrote."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from .._errors import SGPLError, listing
from . import paths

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
Source = Mapping[str, Any] | None  # the files and the layer that a fit's data was read from


@dataclass(frozen=True)
class Target:
    path: Path
    earlier: list[
        str
    ]  # the layers of a GeoPackage, or else the names of the files, that an earlier fit left there


class Occupied(SGPLError):
    """Something is in the way that no fit may replace."""


def is_source(path: Path, source: Source) -> bool:
    inputs = source["paths"] if source and path.exists() else []
    return any(os.path.exists(name) and path.samefile(name) for name in inputs)


def layer_file(path: Path, name: str, first: bool) -> Path:
    """Where a layer goes, in a format that holds just one."""
    return path if first else path.with_name(f"{path.stem}_{name}{path.suffix}")


def side_files(path: Path) -> tuple[Path, Path]:
    return path.with_name(f"{path.name}.estimates.csv"), path.with_name(f"{path.name}.record.json")


def parts_of(file: Path) -> list[Path]:
    """Those of a layer's files that exist."""
    parts = (
        [file.with_suffix(part) for part in _SHAPEFILE_PARTS]
        if file.suffix.lower() == ".shp"
        else [file]
    )
    return [part for part in parts if os.path.lexists(part)]


def fields_of(file: Path) -> list[str]:
    """Those of a file's one layer; none if it cannot be read, or has several."""
    try:
        if FORMATS[file.suffix.lower()] == "Parquet":
            import pyarrow.parquet as pq

            with open(file, "rb") as handle:
                return [name for name in pq.read_schema(handle).names if name != "geometry"]
        with paths.for_gdal(
            file.with_suffix(".shp") if file.suffix.lower() == ".shp" else file
        ) as where:
            return (
                list(pyogrio.read_info(where)["fields"])
                if len(pyogrio.list_layers(where)) == 1
                else []
            )
    except UNREADABLE:
        return []


def _usual(fields: list[str]) -> list[str]:
    """Without the one that a panel's layers end with."""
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
    found = [
        part
        for file in files
        if parts_of(file) and _usual(fields_of(file)) in FIELDS.values()
        for part in parts_of(file)
    ]
    if (
        table.is_file()
        and table.read_bytes().split(b"\n")[0].strip() == ",".join(FIELDS["estimates"]).encode()
    ):
        found.append(table)
    return [*found, record]


def _tables_in(path: Path) -> dict[str, bool]:
    """The tables of a GeoPackage, and whether each is as a fit wrote it."""
    if not path.exists() or not path.stat().st_size:
        return {}
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro&immutable=1", uri=True)) as db:
            db.execute("SELECT 1 FROM gpkg_contents")
            names = [
                name
                for (name,) in db.execute(
                    "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
                )
            ]
    except sqlite3.Error as error:
        raise SGPLError(
            f"{path} exists and is not a readable GeoPackage. Choose another name."
        ) from error

    def ours(where: Path, name: str) -> bool:
        try:
            info = pyogrio.read_info(where, layer=name)
        except UNREADABLE:
            return False
        return (
            RECORD_KEY in (info["layer_metadata"] or {})
            and _usual(list(info["fields"])) == FIELDS[name]
        )

    with paths.for_gdal(path) as where:
        return {name: name in FIELDS and ours(where, name) for name in names}


def possible(name: Any, source: Source, endings: Collection[str] = FORMATS) -> Path:
    """The path, if anything can be written there now."""
    path = paths.literal(name).resolve()
    if path.suffix.lower() not in endings:
        raise SGPLError(
            f"Cannot tell the format of {path.name!r}. End the name in {', '.join(endings)}."
        )
    if not path.parent.is_dir() or path.is_dir():
        raise SGPLError(
            f"Cannot write {path}: it must be a file in a folder that exists. Create the folder first."
        )
    folders = [Path(name) for name in (source["paths"] if source else []) if os.path.isdir(name)]
    if FORMATS.get(path.suffix.lower()) == "Parquet" and any(
        folder in path.parents for folder in folders
    ):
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


def check(name: Any, overwrite: bool, source: Source, layers: Collection[str]) -> Target:
    """Refuse, before any work, a target that cannot or may not take these layers."""
    path = possible(name, source)
    if path.suffix.lower() == ".gpkg":
        tables, read_from = (
            _tables_in(path),
            source["layer"] if source and is_source(path, source) else None,
        )
        taken = [name for name in tables if name.lower() in {*layers, "estimates"}]
        earlier = [name for name, ours in tables.items() if ours and name != read_from]
        destroys, touched = read_from in taken, [path] if path.exists() else []
        foreign = [f"the layer {name!r}" for name in taken if name not in earlier]
    else:
        wanted = [
            part
            for i, name in enumerate(layers)
            for part in parts_of(layer_file(path, name, i == 0))
        ]
        wanted += [file for file in side_files(path) if os.path.lexists(file)]
        old = _earlier_files(path)
        touched, earlier = list(dict.fromkeys(wanted + old)), [file.name for file in old]
        taken, destroys = (
            [file.name for file in touched],
            any(is_source(file, source) for file in touched),
        )
        foreign = [
            repr(f.name)
            for f in wanted
            if f not in old and not (f.is_file() and f.stat().st_size == 0)
        ]
    if destroys:
        raise Occupied(
            f"Writing {path} would replace the data that the fit was read from. Choose another name."
        )
    if foreign:
        raise Occupied(
            f"Writing {path} would replace {foreign[0]}, which no fit wrote, or which has been changed since. Even "
            "overwrite=True keeps that. Choose another name, or remove it yourself."
        )
    require_writable(touched)
    if taken and not overwrite:
        raise SGPLError(
            f"Writing {path} would replace {listing(taken)}. Pass overwrite=True, or choose another name."
        )
    return Target(path, earlier)
