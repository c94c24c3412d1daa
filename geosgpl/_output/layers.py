"""The pairs, cells and observations of a fit as GeoDataFrames."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from .. import _memory
from .._core.fit import Fit
from .._data.frame import Prepared
from .._data.locations import earth_crs
from .._models.kriging import surface
from .._models.pairwise.details import WithCells, WithPairs
from .._space import shapes, sphere
from .._space.h3 import grid
from .._types import Selection

_BYTES_PER_LINE = 500


def _periods(data: Prepared, rows: Selection) -> dict[str, Any]:
    return {} if data.periods is None else {"period": data.periods.named(data.design.periods[rows])}


def pairs(
    fit: Fit[WithPairs], run: int | None = 0, crs: pyproj.CRS | None = None
) -> gpd.GeoDataFrame:
    data, draws, scaled = fit.details.data, fit.details.draws, fit.estimate.scaled
    span = draws.span_of(run)
    a, b, cells = draws.a[span], draws.b[span], fit.details.cells_of_pairs(span)
    _memory.require(
        _BYTES_PER_LINE * len(a), f"{len(a):,} pairs as lines", "Ask for one run at a time."
    )
    table = {
        "run": draws.run_of(span),
        "cell": None if cells is None else grid.strings(cells),
        "index_a": data.labels(a).to_flat_index().array,
        "index_b": data.labels(b).to_flat_index().array,
        "resid_a": data.design.residuals(scaled, a),
        "resid_b": data.design.residuals(scaled, b),
        "distance_m": sphere.distances(data.lon, data.lat, a, b),
    }
    table |= _periods(data, a)
    return gpd.GeoDataFrame(
        table, geometry=shapes.pair_lines(data.lon, data.lat, a, b, earth_crs(crs or data.crs))
    )


def cells(
    fit: Fit[WithCells],
    run: int | None = 0,
    candidates: bool = False,
    crs: pyproj.CRS | None = None,
) -> gpd.GeoDataFrame:
    layer, data = (
        fit.details.cells(
            fit.estimate.scaled, earth_crs(crs or fit.rows.about.crs), run, candidates
        ),
        fit.rows.local,
    )
    if data is not None and data.periods is not None:
        layer["period"] = data.periods.named(layer["period"].to_numpy())
    return layer


def _of_rows(fit: Fit[Any], data: Prepared) -> dict[str, Any]:
    return {"observed": data.design.response, "fitted": fit.fitted, "resid": fit.response_residuals}


def observations(fit: Fit[Any], crs: pyproj.CRS | None = None) -> gpd.GeoDataFrame:
    """The rows used, each at the point that stood for it."""
    data = fit.rows.in_memory("The layer of observations")
    if crs is not None:
        data.require_crs("A format in longitude and latitude")
    table = {"label": data.labels(slice(None)).to_flat_index().array, **_of_rows(fit, data)}
    table |= _periods(data, slice(None))
    own = data.geometry if crs is None and not data.has_shapes else None
    if own is not None and shapely.get_coordinate_dimension(np.asarray(own)).max() == 2:
        return gpd.GeoDataFrame(
            table, geometry=own.copy()
        )  # making the points again takes longer than the fit
    return gpd.GeoDataFrame(table, geometry=shapes.points(data.lon, data.lat, crs or data.crs))


def features(fit: Fit[Any]) -> gpd.GeoDataFrame:
    """The rows used, on the frame's index, with their own geometries."""
    data = fit.rows.in_memory("features()")
    assert data.geometry is not None
    table = (
        _of_rows(fit, data)
        | ({"resid_pearson": fit.resid} if fit.family else {})
        | _periods(data, slice(None))
    )
    return gpd.GeoDataFrame(
        table | {"geometry": data.geometry}, index=data.labels(slice(None)), copy=True
    )


def _stored_features(fit: Fit[Any], crs: pyproj.CRS | None) -> gpd.GeoDataFrame:
    """With the fields of the observations."""
    layer = features(fit).drop(columns="resid_pearson", errors="ignore")
    layer.insert(0, "label", layer.index.to_flat_index().array)
    return (layer if crs is None else layer.to_crs(crs)).reset_index(drop=True)


def stored(fit: Fit[Any], name: str, crs: pyproj.CRS | None = None) -> gpd.GeoDataFrame:
    """A layer for a file or a GIS, with labels that such a thing can hold."""
    if name == "surface":
        return surface.layer(fit, crs=crs)
    if name == "cells":
        layer = cells(fit, candidates=fit.rows.local is not None, crs=crs)
    elif name == "features":
        layer = _stored_features(fit, crs)
    else:
        layer = pairs(fit, crs=crs) if name == "pairs" else observations(fit, crs)
    for column in {"label", "index_a", "index_b", "period"} & set(layer):
        labels = layer[column]
        whole_numbers = labels.dtype.kind in "iu" and not labels.hasnans and labels.max() < 2**63
        layer[column] = (
            labels.astype("int64") if whole_numbers else [str(label) for label in labels]
        )
    return layer
