"""Axes for a map, and geometries drawn on them."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from ..._space.h3 import grid
from ..._types import Axes
from .charts import new_figure
from .look import Look
from .view import View


def map_axes(look: Look, size: tuple[float, float], panels: int = 1) -> list[Axes]:
    """The user's Axes, or new ones on a figure that suits data of this width and height."""
    if look.ax is not None:
        return [look.ax]
    ratio, longest = (
        np.clip(size[1] / size[0] if size[0] else 1, 0.4, 2),
        6.2 if panels == 1 else 4.8,
    )
    width, height = longest * min(1, 1 / ratio), longest * min(1, ratio)
    figure = new_figure(
        look.figsize or (panels * max(width + 2.1, 5.5), height + 1.3), "compressed"
    )
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.12)
    return [figure.add_subplot(1, panels, i + 1) for i in range(panels)]


def set_up(ax: Axes, view: View | None) -> None:
    """After all is drawn. With no view the map is not in degrees."""
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(nbins=5)
    ax.autoscale_view()
    if view is None:
        ax.set(xlabel="x", ylabel="y", aspect=1)
        return
    ax.set(xlabel="longitude (degrees)", ylabel="latitude (degrees)", aspect=view.stretch)
    if view.outside:
        margin = max(view.size) / 20
        ax.set_xlim(view.west - margin * view.stretch, view.east + margin * view.stretch)
        ax.set_ylim(view.south - margin, view.north + margin)


def _vertices(shapes: np.ndarray) -> list[np.ndarray]:
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    return np.split(xy, grid.firsts(owner)[1:])


def _paths(polygons: np.ndarray) -> list[Any]:
    from matplotlib.path import Path

    # Normal form winds holes against their shell, which is what leaves them empty.
    rings, owner = shapely.get_rings(shapely.normalize(polygons), return_index=True)
    paths = [Path(xy, closed=True) for xy in _vertices(rings)]
    ends = [*grid.firsts(owner), len(rings)]
    return [
        paths[a] if b == a + 1 else Path.make_compound_path(*paths[a:b])
        for a, b in zip(ends, ends[1:])
    ]


def draw(ax: Axes, shapes: np.ndarray, values: np.ndarray | None = None, **style: Any) -> list[Any]:
    """Geometries of any kinds, coloured by any `values`. Returns a collection for each kind that there is."""
    from matplotlib.collections import LineCollection, PathCollection

    owner = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > 3).any():
        shapes, inner = shapely.get_parts(shapes, return_index=True)
        owner = owner[inner]
    dimension, drawn = np.where(shapely.is_empty(shapes), -1, shapely.get_dimensions(shapes)), []
    for kind in (kind for kind in (2, 1, 0) if kind in dimension):
        some = shapes[dimension == kind]
        if kind == 2:
            drawn.append(ax.add_collection(PathCollection(_paths(some))))
        elif kind == 1:
            drawn.append(ax.add_collection(LineCollection(_vertices(some), capstyle="round")))
        else:
            x, y = shapely.get_coordinates(some).T
            drawn.append(ax.scatter(x, y, s=np.clip(20_000 / len(some), 2, 36)))
        if values is None:
            drawn[-1].set(**style)
            continue
        # A line has no inside, so its edge is what takes the colour.
        own = (
            {"edgecolor": None, "linewidth": np.clip(60 / len(some) ** 0.5, 0.6, 2.5)}
            if kind == 1
            else {}
        )
        drawn[-1].set(array=values[owner[dimension == kind]], **(style | own))
    return drawn
