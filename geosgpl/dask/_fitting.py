"""From a Dask frame to a finished fit."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from .. import _advice
from .._errors import SGPLError, warned_on_failure
from .._methods.estimate import check_cluster_resolution
from .._options import Options
from .._prepare.columns import column_names
from .._prepare.coordinates import Position
from .._prepare.design import Layout
from .._prepare.formula import parse
from .._prepare.locations import active_geometry, earth_crs
from .._prepare.model import Model
from .._progress import reporting, stage
from .._results.fit import Distant, Fit
from .._spatial import resolution
from . import _blocks, _pairs
from ._survey import Reader, prepare, require_row_wise
from ._tasks import fold, on_partition


def _placed(frame: Any, x: str | None, y: str | None, wkt: str | None, crs: Any) -> tuple[Position, Any]:
    meta = frame._meta
    if isinstance(meta, gpd.GeoDataFrame) and x is None and y is None:
        geometry = active_geometry(meta)
        if crs is not None and geometry.crs is not None and not geometry.crs.equals(crs, ignore_axis_order=True):
            raise SGPLError("crs= differs from the frame's own CRS. Leave it out, or change the frame's.")
        return Position((geometry.name,)), earth_crs(geometry.crs or crs)
    position, own = Position.find(column_names(meta), x, y, wkt), None
    if len(position.columns) == 1 and meta[position.columns[0]].dtype.name != "geometry":
        head = frame[list(position.columns)].partitions[0].compute()
        position = position.settled(head)
        own = position.shapes(head[:1000])[1] if position.holds_shapes else None
    return position, earth_crs(crs or own or position.assumed_crs())


def _on_rows(reader: Reader, layout: Layout, scaled: np.ndarray, fitted: bool, part: pd.DataFrame) -> pd.Series:
    out = np.full(len(part), np.nan)
    if usable := reader.usable(part, layout):
        design, _, _, position = usable
        resid = design.residuals(scaled)
        out[position] = design.response - resid if fitted else resid
    return pd.Series(out, index=part.index)


def _trend(model: Model, scaled: np.ndarray, part: pd.DataFrame) -> pd.Series:
    return pd.Series(model.trend(part, scaled)[0], index=part.index)


def _lazy(work: Any, frame: Any) -> Any:
    return frame.map_partitions(on_partition, work, meta=pd.Series(index=frame._meta.index, dtype=float))


def fit(
    frame: Any,
    text: str,
    options: Options,
    *,
    x: str | None = None,
    y: str | None = None,
    wkt: str | None = None,
    crs: Any = None,
) -> Fit:
    if options.method not in ("pairs", "blocks"):
        raise SGPLError(
            f'method={options.method!r} needs all the rows in memory. On Dask use method="pairs" or '
            f'method="blocks", or {_advice.IN_MEMORY}.'
        )
    start = time.perf_counter()
    position, crs = _placed(frame, x, y, wkt, crs)
    formula = parse(text, column_names(frame), options.context)
    require_row_wise(formula)
    frame = frame[[c for c in frame.columns if str(c) in {*formula.columns(), *position.columns}]]
    parts = frame.to_delayed()
    with reporting(options.progress):
        with stage(0.0, 0.1, "surveying"):
            reader, survey, data = prepare(parts, Reader(formula, position, crs), options, frame._meta)
        chosen = options
        if options.resolution == "auto":
            with stage(0.1, 0.2, "choosing a resolution"):
                level = resolution.decide(
                    survey.nobs, lambda: survey.pilot.points, lambda w: fold(parts, partial(reader.points, w)).points
                )
            chosen = replace(options, resolution=level)
        chosen = replace(chosen, progress=None, context=None)  # these travel to the workers
        check_cluster_resolution(chosen, chosen.resolution)
        with stage(0.2, 1.0, "fitting"), warned_on_failure(data.warnings):
            if options.method == "pairs":
                data, estimate, extra = _pairs.fit(parts, reader, survey, data, chosen)
            else:
                estimate, extra = _blocks.fit(frame, reader, data, chosen)
    resid, fitted = (
        _lazy(partial(_on_rows, reader, data.model.layout, estimate.scaled, f), frame) for f in (False, True)
    )
    predict = partial(_lazy, partial(_trend, data.model, estimate.scaled))
    return Fit(
        data, estimate, options, time.perf_counter() - start, Distant(survey.nobs, resid, fitted, predict, **extra)
    )
