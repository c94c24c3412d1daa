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
from .._messages import message
from . import interior_points
from .geometries import point_coordinates

WGS84 = "EPSG:4326"

# Every ellipsoid of the Earth has a semi-major axis in this range, and those of other bodies do
# not.
_MIN_EARTH_RADIUS_M = 6.3e6
_MAX_EARTH_RADIUS_M = 6.4e6
_UNDEFINED_CARTESIAN = "undefined cartesian srs"
_UNDEFINED_GEOGRAPHIC = "undefined geographic srs"
# The test for swapped axes uses about this many points, with and without a margin round the area.
_SWAP_SAMPLE = 200
_AREA_MARGIN_DEGREES = 3

# These are the shares of the rows above which `review` speaks.
_SWAPPED_DEGREES_SHARE = 0.01
NOT_DEGREES_SHARE = 0.25
_SWAPPED_PROJECTED_SHARE = 0.9
# This many rows at (0, 0) are taken as a sign of failed geocoding.
_MIN_AT_ORIGIN = 3


@dataclass(frozen=True, kw_only=True)
class CoordinateEvidence:
    """The counts of rows from which `review` judges the coordinates. Those of partitions add up."""

    with_coordinates: int = 0
    impossible: int = 0  # as a longitude and a latitude
    possible_if_swapped: int = 0  # among the impossible ones
    in_area_if_swapped: int = 0  # and outside the CRS's area of use as they are
    small_as_degrees: int = 0
    at_origin: int = 0

    def __add__(self, other: CoordinateEvidence) -> CoordinateEvidence:
        return CoordinateEvidence(
            **{name: count + vars(other)[name] for name, count in vars(self).items()}
        )


@dataclass(frozen=True)
class Locations:
    """Degrees on WGS 84; NaN where a row has no usable position."""

    lon: np.ndarray
    lat: np.ndarray
    absent: np.ndarray  # null or empty geometry, as opposed to a failed projection
    evidence: CoordinateEvidence
    has_shapes: bool  # some rows are more than points


@dataclass(frozen=True)
class Coordinates:
    """A table's positions as bare coordinates.

    Making a million geometries would take longer than fitting them.
    """

    x: np.ndarray
    y: np.ndarray
    crs: pyproj.CRS


