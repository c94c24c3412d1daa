"""One longitude and latitude for each row, and the checks that they are believable."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from .. import _advice, _binding, _threads
from .._errors import SGPLError
from . import interior

WGS84 = "EPSG:4326"
_MOST_VERTICES = 200  # beyond which making a polygon again costs little beside projecting it


@dataclass(frozen=True)
class Locations:
    """Degrees on WGS 84; NaN where a row has no usable position."""

    lon: np.ndarray
    lat: np.ndarray
    absent: np.ndarray  # null or empty geometry, as opposed to a failed projection
    evidence: np.ndarray  # counts for `review`, which add up across partitions
    has_shapes: bool  # some rows are more than points


@dataclass(frozen=True)
class Points:
    """A table's positions as bare coordinates, since making a million geometries takes longer than fitting them."""

    x: np.ndarray
    y: np.ndarray
    crs: pyproj.CRS


@dataclass(frozen=True)
class Plane:
    """Stands in for the CRS of data that has none, by laying it on one square degree at the equator.

    That keeps its shape, which is enough to put rows in order and to check weights. It has no metres and no map.
    """

    x: float
    y: float
    size: float

    @classmethod
    def of(cls, shapes: np.ndarray) -> Plane:
        bounds = shapely.bounds(shapes)
        bounds = bounds[np.isfinite(bounds).all(axis=1)]
        if not len(bounds):
            return cls(0.0, 0.0, 1.0)
        low, high = bounds[:, :2].min(axis=0), bounds[:, 2:].max(axis=0)
        return cls(float(low[0]), float(low[1]), float((high - low).max()) or 1.0)

    def to_degrees(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (x - self.x) / self.size, (y - self.y) / self.size

    def from_degrees(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return lon * self.size + self.x, lat * self.size + self.y


def label_of(crs: pyproj.CRS | Plane) -> pyproj.CRS | None:
    """What to give geometries as their CRS."""
    return None if isinstance(crs, Plane) else crs


def earth_crs(crs: Any) -> pyproj.CRS:
    if crs is None:
        raise SGPLError(
            "The data has no CRS, so its coordinates cannot be placed on the Earth. Name the one that they are "
            f"in: {_advice.SET_CRS}. Only a fit with w= and model-based errors needs none."
        )
    try:
        crs = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise SGPLError(f"{crs!r} is not a known CRS. Use a code such as 'EPSG:4326'.") from error
    ellipsoid = crs.ellipsoid
    if not (crs.is_geographic or crs.is_projected) or not 6.3e6 < ellipsoid.semi_major_metre < 6.4e6:
        raise SGPLError(
            f"The CRS {crs.name!r} is not tied to the Earth's surface, and H3 cells need one that is. Georeference "
            f"the data, or give a small local grid in metres a stand-in: {_advice.STAND_IN_CRS}."
        )
    return crs


def transformer(crs: pyproj.CRS | Plane, inverse: bool = False) -> Any:
    """A function from (x, y) to (lon, lat), or back; None when the two are the same."""
    if isinstance(crs, Plane):
        return crs.from_degrees if inverse else crs.to_degrees
    if crs.equals(WGS84, ignore_axis_order=True):
        return None
    source, target = (WGS84, crs) if inverse else (crs, WGS84)
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True).transform
    except pyproj.exceptions.ProjError as error:
        raise SGPLError(
            f"The CRS {crs.name!r} cannot be converted to longitude and latitude ({error}). Set the right one "
            f"with {_advice.REPLACE_CRS}."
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


def _longest_step(shapes: np.ndarray) -> np.ndarray:
    """The most degrees of longitude that an edge of each shape spans, apart from edges along a world map's rim."""
    parts, owner = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) > 3).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owner = owner[inner]
    polygon = shapely.get_type_id(parts) == 3
    rings, inner = shapely.get_rings(parts[polygon], return_index=True)
    parts, owner = np.append(parts[~polygon], rings), np.append(owner[~polygon], owner[polygon][inner])
    xy, part = shapely.get_coordinates(parts, return_index=True)
    step = np.abs(np.diff(xy[:, 0]))
    edge = (part[1:] == part[:-1]) & (np.abs(step - 360) > 1e-6)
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
    lon, lat = np.radians(shapely.get_coordinates(shape)[:-1]).T
    x, y, z = np.mean([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _ring_points(shapes: np.ndarray, transform: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of polygons that are one ring, away from the antimeridian. NaN for any other shape."""
    found, counts = np.full((2, len(shapes)), np.nan), shapely.get_num_coordinates(shapes)
    rows = np.flatnonzero(np.isin(shapely.get_type_id(shapes), (3, 6)) & (counts > 3) & (counts <= _MOST_VERTICES))
    if not len(rows):
        return found[0], found[1]
    counts, xy = counts[rows], shapely.get_coordinates(shapes[rows]).view(complex).ravel()
    ends = np.cumsum(counts)
    closing = xy == np.repeat(xy[ends - 1], counts)
    # A ring's last vertex is its first, and one that is met only at the two ends shows that there is no other ring.
    single = closing[ends - counts] & (np.add.reduceat(closing, ends - counts, dtype=np.intp) == 2)
    wanted = np.repeat(single, counts)
    wanted[ends - 1] = False
    x, y, counts = xy.real[wanted], xy.imag[wanted], counts[single] - 1
    lon, lat = (x, y) if transform is None else transform(x, y)
    if len(lon) and np.isfinite(lon.sum() + lat.sum()):
        middle, level = interior.of_rings(lon, lat, counts)
        if np.ptp(lon) > 180:
            starts = np.cumsum(counts) - counts
            middle[np.maximum.reduceat(lon, starts) - np.minimum.reduceat(lon, starts) > 180] = np.nan
        found[:, rows[single]] = middle, level
    return found[0], found[1]


def _shape_points(shapes: np.ndarray, transform: Any) -> tuple[np.ndarray, np.ndarray]:
    """Interior points found in degrees, so that they do not depend on the CRS."""
    pieces = [_ring_points(shapes[part], transform) for part in _threads.slices(len(shapes), 1 << 13)]
    lon, lat = np.concatenate(pieces, axis=1)
    if len(rest := np.flatnonzero(np.isnan(lon))):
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
    if len(torn) and len(torn := torn[_longest_step(degrees[torn]) > 180]):  # Shapely knows nothing of the antimeridian
        joined = _in_one_piece(degrees[torn])
        lon[torn], lat[torn] = _interior(joined)
        for row in torn[_longest_step(joined) > 180]:  # round a pole
            lon[row], lat[row] = _middle_on_sphere(degrees[row])
            failed[row] = True
    if transform is not None and failed.any():
        lon[failed], lat[failed] = transform(*_interior(shapes[failed]))
    return lon, lat


@lru_cache(maxsize=16)
def _registered_area(wkt: str) -> Any:
    """A CRS from a .prj file or a PROJ string does not carry its area of use."""
    code = pyproj.CRS(wkt).to_authority(min_confidence=70)
    return pyproj.CRS(":".join(code)).area_of_use if code else None


def _inside(points: tuple[np.ndarray, np.ndarray], area: Any, margin: float) -> np.ndarray:
    lon, lat = points
    width = ((area.east - area.west) % 360 or 360) + 2 * margin
    with np.errstate(invalid="ignore"):
        return ((lon - area.west + margin) % 360 <= width) & (area.south - margin <= lat) & (lat <= area.north + margin)


def _count_swapped(x: np.ndarray, y: np.ndarray, transform: Any, area: Any) -> float:
    """About how many points lie in or near the CRS's area only when x and y change places."""
    step = max(1, len(x) // 200)
    x, y = x[::step].copy(), y[::step].copy()
    given, swapped = transform(x, y), transform(y, x)
    found = [_inside(swapped, area, margin) & ~_inside(given, area, margin) for margin in (0, 3)]
    return step * int(np.count_nonzero(found[0] | found[1]))


def _settle(x: np.ndarray, y: np.ndarray, lon: np.ndarray, lat: np.ndarray, elsewhere: float) -> list[Any]:
    """Wrap longitudes and blank impossible positions in place. Returns the counts that `review` reads."""
    size_x, size_y = np.abs(x), np.abs(y)
    valid = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    present = np.count_nonzero(valid)
    wild = mirrored = 0
    if present < len(x):
        bad = ~valid & np.isfinite(x) & np.isfinite(y)
        wild, mirrored = int(bad.sum()), int((bad & (size_x <= 90) & (size_y <= 360)).sum())
        lon[~valid] = lat[~valid] = np.nan
    over = np.abs(lon) > 180
    lon[over] -= np.copysign(360.0, lon[over])
    small = np.count_nonzero((size_x <= 180) & (size_y <= 90))
    return [present + wild, wild, mirrored, elsewhere, small, np.count_nonzero(size_x + size_y == 0)]


def locate(source: np.ndarray | tuple[np.ndarray, np.ndarray], crs: pyproj.CRS | Plane) -> Locations:
    """Positions of an array of geometries, or of a pair of coordinate arrays."""
    _binding.check()
    n = len(source[0] if isinstance(source, tuple) else source)
    transform = transformer(crs)
    area = None if transform is None or isinstance(crs, Plane) else crs.area_of_use or _registered_area(crs.to_wkt())
    lon, lat, absent = np.empty(n), np.empty(n), np.zeros(n, bool)

    shaped: list[int] = []

    def work(part: slice) -> list[int]:
        x, y = (source[0][part], source[1][part]) if isinstance(source, tuple) else _point_coordinates(source[part])
        lon[part], lat[part] = (x, y) if transform is None else transform(x, y)
        other = np.flatnonzero(np.isnan(x) | np.isnan(y))
        absent[part][other] = True
        if len(other) and not isinstance(source, tuple):
            other = other[shapely.get_type_id(source[part][other]) > 0]
            shapes = source[part][other]
            absent[part][other] = shapely.is_empty(shapes)
            shaped.append(len(shapes))
            x[other], y[other] = shapely.bounds(shapes).T[:2]
            lon[part][other], lat[part][other] = _shape_points(shapes, transform)
        return _settle(x, y, lon[part], lat[part], _count_swapped(x, y, transform, area) if area else 0)

    evidence = np.sum(_threads.each(work, _threads.slices(n)), axis=0)
    return Locations(lon=lon, lat=lat, absent=absent, evidence=evidence, has_shapes=any(shaped))


def review(evidence: np.ndarray, crs: pyproj.CRS | Plane) -> list[str]:
    """Refuse coordinates that cannot be what their CRS says, and return warnings about doubtful ones."""
    if isinstance(crs, Plane):
        return []
    n, wild, mirrored, elsewhere, small, origin = (int(count) for count in evidence)
    swap = _advice.SWAP_AXES
    if crs.is_geographic and mirrored == wild > 0.01 * n:
        raise SGPLError(f"{wild:,} of {n:,} latitudes are beyond 90 degrees: the axes look swapped. {swap}")
    if crs.is_geographic and wild > 0.25 * n:
        raise SGPLError(
            f"The CRS {crs.name!r} is in degrees, but {wild:,} of {n:,} coordinates are too large for that and "
            f"look like metres or feet. Name their real CRS with {_advice.REPLACE_CRS}."
        )
    found = []
    if elsewhere > 0.9 * n:
        found.append(f"The points lie in the area of {crs.name!r} only with their axes swapped. {swap}")
    if crs.is_projected and small == n > 0:
        found.append(
            f"The CRS {crs.name!r} is projected, but every coordinate is small enough to be degrees. "
            f"If they are, use {_advice.DEGREES_CRS}."
        )
    if origin >= 3:
        found.append(
            f"{origin:,} rows lie at exactly (0, 0), which usually marks failed geocoding. They were used as "
            "they are; remove them if that is not where they belong."
        )
    return found
