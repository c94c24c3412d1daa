"""The part of the Earth that a map shows, and the cells that can be seen at that scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from ..._space import sphere
from ..._space.h3 import grid

# With at most this many cells across a map, each has five pixels or more.
_MAX_CELLS_ACROSS = 110

# Longitudes run from 0 to 360 if that makes the data narrower by more than this many degrees.
_MIN_DEGREES_SAVED = 90

# At each side this share of the rows may be strays, and at least one row if there are so many.
_SHARE_OF_STRAYS = 0.002
_MIN_ROWS_FOR_A_STRAY = 50

# Strays are left out of the view if they would make it more than this many times as large.
_MAX_GROWTH = 3

# Near a pole, a degree of longitude is drawn as at least this share of a degree of latitude.
_MIN_COSINE = 0.1

_H3_RESOLUTIONS = range(16)


@dataclass(frozen=True, kw_only=True)
class View:
    """A box in degrees."""

    west: float
    east: float
    south: float
    north: float
    wraps: bool  # whether the data straddles the antimeridian, so that longitudes run from 0 to 360
    outside: int = 0  # the number of rows that are left out

    @classmethod
    def of(cls, lon: np.ndarray, lat: np.ndarray) -> View:
        """The box around all the points, unless a few strays would shrink the rest to a speck."""
        wraps = bool(np.ptp(lon % 360) + _MIN_DEGREES_SAVED < np.ptp(lon))
        if wraps:
            lon = lon % 360
        west, east = _ends_without_strays(lon)
        south, north = _ends_without_strays(lat)
        core_size = max(east - west, north - south)
        whole_size = max(np.ptp(lon), np.ptp(lat))

        count = len(lon)
        if 0 < _MAX_GROWTH * core_size < whole_size:
            within_width = np.abs(lon - (west + east) / 2) <= core_size
            within_height = np.abs(lat - (south + north) / 2) <= core_size
            inside = within_width & within_height
            lon = lon[inside]
            lat = lat[inside]
        return cls(
            west=lon.min(),
            east=lon.max(),
            south=lat.min(),
            north=lat.max(),
            wraps=wraps,
            outside=count - len(lon),
        )

    @property
    def stretch(self) -> float:
        """How many times longer a degree of latitude is than one of longitude."""
        middle_lat = (self.south + self.north) / 2
        return 1 / max(np.cos(np.radians(middle_lat)), _MIN_COSINE)

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height, both in degrees of latitude."""
        return (self.east - self.west) / self.stretch, self.north - self.south

    @property
    def across_m(self) -> float:
        """The longer side in metres."""
        return float(np.radians(max(self.size)) * sphere.EARTH_RADIUS_M)

    @property
    def finest(self) -> int:
        """The finest H3 resolution whose cells can be told apart."""
        lon = np.array([(self.west + self.east) / 2])
        lat = np.array([(self.south + self.north) / 2])
        cells = [grid.index(lon, lat, resolution)[0] for resolution in _H3_RESOLUTIONS]
        widths = np.array([grid.width_m(cell) for cell in cells])
        n_visible = np.count_nonzero(widths * _MAX_CELLS_ACROSS >= self.across_m)
        return max(int(n_visible) - 1, 0)

    def eastings(self, lon: np.ndarray) -> np.ndarray:
        """Longitudes as the map has them."""
        return lon % 360 if self.wraps else lon

    def in_one_piece(self, shapes: np.ndarray) -> np.ndarray:
        """Shapes as the map has them, so that the antimeridian does not split it."""
        if not self.wraps:
            return shapes
        return shapely.transform(shapes, _with_positive_longitudes)

    @property
    def caveat(self) -> str:
        """Words for a title, if any rows are left out."""
        if not self.outside:
            return ""
        noun = "row" if self.outside == 1 else "rows"
        return f" ({self.outside:,} far {noun} not in view)"


def _ends_without_strays(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest value, apart from the few at each end that may be strays."""
    n_strays = int(_SHARE_OF_STRAYS * len(values))
    if len(values) >= _MIN_ROWS_FOR_A_STRAY:
        n_strays = max(n_strays, 1)
    ends = [n_strays, -1 - n_strays]
    least, greatest = np.partition(values, ends)[ends]
    return least, greatest


def _with_positive_longitudes(coordinates: np.ndarray) -> np.ndarray:
    lon, lat = coordinates.T
    return np.column_stack([lon % 360, lat])
