"""The computation behind the QGIS entrances. It takes and gives plain Python values, and touches no Qt object."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, TypeVar

import geopandas as gpd
import pandas as pd
import shapely

from .._core import fitting, layers
from .._core.fit import Fit
from .._core.method import Method
from .._files.blanks import as_missing
from .._options import Options
from .._pictures.maps import colour_limit
from .._prepare.locations import earth_crs

T = TypeVar("T")


@dataclass(frozen=True)
class Table:
    columns: dict[str, list[Any]]
    wkb: list[bytes | None]
    crs: str | None  # WKT, since a custom CRS has no code
    ids: list[int] | None = None
    shape: str = ""  # the type of geometry, as QGIS names it
    limit: float = 1.0  # where the colour scale of residuals ends


class Cancelled(Exception):
    pass


class Relay:
    """Carries progress out of the fresh thread, and cancellation into it."""

    def __init__(self) -> None:
        self.fraction, self.stage, self.cancelled = 0.0, "", threading.Event()

    def __call__(self, fraction: float, stage: str) -> None:
        self.fraction, self.stage = fraction, stage
        if self.cancelled.is_set():
            raise Cancelled


def in_fresh_thread(work: Callable[[], T], meanwhile: Callable[[], None] = lambda: None) -> T:
    """pyproj keeps state for each thread, and crashes when Qt reuses one of its own."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        while wait([future], 0.05).not_done:
            meanwhile()
        return future.result()


def fit(table: Table, formula: str, method: Method[Any], options: Options) -> Fit[Any]:
    geometry = shapely.from_wkb(table.wkb, on_invalid="ignore")
    frame = as_missing(pd.DataFrame({name: pd.Series(values, dtype=object) for name, values in table.columns.items()}))
    frame["geosgpl geometry"] = gpd.array.from_shapely(geometry, earth_crs(table.crs))
    frame.index = pd.Index(table.ids, name="fid")
    return fitting.fit(gpd.GeoDataFrame(frame, geometry="geosgpl geometry"), formula, method, options)


def outputs(done: Fit[Any]) -> dict[str, Table]:
    """The layers, from the top of the map down."""
    tables = {}
    for kind, name, shape in (
        ("pairs", "pairs", "MultiLineString"),
        ("residuals", "observations", "Point"),
        ("cells", "cells", "MultiPolygon"),
        ("surface", "surface", "MultiPolygon"),
    ):
        if name in done.method.stored_layers(done):
            layer = layers.stored(done, name)
            columns = {
                c: layer[c].astype(object).where(layer[c].notna(), None).tolist() for c in layer if c != "geometry"
            }
            limit = colour_limit(next((layer[c] for c in ("resid", "mean_resid", "value") if c in layer), 1.0))
            tables[kind] = Table(columns, list(layer.geometry.to_wkb()), layer.crs.to_wkt(), shape=shape, limit=limit)
    return tables
