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
from . import interior_points
from .geometries import point_coordinates

WGS84 = "EPSG:4326"


@dataclass(frozen=True)
class Locations:
    """Degrees on WGS 84; NaN where a row has no usable position."""

    lon: np.ndarray
    lat: np.ndarray
    absent: np.ndarray  # null or empty geometry, as opposed to a failed projection
    evidence: np.ndarray  # counts for `review`, which add up across partitions
    has_shapes: bool  # some rows are more than points


@dataclass(frozen=True)
class Coordinates:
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
            f"in: {_advice.SET_CRS}. A fit with w= needs none if its standard errors are model-based or use cluster=."
        )
    try:
        crs = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise SGPLError(f"{crs!r} is not a known CRS. Use a code such as 'EPSG:4326'.") from error
    ellipsoid = crs.ellipsoid
    if (
        not (crs.is_geographic or crs.is_projected)
        or not 6.3e6 < ellipsoid.semi_major_metre < 6.4e6
    ):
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


def _count_swapped(x: np.ndarray, y: np.ndarray, transform: Any, area: Any) -> float:
    """About how many points lie in or near the CRS's area only when x and y change places."""
    step = max(1, len(x) // 200)
    x, y = x[::step].copy(), y[::step].copy()
    given, swapped = transform(x, y), transform(y, x)
    found = [_inside(swapped, area, margin) & ~_inside(given, area, margin) for margin in (0, 3)]
    return step * int(np.count_nonzero(found[0] | found[1]))


def _settle(
    x: np.ndarray, y: np.ndarray, lon: np.ndarray, lat: np.ndarray, elsewhere: float
) -> list[Any]:
    """Wrap longitudes and blank impossible positions in place. Returns the counts that `review` reads."""
    if len(x) and all(
        -most <= v.min() and v.max() <= most
        for v, most in ((x, 180), (y, 90), (lon, 180), (lat, 90))
    ):
        return [
            len(x),
            0,
            0,
            elsewhere,
            len(x),
            np.count_nonzero(y[x == 0] == 0),
        ]  # plain degrees, as is usual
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
    return [
        present + wild,
        wild,
        mirrored,
        elsewhere,
        small,
        np.count_nonzero(size_x + size_y == 0),
    ]


def locate(
    source: np.ndarray | tuple[np.ndarray, np.ndarray], crs: pyproj.CRS | Plane
) -> Locations:
    """Positions of an array of geometries, or of a pair of coordinate arrays."""
    _binding.check()
    n = len(source[0] if isinstance(source, tuple) else source)
    transform = transformer(crs)
    area = (
        None
        if transform is None or isinstance(crs, Plane)
        else crs.area_of_use or _registered_area(crs.to_wkt())
    )
    lon, lat, absent = np.empty(n), np.empty(n), np.zeros(n, bool)

    shaped: list[int] = []

    def work(part: slice) -> list[int]:
        x, y = (
            (source[0][part], source[1][part])
            if isinstance(source, tuple)
            else point_coordinates(source[part])
        )
        lon[part], lat[part] = (x, y) if transform is None else transform(x, y)
        other = np.flatnonzero(np.isnan(x) | np.isnan(y))
        absent[part][other] = True
        if len(other) and not isinstance(source, tuple):
            other = other[shapely.get_type_id(source[part][other]) > 0]
            shapes = source[part][other]
            absent[part][other] = shapely.is_empty(shapes)
            shaped.append(len(shapes))
            x[other], y[other] = shapely.bounds(shapes).T[:2]
            lon[part][other], lat[part][other] = interior_points.points(shapes, transform)
        return _settle(
            x, y, lon[part], lat[part], _count_swapped(x, y, transform, area) if area else 0
        )

    evidence = np.sum(_threads.each(work, _threads.slices(n)), axis=0)
    return Locations(lon=lon, lat=lat, absent=absent, evidence=evidence, has_shapes=any(shaped))


def review(evidence: np.ndarray, crs: pyproj.CRS | Plane) -> list[str]:
    """Refuse coordinates that cannot be what their CRS says, and return warnings about doubtful ones."""
    if isinstance(crs, Plane):
        return []
    n, wild, mirrored, elsewhere, small, origin = (int(count) for count in evidence)
    swap = _advice.SWAP_AXES
    if crs.is_geographic and mirrored == wild > 0.01 * n:
        raise SGPLError(
            f"{wild:,} of {n:,} latitudes are beyond 90 degrees: the axes look swapped. {swap}"
        )
    if crs.is_geographic and wild > 0.25 * n:
        raise SGPLError(
            f"The CRS {crs.name!r} is in degrees, but {wild:,} of {n:,} coordinates are too large for that and "
            f"look like metres or feet. Name their real CRS with {_advice.REPLACE_CRS}."
        )
    found = []
    if elsewhere > 0.9 * n:
        found.append(
            f"The points lie in the area of {crs.name!r} only with their axes swapped. {swap}"
        )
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
