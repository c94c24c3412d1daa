"""Static maps of a fit, in degrees. However large the data, a bounded number of shapes is drawn."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import shapely

from .._core import surface as surfaces
from .._core.estimate import WithCells, WithPairs
from .._core.fit import Fit
from .._errors import SGPLError, optional
from .._prepare.frame import Prepared
from .._prepare.locations import WGS84, earth_crs
from .._spatial import grid, resolution, shapes, sphere
from .._types import Axes
from .charts import BLUE, GREY, VERMILION, axes, literal

_MOST_CELLS = 6000
_MOST_POINTS = 30_000
_DETAIL_CELLS = 36  # across a close-up view


def residual_cells(fit: Fit[Any], most: int = _MOST_CELLS) -> pd.DataFrame:
    """Mean residuals in the fit's cells, or in coarser ones if those are too many to see; in a panel's last period."""
    data = fit.rows.in_memory("A map of residuals")
    data.require_crs("A map")
    shown = slice(None) if data.periods is None else data.design.periods == data.design.periods.max()
    lon, lat, resid = data.lon[shown], data.lat[shown], fit.resid[shown]
    if isinstance(fit.details, WithCells):
        finest = fit.details.resolution
    else:
        finest, most = 15, min(most, len(lon) // 3)
    groups = grid.group(grid.index(lon, lat, resolution.with_at_most(lon, lat, most, finest)))
    table = shapes.cell_table(groups, resid[groups.order])
    if data.design.layout.absorbed and table["mean_resid"].abs().max() < 1e-6 * resid.std():
        raise SGPLError(
            "The fixed effects make the mean residual of every place zero, so there is nothing to map. Name the "
            "periods with time=, and the map shows the last."
        )
    return table


def residual_label(fit: Fit[Any], one_period: bool = True) -> str:
    data, response = fit.rows.local, fit.rows.about.model.formula.response
    when = (
        ""
        if data is None or data.periods is None or not one_period
        else f" in {data.periods.labels[data.design.periods.max()]}"
    )
    return f"mean Pearson residual{when}" if fit.family else f"mean residual{when}, in units of {response}"


def colour_limit(values: Any) -> float:
    """Where the colour scale ends, so that a few outliers do not wash out the rest."""
    return float(np.quantile(np.abs(values), 0.95)) or 1.0


class _Canvas:
    """Axes in degrees that stay in one piece when the data straddles the antimeridian."""

    def __init__(self, ax: Axes | None, lon: np.ndarray, lat: np.ndarray) -> None:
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


def _detail(canvas: _Canvas, data: Prepared, a: np.ndarray, size: float) -> tuple[float, float, float, float] | None:
    """West, east, south and north of the view richest in pairs, if cells would be too small to see on the whole map."""
    lon, lat, stretch = canvas.east(data.lon), data.lat, canvas.stretch
    half = _DETAIL_CELLS / 2 * np.degrees(size / sphere.EARTH_RADIUS_M)
    if not half or max(np.ptp(lon) / stretch, np.ptp(lat)) < 4 * half:
        return None
    some = a[:: max(1, len(a) // 1000)]
    x, y = lon[some], lat[some]
    best = ((np.abs(x - x[:, None]) < half * stretch) & (np.abs(y - y[:, None]) < half)).sum(axis=1).argmax()
    return x[best] - half * stretch, x[best] + half * stretch, y[best] - half, y[best] + half


def _subsample(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // _MOST_POINTS)]


def _zoom(canvas: _Canvas, data: Prepared, view: tuple[float, float, float, float]) -> None:
    """Show the detail, with a small map of where it lies."""
    west, east, south, north = view
    canvas.ax.set(xlim=(west, east), ylim=(south, north))
    inset, rows = canvas.ax.inset_axes((0.01, 0.01, 0.24, 0.24), zorder=10), _subsample(np.arange(len(data.lon)))
    inset.plot(canvas.east(data.lon[rows]), data.lat[rows], ".", ms=0.7, mew=0, color=GREY, rasterized=True)
    inset.plot([west, east, east, west, west], [south, south, north, north, south], color=VERMILION)
    inset.set(xticks=[], yticks=[], aspect=canvas.stretch, anchor="SW")


def sample(fit: Fit[WithPairs], run: int, ax: Axes | None) -> Axes:
    details, data, draws = fit.details, fit.details.data, fit.details.draws
    span, canvas = draws.span_of(run), _Canvas(ax, data.lon, data.lat)
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    ax, a, b, lon = canvas.ax, draws.a[span], draws.b[span], canvas.east(data.lon)
    size = (
        details.cell_size_m
        if isinstance(details, WithCells)
        else 2 * float(np.median(sphere.distances(data.lon, data.lat, a, b)))
    )
    view, drawn = _detail(canvas, data, a, size), np.ones(len(lon), bool)
    if view and len(lon) > _MOST_POINTS:  # smaller data is drawn whole, so that the user can move the view
        margin = (view[3] - view[2]) / 20 * canvas.stretch
        drawn = (view[0] - margin < lon) & (lon < view[1] + margin)
        drawn &= (view[2] - margin < data.lat) & (data.lat < view[3] + margin)
    rows = _subsample(np.flatnonzero(drawn))
    label = "points (thinned)" if len(rows) < drawn.sum() else "points"
    if fit.rows.local is None:
        label = "points in gathered cells"
    ax.plot(
        lon[rows], data.lat[rows], ".", ms=2.5 if view or len(rows) < 5000 else 1.5, mew=0, color="#333333", zorder=3
    )
    keys: list[Any] = [Line2D([], [], ls="", marker=".", color="#333333", label=label)]
    candidates, selected = details.candidate_cells(drawn), details.cells_of_pairs(span)
    if candidates is not None and selected is not None:
        for cells, face, edge, label in (
            (candidates, "#EEEEEE", "#BBBBBB", "candidate cells"),
            (selected[drawn[a]], "#A6D6F2", BLUE, "selected cells"),
        ):
            canvas.cells(cells, facecolor=face, edgecolor=edge, lw=0.4)
            keys.append(Patch(facecolor=face, edgecolor=edge, label=label))
    shown = _subsample(np.flatnonzero(drawn[a]))
    lines = canvas.paths(shapes.pair_lines(data.lon, data.lat, a[shown], b[shown], canvas.crs))[0]
    ax.add_collection(LineCollection(lines, color=VERMILION, lw=1.8, capstyle="round", zorder=2.5))
    keys.append(Line2D([], [], color=VERMILION, lw=1.8, label="pairs"))
    ax.legend(handles=keys, loc="upper right", fontsize="small", framealpha=0.95)
    cells_text = "" if selected is None else f" in run {run}, cells {size:,.0f} m across"
    cells_text += "" if data.periods is None else ", all periods overlaid"
    ax.set_title(f"{len(a):,} pairs{cells_text}{' (detail)' if view else ''}")
    ax.autoscale_view()
    if view:
        _zoom(canvas, data, view)
    return ax


def residuals(fit: Fit[Any], ax: Axes | None) -> Axes:
    table, data = residual_cells(fit), fit.rows.in_memory("A map of residuals")
    cells, means = table["cell"].to_numpy(), table["mean_resid"].to_numpy()
    canvas, limit = _Canvas(ax, data.lon, data.lat), colour_limit(means)
    drawn = canvas.cells(cells, means, cmap="RdBu_r", clim=(-limit, limit), edgecolor=GREY, lw=0.08)
    label = literal(residual_label(fit))
    canvas.ax.figure.colorbar(drawn, ax=canvas.ax, shrink=0.6, extend="both", label=label)
    canvas.ax.set_title(f"Residuals by cell, {grid.width_m(cells[len(cells) // 2]):,.0f} m across")
    canvas.ax.autoscale_view()
    return canvas.ax


def _two_maps(data: Prepared) -> list[Axes]:
    """Side by side, on a figure of the data's shape."""
    wide = min(np.ptp(data.lon), np.ptp(data.lon % 360)) * np.cos(np.radians(data.lat.mean()))
    height = 1 + 4.3 * np.clip(np.ptp(data.lat) / max(wide, 1e-9), 0.5, 1.5)
    return list(optional("matplotlib.pyplot", "plot").subplots(1, 2, figsize=(12, height), layout="compressed")[1])


def surface(fit: Fit[Any], ax: Axes | None) -> Axes:
    """The value of location beside its standard error; on a given Axes, only the value."""
    table, data = surfaces.table(fit), fit.rows.in_memory("A map")
    cells, limit = table["cell"].to_numpy(), colour_limit(table["value"])
    panels = [ax] if ax else _two_maps(data)
    layers: list[tuple[str, str, dict[str, Any]]] = [
        ("value", "Value of location", {"cmap": "RdBu_r", "clim": (-limit, limit)}),
        ("std_error", "Its standard error", {"cmap": "viridis_r"}),
    ]
    for panel, (column, title, style) in zip(panels, layers):
        canvas = _Canvas(panel, data.lon, data.lat)
        drawn = canvas.cells(cells, table[column].to_numpy(), edgecolor="face", lw=0.1, **style)
        label = literal(f"in units of {data.model.formula.response}")
        panel.figure.colorbar(drawn, ax=panel, shrink=0.7, extend="both" if "clim" in style else "neither", label=label)
        panel.set_title(f"{title}, cells {grid.width_m(cells[len(cells) // 2]):,.0f} m across")
        panel.autoscale_view()
    return panels[0]
