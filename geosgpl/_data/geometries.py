"""Small steps on arrays of geometries and of coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

# Shapely's type ids. Those above a polygon's are collections, and it has none for curves.
POLYGON = 3
MULTIPOLYGON = 6
COLLECTION = 7


def to_unit_sphere(lon: np.ndarray, lat: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """The (n, 3) unit vectors (cos lat cos lon, cos lat sin lon, sin lat), from degrees."""
    if out is None:
        out = np.empty((len(lon), 3))
    lon = np.radians(lon)
    lat = np.radians(lat)
    cos_lat = np.cos(lat)
    out[:, 0] = cos_lat * np.cos(lon)
    out[:, 1] = cos_lat * np.sin(lon)
    out[:, 2] = np.sin(lat)
    return out


def project(geometry: np.ndarray, transform: Any) -> np.ndarray:
    if transform is None:
        return geometry
    return shapely.transform(geometry, lambda xy: np.column_stack(transform(*xy.T.copy())))


def blanked(shapes: np.ndarray, where: np.ndarray) -> np.ndarray:
    """A copy with no geometry in those rows."""
    shapes = shapes.copy()
    shapes[where] = None
    return shapes


def point_coordinates(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        return shapely.get_x(shapes), shapely.get_y(shapes)
    except shapely.errors.GEOSException:  # some GEOS versions refuse empty points
        return point_coordinates(blanked(shapes, shapely.is_empty(shapes)))
