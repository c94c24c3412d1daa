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
from ..._messages import message
from ..._types import Axes
from . import canvas, themes
from .charts import GREY, literal
from .look import OF_MAPS, Colours, Picture, PictureOptions
from .themes import Theme

# With more rows than this, a map shows their means by cell.
_MAX_SHAPES = 100_000

# About how many pixels wide a map is.
_MAP_PIXELS = 600

# An outline would hide a shape that is up to this many pixels across.
_OUTLINED_ABOVE_PIXELS = 7

# A shape of fewer pixels than this must be thickened to show at all.
_THICKENED_BELOW_PIXELS = 2

# The background is grey, so that values near zero are not taken for gaps.
_BACKGROUND = "#D9D9D9"


def _size(theme: Theme) -> tuple[float, float]:
    """The width and the height of what the map shows."""
    if theme.view:
        return theme.view.size
    west, south, east, north = theme.layer.total_bounds
    return east - west, north - south


def _in_crs(theme: Theme, fit: Fit[Any], look: PictureOptions) -> Theme:
    """The theme in the CRS that was asked for, or in the data's if the Axes hold projected data.

    Otherwise it stays in degrees.
    """
    about = fit.rows.about
    if look.crs is None and not (theme.view and look.on_projected_axes):
        return theme
    about.require_crs(message("A map with {option:crs=}"))
    crs = earth_crs(look.crs or about.crs)
    if not crs.is_geographic:
        return replace(theme, layer=theme.layer.to_crs(crs), view=None)
    if look.crs is None:
        problem = (
            "These Axes hold projected data, and the fit's is in degrees. Name their CRS with "
            "{option:crs=}."
        )
        raise SGPLError(message(problem))
    return theme


def _edge_style(theme: Theme, shapes: np.ndarray) -> dict[str, str | float]:
    """Edges that suit the size of a typical shape."""
    typical_width = np.sqrt(np.median(shapely.area(shapes)))
    pixels = _MAP_PIXELS * typical_width / (max(_size(theme)) or 1)
    if pixels > _OUTLINED_ABOVE_PIXELS:
        return {"edgecolor": GREY, "linewidth": 0.15}
    if pixels < _THICKENED_BELOW_PIXELS:
        return {"edgecolor": "face", "linewidth": 1.5}
    return {"edgecolor": "face", "linewidth": 0.2}


def _pointed_ends(colours: Colours) -> str:
    """The ends of the colour bar that some values pass, in matplotlib's words."""
    if colours.clips_low:
        return "both" if colours.clips_high else "min"
    return "max" if colours.clips_high else "neither"


def _draw(ax: Axes, theme: Theme, look: PictureOptions) -> None:
    colours = look.colours(theme.column, theme.values)
    shapes = np.asarray(theme.layer.geometry)
    if theme.view:
        shapes = theme.view.in_one_piece(shapes)
    collections = canvas.draw(
        ax,
        shapes,
        theme.values,
        cmap=colours.cmap,
        clim=(colours.low, colours.high),
        **_edge_style(theme, shapes),
    )
    if look.ax is None:
        ax.set_facecolor(_BACKGROUND)
    if look.legend:
        label = textwrap.fill(literal(theme.meaning), 44)
        extend = _pointed_ends(colours)
        ax.figure.colorbar(collections[0], ax=ax, shrink=0.8, extend=extend, label=label)
    ax.set_title(textwrap.fill(literal(theme.full_title), 52))
    canvas.set_up(ax, theme.view)


def _residuals(fit: Fit[Any], look: PictureOptions) -> Axes:
    theme = _in_crs(themes.of_rows(fit, look, _MAX_SHAPES), fit, look)
    look.colours(theme.column, theme.values)  # bad options are refused before a figure is opened
    [ax] = canvas.map_axes(look, _size(theme))
    _draw(ax, theme, look)
    return ax


def _surface(fit: Fit[Any], look: PictureOptions) -> Axes:
    """The value of location beside its standard error. With a column or Axes, only one map."""
    if look.column:
        columns = [look.column]
    elif look.ax:
        columns = ["value"]
    else:
        columns = ["value", "std_error"]
    in_degrees = themes.of_surface(fit, look, columns, _MAX_SHAPES)
    first, *others = [_in_crs(theme, fit, look) for theme in in_degrees]

    first_ax, *other_axes = canvas.map_axes(look, _size(first), len(columns))
    _draw(first_ax, first, look)
    for ax, theme in zip(other_axes, others):  # the user's colours are for the first map
        _draw(ax, theme, replace(look, cmap="viridis_r", vmin=None, vmax=None))
    return first_ax


RESIDUALS = Picture(_residuals, (*OF_MAPS, "crs"))
SURFACE = Picture(_surface, (*OF_MAPS, "crs"))
