"""The pairs, cells and observations of a fit as GeoDataFrames."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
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

# About the memory that one pair takes as a line with its columns.
_BYTES_PER_PAIR = 500

# The columns that hold the user's own labels, which can be of any type.
_LABEL_COLUMNS = ("label", "index_a", "index_b", "period")

_ALL_ROWS = slice(None)


def pairs(
    fit: Fit[WithPairs], run: int | None = 0, crs: pyproj.CRS | None = None
) -> gpd.GeoDataFrame:
    """A line for each pair of one run, or of all runs if `run` is None."""
    data = fit.details.data
    draws = fit.details.draws
    span = draws.span_of(run)
    a = draws.a[span]
    b = draws.b[span]
    cells_of_pairs = fit.details.cells_of_pairs(span)
    needed_bytes = _BYTES_PER_PAIR * len(a)
    _memory.require(needed_bytes, f"{len(a):,} pairs as lines", "Ask for one run at a time.")

    columns = {
        "run": draws.run_of(span),
        "cell": None if cells_of_pairs is None else grid.strings(cells_of_pairs),
        "index_a": _labels(data, a),
        "index_b": _labels(data, b),
        "resid_a": data.design.residuals(fit.estimate.scaled, a),
        "resid_b": data.design.residuals(fit.estimate.scaled, b),
        "distance_m": sphere.distances(data.lon, data.lat, a, b),
        **_period_column(data, a),
    }
    lines = shapes.pair_lines(data.lon, data.lat, a, b, earth_crs(crs or data.crs))
    return gpd.GeoDataFrame(columns, geometry=lines)


def cells(
    fit: Fit[WithCells],
    run: int | None = 0,
    candidates: bool = False,
    crs: pyproj.CRS | None = None,
) -> gpd.GeoDataFrame:
    """A polygon for each cell that a run selected, or with `candidates` for each that it could."""
    crs = earth_crs(crs or fit.rows.about.crs)
    layer = fit.details.cells(fit.estimate.scaled, crs, run, candidates)
    data = fit.rows.local
    if data is not None and data.periods is not None:
        layer["period"] = data.periods.named(layer["period"].to_numpy())
    return layer


def observations(fit: Fit[Any], crs: pyproj.CRS | None = None) -> gpd.GeoDataFrame:
    """The rows used, each at the point that stood for it."""
    data = fit.rows.in_memory("The layer of observations")
    if crs is not None:
        data.require_crs("A format in longitude and latitude")
    columns = {
        "label": _labels(data, _ALL_ROWS),
        **_fitted_columns(fit, data),
        **_period_column(data, _ALL_ROWS),
    }
    # The user's own points are used if they can be, as making points takes longer than the fit.
    if crs is None and not data.has_shapes and data.geometry is not None:
        dimensions = shapely.get_coordinate_dimension(np.asarray(data.geometry))
        if dimensions.max() == 2:
            return gpd.GeoDataFrame(columns, geometry=data.geometry.copy())
    return gpd.GeoDataFrame(columns, geometry=shapes.points(data.lon, data.lat, crs or data.crs))


def features(fit: Fit[Any]) -> gpd.GeoDataFrame:
    """The rows used, on the frame's index, with their own geometries."""
    data = fit.rows.in_memory("features()")
    assert data.geometry is not None
    columns = _fitted_columns(fit, data)
    if fit.family is not None:
        columns["resid_pearson"] = fit.resid
    columns |= _period_column(data, _ALL_ROWS)
    columns["geometry"] = data.geometry
    return gpd.GeoDataFrame(columns, index=data.labels(_ALL_ROWS), copy=True)


def stored(fit: Fit[Any], name: str, crs: pyproj.CRS | None = None) -> gpd.GeoDataFrame:
    """The layer with this name, with its labels in types that a file or a GIS can hold."""
    if name == "surface":
        return surface.layer(fit, crs=crs)
    if name == "cells":
        layer = cells(fit, candidates=fit.rows.local is not None, crs=crs)
    elif name == "features":
        layer = _stored_features(fit, crs)
    elif name == "pairs":
        layer = pairs(fit, crs=crs)
    else:
        layer = observations(fit, crs)
    for column in _LABEL_COLUMNS:
        if column in layer.columns:
            layer[column] = _storable(layer[column])
    return layer


def _stored_features(fit: Fit[Any], crs: pyproj.CRS | None) -> gpd.GeoDataFrame:
    """The features with the same columns as the observations."""
    layer = features(fit).drop(columns="resid_pearson", errors="ignore")
    layer.insert(0, "label", layer.index.to_flat_index().array)
    if crs is not None:
        layer = layer.to_crs(crs)
    return layer.reset_index(drop=True)


def _storable(labels: pd.Series) -> pd.Series | list[str]:
    """Labels as 64-bit integers if they all are such, and otherwise as text."""
    all_integers = labels.dtype.kind in "iu" and not labels.hasnans
    if all_integers and labels.max() < 2**63:
        return labels.astype("int64")
    return [str(label) for label in labels]


def _labels(data: Prepared, rows: Selection) -> pd.api.extensions.ExtensionArray:
    """The rows' labels in the user's index, which are tuples for a MultiIndex."""
    return data.labels(rows).to_flat_index().array


def _fitted_columns(fit: Fit[Any], data: Prepared) -> dict[str, Any]:
    return {"observed": data.design.response, "fitted": fit.fitted, "resid": fit.response_residuals}


def _period_column(data: Prepared, rows: Selection) -> dict[str, Any]:
    """The column of the rows' periods, or no column if the fit has no periods."""
    if data.periods is None:
        return {}
    return {"period": data.periods.named(data.design.periods[rows])}
