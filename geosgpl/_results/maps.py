"""Static maps of a fit, in degrees. However large the data, a bounded number of shapes is drawn."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import shapely

from .._prepare.locations import WGS84, earth_crs
from .._spatial import grid, sphere
from . import layers, shapes
from .charts import BLUE, GREY, VERMILION, axes, literal
from .fit import Fit

_MOST_CELLS = 6000
_MOST_POINTS = 30_000
_DETAIL_CELLS = 36  # across a close-up view


def residual_cells(fit: Fit, most: int = _MOST_CELLS) -> pd.DataFrame:
    """Mean residuals in the fit's cells, or in coarser ones if those are too many to see."""
    fit.need_all_rows("A map of residuals")
    lon, lat = fit.data.lon, fit.data.lat
    step = max(1, len(lon) // 50_000)
    finest = fit.estimate.facts.get("resolution", 15)
    sample = np.sort(grid.index(lon[::step], lat[::step], finest))
    most = most if "resolution" in fit.estimate.facts else min(most, len(lon) // 3)
    chosen = next((r for r in range(finest, 0, -1) if len(grid.firsts(grid.parents(sample, r))) <= most), 0)
    groups = grid.group(grid.index(lon, lat, chosen))
    return layers.cell_table(groups, fit.resid[groups.order])


def colour_limit(values: Any) -> float:
    """Where the colour scale ends, so that a few outliers do not wash out the rest."""
    return float(np.quantile(np.abs(values), 0.95)) or 1.0


class _Canvas:
    """Axes in degrees that stay in one piece when the data straddles the antimeridian."""

    def __init__(self, ax: Any, lon: np.ndarray, lat: np.ndarray) -> None:
        self.ax, self.crs = axes(ax, (7.5, 7.5)), earth_crs(WGS84)
        self.wrap = np.ptp(lon % 360) + 90 < np.ptp(lon)
        self.ax.set(xlabel="longitude (degrees)", ylabel="latitude (degrees)")
        self.stretch = 1 / max(np.cos(np.radians((lat.min() + lat.max()) / 2)), 0.1)
        self.ax.set_aspect(self.stretch)
        self.ax.ticklabel_format(useOffset=False)
        self.ax.locator_params(nbins=6)

    def east(self, lon: np.ndarray) -> np.ndarray:
        return lon % 360 if self.wrap else lon

    def paths(self, geometry: Any) -> tuple[list[np.ndarray], np.ndarray]:
        parts, owner = shapely.get_parts(np.asarray(geometry), return_index=True)
        xy, part = shapely.get_coordinates(parts, return_index=True)
        xy[:, 0] = self.east(xy[:, 0])
        return np.split(xy, grid.firsts(part)[1:]), owner

    def cells(self, cells: np.ndarray, values: np.ndarray | None = None, **style: Any) -> Any:
        from matplotlib.collections import PolyCollection

        paths, owner = self.paths(shapes.cell_polygons(cells, self.crs))
        return self.ax.add_collection(PolyCollection(paths, array=None if values is None else values[owner], **style))


def _detail(canvas: _Canvas, fit: Fit, a: np.ndarray, b: np.ndarray) -> tuple[float, float, float, float] | None:
    """West, east, south and north of the view richest in pairs, if cells would be too small to see on the whole map."""
    lon, lat, stretch = canvas.east(fit.data.lon), fit.data.lat, canvas.stretch
    size = fit.estimate.facts.get("cell_size_m") or 2 * np.median(sphere.distances(fit.data.lon, lat, a, b))
    half = _DETAIL_CELLS / 2 * np.degrees(size / sphere.EARTH_RADIUS_M)
    if not half or max(np.ptp(lon) / stretch, np.ptp(lat)) < 4 * half:
        return None
    some = a[:: max(1, len(a) // 1000)]
    x, y = lon[some], lat[some]
    best = ((np.abs(x - x[:, None]) < half * stretch) & (np.abs(y - y[:, None]) < half)).sum(axis=1).argmax()
    return x[best] - half * stretch, x[best] + half * stretch, y[best] - half, y[best] + half


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // _MOST_POINTS)]


def _zoom(canvas: _Canvas, fit: Fit, view: tuple[float, float, float, float]) -> None:
    """Show the detail, with a small map of where it lies."""
    west, east, south, north = view
    canvas.ax.set(xlim=(west, east), ylim=(south, north))
    inset, rows = canvas.ax.inset_axes((0.01, 0.01, 0.24, 0.24), zorder=10), _thinned(np.arange(len(fit.data.lon)))
    inset.plot(canvas.east(fit.data.lon[rows]), fit.data.lat[rows], ".", ms=0.7, mew=0, color=GREY, rasterized=True)
    inset.plot([west, east, east, west, west], [south, south, north, north, south], color=VERMILION)
    inset.set(xticks=[], yticks=[], aspect=canvas.stretch, anchor="SW")


def sample(fit: Fit, run: int, ax: Any) -> Any:
    data, groups, draws = fit.data, fit.estimate.groups, fit.estimate.draws
    assert draws is not None
    span, canvas = layers.run_span(fit, run), _Canvas(ax, data.lon, data.lat)
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    ax, a, b, lon = canvas.ax, draws.a[span], draws.b[span], canvas.east(data.lon)
    view, drawn = _detail(canvas, fit, a, b), np.ones(len(lon), bool)
    if view and len(lon) > _MOST_POINTS:  # smaller data is drawn whole, so that the user can move the view
        margin = (view[3] - view[2]) / 20 * canvas.stretch
        drawn = (view[0] - margin < lon) & (lon < view[1] + margin)
        drawn &= (view[2] - margin < data.lat) & (data.lat < view[3] + margin)
    rows = _thinned(np.flatnonzero(drawn))
    label = "points in gathered cells" if fit.distant else "points" + " (thinned)" * int(len(rows) < drawn.sum())
    ax.plot(
        lon[rows], data.lat[rows], ".", ms=2.5 if view or len(rows) < 5000 else 1.5, mew=0, color="#333333", zorder=3
    )
    keys: list[Any] = [Line2D([], [], ls="", marker=".", color="#333333", label=label)]
    if groups is not None:
        for cells, face, edge, label in (
            (groups.cells[drawn[groups.order[groups.starts]]], "#EEEEEE", "#BBBBBB", "candidate cells"),
            (groups.cells[draws.cell[span][drawn[a]]], "#A6D6F2", BLUE, "selected cells"),
        ):
            canvas.cells(cells, facecolor=face, edgecolor=edge, lw=0.4)
            keys.append(Patch(facecolor=face, edgecolor=edge, label=label))
    shown = _thinned(np.flatnonzero(drawn[a]))
    lines = canvas.paths(shapes.pair_lines(data.lon, data.lat, a[shown], b[shown], canvas.crs))[0]
    ax.add_collection(LineCollection(lines, color=VERMILION, lw=1.8, capstyle="round", zorder=2.5))
    keys.append(Line2D([], [], color=VERMILION, lw=1.8, label="pairs"))
    ax.legend(handles=keys, loc="upper right", fontsize="small", framealpha=0.95)
    cells_text = "" if groups is None else f" in run {run}, cells {fit.estimate.facts['cell_size_m']:,.0f} m across"
    ax.set_title(f"{len(a):,} pairs{cells_text}{' (detail)' * bool(view)}")
    ax.autoscale_view()
    if view:
        _zoom(canvas, fit, view)
    return ax


def residuals(fit: Fit, ax: Any) -> Any:
    table = residual_cells(fit)
    cells, means = table["cell"].to_numpy(), table["mean_resid"].to_numpy()
    canvas, limit = _Canvas(ax, fit.data.lon, fit.data.lat), colour_limit(means)
    drawn = canvas.cells(cells, means, cmap="RdBu_r", clim=(-limit, limit), edgecolor=GREY, lw=0.08)
    label = literal(f"mean residual, in units of {fit.data.model.formula.response}")
    canvas.ax.figure.colorbar(drawn, ax=canvas.ax, shrink=0.6, extend="both", label=label)
    canvas.ax.set_title(f"Residuals by cell, {grid.width_m(cells[len(cells) // 2]):,.0f} m across")
    canvas.ax.autoscale_view()
    return canvas.ax
