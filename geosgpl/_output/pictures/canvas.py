"""Axes for a map, and geometries drawn on them. Sizes of figures are in inches."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from ..._space.h3 import grid
from ..._types import Axes
from .charts import new_figure
from .look import PictureOptions
from .view import View

if TYPE_CHECKING:
    from matplotlib.collections import Collection
    from matplotlib.path import Path

# The limits of a map's height over its width.
_FLATTEST = 0.4
_TALLEST = 2

# The longer side of a map that is alone in its figure, and of one among several.
_SIDE_ALONE = 6.2
_SIDE_AMONG_SEVERAL = 4.8

# The space around a map for its labels and colour bar, and the least width of the two together.
_EXTRA_WIDTH = 2.1
_EXTRA_HEIGHT = 1.3
_MIN_PANEL_WIDTH = 5.5

# The dimensions of geometries, in the order that they are drawn.
_POLYGONS = 2
_LINES = 1
_POINTS = 0


def map_axes(look: PictureOptions, size: tuple[float, float], panels: int = 1) -> list[Axes]:
    """The user's Axes, or new ones on a figure that suits data of this width and height."""
    if look.ax is not None:
        return [look.ax]
    data_width, data_height = size
    aspect = np.clip(data_height / data_width if data_width else 1, _FLATTEST, _TALLEST)
    side = _SIDE_ALONE if panels == 1 else _SIDE_AMONG_SEVERAL
    panel_width = max(side * min(1, 1 / aspect) + _EXTRA_WIDTH, _MIN_PANEL_WIDTH)
    panel_height = side * min(1, aspect) + _EXTRA_HEIGHT

    figure = new_figure(look.figsize or (panels * panel_width, panel_height), "compressed")
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.12)
    return [figure.add_subplot(1, panels, number) for number in range(1, panels + 1)]


def set_up(ax: Axes, view: View | None) -> None:
    """Label and scale the Axes once all is drawn. With no view, the map is not in degrees."""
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


def draw(
    ax: Axes, shapes: np.ndarray, values: np.ndarray | None = None, **style: Any
) -> list[Collection]:
    """Draw geometries, coloured by any `values`. Returns a collection for each dimension drawn."""
    parts, owners = _single_parts(shapes)
    dimensions = np.where(shapely.is_empty(parts), -1, shapely.get_dimensions(parts))
    collections = []
    for dimension in (_POLYGONS, _LINES, _POINTS):
        selected = dimensions == dimension
        count = np.count_nonzero(selected)
        if count == 0:
            continue
        collection = _add_collection(ax, parts[selected], dimension)
        properties = style
        if values is not None:
            properties = {"array": values[owners[selected]], **style}
            if dimension == _LINES:  # a line has no inside, so its edge takes the colour
                properties["edgecolor"] = None
                properties["linewidth"] = np.clip(60 / count**0.5, 0.6, 2.5)
        collection.set(**properties)
        collections.append(collection)
    return collections


def _single_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The single points, lines and polygons in the shapes, and the shape that each came from."""
    owners = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes, parents = shapely.get_parts(shapes, return_index=True)
        owners = owners[parents]
    return shapes, owners


def _add_collection(ax: Axes, shapes: np.ndarray, dimension: int) -> Collection:
    from matplotlib.collections import LineCollection, PathCollection

    if dimension == _POLYGONS:
        return ax.add_collection(PathCollection(_paths(shapes)))
    if dimension == _LINES:
        return ax.add_collection(LineCollection(_vertices(shapes), capstyle="round"))
    x, y = shapely.get_coordinates(shapes).T
    return ax.scatter(x, y, s=np.clip(20_000 / len(shapes), 2, 36))


def _vertices(shapes: np.ndarray) -> list[np.ndarray]:
    xy, owners = shapely.get_coordinates(shapes, return_index=True)
    return np.split(xy, grid.firsts(owners)[1:])


def _paths(polygons: np.ndarray) -> list[Path]:
    from matplotlib.path import Path

    # The normal form winds holes against their shell, which is what leaves them empty.
    rings, owners = shapely.get_rings(shapely.normalize(polygons), return_index=True)
    ring_paths = [Path(xy, closed=True) for xy in _vertices(rings)]
    boundaries = [*grid.firsts(owners), len(rings)]
    paths = []
    for start, stop in zip(boundaries, boundaries[1:]):
        shell, *holes = ring_paths[start:stop]
        paths.append(Path.make_compound_path(shell, *holes) if holes else shell)
    return paths
