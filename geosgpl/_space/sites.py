"""The points between which a kernel is summed: every distinct location, or if those are too many, small groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import sphere
from .h3 import grid

_EXACT_PAIRS = 15_000_000
_MOST_PAIRS = {"bartlett": 3e8, "uniform": 2.5e9}  # of groups, unless even the widest make more
_WIDEST = 1 / 8  # of the cutoff


def _group_share(kernel: str, counts: np.ndarray) -> float:
    """The width of a group in cutoffs, given the locations in each square of one.

    The errors of grouping cancel over squares: to a hundredth of the variance for Bartlett's kernel, and two for the
    uniform, whose hard edge needs far narrower groups.
    """
    squares = counts.sum() ** 2 / (counts @ counts)
    share = min(0.005 * np.sqrt(squares) if kernel == "bartlett" else 1e-4 * squares, _WIDEST)
    while (
        share < _WIDEST
        and np.pi / 2 * np.square(np.minimum(counts, share**-2.0)).sum() > _MOST_PAIRS[kernel]
    ):
        share *= 1.05
    return float(share)


def _bands(lon: np.ndarray, lat: np.ndarray, side_m: float) -> tuple[np.ndarray, np.ndarray]:
    """For squares of about this side: each point's band of latitude, and its square's number along the band."""
    side = max(np.degrees(side_m / sphere.EARTH_RADIUS_M), 1e-6)
    band = np.floor((lat + 90) / side)
    along = np.floor(
        (lon + 180)
        * np.abs(np.sin(np.radians(np.minimum((band + 0.5) * side, 180 - side / 2))))
        / side
    )
    return band, along


def _squares(lon: np.ndarray, lat: np.ndarray, side_m: float) -> np.ndarray:
    """A small number for each square."""
    band, along = _bands(lon, lat, side_m)
    return ((band - band.min()) * (along.max() - along.min() + 1) + along - along.min()).astype(
        np.int64
    )


def square_keys(lon: np.ndarray, lat: np.ndarray, side_m: float) -> np.ndarray:
    """A key for each square, which does not depend on the other points."""
    band, along = _bands(lon, lat, side_m)
    return (band + 1).astype(np.uint64) << np.uint64(32) | along.astype(np.uint64)


def _numbered(keys: np.ndarray) -> np.ndarray:
    """The rank of each key among the distinct ones."""
    keys = keys.astype(np.uint64)
    order, out = grid.sort_keys(keys, int(keys.max()).bit_length()), np.empty(len(keys), np.intp)
    out[order] = np.cumsum(np.append(0, keys[1:] != keys[:-1]))
    return out


def _points(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    x, y = np.radians(lon), np.radians(lat)
    ring = np.cos(y)
    return sphere.EARTH_RADIUS_M * np.column_stack([ring * np.cos(x), ring * np.sin(x), np.sin(y)])


def chord_of(metres: float) -> float:
    return sphere.EARTH_RADIUS_M * sphere.chord(metres)


@dataclass(frozen=True, kw_only=True)
class Sites:
    points: np.ndarray  # (sites, 3), in metres from the Earth's centre
    member: np.ndarray  # each row's site
    district: np.ndarray  # each site's square, a cutoff wide
    width_m: float  # of a group, or zero if the sites are the locations themselves
    spread_m: float = (
        0.0  # of the locations about their sites, as the width of a square filled evenly
    )
    neighbours: float  # other locations within the cutoff of one, on average

    @classmethod
    def of(cls, lon: np.ndarray, lat: np.ndarray, cutoff: float, kernel: str) -> Sites:
        order = sphere.spatial_order(lon, lat, [lon])
        starts, member = sphere.place_starts(lon[order], lat[order]), np.empty(len(lon), np.intp)
        member[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(lon)))
        lon, lat = lon[order[starts]], lat[order[starts]]
        points, district = _points(lon, lat), _numbered(_squares(lon, lat, cutoff))
        counts = np.bincount(district).astype(float)
        neighbours = min(np.pi * (counts @ counts / len(lon) - 1), len(lon) - 1)
        if len(lon) * neighbours / 2 <= 3 * _EXACT_PAIRS:  # worth a proper count
            some = sphere.tree(points[:: max(1, len(lon) // 2000)])
            neighbours = some.count_neighbors(sphere.tree(points), chord_of(cutoff)) / some.n - 1
        if len(lon) * neighbours / 2 <= _EXACT_PAIRS:
            return cls(
                points=points, member=member, district=district, width_m=0.0, neighbours=neighbours
            )
        # A cutoff wider than the data is no measure of what is small.
        share, side = (
            _group_share(kernel, counts),
            min(cutoff, 2 * np.linalg.norm(np.ptp(points, axis=0))),
        )
        group = _numbered(_squares(lon, lat, share * side))
        sizes, of_group = np.bincount(group), np.empty(group.max() + 1, np.intp)
        of_group[group] = district
        centres = np.column_stack([np.bincount(group, axis) / sizes for axis in points.T])
        spread = float(np.sqrt(6 * np.square(points - centres[group]).sum() / len(group)))
        return cls(
            spread_m=spread,
            points=centres,
            member=group[member],
            district=of_group,
            width_m=share * side,
            neighbours=neighbours,
        )
