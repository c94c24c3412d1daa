"""Disjoint pairs of near neighbours, the closest first (after Arbia and Salvini, 2024)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._progress import stage
from ..._space import sphere


def closest_pairs(
    lon: np.ndarray, lat: np.ndarray, radius: float | None, values: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Rows a and b. Two points that are each other's nearest would be paired by the one-at-a-time rule too."""
    rows = sphere.spatial_order(lon, lat, values)
    exact = sphere.unit_vectors(lon[rows], lat[rows])
    blur = 1e-13
    points = sphere.jittered(exact, blur)
    found = [np.empty((2, 0), np.intp)]
    while len(rows) > 1:
        left = len(rows) / len(lon)
        with stage(1 - left, 1 - 0.4 * left, "pairing"):
            other = sphere.nearest_others(points, 1)[:, 0]
        own = np.arange(len(rows))
        reach = np.ones(len(rows), bool)
        if radius is not None:
            reach = sphere.metres(np.linalg.norm(exact - exact[other], axis=1)) <= radius
        mutual = (other[other] == own) & reach
        first = np.flatnonzero(mutual & (own < other))
        found.append(np.sort([rows[first], rows[other[first]]], axis=0))
        stay = np.flatnonzero(reach & ~mutual)
        stalled = len(stay) > 0.95 * len(rows)
        rows, exact, points = rows[stay], exact.take(stay, axis=0), points.take(stay, axis=0)
        if stalled:
            # On a regular grid near-ties form long chains that give up one pair a round. Reorder them at random.
            blur *= 10
            points = sphere.jittered(exact, blur)
    a, b = np.concatenate(found, axis=1)
    return a, b
