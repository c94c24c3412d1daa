"""Disjoint pairs of near neighbours, the closest first (after Arbia and Salvini 2024)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._progress import open_ended
from ..._space import sphere

# Points on the unit sphere are moved by this much, under a micrometre, so that no distances tie.
_FIRST_JITTER = 1e-13
# A round has stalled if it leaves more than this share of its rows. The jitter is then multiplied.
_STALLED_SHARE = 0.95
_JITTER_GROWTH = 10


def closest_pairs(
    lon: np.ndarray, lat: np.ndarray, radius: float | None, values: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Rows a and b, with a < b, from pairing the two closest rows, then the next two, and so on.

    Two rows that are each other's nearest would be paired by that rule sooner or later. So each
    round pairs all such rows at once. No pair is longer than `radius`, in metres. `values` put the
    rows of one location in an order that does not depend on the order of the frame.
    """
    rows = sphere.spatial_order(lon, lat, values)
    exact = sphere.unit_vectors(lon[rows], lat[rows])
    jitter = _FIRST_JITTER
    jittered = sphere.jittered(exact, jitter)

    pairs = [np.empty((2, 0), np.intp)]
    rounds = 0
    while len(rows) > 1:
        with open_ended(rounds, 1, "pairing"):
            nearest = sphere.nearest_others(jittered, 1)[:, 0]
        rounds += 1

        within_radius = np.ones(len(rows), bool)
        if radius is not None:
            chords = np.linalg.norm(exact - exact[nearest], axis=1)
            within_radius = sphere.metres(chords) <= radius
        itself = np.arange(len(rows))
        paired = (nearest[nearest] == itself) & within_radius
        first = np.flatnonzero(paired & (itself < nearest))
        pairs.append(np.sort([rows[first], rows[nearest[first]]], axis=0))

        # A row with no other within the radius will never have one, and so leaves too.
        remaining = np.flatnonzero(within_radius & ~paired)
        stalled = len(remaining) > _STALLED_SHARE * len(rows)
        rows = rows[remaining]
        exact = exact.take(remaining, axis=0)
        jittered = jittered.take(remaining, axis=0)
        if stalled:
            # On a regular grid, near-ties form long chains that give up one pair a round. More
            # jitter puts them in a random order.
            jitter *= _JITTER_GROWTH
            jittered = sphere.jittered(exact, jitter)

    a, b = np.concatenate(pairs, axis=1)
    return a, b
