"""The computation behind the QGIS entrances.

It takes and gives plain Python values, and touches no Qt object.
"""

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
from .._output import layers
from .._output.pictures.look import colour_limit
from .._progress import Callback
from ._tables import Scale, Style, StyledTable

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
        self.fraction = 0.0
        self.stage = ""
        self.cancelled = threading.Event()
        self.warnings: list[str] = []

    def run(self, work: Callable[[Callback], T]) -> T:
        with collected(self.warnings):
            return work(self)

    def __call__(self, fraction: float, stage: str) -> None:
        self.fraction = fraction
        self.stage = stage
        if self.cancelled.is_set():
            raise Cancelled


def part(progress: Callback, start: float, stop: float) -> Callback:
    """A callback for work that takes the part from `start` to `stop` of the whole."""
    return lambda fraction, stage: progress(start + (stop - start) * fraction, stage)


def in_fresh_thread(work: Callable[[], T], meanwhile: Callable[[], None] = lambda: None) -> T:
    """Run the work on a new thread.

    pyproj keeps state for each thread, and crashes when Qt reuses one of its own.
    """
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        while wait([future], 0.05).not_done:
            meanwhile()
        return future.result()


def title(fit: Fit[Any]) -> str:
    family = f" {fit.family.name}" if fit.family else ""
    return f"{fit.description.label()}{family}, {' '.join(fit.formula.split())}"


def _plain(rows: pd.DataFrame) -> dict[str, list[Any]]:
    return {
        c: rows[c].astype(object).where(rows[c].notna(), None).tolist()
        for c in rows
        if c != "geometry"
    }


def _of_layer(layer: gpd.GeoDataFrame, shape: str, shown: bool = True) -> StyledTable:
    field = next(
        (name for name in ("resid_pearson", "resid", "mean_resid", "value") if name in layer), None
    )
    limit = colour_limit(layer[field]) if field else 0.0
    return StyledTable(
        columns=_plain(layer),
        wkb=list(layer.geometry.to_wkb()),
        crs=layer.crs and layer.crs.to_wkt(),
        ids=layer["label"].tolist() if "label" in layer else None,
        shape=shape,
        style=Style(Scale(field, -limit, limit) if field else None, shown),
    )


def _residuals(fit: Fit[Any]) -> StyledTable:
    """On the rows' own shapes, unless those are of several kinds, which no layer can hold."""
    name = "observations"
    shape = _SHAPES["observations"]
    if "features" in fit.description.stored_layers():
        kinds = {kind.removeprefix("Multi") for kind in layers.features(fit).geom_type.unique()}
        if len(kinds) == 1 and kinds <= {"Point", "LineString", "Polygon"}:
            name = "features"
            shape = f"Multi{kinds.pop()}"
    layer = layers.stored(fit, name)
    return _of_layer(layer.assign(resid_pearson=fit.resid) if fit.family else layer, shape)


def outputs(fit: Fit[Any]) -> dict[str, StyledTable]:
    """The layers, from the top of the map down."""
    tables: dict[str, StyledTable] = {}
    for name in ("pairs", "observations", "cells", "surface"):
        if name == "observations" and name in fit.description.stored_layers():
            tables["residuals"] = _residuals(fit)
        elif name in fit.description.stored_layers():
            covered = "residuals" in tables and tables["residuals"].shape == "MultiPolygon"
            tables[name] = _of_layer(layers.stored(fit, name), _SHAPES[name], not covered)
    return tables


def of_predictions(predictions: pd.DataFrame) -> StyledTable:
    low, high = np.nanquantile(predictions["fit"], [0.05, 0.95]).tolist()
    scale = Scale("fit", low, high if high > low else low + 1, about_zero=False)
    return StyledTable(
        columns=_plain(predictions),
        wkb=None,
        crs=None,
        ids=predictions.index.tolist(),
        style=Style(scale),
    )
