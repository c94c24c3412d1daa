"""Coloured maps on paper: of the residuals, and of kriging's surface."""

from __future__ import annotations

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from ..._core.fit import Fit
from ..._data.locations import earth_crs
from ..._errors import SGPLError
from ..._types import Axes
from . import canvas, themes
from .charts import GREY, literal
from .look import OF_MAPS, Look, Picture

_MOST_SHAPES = 100_000
_EXTENDS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


def _size(theme: themes.Theme) -> tuple[float, float]:
    west, south, east, north = theme.layer.total_bounds
    return theme.view.size if theme.view else (east - west, north - south)


def _in_crs(theme: themes.Theme, fit: Fit[Any], look: Look) -> themes.Theme:
    """In the CRS that was asked for, or in the data's own if the Axes hold projected data; otherwise in degrees."""
    about = fit.rows.about
    if look.crs is None and not (theme.view and look.on_projected_axes):
        return theme
    about.require_crs("A map with crs=")
    crs = earth_crs(look.crs or about.crs)
    if crs.is_geographic and look.crs is None:
        raise SGPLError(
            "These Axes hold projected data, and the fit's is in degrees. Name their CRS with crs=."
        )
    return theme if crs.is_geographic else replace(theme, layer=theme.layer.to_crs(crs), view=None)


def _draw(ax: Axes, theme: themes.Theme, look: Look) -> None:
    colours, shapes, view = (
        look.colours(theme.column, theme.values),
        np.asarray(theme.layer.geometry),
        theme.view,
    )
    shapes = view.in_one_piece(shapes) if view else shapes
    pixels = (
        600 * np.sqrt(np.median(shapely.area(shapes))) / (max(_size(theme)) or 1)
    )  # across a typical shape
    # Outlines would hide small shapes, and the smallest must be thickened to show at all.
    edges = {"edgecolor": "face", "linewidth": 1.5 if pixels < 2 else 0.2}
    edges = {"edgecolor": GREY, "linewidth": 0.15} if pixels > 7 else edges
    drawn = canvas.draw(
        ax, shapes, theme.values, cmap=colours.cmap, clim=(colours.low, colours.high), **edges
    )
    if look.ax is None:
        ax.set_facecolor("#D9D9D9")  # so that values near zero are not taken for gaps
    if look.legend:
        label = textwrap.fill(literal(theme.meaning), 44)
        ax.figure.colorbar(
            drawn[0], ax=ax, shrink=0.8, extend=_EXTENDS[colours.beyond], label=label
        )
    ax.set_title(textwrap.fill(literal(theme.title + (view.caveat if view else "")), 52))
    canvas.set_up(ax, view)


def _residuals(fit: Fit[Any], look: Look) -> Axes:
    theme = _in_crs(themes.of_rows(fit, look, _MOST_SHAPES), fit, look)
    look.colours(theme.column, theme.values)  # any error comes before a figure is opened
    [ax] = canvas.map_axes(look, _size(theme))
    _draw(ax, theme, look)
    return ax


def _surface(fit: Fit[Any], look: Look) -> Axes:
    """The value of location beside its standard error; with a column or on a given Axes, just one."""
    columns = [look.column or "value"] if look.column or look.ax else ["value", "std_error"]
    first, *rest = (
        _in_crs(theme, fit, look) for theme in themes.of_surface(fit, look, columns, _MOST_SHAPES)
    )
    panels = canvas.map_axes(look, _size(first), len(columns))
    _draw(panels[0], first, look)
    for ax, theme in zip(panels[1:], rest):
        _draw(ax, theme, replace(look, cmap="viridis_r", vmin=None, vmax=None))
    return panels[0]


RESIDUALS = Picture(_residuals, (*OF_MAPS, "crs"))
SURFACE = Picture(_surface, (*OF_MAPS, "crs"))
