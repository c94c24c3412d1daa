"""Writing a file's own rows with their predictions beside them."""

from __future__ import annotations

import csv
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..._errors import SGPLError, listing, warn
from ..._messages import message
from .. import guard, paths, targets
from ..write import csv_text, safely
from . import delimited, geojson, layers, values
from .stored import StoredRows, unused_name

_ADDED = ("fit", "se_fit", "ci_low", "ci_high")
_LONGEST_HEADER = 100_000


def _is_parquet(path: Path) -> bool:
    return targets.FORMATS.get(path.suffix.lower()) == "Parquet"


def _for_format(rows: StoredRows, path: Path) -> StoredRows:
    """Outside Parquet, the column that keeps an unnamed pandas index gets an ordinary name."""
    if _is_parquet(path):
        return rows
    table = rows.table
    for position, field in enumerate(rows.table.schema):
        if field.name.startswith("__index_level_"):
            renamed = field.with_name(unused_name("index", table.column_names))
            table = table.set_column(position, renamed, table.column(position))
    return replace(rows, table=table)


def _fields(path: Path) -> list[str]:
    if path.suffix.lower() != ".csv":
        return targets.fields_of(path)
    with open(path, encoding="utf-8", errors="replace", newline="") as file:
        start = file.read(_LONGEST_HEADER).replace("\0", "")
    return next(csv.reader(start.splitlines(keepends=True)), [])


def _added_names(rows: StoredRows) -> list[str]:
    return [unused_name(name, rows.table.column_names) for name in _ADDED]


def _holds_predictions(path: Path, rows: StoredRows) -> bool:
    """Whether a file has the predictions' fields, and none that would not be written again."""
    present = {csv_text(name) for name in _fields(path)}
    wanted = {csv_text(name) for name in [*rows.table.column_names, *_added_names(rows)]}
    # Some formats do not list geometries and ids as fields, or list ids under a name of their own.
    optional = {*rows.geometries, rows.parsed_from, rows.row_ids, rows.feature_ids}
    optional |= {"fid", "id", "index"}
    unknown = present - wanted - ({"id"} if rows.feature_ids else set())
    return not unknown and wanted - present <= optional


def check(name: Any, overwrite: bool, rows: StoredRows, inputs: list[str]) -> Path:
    """Refuse a target that is an input, or that holds anything but earlier predictions."""
    path = targets.possible(name, inputs, [*targets.FORMATS, ".csv"])
    rows = _for_format(rows, path)
    old = [file for file in targets.parts_of(path) if not file.is_file() or file.stat().st_size]
    guard.require_no_input(path, old, inputs)
    if old and not (path.exists() and _holds_predictions(path, rows)):
        raise SGPLError(
            message(
                "{file} exists, and holds other things than predictions for this file. Even "
                "{option:overwrite=True} keeps that. Choose another name, or remove it yourself.",
                file=old[0],
            )
        )
    targets.require_writable(old)
    if old and not overwrite:
        raise SGPLError(
            message(
                "{path} holds earlier predictions. Pass {option:overwrite=True}, or choose another "
                "name.",
                path=path,
            )
        )
    if path.suffix.lower() == ".shp":
        layers.require_shapefile_fits(rows)
    return path


def _for_pandas(table: pa.Table) -> dict[bytes, bytes]:
    """Metadata that keeps pandas from reading integers and booleans beside a null as floats."""
    nullable = {pa.int64(): "Int64", pa.bool_(): "boolean"}
    columns = {
        name: pd.Series(dtype=nullable[column.type])
        for name, column in zip(table.column_names, table.columns)
        if column.null_count and column.type in (pa.int64(), pa.bool_())
    }
    if not columns:
        return {}
    return pa.Schema.from_pandas(pd.DataFrame(columns), preserve_index=False).metadata


def _write_parquet(rows: StoredRows, file: Path) -> None:
    table = rows.table
    described = {}
    for name, geometry in rows.geometries.items():
        encoding = geometry.encoding
        if encoding == "wkt":  # which GeoArrow has, and GeoParquet does not
            wkb = values.as_wkb(name, table[name], geometry)
            table = table.set_column(table.column_names.index(name), name, wkb)
            encoding = "wkb"
        described[name] = {
            "geometry_types": [],
            **geometry.stated,
            "encoding": "WKB" if encoding == "wkb" else encoding,
            "crs": geometry.crs.to_json_dict() if geometry.crs else None,
        }
    metadata = _for_pandas(table) | (table.schema.metadata or {})
    all_wkb = all(column["encoding"] == "WKB" for column in described.values())
    geo = {"version": "1.0.0" if all_wkb else "1.1.0", **json.loads(metadata.get(b"geo", "{}"))}
    geo |= {"primary_column": rows.primary, "columns": described}
    metadata[b"geo"] = json.dumps(geo).encode()
    try:
        with open(file, "wb") as handle:  # so that Arrow reads nothing into the path
            pq.write_table(table.replace_schema_metadata(metadata), handle)
    except pa.ArrowNotImplementedError as error:
        raise SGPLError(f"Parquet cannot hold a column ({error}). Write a .csv file.") from error


def _stage(rows: StoredRows, path: Path, folder: Path) -> dict[Path, Path]:
    file = folder / f"predictions{path.suffix.lower()}"
    if file.suffix == ".csv":
        delimited.write(rows, file)
    elif _is_parquet(file):
        _write_parquet(rows, file)
    elif targets.FORMATS[file.suffix] == "GeoJSON":
        geojson.write(rows, file)
    else:
        layers.write(rows, file)
    return {
        part: path if part == file else path.with_suffix(part.suffix)
        for part in paths.companions(file)
    }


def write(rows: StoredRows, predictions: pd.DataFrame, path: Path) -> list[Path]:
    """`predictions` has a row for each of `rows`. `path` is from `check`."""
    rows = _for_format(rows, path)
    names = dict(zip(_ADDED, _added_names(rows)))
    table = rows.table
    for usual, name in names.items():
        column = pa.array(predictions[usual].to_numpy(dtype=float), from_pandas=True)
        table = table.append_column(name, column)
    clashes = [usual for usual, name in names.items() if name != usual]
    if clashes:
        warn(
            f"The new file has its own {listing(clashes)}, so those of the prediction are named "
            f"{listing(names[usual] for usual in clashes)}."
        )
    stage = partial(_stage, replace(rows, table=table), path)
    return safely(path, stage, targets.parts_of(path))
