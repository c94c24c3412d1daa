"""The points between which a kernel is summed.

They are the distinct locations or, if those are too many, small groups of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.geometries import to_unit_sphere
from . import sphere
from .h3 import grid

# With more pairs of locations than this within the cutoff, the locations are grouped.
_EXACT_PAIRS = 15_000_000
# The most pairs of groups, unless even the widest groups make more.
_MOST_PAIRS = {"bartlett": 3e8, "uniform": 2.5e9}
_WIDEST = 1 / 8  # of the cutoff
_WIDENING = 1.05
# The pairs are counted properly if their rough count is within this many times the limit.
_WORTH_COUNTING = 3
_COUNTED_LOCATIONS = 2000
# The width of a group, in cutoffs, is this multiple of the effective number of squares for the
# uniform kernel, and of its square root for Bartlett's.
_UNIFORM_WIDTH = 1e-4
_BARTLETT_WIDTH = 0.005


def _group_share(kernel: str, counts: np.ndarray) -> float:
    """The width of a group in cutoffs, given the locations in each square a cutoff wide.

    The inaccuracies of grouping cancel over squares: to a hundredth of the variance for Bartlett's
    kernel, and two for the uniform, whose hard edge needs far narrower groups.
    """

    def pairs_of_groups(share: float) -> float:
        groups = np.minimum(counts, share**-2.0)
        return np.pi / 2 * np.square(groups).sum()

    effective_squares = counts.sum() ** 2 / (counts @ counts)
    if kernel == "bartlett":
        share = _BARTLETT_WIDTH * np.sqrt(effective_squares)
    else:
        share = _UNIFORM_WIDTH * effective_squares
    share = min(share, _WIDEST)
    while share < _WIDEST and pairs_of_groups(share) > _MOST_PAIRS[kernel]:
        share *= _WIDENING
    return float(share)


def _bands(lon: np.ndarray, lat: np.ndarray, side_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Each point's band of latitude, and the number of its square along that band."""
    side = max(np.degrees(side_m / sphere.EARTH_RADIUS_M), 1e-6)
    band = np.floor((lat + 90) / side)
    from_south_pole = np.minimum((band + 0.5) * side, 180 - side / 2)
    cos_lat = np.abs(np.sin(np.radians(from_south_pole)))
    along = np.floor((lon + 180) * cos_lat / side)
    return band, along


def _squares(lon: np.ndarray, lat: np.ndarray, side_m: float) -> np.ndarray:
    """A small number for each square."""
    band, along = _bands(lon, lat, side_m)
    per_band = along.max() - along.min() + 1
    return ((band - band.min()) * per_band + along - along.min()).astype(np.int64)


def square_keys(lon: np.ndarray, lat: np.ndarray, side_m: float) -> np.ndarray:
    """A key for each square, which does not depend on the other points."""
    band, along = _bands(lon, lat, side_m)
    return (band + 1).astype(np.uint64) << np.uint64(32) | along.astype(np.uint64)


def _numbered(keys: np.ndarray) -> np.ndarray:
    """The rank of each key among the distinct ones."""
    keys = keys.astype(np.uint64)
    order = grid.sort_keys(keys, int(keys.max()).bit_length())
    out = np.empty(len(keys), np.intp)
    out[order] = np.cumsum(np.append(0, keys[1:] != keys[:-1]))
    return out


def chord_of(metres: float) -> float:
    """The straight distance, in metres, between points that are so far apart on the surface."""
    return sphere.EARTH_RADIUS_M * sphere.chord(metres)


def _mean_neighbours(points: np.ndarray, counts: np.ndarray, cutoff: float) -> float:
    """How many other locations lie within the cutoff of one, given the counts of the squares."""
    n = len(points)
    # A circle with the radius of the cutoff has the area of pi squares.
    rough = min(np.pi * (counts @ counts / n - 1), n - 1)
    if n * rough / 2 > _WORTH_COUNTING * _EXACT_PAIRS:
        return rough
    sample = sphere.tree(points[:: max(1, n // _COUNTED_LOCATIONS)])
    return sample.count_neighbors(sphere.tree(points), chord_of(cutoff)) / sample.n - 1


@dataclass(frozen=True, kw_only=True)
class Sites:
    points: np.ndarray  # (sites, 3), in metres from the Earth's centre
    member: np.ndarray  # each row's site
    district: np.ndarray  # each site's square, a cutoff wide
    width_m: float  # of a group, or zero if the sites are the locations themselves
    # The spread of the locations about their sites, as the width of a square filled evenly.
    spread_m: float = 0.0
    neighbours: float  # other locations within the cutoff of one, on average

    @classmethod
    def of(cls, lon: np.ndarray, lat: np.ndarray, cutoff: float, kernel: str) -> Sites:
        order = sphere.spatial_order(lon, lat, [lon])
        starts = sphere.place_starts(lon[order], lat[order])
        member = np.empty(len(lon), np.intp)
        member[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(lon)))

        # From here on there is one point for each distinct location.
        lon = lon[order[starts]]
        lat = lat[order[starts]]
        points = sphere.EARTH_RADIUS_M * to_unit_sphere(lon, lat)
        district = _numbered(_squares(lon, lat, cutoff))
        counts = np.bincount(district).astype(float)
        neighbours = _mean_neighbours(points, counts, cutoff)
        if len(lon) * neighbours / 2 <= _EXACT_PAIRS:
            return cls(
                points=points, member=member, district=district, width_m=0.0, neighbours=neighbours
            )

        # A cutoff wider than the data is no measure of what is small.
        extent = np.linalg.norm(np.ptp(points, axis=0))
        width = _group_share(kernel, counts) * min(cutoff, 2 * extent)
        group = _numbered(_squares(lon, lat, width))
        sizes = np.bincount(group)
        group_district = np.empty(len(sizes), np.intp)
        group_district[group] = district
        centres = np.column_stack([np.bincount(group, axis) / sizes for axis in points.T])
        # In a square of side s, the mean squared distance from the centre is s^2 / 6.
        spread = float(np.sqrt(6 * np.square(points - centres[group]).sum() / len(group)))
        return cls(
            points=centres,
            member=group[member],
            district=group_district,
            width_m=width,
            spread_m=spread,
            neighbours=neighbours,
        )
