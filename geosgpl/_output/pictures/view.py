"""The part of the Earth that a map shows, and the cells that can be seen at that scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from ..._space import sphere
from ..._space.h3 import grid

_MOST_ACROSS = 110  # cells, which leaves each five pixels or more
_STRAYS = 0.002  # of the rows at each side, which may be left out of the view


@dataclass(frozen=True, kw_only=True)
class View:
    """A box in degrees. If the data straddles the antimeridian, longitudes run from 0 to 360."""

    west: float
    east: float
    south: float
    north: float
    wraps: bool
    outside: int = 0  # rows

    @classmethod
    def of(cls, lon: np.ndarray, lat: np.ndarray) -> View:
        """All the points, unless a few strays would shrink the rest to a speck."""
        wraps = bool(np.ptp(lon % 360) + 90 < np.ptp(lon))
        lon, count = lon % 360 if wraps else lon, len(lon)
        whole = cls(west=lon.min(), east=lon.max(), south=lat.min(), north=lat.max(), wraps=wraps)
        strays = max(int(_STRAYS * count), int(count >= 50))
        (west, east), (south, north) = (
            np.partition(a, [strays, -1 - strays])[[strays, -1 - strays]] for a in (lon, lat)
        )
        if not 0 < 3 * (size := max(east - west, north - south)) < max(np.ptp(lon), np.ptp(lat)):
            return whole
        inside = (np.abs(lon - (west + east) / 2) <= size) & (
            np.abs(lat - (south + north) / 2) <= size
        )
        x, y = lon[inside], lat[inside]
        return cls(
            west=x.min(),
            east=x.max(),
            south=y.min(),
            north=y.max(),
            wraps=wraps,
            outside=count - len(x),
        )

    @property
    def stretch(self) -> float:
        """How much longer a degree of latitude is than one of longitude."""
        return 1 / max(np.cos(np.radians((self.south + self.north) / 2)), 0.1)

    @property
    def size(self) -> tuple[float, float]:
        """The width and height, both in degrees of latitude."""
        return (self.east - self.west) / self.stretch, self.north - self.south

    @property
    def across_m(self) -> float:
        return float(np.radians(max(self.size)) * sphere.EARTH_RADIUS_M)

    @property
    def finest(self) -> int:
        """The finest resolution whose cells can be told apart."""
        middle = np.array([(self.west + self.east) / 2]), np.array([(self.south + self.north) / 2])
        widths = np.array(
            [grid.width_m(grid.index(*middle, resolution)[0]) for resolution in range(16)]
        )
        return max(int(np.count_nonzero(widths * _MOST_ACROSS >= self.across_m)) - 1, 0)

    def eastings(self, lon: np.ndarray) -> np.ndarray:
        return lon % 360 if self.wraps else lon

    def in_one_piece(self, shapes: np.ndarray) -> np.ndarray:
        if not self.wraps:
            return shapes
        return shapely.transform(shapes, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))

    @property
    def caveat(self) -> str:
        return (
            f" ({self.outside:,} far {'row' if self.outside == 1 else 'rows'} not in view)"
            if self.outside
            else ""
        )
