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
from .._messages import message
from . import paths, targets
from .write import SHAPEFILE_TEXT_BYTES, csv_text, safely, write_layer

_ADDED = ("fit", "se_fit", "ci_low", "ci_high")
_SHAPEFILE_NAME_BYTES = 10


def _fields(path: Path) -> list[str]:
    if path.suffix.lower() != ".csv":
        return targets.fields_of(path)
    with open(path, encoding="utf-8", errors="replace", newline="") as file:
        return next(csv.reader([file.readline(100_000).replace("\0", "")]), [])


def _names(new: gpd.GeoDataFrame) -> list[str]:
    """The names of the columns to add."""
    return [_unused_name(name, {str(column).lower() for column in new}) for name in _ADDED]


def _holds_predictions(path: Path, new: gpd.GeoDataFrame) -> bool:
    """Whether a file has just the fields that are about to be written, and none added since."""
    present = {str(csv_text(name)) for name in _fields(path)}
    wanted = {str(csv_text(name)) for name in [*new, *_names(new)]}
    # Some formats do not list the geometry and the ids as fields.
    return present ^ wanted <= {new.geometry.name, "fid"}


def _check_shapefile(new: gpd.GeoDataFrame) -> None:
    def too_long(value: object, limit: int) -> bool:
        return len(str(value).encode()) > limit

    attributes = [(name, column) for name, column in new.items() if name != new.geometry.name]
    cut = [name for name, _ in attributes if too_long(name, _SHAPEFILE_NAME_BYTES)]
    for name, column in attributes:
        texts = column.unique() if column.dtype.kind == "O" else []
        if any(too_long(text, SHAPEFILE_TEXT_BYTES) for text in texts):
            cut.append(name)
    if cut:
        raise SGPLError(
            f"A Shapefile would cut the names or the values of {listing(cut)}. Write a .gpkg file."
        )


def check(
    name: Any, overwrite: bool, new: gpd.GeoDataFrame, inputs: list[gpd.GeoDataFrame]
) -> Path:
    """Refuse a target that is an input, or that holds anything but earlier predictions."""
    source: dict[str, list[str]] = {"paths": []}
    for frame in inputs:
        source["paths"] += frame.attrs.get("geosgpl_source", {}).get("paths", [])
    path = targets.possible(name, source, [*targets.FORMATS, ".csv"])
    old = [file for file in targets.parts_of(path) if not file.is_file() or file.stat().st_size]
    if any(targets.is_source(file, source) for file in old):
        raise SGPLError(
            f"Writing {path} would replace the data that was read. Choose another name."
        )
    if old and not (path.exists() and _holds_predictions(path, new)):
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
        _check_shapefile(new)
    return path


def _as_csv(frame: gpd.GeoDataFrame, file: Path) -> None:
    shapes = frame.geometry.name
    table = pd.DataFrame(frame.to_wkt(rounding_precision=-1))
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
    driver = targets.FORMATS[file.suffix]
    taken = {str(name).lower() for name in frame if name != frame.geometry.name}
    options: dict[str, Any] = {"layer": "predictions", "driver": driver, "promote_to_multi": False}
    if driver == "GPKG":  # its own two fields must not take the place of the user's
        names = {
            "FID": "fid" if _has_ids(frame) else _unused_name("fid", taken),
            "GEOMETRY_NAME": _unused_name("geom", taken),
        }
        options |= {"layer_options": names, "dataset_options": {"VERSION": "1.2"}}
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


def _unused_name(name: str, taken: set[str]) -> str:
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


def write(new: gpd.GeoDataFrame, predictions: pd.DataFrame, path: Path) -> list[Path]:
    """`predictions` has a row for each of `new`. `path` is from `check`."""
    frame = new.copy()
    taken = {str(name).lower() for name in new}
    frame.attrs = {}
    frame[_names(new)] = predictions[list(_ADDED)].to_numpy()
    clashes = [name for name in _ADDED if name in taken]
    if clashes:
        renamed = listing(_unused_name(name, taken) for name in clashes)
        warn(
            f"The new file has its own {listing(clashes)}, so those of the prediction are named "
            f"{renamed}."
        )
    return safely(path, partial(_stage, frame, path), targets.parts_of(path))
