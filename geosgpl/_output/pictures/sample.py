"""The map of a run's pairs and cells. However large the data, a bounded number of shapes is drawn."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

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
from .look import Look, Picture
from .themes import period_rows
from .view import View

_MOST_POINTS = 30_000
_DETAIL_CELLS = 36  # across a close-up view


def _detail(view: View, lon: np.ndarray, lat: np.ndarray, size: float) -> View | None:
    """The view richest in these pairs, if cells of this size would be too small to see on the whole map."""
    half = _DETAIL_CELLS / 2 * np.degrees(size / sphere.EARTH_RADIUS_M)
    if not half or not len(lon) or max(view.size) < 4 * half:
        return None
    step, wide = max(1, len(lon) // 1000), half * view.stretch
    x, y = view.eastings(lon[::step]), lat[::step]
    best = ((np.abs(x - x[:, None]) < wide) & (np.abs(y - y[:, None]) < half)).sum(axis=1).argmax()
    return replace(
        view, west=x[best] - wide, east=x[best] + wide, south=y[best] - half, north=y[best] + half
    )


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(1, -(-len(rows) // _MOST_POINTS))]


def _zoom(ax: Axes, data: Prepared, whole: View, detail: View) -> None:
    """Show the detail, and beside it a small map of where it lies."""
    ax.set(xlim=(detail.west, detail.east), ylim=(detail.south, detail.north))
    inset, rows = ax.inset_axes((1.02, 0.7, 0.3, 0.3)), _thinned(np.arange(len(data.lon)))
    inset.plot(
        whole.eastings(data.lon[rows]),
        data.lat[rows],
        ".",
        ms=0.7,
        mew=0,
        color=GREY,
        rasterized=True,
    )
    inset.plot(
        *shapely.box(detail.west, detail.south, detail.east, detail.north).exterior.xy,
        color=VERMILION,
    )
    canvas.set_up(inset, whole)
    inset.set(xticks=[], yticks=[], xlabel="", ylabel="", anchor="NW")


def _draw_cells(ax: Axes, view: View, candidates: np.ndarray, selected: np.ndarray) -> list[Any]:
    """Returns their keys for the legend."""
    from matplotlib.patches import Patch

    keys = []
    for cells, face, edge, label in (
        (np.setdiff1d(candidates, selected), "#EEEEEE", "#BBBBBB", "other candidates"),
        (np.unique(selected), "#A6D6F2", BLUE, "selected cells"),
    ):
        if len(cells):
            outlines = view.in_one_piece(np.asarray(shapes.cell_polygons(cells, earth_crs(WGS84))))
            canvas.draw(ax, outlines, facecolor=face, edgecolor=edge, linewidth=0.4)
            keys.append(Patch(facecolor=face, edgecolor=edge, label=label))
    return keys


def _sample(fit: Fit[WithPairs], look: Look) -> Axes:
    if look.on_projected_axes:
        warn(
            "This map is in degrees, and its Axes hold projected data. Draw pairs() and cells() on them instead."
        )
    details, data, span = fit.details, fit.details.data, fit.details.draws.span_of(look.run)
    (drawn, when), view = period_rows(data, look.period), View.of(data.lon, data.lat)
    a, b, lon = details.draws.a[span], details.draws.b[span], view.eastings(data.lon)
    count, title = np.count_nonzero(drawn[a]), ""
    if isinstance(details, WithCells):
        size = details.cell_size_m
        title = f" {'of all runs' if look.run is None else f'of run {look.run}'}, cells {distance(size)} across"
    else:
        size = 2 * float(np.median(sphere.distances(data.lon, data.lat, a, b)))
    detail = _detail(view, data.lon[a[drawn[a]]], data.lat[a[drawn[a]]], size)
    if (
        detail and len(lon) > _MOST_POINTS
    ):  # smaller data is drawn whole, so that the user can move the view
        margin = detail.size[1] / 20 * view.stretch
        drawn &= (detail.west - margin < lon) & (lon < detail.east + margin)
        drawn &= (detail.south - margin < data.lat) & (data.lat < detail.north + margin)

    [ax], rows = canvas.map_axes(look, (detail or view).size), _thinned(np.flatnonzero(drawn))
    from matplotlib.lines import Line2D

    label = "points (thinned)" if len(rows) < drawn.sum() else "points"
    label = "points in gathered cells" if fit.rows.local is None else label
    dot = 2.5 if detail or len(rows) < 5000 else 1.5
    ax.plot(lon[rows], data.lat[rows], ".", ms=dot, mew=0, color="#333333", zorder=3)
    keys: list[Any] = [Line2D([], [], ls="", marker=".", color="#333333", label=label)]
    candidates, selected = details.candidate_cells(drawn), details.cells_of_pairs(span)
    if candidates is not None and selected is not None:
        keys += _draw_cells(ax, view, candidates, selected[drawn[a]])
    if len(shown := _thinned(np.flatnonzero(drawn[a]))):
        lines = np.asarray(
            shapes.pair_lines(data.lon, data.lat, a[shown], b[shown], earth_crs(WGS84))
        )
        canvas.draw(
            ax,
            view.in_one_piece(lines),
            color=VERMILION,
            linewidth=1.8,
            zorder=2.5 if selected is None else 3.5,
        )
        keys.append(Line2D([], [], color=VERMILION, lw=1.8, label="pairs"))
    if look.legend:
        legend_below(ax, handles=keys)
    ax.set_title(literal(f"{count:,} pairs{when}{title}{' (detail)' if detail else view.caveat}"))
    canvas.set_up(ax, view)
    if detail:
        _zoom(ax, data, view, detail)
    return ax


MAP = Picture(_sample, ("period", "legend"))
