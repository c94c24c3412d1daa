"""The value of location on H3 cells.

It is how much higher a row's response is expected to be at a cell's centre than at the average
place of the fitted rows.
"""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from ..._checks import MAX_SURFACE_CELLS, whole
from ..._core.fit import Fit
from ..._core.predictor import Uncertainty, for_scaled_rows
from ..._data.locations import earth_crs
from ..._errors import SGPLError
from ..._space import shapes
from ..._space.h3 import grid
from ..._space.h3.resolution import with_at_most
from .details import field_of

# By default at most this many cells hold rows, and those have at least so many places on average.
_MAX_OCCUPIED_CELLS = 3000
_MIN_PLACES_PER_CELL = 2

# H3's finest resolution, and the number of children that it gives a hexagon.
_FINEST_RESOLUTION = 15
_CHILDREN = 7


def default_resolution(fit: Fit[Any]) -> int:
    data = fit.rows.in_memory("A surface")
    n_places = len(field_of(fit).places)
    max_cells = min(_MAX_OCCUPIED_CELLS, n_places // _MIN_PLACES_PER_CELL)
    return with_at_most(data.lon, data.lat, max_cells)


def _cells(fit: Fit[Any], resolution: int | None) -> np.ndarray:
    """The sorted cells over the data and a margin. They cover the same ground at any resolution."""
    data = fit.rows.in_memory("A surface")
    default = default_resolution(fit)
    occupied = np.unique(grid.index(data.lon, data.lat, default))
    parents = np.unique(grid.parents(occupied, max(default - 1, 0)))
    siblings = grid.children(parents, default)
    cells = np.union1d(grid.disks(occupied, 1), siblings)

    if resolution is None or resolution == default:
        return cells
    if resolution < default:
        # H3's children do not fill their parent exactly, so a row's cell may be no such parent.
        coarser = grid.parents(cells, resolution)
        return np.union1d(coarser, grid.index(data.lon, data.lat, resolution))

    count = len(cells) * _CHILDREN ** (resolution - default)
    if count > MAX_SURFACE_CELLS:
        finest = default + int(np.log(MAX_SURFACE_CELLS / len(cells)) / np.log(_CHILDREN))
        raise SGPLError(
            f"A surface at resolution {resolution} would have {count:,} cells, over the limit of "
            f"{MAX_SURFACE_CELLS:,}. Use {finest} or less, or predict at points of your own."
        )
    return np.sort(grid.children(cells, resolution))


def table(fit: Fit[Any], resolution: int | None = None) -> pd.DataFrame:
    """The columns of the layer, with the cells as integers.

    Over long distances the field cannot be told from the intercept, but their sum is known. So the
    value is the prediction for a row with the mean of every term, less the mean response. That is
    the kriged field less the mean residual, and it has the standard error of that prediction.
    """
    data = fit.rows.in_memory("A surface")
    if resolution is not None:
        resolution = whole("resolution", resolution, 0, _FINEST_RESOLUTION)
    cells = _cells(fit, resolution)
    cells_of_rows = np.sort(grid.index(data.lon, data.lat, grid.resolution_of(cells)))
    starts = np.searchsorted(cells_of_rows, cells, "left")
    stops = np.searchsorted(cells_of_rows, cells, "right")

    mean_row = data.design.mean_row()
    uncertainty = Uncertainty(
        slopes=lambda rows: mean_row[None],
        fitted_slopes=data.design.matrix,
        covariance=for_scaled_rows(data.design.layout, fit.covariance),
    )
    field = field_of(fit)
    lon, lat = grid.centres(cells)
    kriged = field.at(lon, lat, uncertainty, np.arange(len(cells)))
    return pd.DataFrame(
        {
            "cell": cells,
            "n_points": stops - starts,
            "value": kriged.value - fit.resid.mean() if field.kernel.structures else 0.0,
            "std_error": np.sqrt(kriged.kriging_variance + kriged.trend_variance),
        }
    )


def layer(
    fit: Fit[Any], resolution: int | None = None, crs: pyproj.CRS | None = None
) -> gpd.GeoDataFrame:
    """`table` with the cells' polygons, by default in the CRS of the fit."""
    return shapes.cell_frame(table(fit, resolution), earth_crs(crs or fit.rows.about.crs))
