"""Static maps of a fit, in degrees. However large the data, a bounded number of shapes is drawn."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import shapely

from .._prepare.locations import WGS84, earth_crs
from .._spatial import grid, sphere
from . import layers, shapes
from .charts import BLUE, GREY, SKY, VERMILION, axes, literal
from .fit import Fit

_MOST_CELLS = 6000
_MOST_POINTS = 30_000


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
        self.ax.set_aspect(1 / max(np.cos(np.radians((lat.min() + lat.max()) / 2)), 0.1))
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


def _window(fit: Fit, centre: int) -> tuple[np.ndarray, str]:
    """The rows to draw: all of them, or on large data those round one pair, where cells can still be seen."""
    lon, lat, groups = fit.data.lon, fit.data.lat, fit.estimate.groups
    per_cell = 2 if groups is None else groups.counts.mean()
    if len(lon) <= _MOST_POINTS or (groups is not None and len(groups.cells) <= _MOST_CELLS):
        return np.ones(len(lon), bool), ""
    across = np.abs((lon - lon[centre] + 180) % 360 - 180) * np.cos(np.radians(lat[centre]))
    apart, wanted = np.maximum(across, np.abs(lat - lat[centre])), int(min(2500 * per_cell, len(lon) - 1))
    inside = apart <= np.partition(apart, wanted)[wanted]
    return inside, f"\ndetail: {inside.sum():,} of {len(lon):,} points"


def sample(fit: Fit, run: int, ax: Any) -> Any:
    data, groups, draws = fit.data, fit.estimate.groups, fit.estimate.draws
    assert draws is not None
    span = layers.run_span(fit, run)
    a, b = draws.a[span], draws.b[span]
    places = sphere.unit_vectors(data.lon[a], data.lat[a])
    inside, detail = _window(fit, a[np.argmax(places @ np.median(places, axis=0))])
    rows = np.flatnonzero(inside)
    rows = rows[:: -(-len(rows) // _MOST_POINTS)]
    canvas = _Canvas(ax, data.lon[rows], data.lat[rows])
    ax, shown = canvas.ax, inside[a]
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    size = float(np.clip(150 / np.sqrt(len(rows)), 1.0, 4))
    label = "points" if len(rows) == inside.sum() else "points (thinned)"
    label = "points in gathered cells" if fit.distant else label
    ax.plot(
        canvas.east(data.lon[rows]), data.lat[rows], ".", ms=size, mew=0, color="#444444", zorder=3, rasterized=True
    )
    keys: list[Any] = [Line2D([], [], ls="", marker=".", color="#444444", label=label)]
    if groups is not None:
        for cells, face, edge, label in (
            (groups.cells[inside[groups.order[groups.starts]]], "#E8E8E8", "#BBBBBB", "candidate cells"),
            (groups.cells[draws.cell[span][shown]], SKY, BLUE, "selected cells"),
        ):
            canvas.cells(cells, facecolor=face, edgecolor=edge, lw=0.3)
            keys.append(Patch(facecolor=face, edgecolor=edge, label=label))
    lines = canvas.paths(shapes.pair_lines(data.lon, data.lat, a[shown], b[shown], canvas.crs))[0]
    ax.add_collection(LineCollection(lines, color=VERMILION, lw=1.3, capstyle="round", zorder=4))
    keys.append(Line2D([], [], color=VERMILION, label="pairs"))
    ax.legend(handles=keys, loc="upper right", fontsize="small", framealpha=0.95)
    cells_text = "" if groups is None else f" in run {run}, cells {fit.estimate.facts['cell_size_m']:,.0f} m across"
    ax.set_title(f"{len(a):,} pairs{cells_text}{detail}")
    ax.autoscale_view()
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
