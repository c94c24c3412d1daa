"""The computation behind the QGIS entrances. It takes and gives plain Python values, and touches no Qt object."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._errors import collected
from .._io.plain_table import Scale, Style, Table
from .._output import layers
from .._output.pictures.look import colour_limit
from .._progress import Callback

T = TypeVar("T")
_SHAPES = {
    "pairs": "MultiLineString",
    "cells": "MultiPolygon",
    "surface": "MultiPolygon",
    "observations": "Point",
}


class Cancelled(Exception):
    pass


class Relay:
    """Carries progress and warnings out of the fresh thread, and cancellation into it."""

    def __init__(self) -> None:
        self.fraction, self.stage, self.cancelled = 0.0, "", threading.Event()
        self.warnings: list[str] = []

    def run(self, work: Callable[[Callback], T]) -> T:
        with collected(self.warnings):
            return work(self)

    def __call__(self, fraction: float, stage: str) -> None:
        self.fraction, self.stage = fraction, stage
        if self.cancelled.is_set():
            raise Cancelled


def part(progress: Callback, start: float, stop: float) -> Callback:
    return lambda done, stage: progress(start + (stop - start) * done, stage)


def in_fresh_thread(work: Callable[[], T], meanwhile: Callable[[], None] = lambda: None) -> T:
    """pyproj keeps state for each thread, and crashes when Qt reuses one of its own."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        while wait([future], 0.05).not_done:
            meanwhile()
        return future.result()


def title(done: Fit[Any]) -> str:
    family = f" {done.family.name}" if done.family else ""
    return f"{done.description.label()}{family}, {' '.join(done.formula.split())}"


def _plain(rows: pd.DataFrame) -> dict[str, list[Any]]:
    return {
        c: rows[c].astype(object).where(rows[c].notna(), None).tolist()
        for c in rows
        if c != "geometry"
    }


def _of_layer(layer: gpd.GeoDataFrame, shape: str, shown: bool = True) -> Table:
    field = next(
        (name for name in ("resid_pearson", "resid", "mean_resid", "value") if name in layer), None
    )
    limit = colour_limit(layer[field]) if field else 0.0
    return Table(
        columns=_plain(layer),
        wkb=list(layer.geometry.to_wkb()),
        crs=layer.crs and layer.crs.to_wkt(),
        ids=layer["label"].tolist() if "label" in layer else None,
        shape=shape,
        style=Style(Scale(field, -limit, limit) if field else None, shown),
    )


def _residuals(done: Fit[Any]) -> Table:
    """On the rows' own shapes, unless those are of several kinds, which no layer can hold."""
    name, shape = "observations", _SHAPES["observations"]
    if "features" in done.description.stored_layers():
        kinds = {kind.removeprefix("Multi") for kind in layers.features(done).geom_type.unique()}
        if len(kinds) == 1 and kinds <= {"Point", "LineString", "Polygon"}:
            name, shape = "features", f"Multi{kinds.pop()}"
    layer = layers.stored(done, name)
    return _of_layer(layer.assign(resid_pearson=done.resid) if done.family else layer, shape)


def outputs(done: Fit[Any]) -> dict[str, Table]:
    """The layers, from the top of the map down."""
    tables: dict[str, Table] = {}
    for name in ("pairs", "observations", "cells", "surface"):
        if name == "observations" and name in done.description.stored_layers():
            tables["residuals"] = _residuals(done)
        elif name in done.description.stored_layers():
            covered = "residuals" in tables and tables["residuals"].shape == "MultiPolygon"
            tables[name] = _of_layer(layers.stored(done, name), _SHAPES[name], not covered)
    return tables


def of_predictions(found: pd.DataFrame) -> Table:
    low, high = np.nanquantile(found["fit"], [0.05, 0.95]).tolist()
    scale = Scale("fit", low, high if high > low else low + 1, about_zero=False)
    return Table(
        columns=_plain(found), wkb=None, crs=None, ids=found.index.tolist(), style=Style(scale)
    )
