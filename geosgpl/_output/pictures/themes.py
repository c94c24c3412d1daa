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
from ..._models.kriging import surface
from ..._space import shapes
from ..._space.h3 import grid, resolution
from .. import layers
from .look import Look
from .view import View

_ROWS_A_CELL = 2
_NOUNS = {
    "resid": "residual",
    "resid_pearson": "Pearson residual",
    "observed": "observed",
    "fitted": "fitted",
}


@dataclass(frozen=True, kw_only=True)
class Theme:
    layer: gpd.GeoDataFrame
    column: str  # as the user names it
    values: np.ndarray
    title: str
    meaning: str  # of the colours
    view: View | None  # None if the layer is not in degrees


def period_rows(data: Prepared, period: Any) -> tuple[np.ndarray, str]:
    """Whether each row is in the period asked for, by default the last; and words that say which it is."""
    if data.periods is None:
        if period is not None:
            raise SGPLError(
                "period is for a panel. Leave it out, or name the periods with time= in the fit."
            )
        return np.ones(len(data.lon), bool), ""
    labels = {
        int(code): data.periods.labels[code]
        for code in np.flatnonzero(np.bincount(data.design.periods))
    }
    names = {code: str(label).removesuffix(" 00:00:00") for code, label in labels.items()}
    found = [
        code
        for code in labels
        if period is None or period == labels[code] or str(period) == names[code]
    ]
    if not found:
        raise SGPLError(
            f"No row used is in the period {period!r}. Choose from {listing(names.values(), 12)}."
        )
    return data.design.periods == found[-1], f" in {names[found[-1]]}"


def _column(fit: Fit[Any], asked: Any) -> tuple[str, np.ndarray]:
    data, usual = fit.rows.in_memory("A map"), "resid_pearson" if fit.family else "resid"
    columns = {
        usual: fit.resid,
        "resid": fit.response_residuals,
        "observed": data.design.response,
        "fitted": fit.fitted,
    }
    if asked is not None and not (isinstance(asked, str) and asked in columns):
        raise SGPLError(
            f"column must be one of {listing(columns)}. For a column of your own, draw your frame with GeoPandas. "
            "result.resid is on its index."
        )
    return asked or usual, columns[asked or usual]


def _width(cells: np.ndarray) -> str:
    return distance(grid.width_m(cells[len(cells) // 2]))


def _within(count: int, most: int, look: Look) -> None:
    if count > most and look.resolution is not None:
        raise SGPLError(
            f"Resolution {look.resolution} gives {count:,} cells, over this map's limit of {most:,}. Use a lower one."
        )


def _require_some(means: np.ndarray, spread: float) -> None:
    if np.abs(means).max() < 1e-6 * spread:
        raise SGPLError(
            "The fixed effects make the mean residual of every place zero, so there is nothing to map. Name the "
            "periods with time=, and the map shows one."
        )


def of_rows(fit: Fit[Any], look: Look, most: int) -> Theme:
    """A value of each row: on its own shape if there are at most `most`, and otherwise its mean by cell."""
    data, response = fit.rows.in_memory("A map"), fit.rows.about.model.formula.response
    (column, values), (shown, when) = _column(fit, look.column), period_rows(data, look.period)
    lon, lat, values, on_earth = (
        data.lon[shown],
        data.lat[shown],
        values[shown],
        not isinstance(data.crs, Plane),
    )
    meaning = _NOUNS[column] + {"resid": f", in units of {response}", "resid_pearson": ""}.get(
        column, f" {response}"
    )
    title = {"resid": "Residuals", "resid_pearson": "Pearson residuals"}.get(
        column, f"{column.title()} values"
    ) + when
    if column == "resid" and data.design.layout.absorbed:
        _require_some(pd.Series(values).groupby([lon, lat]).mean().to_numpy(), values.std())
    view = View.of(lon, lat) if on_earth else None
    if look.resolution is None and (view is None or data.has_shapes and len(lon) <= most):
        layer = layers.features(fit)[shown]
        layer = layer.to_crs(WGS84) if on_earth else layer
        return Theme(
            layer=layer, column=column, values=values, title=title, meaning=meaning, view=view
        )
    data.require_crs("A map of cells")
    assert view is not None
    chosen = look.resolution
    if chosen is None:
        chosen = resolution.with_at_most(lon, lat, min(most, len(lon) // _ROWS_A_CELL), view.finest)
    groups = grid.group(grid.index(lon, lat, chosen))
    _within(len(groups.cells), most, look)
    table = shapes.cell_table(groups, values[groups.order])[["cell", "n_points", "mean_resid"]]
    return Theme(
        layer=shapes.cell_frame(
            table.rename(columns={"mean_resid": f"mean_{column}"}), earth_crs(WGS84)
        ),
        column=column,
        values=table["mean_resid"].to_numpy(),
        title=f"{title} by cell, {_width(groups.cells)} across",
        meaning=f"mean {meaning}",
        view=view,
    )


def of_gathered(fit: Fit[Any], look: Look) -> Theme:
    """For pairs on Dask, whose only rows at hand are those of the cells that it drew from."""
    for name in (
        name for name in ("column", "resolution", "period") if getattr(look, name) is not None
    ):
        fit.rows.in_memory(f"A map with {name}=")
    layer, data = layers.cells(fit, look.run, crs=earth_crs(WGS84)), fit.details.data
    return Theme(
        layer=layer[["cell", "n_points", "mean_resid", "geometry"]],
        column="resid",
        values=layer["mean_resid"].to_numpy(),
        title="Residuals in the selected cells",
        meaning="mean Pearson residual"
        if fit.family
        else f"mean residual, in units of {data.model.formula.response}",
        view=View.of(data.lon, data.lat),
    )


def of_surface(fit: Fit[Any], look: Look, columns: list[str], most: int) -> list[Theme]:
    data = fit.rows.in_memory("A map")
    period_rows(data, look.period)
    titles = {"value": "Value of location", "std_error": "Standard error of that value"}
    columns = [one_of("For the surface, column", column, titles) for column in columns]
    view = View.of(data.lon, data.lat)
    chosen = (
        min(view.finest, surface.default_resolution(fit))
        if look.resolution is None
        else look.resolution
    )
    table = surface.table(fit, chosen)
    _within(len(table), most, look)
    layer, width = shapes.cell_frame(table, earth_crs(WGS84)), _width(table["cell"].to_numpy())
    return [
        Theme(
            layer=layer,
            column=column,
            values=table[column].to_numpy(),
            title=f"{titles[column]}, cells {width} across",
            meaning=f"{column.replace('std_', 'standard ')}, in units of {data.model.formula.response}",
            view=view,
        )
        for column in columns
    ]
