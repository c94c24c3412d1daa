"""One longitude and latitude for each row, and the checks that they are believable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from .. import _binding, _threads
from .._errors import SGPLError

WGS84 = "EPSG:4326"


@dataclass(frozen=True)
class Locations:
    """Degrees on WGS 84; NaN where a row has no usable position."""

    lon: np.ndarray
    lat: np.ndarray
    absent: np.ndarray  # null or empty geometry, as opposed to a failed projection
    evidence: np.ndarray  # counts for `review`, which add up across partitions


def earth_crs(crs: Any) -> pyproj.CRS:
    if crs is None:
        raise SGPLError(
            "The data has no CRS, so its coordinates cannot be placed on the Earth. Name the one that they are "
            "in: gdf.set_crs(4326) for longitude and latitude, or --crs EPSG:4326 on the command line."
        )
    try:
        crs = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise SGPLError(f"{crs!r} is not a known CRS. Use a code such as 'EPSG:4326'.") from error
    ellipsoid = crs.ellipsoid
    if not (crs.is_geographic or crs.is_projected) or not 6.3e6 < ellipsoid.semi_major_metre < 6.4e6:
        raise SGPLError(
            f"The CRS {crs.name!r} is not tied to the Earth's surface, and H3 cells need one that is. Georeference "
            "the data, or give a small local grid in metres a stand-in: set_crs(3857, allow_override=True)."
        )
    return crs


def transformer(crs: pyproj.CRS, inverse: bool = False) -> Any:
    """A function from (x, y) to (lon, lat), or back; None when the two are the same."""
    if crs.equals(WGS84, ignore_axis_order=True):
        return None
    source, target = (WGS84, crs) if inverse else (crs, WGS84)
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True).transform
    except pyproj.exceptions.ProjError as error:
        raise SGPLError(
            f"The CRS {crs.name!r} cannot be converted to longitude and latitude ({error}). Set the right one "
            "with set_crs(..., allow_override=True)."
        ) from error


def project(geometry: np.ndarray, transform: Any) -> np.ndarray:
    if transform is None:
        return geometry
    return shapely.transform(geometry, lambda xy: np.column_stack(transform(*xy.T.copy())))


def active_geometry(frame: Any) -> gpd.GeoSeries:
    try:
        geometry = frame.geometry
    except AttributeError:
        geometry = None
    if not isinstance(geometry, gpd.GeoSeries):
        raise SGPLError("The frame has no active geometry column. Choose one with set_geometry(name).")
    return geometry


def blanked(shapes: np.ndarray, where: np.ndarray) -> np.ndarray:
    """A copy with no geometry in those rows."""
    shapes = shapes.copy()
    shapes[where] = None
    return shapes


def _interior(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        bounds = shapely.bounds(shapes)
        points = shapely.point_on_surface(blanked(shapes, ~np.isfinite(bounds.sum(axis=1))))
    return _point_coordinates(points)


def _point_coordinates(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        return shapely.get_x(shapes), shapely.get_y(shapes)
    except shapely.errors.GEOSException:  # some GEOS versions refuse empty points
        return _point_coordinates(blanked(shapes, shapely.is_empty(shapes)))


def _shape_points(shapes: np.ndarray, transform: Any) -> tuple[np.ndarray, np.ndarray]:
    """Interior points found in degrees, so that they do not depend on the CRS."""
    if transform is None:
        return _interior(shapes)
    try:
        degrees = project(shapes, transform)
    except shapely.errors.GEOSException:  # a ring that failed to project no longer closes
        return transform(*_interior(shapes))
    lon, lat = _interior(degrees)
    bounds = shapely.bounds(degrees)
    with np.errstate(invalid="ignore"):
        torn = ~(bounds[:, 2] - bounds[:, 0] < 180)  # across the antimeridian or round a pole
    if torn.any():
        lon[torn], lat[torn] = transform(*_interior(shapes[torn]))
    return lon, lat


def _inside(lon: np.ndarray, lat: np.ndarray, area: Any) -> np.ndarray:
    return ((lon - area.west) % 360 <= (area.east - area.west) % 360) & (area.south <= lat) & (lat <= area.north)


def _settle(x: np.ndarray, y: np.ndarray, lon: np.ndarray, lat: np.ndarray, area: Any) -> list[Any]:
    """Wrap longitudes and blank impossible positions in place. Returns the counts that `review` reads."""
    size_x, size_y = np.abs(x), np.abs(y)
    valid = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    present = np.count_nonzero(valid)
    wild = mirrored = 0
    if present < len(x):
        bad = ~valid & np.isfinite(x) & np.isfinite(y)
        wild, mirrored = int(bad.sum()), int((bad & (size_x <= 90) & (size_y <= 360)).sum())
        lon[~valid] = lat[~valid] = np.nan
    elsewhere = 0 if area is None else np.count_nonzero(_inside(lat, lon, area) & ~_inside(lon, lat, area))
    over = np.abs(lon) > 180
    lon[over] -= np.copysign(360.0, lon[over])
    small = np.count_nonzero((size_x <= 180) & (size_y <= 90))
    return [present + wild, wild, mirrored, elsewhere, small, np.count_nonzero(size_x + size_y == 0)]


def locate(source: np.ndarray | tuple[np.ndarray, np.ndarray], crs: pyproj.CRS) -> Locations:
    """Positions of an array of geometries, or of a pair of coordinate arrays."""
    _binding.check()
    n = len(source[0] if isinstance(source, tuple) else source)
    transform = transformer(crs)
    area = crs.area_of_use if crs.is_geographic and transform is not None else None
    lon, lat, absent = np.empty(n), np.empty(n), np.zeros(n, bool)

    def work(part: slice) -> list[int]:
        x, y = (source[0][part], source[1][part]) if isinstance(source, tuple) else _point_coordinates(source[part])
        lon[part], lat[part] = (x, y) if transform is None else transform(x, y)
        other = np.flatnonzero(np.isnan(x) | np.isnan(y))
        absent[part][other] = True
        if len(other) and not isinstance(source, tuple):
            other = other[shapely.get_type_id(source[part][other]) > 0]
            shapes = source[part][other]
            absent[part][other] = shapely.is_empty(shapes)
            x[other], y[other] = shapely.bounds(shapes).T[:2]
            lon[part][other], lat[part][other] = _shape_points(shapes, transform)
        return _settle(x, y, lon[part], lat[part], area)

    return Locations(lon, lat, absent, np.sum(_threads.each(work, _threads.slices(n)), axis=0))


def review(evidence: np.ndarray, crs: pyproj.CRS) -> list[str]:
    """Refuse coordinates that cannot be what their CRS says, and return warnings about doubtful ones."""
    n, wild, mirrored, elsewhere, small, origin = (int(count) for count in evidence)
    swap = "Build the points with longitude first: gpd.points_from_xy(longitude, latitude)."
    if crs.is_geographic and mirrored == wild > 0.01 * n:
        raise SGPLError(f"{wild:,} of {n:,} latitudes are beyond 90 degrees: the axes look swapped. {swap}")
    if crs.is_geographic and wild > 0.25 * n:
        raise SGPLError(
            f"The CRS {crs.name!r} is in degrees, but {wild:,} of {n:,} coordinates are too large for that and "
            "look like metres or feet. Name their real CRS with set_crs(..., allow_override=True) or --crs."
        )
    found = []
    if elsewhere > 0.9 * n:
        found.append(f"The points lie in the area of {crs.name!r} only with their axes swapped. {swap}")
    if crs.is_projected and small == n > 0:
        found.append(
            f"The CRS {crs.name!r} is projected, but every coordinate is small enough to be degrees. "
            "If they are, use set_crs(4326, allow_override=True)."
        )
    if origin >= 3:
        found.append(
            f"{origin:,} rows lie at exactly (0, 0), which usually marks failed geocoding. They were used as "
            "they are; remove them if that is not where they belong."
        )
    return found
