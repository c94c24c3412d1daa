"""The k nearest neighbours as weights, shared among rows that tie so that their order does not matter.

A row nearer than the k-th gets 1 / k, and the rows at the k-th distance share what is left equally.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .. import _memory, _threads
from . import sphere
from .h3 import grid

TIE_M = (
    0.0005  # distances this close are equal: rounding the coordinates moves them by nearly as much
)
MOST_OF_A_PLACE = 100  # rows of one location that a row links to
_MOST_LINKS = 10_000_000
_MOST_TIED_PLACES = 1024


def _shares(
    distance: np.ndarray, rows: np.ndarray, k: int, tie: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each place, nearest first, given how many rows it offers; and whether the last one ties."""
    kth = np.take_along_axis(
        distance, (np.cumsum(rows, axis=1) >= k).argmax(axis=1)[:, None], axis=1
    )
    nearer, tied = distance < kth - tie, np.abs(distance - kth) <= tie
    left = (k - (rows * nearer).sum(axis=1, keepdims=True)) / (rows * tied).sum(
        axis=1, keepdims=True
    )
    return rows * (nearer + tied * left) / k, tied[:, -1]


def _between_places(
    points: np.ndarray, counts: np.ndarray, k: int, tie: float, new: np.ndarray | None = None
) -> sp.csr_matrix:
    """The weight that one row of each distinct place, or each `new` point, gives to all the rows of each place."""
    index, places, asking = sphere.tree(points), len(points), points if new is None else new

    def general(own: np.ndarray, distance: np.ndarray, found: np.ndarray) -> sp.csr_matrix:
        weight, open_ = _shares(
            distance, counts[found] - ((found == own[:, None]) & (new is None)), k, tie
        )
        width = found.shape[1]
        open_ &= width < min(places, _MOST_TIED_PLACES + k)
        weight[open_] = 0
        starts = np.arange(len(own) + 1) * width
        block = sp.csr_matrix((weight.ravel(), found.ravel(), starts), shape=(len(own), places))
        block.eliminate_zeros()
        if not open_.any():
            return block
        wider = general(own[open_], *query(own[open_], 2 * width))
        # Rows are picked, since a sparse sum or product would take a workspace as wide as all the places.
        rows = np.where(open_, len(own) + np.cumsum(open_) - 1, np.arange(len(own)))
        return sp.vstack([block, wider], format="csr")[rows]

    def query(own: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        return index.query(asking.take(own, axis=0), np.arange(1, min(width, places) + 1))

    def work(part: slice) -> sp.csr_matrix:
        own = np.arange(part.start, part.stop)
        distance, found = query(own, k + 2)
        single = (
            new is None
            and places > k + 1
            and counts[found].max() == 1
            and (found[:, 0] == own).all()
        )
        if not (single and (distance[:, -1] - distance[:, -2] > tie).all()):
            return general(own, distance, found)
        near = found[:, 1:-1].astype(np.int32).ravel()
        return sp.csr_matrix(
            (np.full(len(near), 1 / k), near, np.arange(len(own) + 1) * k), shape=(len(own), places)
        )

    return sp.vstack(_threads.each(work, _threads.slices(len(asking), 1 << 13)), format="csr")


def _between_rows(
    places: sp.csr_matrix, starts: np.ndarray, counts: np.ndarray, k: int
) -> sp.csr_matrix:
    """Spread each place's weight over its rows. A crowded place is stood for by a different few for each row."""
    source = np.repeat(np.arange(len(counts)), np.diff(places.indptr))
    offered, n = counts[places.indices] - (places.indices == source), int(counts.sum())
    most = max(MOST_OF_A_PLACE, k)
    while (links := counts[source] @ np.minimum(offered, most)) > max(
        _MOST_LINKS, 2 * k * n
    ) and most > k:
        most = max(most // 2, k)
    _memory.require(40 * links, f"{links:,} links between neighbours", "Lower k.")
    place_of = np.repeat(np.arange(len(counts)), counts)

    def work(part: slice) -> sp.csr_matrix:
        block = places[place_of[part]].tocoo()
        row, size, first = block.row + part.start, counts[block.col], starts[block.col]
        same = place_of[row] == block.col
        taken = np.minimum(size - same, most)
        # Its own place: the rows on either side of it. Another: a stretch that starts anywhere.
        start = np.where(
            same,
            row - first - taken // 2,
            grid.scramble(row.astype(np.uint64)).view(np.int64) % size,
        )
        link = np.repeat(np.arange(len(row)), taken)
        step = np.arange(len(link)) - (np.cumsum(taken) - taken)[link]
        step += same[link] & (step >= taken[link] // 2)
        column = first[link] + (start[link] + step) % size[link]
        return sp.csr_matrix(
            ((block.data / taken)[link], (block.row[link], column)), shape=(block.shape[0], n)
        )

    return sp.vstack(_threads.each(work, _threads.slices(n, 1 << 13)), format="csr")


def matrix(lon: np.ndarray, lat: np.ndarray, k: int, tie_m: float = TIE_M) -> sp.csr_matrix:
    """Row-standardised weights among more than k rows, which are in `sphere.spatial_order`."""
    _memory.require(40 * len(lon) * k, f"{k} neighbours for each of {len(lon):,} rows", "Lower k.")
    starts = sphere.place_starts(lon, lat)
    counts, repeats = np.diff(starts, append=len(lon)), len(starts) < len(lon)
    points = (
        sphere.unit_vectors(lon[starts], lat[starts]) if repeats else sphere.unit_vectors(lon, lat)
    )
    found = _between_places(points, counts, k, tie_m / sphere.EARTH_RADIUS_M)
    if repeats:
        found = _between_rows(found, starts, counts, k)
    found.sort_indices()
    return found


def mean_at(
    lon: np.ndarray, lat: np.ndarray, new_lon: np.ndarray, new_lat: np.ndarray, k: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Takes (rows, m) values, in `sphere.spatial_order`, to the means of the k rows nearest to each new point."""
    starts = sphere.place_starts(lon, lat)
    counts, points = np.diff(starts, append=len(lon)), sphere.unit_vectors(lon[starts], lat[starts])
    found = _between_places(
        points, counts, k, TIE_M / sphere.EARTH_RADIUS_M, sphere.unit_vectors(new_lon, new_lat)
    )
    return lambda values: found @ (np.add.reduceat(values, starts) / counts[:, None])
