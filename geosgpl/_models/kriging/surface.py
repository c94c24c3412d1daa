"""The value of location on H3 cells: how far above the fitted rows' average place a row's response is expected."""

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
from ..._space.h3 import grid, resolution
from .details import field_of

_OCCUPIED = 3000  # cells with rows in them, by default
_ROWS_A_CELL = 2


def usual_resolution(fit: Fit[Any]) -> int:
    data = fit.rows.in_memory("A surface")
    return resolution.with_at_most(
        data.lon, data.lat, min(_OCCUPIED, len(field_of(fit).places) // _ROWS_A_CELL)
    )


def _cells(fit: Fit[Any], asked: int | None) -> np.ndarray:
    """The cells over the data and a margin. They cover the same ground at any resolution."""
    data, usual = fit.rows.in_memory("A surface"), usual_resolution(fit)
    cells = np.unique(grid.index(data.lon, data.lat, usual))
    siblings = grid.children(np.unique(grid.parents(cells, max(usual - 1, 0))), usual)
    cells = np.union1d(grid.disks(cells, 1), siblings)
    if asked is None or asked == usual:
        return cells
    if asked < usual:
        return np.union1d(grid.parents(cells, asked), grid.index(data.lon, data.lat, asked))
    if (count := len(cells) * 7 ** (asked - usual)) > MAX_SURFACE_CELLS:
        finest = usual + int(np.log(MAX_SURFACE_CELLS / len(cells)) / np.log(7))
        raise SGPLError(
            f"A surface at resolution {asked} would have {count:,} cells, over the limit of {MAX_SURFACE_CELLS:,}. "
            f"Use {finest} or less, or predict at points of your own."
        )
    return np.sort(grid.children(cells, asked))


def table(fit: Fit[Any], asked: int | None = None) -> pd.DataFrame:
    """The fields of the layer, with integer cells.

    The field and the intercept cannot be told apart over long distances, but their sum can. So the value is that of
    a row with the mean of every term, less the mean response.
    """
    data = fit.rows.in_memory("A surface")
    cells = _cells(fit, None if asked is None else whole("resolution", asked, 0, 15))
    rows = np.sort(grid.index(data.lon, data.lat, grid.resolution_of(cells)))
    average = data.design.mean_row()
    uncertainty = Uncertainty(
        slopes=lambda chosen: average[None],
        fitted_slopes=data.design.matrix,
        covariance=for_scaled_rows(data.design.layout, fit.covariance),
    )
    found = field_of(fit).at(*grid.centres(cells), uncertainty, np.arange(len(cells)))
    return pd.DataFrame(
        {
            "cell": cells,
            "n_points": np.searchsorted(rows, cells, "right") - np.searchsorted(rows, cells),
            "value": found.value - fit.resid.mean() if field_of(fit).kernel.parts else 0.0,
            "std_error": np.sqrt(found.variance + found.of_trend),
        }
    )


def layer(
    fit: Fit[Any], asked: int | None = None, crs: pyproj.CRS | None = None
) -> gpd.GeoDataFrame:
    return shapes.cell_frame(table(fit, asked), earth_crs(crs or fit.rows.about.crs))
