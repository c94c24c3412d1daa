"""Writing a file's own rows with their predictions beside them."""

from __future__ import annotations

import csv
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio

from .._data.locations import WGS84
from .._errors import SGPLError, listing, warn
from . import paths, targets
from .write import csv_text, safely, write_layer

_ADDED = ("fit", "se_fit", "ci_low", "ci_high")
_SHAPEFILE_NAME, _SHAPEFILE_TEXT = 10, 254  # bytes


def _fields(path: Path) -> list[str]:
    if path.suffix.lower() != ".csv":
        return targets.fields_of(path)
    with open(path, encoding="utf-8", errors="replace", newline="") as file:
        return next(csv.reader([file.readline(100_000).replace("\0", "")]), [])


def _names(new: gpd.GeoDataFrame) -> list[str]:
    """Of the columns to add."""
    return [_free(name, {str(column).lower() for column in new}) for name in _ADDED]


def _holds_predictions(path: Path, new: gpd.GeoDataFrame) -> bool:
    """Whether a file has just the fields that are about to be written, so that nobody has added one."""
    there, wanted = (
        {str(csv_text(name)) for name in names} for names in (_fields(path), [*new, *_names(new)])
    )
    return there ^ wanted <= {new.geometry.name, "fid"}  # which some formats do not list as fields


def _check_shapefile(new: gpd.GeoDataFrame) -> None:
    cut = [
        name
        for name in new
        if name != new.geometry.name and len(str(name).encode()) > _SHAPEFILE_NAME
    ]
    for name, column in new.items():
        if name != new.geometry.name and column.dtype.kind == "O":
            cut += (
                [name]
                if any(len(str(text).encode()) > _SHAPEFILE_TEXT for text in column.unique())
                else []
            )
    if cut:
        raise SGPLError(
            f"A Shapefile would cut the names or the values of {listing(cut)}. Write a .gpkg file."
        )


def check(
    name: Any, overwrite: bool, new: gpd.GeoDataFrame, inputs: list[gpd.GeoDataFrame]
) -> Path:
    """Refuse, before any work, a target that is an input, or that holds anything but earlier predictions."""
    source = {
        "paths": [
            file
            for frame in inputs
            for file in frame.attrs.get("geosgpl_source", {}).get("paths", [])
        ]
    }
    path = targets.possible(name, source, [*targets.FORMATS, ".csv"])
    old = [file for file in targets.parts_of(path) if not file.is_file() or file.stat().st_size]
    if any(targets.is_source(file, source) for file in old):
        raise SGPLError(
            f"Writing {path} would replace the data that was read. Choose another name."
        )
    if old and not (path.exists() and _holds_predictions(path, new)):
        raise SGPLError(
            f"{old[0]} exists, and holds other things than predictions for this file. Even overwrite=True keeps "
            "that. Choose another name, or remove it yourself."
        )
    targets.require_writable(old)
    if old and not overwrite:
        raise SGPLError(
            f"{path} holds earlier predictions. Pass overwrite=True, or choose another name."
        )
    if path.suffix.lower() == ".shp":
        _check_shapefile(new)
    return path


def _as_csv(frame: gpd.GeoDataFrame, file: Path) -> None:
    shapes, table = frame.geometry.name, pd.DataFrame(frame.to_wkt(rounding_precision=-1))
    for name, column in table.items():
        if name != shapes and column.dtype.kind == "O":
            table[name] = column.astype(object).map(csv_text)
    table.rename(columns=csv_text).to_csv(file, index=False)


def _has_ids(frame: gpd.GeoDataFrame) -> bool:
    ids = frame.get("fid")
    return (
        ids is not None
        and ids.dtype.kind in "iu"
        and ids.is_unique
        and not ids.hasnans
        and ids.min() >= 0
    )


def _as_layer(frame: gpd.GeoDataFrame, file: Path) -> None:
    driver, taken = (
        targets.FORMATS[file.suffix],
        {str(name).lower() for name in frame if name != frame.geometry.name},
    )
    options: dict[str, Any] = {"layer": "predictions", "driver": driver, "promote_to_multi": False}
    if driver == "GPKG":  # its own two fields must not take the place of the user's
        own = {
            "FID": "fid" if _has_ids(frame) else _free("fid", taken),
            "GEOMETRY_NAME": _free("geom", taken),
        }
        options |= {"layer_options": own, "dataset_options": {"VERSION": "1.2"}}
    elif driver == "GeoJSON":
        frame = frame.to_crs(WGS84)
    else:
        options = {"driver": driver, "encoding": "UTF-8"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # GDAL's, of a value that it changed
        warnings.filterwarnings("ignore", ".*created as .* field, though")
        try:
            write_layer(frame, file, **options)
        except (RuntimeWarning, RuntimeError, NotImplementedError) as error:
            raise SGPLError(
                f"Could not write all of the new file's rows ({error}). Try a .parquet file."
            ) from error
    if pyogrio.read_info(file, force_feature_count=True)["features"] != len(frame):
        raise OSError(f"{file.name} is incomplete")


def _free(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _stage(frame: gpd.GeoDataFrame, path: Path, folder: Path) -> dict[Path, Path]:
    file = folder / f"predictions{path.suffix.lower()}"
    if file.suffix == ".csv":
        _as_csv(frame, file)
    elif targets.FORMATS[file.suffix] == "Parquet":
        frame.to_parquet(file)
    else:
        _as_layer(frame, file)
    return {
        part: path if part == file else path.with_suffix(part.suffix)
        for part in paths.companions(file)
    }


def write(new: gpd.GeoDataFrame, found: pd.DataFrame, path: Path) -> list[Path]:
    """`found` has a row for each of `new`. `path` is from `check`."""
    frame, taken = new.copy(), {str(name).lower() for name in new}
    frame.attrs = {}
    frame[_names(new)] = found[list(_ADDED)].to_numpy()
    if clashes := [name for name in _ADDED if name in taken]:
        renamed = listing(_free(name, taken) for name in clashes)
        warn(
            f"The new file has its own {listing(clashes)}, so those of the prediction are named {renamed}."
        )
    return safely(path, partial(_stage, frame, path), targets.parts_of(path))
