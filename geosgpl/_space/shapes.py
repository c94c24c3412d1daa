"""Cells and pairs as geometries, split at the antimeridian so as not to smear across a map."""

from __future__ import annotations

import geopandas as gpd
import h3.api.basic_int as h3
import numpy as np
import pandas as pd
import pyproj
import shapely

from .._data.geometries import project
from .._data.locations import Plane, label_of, transformer
from .h3 import grid

_WORLD = (-180.0, -90.0, 180.0, 90.0)


def _cut(shape: shapely.Geometry) -> list[shapely.Geometry]:
    """The parts of a shape drawn with continuous longitudes, each moved back into -180 to 180."""
    moved = [
        shapely.transform(shape, lambda xy, turn=turn: xy + [turn, 0]) for turn in (-360, 0, 360)
    ]
    parts = shapely.get_parts(shapely.intersection(moved, shapely.box(*_WORLD)))
    return [part for part in parts if part.geom_type == shape.geom_type and not part.is_empty]


def _unwrapped(lon: np.ndarray) -> np.ndarray:
    """The longitudes made continuous.

    np.unwrap would also move them by rounding, which can leave a ring open.
    """
    return lon - 360 * np.append(0, np.cumsum(np.round(np.diff(lon) / 360)))


def _split_cell(cell: int) -> shapely.Geometry:
    boundary = h3.cell_to_boundary(cell)
    lat, lon = np.array([*boundary, boundary[0]]).T
    lon = _unwrapped(lon)
    if abs(lon[-1] - lon[0]) > 180:  # the boundary goes round a pole
        pole = np.copysign(90.0, lat[0])
        lon = np.append(lon, [lon[-1], lon[0]])
        lat = np.append(lat, [pole, pole])
    valid = shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat])))
    mended = shapely.get_parts(shapely.get_parts(valid))  # a collection may hold a multipolygon
    parts = [part for piece in mended if piece.geom_type == "Polygon" for part in _cut(piece)]
    return shapely.union_all(parts, grid_size=1e-10)


def _split_line(ends: np.ndarray) -> shapely.Geometry:
    ends = np.column_stack([_unwrapped(ends[:, 0]), ends[:, 1]])
    parts = _cut(shapely.LineString(ends))
    if not parts:
        return shapely.LineString(ends[[0, 0]])
    return shapely.MultiLineString(parts) if len(parts) > 1 else parts[0]


def _in_crs(shapes: np.ndarray, crs: pyproj.CRS) -> gpd.array.GeometryArray:
    return gpd.array.from_shapely(project(shapes, transformer(crs, inverse=True)), crs=crs)


def cell_polygons(cells: np.ndarray, crs: pyproj.CRS) -> gpd.array.GeometryArray:
    shapes = shapely.from_wkb(grid.outlines(cells))
    west, _, east, _ = shapely.bounds(shapes).T
    for i in np.flatnonzero(east - west > 180):
        shapes[i] = _split_cell(int(cells[i]))
    return _in_crs(shapes, crs)


def pair_lines(
    lon: np.ndarray, lat: np.ndarray, a: np.ndarray, b: np.ndarray, crs: pyproj.CRS
) -> gpd.array.GeometryArray:
    ends = np.array([[lon[a], lon[b]], [lat[a], lat[b]]]).T
    shapes = shapely.linestrings(ends)
    for i in np.flatnonzero(np.abs(lon[a] - lon[b]) > 180):
        shapes[i] = _split_line(ends[i])
    return _in_crs(shapes, crs)


def points(lon: np.ndarray, lat: np.ndarray, crs: pyproj.CRS | Plane) -> gpd.array.GeometryArray:
    back = transformer(crs, inverse=True)
    x, y = (lon, lat) if back is None else back(lon, lat)
    return gpd.points_from_xy(x, y, crs=label_of(crs))


def cell_table(groups: grid.Groups, resid: np.ndarray) -> pd.DataFrame:
    """The fields of the layer of cells. `resid` follows `groups.rows()`."""
    means = np.add.reduceat(resid, np.cumsum(groups.counts) - groups.counts) / groups.counts
    table = pd.DataFrame(
        {
            "cell": groups.cells,
            "n_points": groups.counts,
            "selected": True,
            "n_runs": 1,
            "mean_resid": means,
        }
    )
    return table if groups.periods is None else table.assign(period=groups.periods)


def cell_frame(table: pd.DataFrame, crs: pyproj.CRS) -> gpd.GeoDataFrame:
    """Give a table of integer cells their names and polygons."""
    ids = table["cell"].to_numpy()
    names = pd.Series(grid.strings(ids), index=table.index, dtype=str)
    return gpd.GeoDataFrame(table.assign(cell=names), geometry=cell_polygons(ids, crs))
