"""What a coloured map shows, whether it is drawn on paper or in a browser."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from ..._checks import one_of
from ..._core.fit import Fit
from ..._data.frame import Prepared
from ..._data.locations import WGS84, Plane, earth_crs
from ..._errors import SGPLError, distance, listing
from ..._messages import message
from ..._models.kriging import surface
from ..._space import shapes
from ..._space.h3 import grid
from ..._space.h3.resolution import with_at_most
from .. import layers
from .look import PictureOptions
from .view import View

# By default the cells of a map hold at least this many rows on average.
_MIN_ROWS_PER_CELL = 2

# A mean residual is zero if it is below this many standard deviations of the residuals.
_ZERO_MEAN = 1e-6

# The title of each column's map, and what its colours mean.
_TITLES = {
    "resid": "Residuals",
    "resid_pearson": "Pearson residuals",
    "observed": "Observed values",
    "fitted": "Fitted values",
    "value": "Value of location",
    "std_error": "Standard error of that value",
}
_MEANINGS = {
    "resid": "residual, in units of {response}",
    "resid_pearson": "Pearson residual",
    "observed": "observed {response}",
    "fitted": "fitted {response}",
    "value": "value, in units of {response}",
    "std_error": "standard error, in units of {response}",
}
SURFACE_COLUMNS = ("value", "std_error")


@dataclass(frozen=True, kw_only=True)
class Theme:
    """Shapes with a value for each, and the words that go with them."""

    layer: gpd.GeoDataFrame
    column: str  # as the user names it
    values: np.ndarray
    title: str
    meaning: str  # of the colours
    view: View | None  # None if the layer is not in degrees

    @property
    def full_title(self) -> str:
        """The title, with a mention of any rows that the view leaves out."""
        return self.title + self.view.caveat if self.view else self.title


def period_rows(data: Prepared, period: object) -> tuple[np.ndarray, str]:
    """Whether each row is in a period, by default the last; and words for a title that name it."""
    if data.periods is None:
        if period is not None:
            problem = (
                "period is for a panel. Leave it out, or name the periods with {option:time=} in "
                "the fit."
            )
            raise SGPLError(message(problem))
        return np.ones(len(data.lon), bool), ""

    names = []
    matches = []
    for code in np.flatnonzero(np.bincount(data.design.periods)):
        label = data.periods.labels[code]
        name = str(label).removesuffix(" 00:00:00")
        names.append(name)
        if period is None or period == label or str(period) == name:
            matches.append((code, name))
    if not matches:
        raise SGPLError(
            f"No row used is in the period {period!r}. Choose from {listing(names, 12)}."
        )
    code, name = matches[-1]
    return data.design.periods == code, f" in {name}"


def of_rows(fit: Fit[Any], look: PictureOptions, max_shapes: int) -> Theme:
    """A value of each row: on the row's own shape if there are few enough, or else by cell."""
    data = fit.rows.in_memory("A map")
    column, values = _column(fit, look.column)
    is_shown, period_words = period_rows(data, look.period)
    lon = data.lon[is_shown]
    lat = data.lat[is_shown]
    values = values[is_shown]
    title = _TITLES[column] + period_words
    meaning = _meaning(fit, column)
    if column == "resid" and data.design.layout.absorbed:
        _require_means_to_map(lon, lat, values)

    view = None if isinstance(data.crs, Plane) else View.of(lon, lat)
    has_few_shapes = data.has_shapes and len(lon) <= max_shapes
    if look.resolution is None and (view is None or has_few_shapes):
        layer = layers.features(fit)[is_shown]
        if view is not None:
            layer = layer.to_crs(WGS84)
        return Theme(
            layer=layer, column=column, values=values, title=title, meaning=meaning, view=view
        )

    data.require_crs("A map of cells")
    assert view is not None
    resolution = look.resolution
    if resolution is None:
        max_cells = min(max_shapes, len(lon) // _MIN_ROWS_PER_CELL)
        resolution = with_at_most(lon, lat, max_cells, view.finest)
    groups = grid.group(grid.index(lon, lat, resolution))
    _check_cell_count(len(groups.cells), max_shapes, look)
    table = shapes.cell_table(groups, values[groups.order])[["cell", "n_points", "mean_resid"]]
    mean_column = f"mean_{column}"
    table = table.rename(columns={"mean_resid": mean_column})
    return Theme(
        layer=shapes.cell_frame(table, earth_crs(WGS84)),
        column=column,
        values=table[mean_column].to_numpy(),
        title=f"{title} by cell, {_cell_width(groups.cells)} across",
        meaning=f"mean {meaning}",
        view=view,
    )


def of_gathered(fit: Fit[Any], look: PictureOptions) -> Theme:
    """The residuals of pairs on Dask, whose only rows at hand are in the cells it drew from."""
    for name in ("column", "resolution", "period"):
        if getattr(look, name) is not None:
            fit.rows.in_memory(message("A map with {option:{name}=}", name=name))
    layer = layers.cells(fit, look.run, crs=earth_crs(WGS84))
    data = fit.details.data
    return Theme(
        layer=layer[["cell", "n_points", "mean_resid", "geometry"]],
        column="resid",
        values=layer["mean_resid"].to_numpy(),
        title="Residuals in the selected cells",
        meaning=f"mean {_meaning(fit, _residual_column(fit))}",
        view=View.of(data.lon, data.lat),
    )


def of_surface(
    fit: Fit[Any], look: PictureOptions, columns: list[str], max_shapes: int
) -> list[Theme]:
    """A theme for each of these columns of kriging's surface."""
    data = fit.rows.in_memory("A map")
    period_rows(data, look.period)  # which refuses a period
    for column in columns:
        one_of("For the surface, column", column, SURFACE_COLUMNS)
    view = View.of(data.lon, data.lat)
    resolution = look.resolution
    if resolution is None:
        resolution = min(view.finest, surface.default_resolution(fit))

    table = surface.table(fit, resolution)
    _check_cell_count(len(table), max_shapes, look)
    layer = shapes.cell_frame(table, earth_crs(WGS84))
    width = _cell_width(table["cell"].to_numpy())
    return [
        Theme(
            layer=layer,
            column=column,
            values=table[column].to_numpy(),
            title=f"{_TITLES[column]}, cells {width} across",
            meaning=_meaning(fit, column),
            view=view,
        )
        for column in columns
    ]


def _residual_column(fit: Fit[Any]) -> str:
    """The name of the column that holds `fit.resid`."""
    return "resid_pearson" if fit.family else "resid"


def _column(fit: Fit[Any], name: object) -> tuple[str, np.ndarray]:
    """The name and the values of the column that the user asked for, by default the residuals."""
    default = _residual_column(fit)
    columns = {
        default: fit.resid,
        "resid": fit.response_residuals,
        "observed": fit.data.design.response,
        "fitted": fit.fitted,
    }
    if name is None:
        name = default
    if not isinstance(name, str) or name not in columns:
        raise SGPLError(
            f"column must be one of {listing(columns)}. For a column of your own, draw your frame "
            "with GeoPandas. result.resid is on its index."
        )
    return name, columns[name]


def _meaning(fit: Fit[Any], column: str) -> str:
    return _MEANINGS[column].format(response=fit.rows.about.model.formula.response)


def _cell_width(cells: np.ndarray) -> str:
    """The width of a typical cell, in words."""
    return distance(grid.width_m(cells[len(cells) // 2]))


def _check_cell_count(count: int, max_shapes: int, look: PictureOptions) -> None:
    if count > max_shapes and look.resolution is not None:
        raise SGPLError(
            f"Resolution {look.resolution} gives {count:,} cells, over this map's limit of "
            f"{max_shapes:,}. Use a lower one."
        )


def _require_means_to_map(lon: np.ndarray, lat: np.ndarray, residuals: np.ndarray) -> None:
    place_means = pd.Series(residuals).groupby([lon, lat]).mean().to_numpy()
    if np.abs(place_means).max() < _ZERO_MEAN * residuals.std():
        problem = (
            "The fixed effects make the mean residual of every place zero, so there is nothing to "
            "map. Name the periods with {option:time=}, and the map shows one."
        )
        raise SGPLError(message(problem))
