"""The map of a run's pairs and cells. However large the data, the shapes drawn are bounded."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import shapely

from ..._core.fit import Fit
from ..._data.frame import Prepared
from ..._data.locations import WGS84, earth_crs
from ..._errors import distance, warn
from ..._models.pairwise.details import WithCells, WithPairs
from ..._space import shapes, sphere
from ..._types import Axes
from . import canvas
from .charts import BLUE, GREY, VERMILION, legend_below, literal
from .look import Picture, PictureOptions
from .themes import period_rows
from .view import View

if TYPE_CHECKING:
    from matplotlib.artist import Artist

# More points or pairs than this are thinned.
_MAX_POINTS = 30_000

# From this many points on, a whole map has smaller dots.
_SMALL_DOTS_FROM = 5000

# A close-up is this many cells across. It is used if the whole map is at least twice as wide.
_CLOSE_UP_CELLS = 36

# About this many pairs are tried as the centre of the close-up.
_CANDIDATE_CENTRES = 1000

_POINT_COLOUR = "#333333"


def _sample(fit: Fit[WithPairs], look: PictureOptions) -> Axes:
    if look.on_projected_axes:
        warn(
            "This map is in degrees, and its Axes hold projected data. Draw pairs() and cells() on "
            "them instead."
        )
    details = fit.details
    data = details.data
    span = details.draws.span_of(look.run)
    a = details.draws.a[span]
    b = details.draws.b[span]
    is_shown, period_words = period_rows(data, look.period)
    view = View.of(data.lon, data.lat)

    first_rows = a[is_shown[a]]
    title = f"{len(first_rows):,} pairs{period_words}"
    if isinstance(details, WithCells):
        cell_size_m = details.cell_size_m
        runs = "all runs" if look.run is None else f"run {look.run}"
        title += f" of {runs}, cells {distance(cell_size_m)} across"
    else:
        cell_size_m = 2 * float(np.median(sphere.distances(data.lon, data.lat, a, b)))
    close_up = _close_up(view, data.lon[first_rows], data.lat[first_rows], cell_size_m)
    title += " (detail)" if close_up else view.caveat
    # Smaller data is drawn whole, so that the user can move the view.
    if close_up and len(data.lon) > _MAX_POINTS:
        is_shown &= _in_or_near(close_up, data)

    [ax] = canvas.map_axes(look, (close_up or view).size)
    handles = [_draw_points(ax, fit, view, is_shown, close_up is not None)]
    candidates = details.candidate_cells(is_shown)
    selected = details.cells_of_pairs(span)
    if candidates is not None and selected is not None:
        handles += _draw_cells(ax, view, candidates, selected[is_shown[a]])
    pairs = _thinned(np.flatnonzero(is_shown[a]))
    if len(pairs):
        over_points = selected is not None
        handles.append(_draw_pairs(ax, view, data, a[pairs], b[pairs], over_points))

    if look.legend:
        legend_below(ax, handles=handles)
    ax.set_title(literal(title))
    canvas.set_up(ax, view)
    if close_up:
        _zoom(ax, data, view, close_up)
    return ax


def _thinned(rows: np.ndarray) -> np.ndarray:
    step = max(1, math.ceil(len(rows) / _MAX_POINTS))
    return rows[::step]


def _close_up(view: View, lon: np.ndarray, lat: np.ndarray, cell_size_m: float) -> View | None:
    """The view with most of these pairs, if their cells are too small to see on the whole map."""
    half_height = _CLOSE_UP_CELLS / 2 * np.degrees(cell_size_m / sphere.EARTH_RADIUS_M)
    if not half_height or not len(lon) or max(view.size) < 4 * half_height:
        return None
    half_width = half_height * view.stretch
    step = max(1, len(lon) // _CANDIDATE_CENTRES)
    x = view.eastings(lon[::step])
    y = lat[::step]
    within_width = np.abs(x - x[:, None]) < half_width
    within_height = np.abs(y - y[:, None]) < half_height
    best = (within_width & within_height).sum(axis=1).argmax()
    return replace(
        view,
        west=x[best] - half_width,
        east=x[best] + half_width,
        south=y[best] - half_height,
        north=y[best] + half_height,
    )


def _in_or_near(view: View, data: Prepared) -> np.ndarray:
    """Whether each row is in the view or in a narrow margin around it."""
    _, height = view.size
    margin = height / 20 * view.stretch
    x = view.eastings(data.lon)
    within_width = (view.west - margin < x) & (x < view.east + margin)
    within_height = (view.south - margin < data.lat) & (data.lat < view.north + margin)
    return within_width & within_height


def _draw_points(
    ax: Axes, fit: Fit[WithPairs], view: View, is_shown: np.ndarray, is_close_up: bool
) -> Artist:
    """Returns their handle for the legend."""
    from matplotlib.lines import Line2D

    data = fit.details.data
    rows = _thinned(np.flatnonzero(is_shown))
    dot_size = 2.5 if is_close_up or len(rows) < _SMALL_DOTS_FROM else 1.5
    x = view.eastings(data.lon[rows])
    ax.plot(x, data.lat[rows], ".", ms=dot_size, mew=0, color=_POINT_COLOUR, zorder=3)

    if fit.rows.local is None:
        label = "points in gathered cells"
    elif len(rows) < is_shown.sum():
        label = "points (thinned)"
    else:
        label = "points"
    return Line2D([], [], ls="", marker=".", color=_POINT_COLOUR, label=label)


def _draw_cells(ax: Axes, view: View, candidates: np.ndarray, selected: np.ndarray) -> list[Artist]:
    """Returns their handles for the legend."""
    from matplotlib.patches import Patch

    handles: list[Artist] = []
    for cells, face, edge, label in (
        (np.setdiff1d(candidates, selected), "#EEEEEE", "#BBBBBB", "other candidates"),
        (np.unique(selected), "#A6D6F2", BLUE, "selected cells"),
    ):
        if len(cells):
            polygons = np.asarray(shapes.cell_polygons(cells, earth_crs(WGS84)))
            polygons = view.in_one_piece(polygons)
            canvas.draw(ax, polygons, facecolor=face, edgecolor=edge, linewidth=0.4)
            handles.append(Patch(facecolor=face, edgecolor=edge, label=label))
    return handles


def _draw_pairs(
    ax: Axes, view: View, data: Prepared, a: np.ndarray, b: np.ndarray, over_points: bool
) -> Artist:
    """Returns their handle for the legend."""
    from matplotlib.lines import Line2D

    lines = np.asarray(shapes.pair_lines(data.lon, data.lat, a, b, earth_crs(WGS84)))
    zorder = 3.5 if over_points else 2.5
    canvas.draw(ax, view.in_one_piece(lines), color=VERMILION, linewidth=1.8, zorder=zorder)
    return Line2D([], [], color=VERMILION, lw=1.8, label="pairs")


def _zoom(ax: Axes, data: Prepared, whole: View, close_up: View) -> None:
    """Show the close-up, and beside it a small map of where it lies."""
    ax.set(xlim=(close_up.west, close_up.east), ylim=(close_up.south, close_up.north))
    inset = ax.inset_axes((1.02, 0.7, 0.3, 0.3))
    rows = _thinned(np.arange(len(data.lon)))
    x = whole.eastings(data.lon[rows])
    inset.plot(x, data.lat[rows], ".", ms=0.7, mew=0, color=GREY, rasterized=True)
    frame = shapely.box(close_up.west, close_up.south, close_up.east, close_up.north)
    inset.plot(*frame.exterior.xy, color=VERMILION)
    canvas.set_up(inset, whole)
    inset.set(xticks=[], yticks=[], xlabel="", ylabel="", anchor="NW")


MAP = Picture(_sample, ("period", "legend"))
