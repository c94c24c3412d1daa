"""Small steps on arrays of geometries."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely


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