@dataclass(frozen=True)
class Plane:
    """A stand-in for a missing CRS, which lays the data on one square degree at the equator.

    That keeps its shape, which is enough to put rows in order and to check weights. It has no
    metres and no map.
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
        low = bounds[:, :2].min(axis=0)
        high = bounds[:, 2:].max(axis=0)
        size = float((high - low).max())
        return cls(x=float(low[0]), y=float(low[1]), size=size or 1.0)

    def to_degrees(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (x - self.x) / self.size, (y - self.y) / self.size

    def from_degrees(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return lon * self.size + self.x, lat * self.size + self.y


def label_of(crs: pyproj.CRS | Plane) -> pyproj.CRS | None:
    """What to give geometries as their CRS."""
    return None if isinstance(crs, Plane) else crs


def is_undefined(crs: pyproj.CRS | None) -> bool:
    """Whether there is no CRS, or only one of the two placeholders that a GeoPackage has."""
    return crs is None or crs.name.lower() in (_UNDEFINED_CARTESIAN, _UNDEFINED_GEOGRAPHIC)


def stated_crs(geometry: gpd.GeoSeries | gpd.array.GeometryArray) -> pyproj.CRS | None:
    """The CRS, or None. The geographic placeholder counts if the coordinates can be degrees."""
    crs = geometry.crs
    if crs is not None and crs.name.lower() == _UNDEFINED_GEOGRAPHIC:
        beyond_degrees = np.abs(geometry.total_bounds) > [360, 90, 360, 90]
        return None if beyond_degrees.any() else crs
    return None if is_undefined(crs) else crs


def earth_crs(crs: Any) -> pyproj.CRS:
    if crs is None:
        raise SGPLError(
            message(
                "The data has no CRS, so its coordinates cannot be placed on the Earth. Name the "
                "one that they are in: {fix}. A fit with {option:model=} and {option:w=} needs "
                "none if its standard errors are model-based or use {option:cluster=}.",
                fix=_advice.SET_CRS,
            )
        )
    try:
        crs = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise SGPLError(f"{crs!r} is not a known CRS. Use a code such as 'EPSG:4326'.") from error
    on_surface = crs.is_geographic or crs.is_projected
    if not (
        on_surface and _MIN_EARTH_RADIUS_M < crs.ellipsoid.semi_major_metre < _MAX_EARTH_RADIUS_M
    ):
        raise SGPLError(
            message(
                "The CRS {name!r} is not tied to the Earth's surface, and H3 cells need one that "
                "is. Georeference the data, or give a small local grid in metres a stand-in: "
                "{fix}.",
                name=crs.name,
                fix=_advice.STAND_IN_CRS,
            )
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
            message(
                "The CRS {name!r} cannot be converted to longitude and latitude ({error}). Set the "
                "right one with {fix}.",
                name=crs.name,
                error=error,
                fix=_advice.REPLACE_CRS,
            )
        ) from error


def active_geometry(frame: Any) -> gpd.GeoSeries:
    try:
        geometry = frame.geometry
    except AttributeError:
        geometry = None
    if not isinstance(geometry, gpd.GeoSeries):
        raise SGPLError(
            "The frame has no active geometry column. Choose one with set_geometry(name)."
        )
    return geometry


@lru_cache(maxsize=16)
def _registered_area(wkt: str) -> Any:
    """A CRS from a .prj file or a PROJ string does not carry its area of use."""
    code = pyproj.CRS(wkt).to_authority(min_confidence=70)
    return pyproj.CRS(":".join(code)).area_of_use if code else None


def _inside(points: tuple[np.ndarray, np.ndarray], area: Any, margin: float) -> np.ndarray:
    lon, lat = points
    width = ((area.east - area.west) % 360 or 360) + 2 * margin
    with np.errstate(invalid="ignore"):
        return (
            ((lon - area.west + margin) % 360 <= width)
            & (area.south - margin <= lat)
            & (lat <= area.north + margin)
        )


def _count_swapped(x: np.ndarray, y: np.ndarray, transform: Any, area: Any) -> int:
    """About how many points lie in or near the CRS's area only when x and y change places."""
    step = max(1, len(x) // _SWAP_SAMPLE)
    x = x[::step].copy()
    y = y[::step].copy()
    given = transform(x, y)
    swapped = transform(y, x)
    only_swapped = np.zeros(len(x), bool)
    for margin in (0, _AREA_MARGIN_DEGREES):
        only_swapped |= _inside(swapped, area, margin) & ~_inside(given, area, margin)
    return step * int(np.count_nonzero(only_swapped))


def _are_plain_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    x_in_range = x.min() >= -180 and x.max() <= 180
    return bool(x_in_range and y.min() >= -90 and y.max() <= 90)


def _clean_degrees(
    x: np.ndarray, y: np.ndarray, lon: np.ndarray, lat: np.ndarray
) -> CoordinateEvidence:
    """Wrap the longitudes and blank impossible positions, in place, and count what was seen."""
    n = len(x)
    if n and _are_plain_degrees(x, y) and _are_plain_degrees(lon, lat):
        at_origin = int(np.count_nonzero(y[x == 0] == 0))
        return CoordinateEvidence(with_coordinates=n, small_as_degrees=n, at_origin=at_origin)

    size_x = np.abs(x)
    size_y = np.abs(y)
    valid = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    impossible = ~valid & np.isfinite(x) & np.isfinite(y)
    lon[~valid] = np.nan
    lat[~valid] = np.nan
    beyond = np.abs(lon) > 180
    lon[beyond] -= np.copysign(360.0, lon[beyond])
    return CoordinateEvidence(
        with_coordinates=int(np.count_nonzero(valid | impossible)),
        impossible=int(np.count_nonzero(impossible)),
        possible_if_swapped=int(np.count_nonzero(impossible & (size_x <= 90) & (size_y <= 360))),
        small_as_degrees=int(np.count_nonzero((size_x <= 180) & (size_y <= 90))),
        at_origin=int(np.count_nonzero(size_x + size_y == 0)),
    )


def locate(
    source: np.ndarray | tuple[np.ndarray, np.ndarray], crs: pyproj.CRS | Plane
) -> Locations:
    """Positions of an array of geometries, or of a pair of coordinate arrays."""
    _binding.check()
    n = len(source[0] if isinstance(source, tuple) else source)
    transform = transformer(crs)
    area = None
    if transform is not None and not isinstance(crs, Plane):
        area = crs.area_of_use or _registered_area(crs.to_wkt())
    lon = np.empty(n)
    lat = np.empty(n)
    absent = np.zeros(n, bool)
    shape_counts: list[int] = []

    def locate_part(part: slice) -> CoordinateEvidence:
        if isinstance(source, tuple):
            x, y = (coordinates[part] for coordinates in source)
        else:
            x, y = point_coordinates(source[part])
        lon[part], lat[part] = (x, y) if transform is None else transform(x, y)
        not_points = np.flatnonzero(np.isnan(x) | np.isnan(y))
        absent[part][not_points] = True
        if len(not_points) and not isinstance(source, tuple):
            rows = not_points[shapely.get_type_id(source[part][not_points]) > 0]
            shapes = source[part][rows]
            absent[part][rows] = shapely.is_empty(shapes)
            shape_counts.append(len(shapes))
            # A corner of each shape's bounds is enough to judge its coordinates by.
            x[rows], y[rows] = shapely.bounds(shapes).T[:2]
            lon[part][rows], lat[part][rows] = interior_points.points(shapes, transform)
        swapped = _count_swapped(x, y, transform, area) if area else 0
        return _clean_degrees(x, y, lon[part], lat[part]) + CoordinateEvidence(
            in_area_if_swapped=swapped
        )

    evidence = sum(_threads.each(locate_part, _threads.slices(n)), CoordinateEvidence())
    return Locations(
        lon=lon, lat=lat, absent=absent, evidence=evidence, has_shapes=any(shape_counts)
    )


def review(evidence: CoordinateEvidence, crs: pyproj.CRS | Plane) -> list[str]:
    """Refuse coordinates that cannot be in their CRS, and return warnings about doubtful ones."""
    if isinstance(crs, Plane):
        return []
    n = evidence.with_coordinates
    impossible = evidence.impossible
    swapping_mends_all = evidence.possible_if_swapped == impossible
    if crs.is_geographic and swapping_mends_all and impossible > _SWAPPED_DEGREES_SHARE * n:
        raise SGPLError(
            f"{impossible:,} of {n:,} latitudes are beyond 90 degrees: the axes look swapped. "
            + _advice.SWAP_AXES
        )
    if crs.is_geographic and impossible > NOT_DEGREES_SHARE * n:
        raise SGPLError(
            message(
                "The CRS {name!r} is in degrees, but {impossible:,} of {n:,} coordinates are too "
                "large for that and look like metres or feet. Name their real CRS with {fix}.",
                name=crs.name,
                impossible=impossible,
                n=n,
                fix=_advice.REPLACE_CRS,
            )
        )

    warnings: list[str] = []
    if evidence.in_area_if_swapped > _SWAPPED_PROJECTED_SHARE * n:
        warnings.append(
            f"The points lie in the area of {crs.name!r} only with their axes swapped. "
            + _advice.SWAP_AXES
        )
    if crs.is_projected and n > 0 and evidence.small_as_degrees == n:
        warnings.append(
            message(
                "The CRS {name!r} is projected, but every coordinate is small enough to be "
                "degrees. If they are, use {fix}.",
                name=crs.name,
                fix=_advice.DEGREES_CRS,
            )
        )
    if evidence.at_origin >= _MIN_AT_ORIGIN:
        warnings.append(
            f"{evidence.at_origin:,} rows lie at exactly (0, 0), which usually marks failed "
            "geocoding. They were used as they are; remove them if that is not where they belong."
        )
    return warnings
