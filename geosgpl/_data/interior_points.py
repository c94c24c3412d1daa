"""The point that stands for a line or a polygon."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from .. import _threads
from . import scanline
from .geometries import MULTIPOLYGON, POLYGON, blanked, point_coordinates, project, to_unit_sphere

# Beyond this many vertices, making a polygon again in degrees costs little beside projecting it.
_MOST_VERTICES = 200
# An edge whose span of longitude is this close to 360 degrees runs along the rim of a world map.
_RIM_DEGREES = 1e-6


def _interior(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        bounds = shapely.bounds(shapes)
        points = shapely.point_on_surface(blanked(shapes, ~np.isfinite(bounds.sum(axis=1))))
    return point_coordinates(points)


def _longest_step(shapes: np.ndarray) -> np.ndarray:
    """The most degrees of longitude that an edge of each shape spans.

    Edges along the rim of a world map do not count.
    """
    parts = shapes
    owner = np.arange(len(shapes))
    while (shapely.get_type_id(parts) > POLYGON).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owner = owner[inner]
    polygon = shapely.get_type_id(parts) == POLYGON
    rings, inner = shapely.get_rings(parts[polygon], return_index=True)
    parts = np.append(parts[~polygon], rings)
    owner = np.append(owner[~polygon], owner[polygon][inner])
    xy, part = shapely.get_coordinates(parts, return_index=True)
    step = np.abs(np.diff(xy[:, 0]))
    edge = (part[1:] == part[:-1]) & (np.abs(step - 360) > _RIM_DEGREES)
    longest = np.zeros(len(shapes))
    np.maximum.at(longest, owner[part[1:][edge]], step[edge])
    return longest


def _in_one_piece(shapes: np.ndarray) -> np.ndarray:
    """Shapes with every longitude within 180 degrees of their first."""
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    first = xy[np.searchsorted(owner, owner), 0]
    xy[:, 0] -= 360 * (np.round((xy[:, 0] - first) / 360) + (first > 180))
    return shapely.set_coordinates(shapely.force_2d(shapes), xy)


def _middle_on_sphere(shape: Any) -> tuple[float, float]:
    """The longitude and latitude of the mean direction of a shape's vertices."""
    lon, lat = shapely.get_coordinates(shape)[:-1].T
    x, y, z = to_unit_sphere(lon, lat).mean(axis=0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _ring_points(shapes: np.ndarray, transform: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points of polygons that are one ring, away from the antimeridian. Others get NaN."""
    inner_lon, inner_lat = np.full((2, len(shapes)), np.nan)
    counts = shapely.get_num_coordinates(shapes)
    is_polygon = np.isin(shapely.get_type_id(shapes), (POLYGON, MULTIPOLYGON))
    rows = np.flatnonzero(is_polygon & (counts > 3) & (counts <= _MOST_VERTICES))
    if not len(rows):
        return inner_lon, inner_lat
    counts = counts[rows]
    xy = shapely.get_coordinates(shapes[rows]).view(complex).ravel()
    ends = np.cumsum(counts)

    # A ring's last vertex is its first. If a shape meets its last vertex only at its two ends,
    # it has no other ring.
    closing = xy == np.repeat(xy[ends - 1], counts)
    times_met = np.add.reduceat(closing, ends - counts, dtype=np.intp)
    single = closing[ends - counts] & (times_met == 2)
    wanted = np.repeat(single, counts)
    wanted[ends - 1] = False
    x = xy.real[wanted]
    y = xy.imag[wanted]
    counts = counts[single] - 1

    lon, lat = (x, y) if transform is None else transform(x, y)
    if len(lon) and np.isfinite(lon.sum() + lat.sum()):
        middle, level = scanline.of_rings(lon, lat, counts)
        if np.ptp(lon) > 180:
            starts = np.cumsum(counts) - counts
            spans = np.maximum.reduceat(lon, starts) - np.minimum.reduceat(lon, starts)
            middle[spans > 180] = np.nan
        inner_lon[rows[single]] = middle
        inner_lat[rows[single]] = level
    return inner_lon, inner_lat


def points(shapes: np.ndarray, transform: Any) -> tuple[np.ndarray, np.ndarray]:
    """Interior points found in degrees, so that they do not depend on the CRS."""
    pieces = [
        _ring_points(shapes[part], transform) for part in _threads.slices(len(shapes), 1 << 13)
    ]
    lon, lat = np.concatenate(pieces, axis=1)
    rest = np.flatnonzero(np.isnan(lon))
    if len(rest):
        lon[rest], lat[rest] = _any_points(shapes[rest], transform)
    return lon, lat


def _any_points(shapes: np.ndarray, transform: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        degrees = project(shapes, transform)
    except shapely.errors.GEOSException:  # a ring that failed to project no longer closes
        return transform(*_interior(shapes))
    lon, lat = _interior(degrees)
    with np.errstate(invalid="ignore"):
        west, _, east, _ = shapely.bounds(degrees).T
        failed = ~np.isfinite(east - west)
        torn = np.flatnonzero(~failed & (east - west > 180) & (east - west <= 360))
    # Shapely knows nothing of the antimeridian, so a shape that crosses it is torn in two.
    if len(torn):
        torn = torn[_longest_step(degrees[torn]) > 180]
    if len(torn):
        joined = _in_one_piece(degrees[torn])
        lon[torn], lat[torn] = _interior(joined)
        for row in torn[_longest_step(joined) > 180]:  # round a pole
            lon[row], lat[row] = _middle_on_sphere(degrees[row])
            failed[row] = True
    if transform is not None and failed.any():
        lon[failed], lat[failed] = transform(*_interior(shapes[failed]))
    return lon, lat
