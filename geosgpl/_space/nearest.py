"""The k nearest neighbours as weights. Rows that tie share a weight, so order does not matter.

A row nearer than the k-th gets 1 / k, and the rows at the k-th distance share what is left equally.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .. import _memory, _threads
from . import sphere
from .h3 import grid

# Distances this close are equal, since rounding the coordinates moves them by nearly as much.
TIE_M = 0.0005
# A row links to at most this many rows of one location, and to fewer if the links would otherwise
# be both more than `_MOST_LINKS` and more than 2 k for each row.
MOST_OF_A_PLACE = 100
_MOST_LINKS = 10_000_000
# The search for places that tie with the k-th neighbour stops at about this many.
_MOST_TIED_PLACES = 1024
_BYTES_PER_LINK = 40
_CHUNK_ROWS = 1 << 13


def _shares(
    distance: np.ndarray, offered: np.ndarray, k: int, tie: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each place, and whether the farthest place ties with the k-th neighbour.

    `distance` and `offered` are (points, places), nearest first. A place offers so many rows.
    """
    kth_place = (np.cumsum(offered, axis=1) >= k).argmax(axis=1)
    kth_distance = np.take_along_axis(distance, kth_place[:, None], axis=1)
    nearer = distance < kth_distance - tie
    tied = np.abs(distance - kth_distance) <= tie
    rows_nearer = (offered * nearer).sum(axis=1, keepdims=True)
    rows_tied = (offered * tied).sum(axis=1, keepdims=True)
    tied_share = (k - rows_nearer) / rows_tied
    return offered * (nearer + tied * tied_share) / k, tied[:, -1]


def _between_places(
    points: np.ndarray, counts: np.ndarray, k: int, tie: float, new: np.ndarray | None = None
) -> sp.csr_matrix:
    """The weight that a row of each place, or each `new` point, gives to each place in all."""
    index = sphere.tree(points)
    n_places = len(points)
    sources = points if new is None else new

    def query(rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        return index.query(sources.take(rows, axis=0), np.arange(1, min(width, n_places) + 1))

    def with_ties(rows: np.ndarray, distance: np.ndarray, places: np.ndarray) -> sp.csr_matrix:
        offered = counts[places]
        if new is None:  # a row is not its own neighbour
            offered = offered - (places == rows[:, None])
        weight, may_tie_further = _shares(distance, offered, k, tie)
        width = places.shape[1]
        may_tie_further &= width < min(n_places, _MOST_TIED_PLACES + k)
        weight[may_tie_further] = 0
        starts = np.arange(len(rows) + 1, dtype=np.int64) * width
        block = sp.csr_matrix((weight.ravel(), places.ravel(), starts), shape=(len(rows), n_places))
        block.eliminate_zeros()
        if not may_tie_further.any():
            return block

        again = rows[may_tie_further]
        wider = with_ties(again, *query(again, 2 * width))
        # Rows are picked, since a sparse sum or product would take a workspace as wide as all the
        # places.
        picks = np.arange(len(rows))
        picks[may_tie_further] = len(rows) + np.arange(len(again))
        return sp.vstack([block, wider], format="csr")[picks]

    def work(part: slice) -> sp.csr_matrix:
        rows = np.arange(part.start, part.stop)
        # These are the row's own place, k others, and one more that shows a tie.
        distance, places = query(rows, k + 2)
        one_row_each = (
            new is None
            and n_places > k + 1
            and counts[places].max() == 1
            and (places[:, 0] == rows).all()
        )
        if not (one_row_each and (distance[:, -1] - distance[:, -2] > tie).all()):
            return with_ties(rows, distance, places)
        columns = places[:, 1:-1].astype(np.int32).ravel()
        weights = np.full(len(columns), 1 / k)
        starts = np.arange(len(rows) + 1, dtype=np.int64) * k
        return sp.csr_matrix((weights, columns, starts), shape=(len(rows), n_places))

    blocks = _threads.each(work, _threads.slices(len(sources), _CHUNK_ROWS))
    return sp.vstack(blocks, format="csr")


def most_links(n: int, k: int) -> int:
    """Past this many links among n rows, each row takes fewer rows of a crowded place."""
    return max(_MOST_LINKS, 2 * k * n)


def require_memory(n: int, k: int) -> None:
    _memory.require(_BYTES_PER_LINK * n * k, f"{k} neighbours for each of {n:,} rows", "Lower k.")


def _rows_taken_of_a_place(places: sp.csr_matrix, counts: np.ndarray, k: int, most: int) -> int:
    """The most rows of one place that a row may link to, which is `most` if that fits."""
    source = np.repeat(np.arange(len(counts)), np.diff(places.indptr))
    offered = counts[places.indices] - (places.indices == source)
    limit = most_links(int(counts.sum()), k)
    most = max(most, k)
    while True:
        links = counts[source] @ np.minimum(offered, most)
        if links <= limit or most <= k:
            break
        most = max(most // 2, k)
    _memory.require(_BYTES_PER_LINK * links, f"{links:,} links between neighbours", "Lower k.")
    return most


def _between_rows(
    places: sp.csr_matrix, starts: np.ndarray, counts: np.ndarray, k: int, most: int
) -> sp.csr_matrix:
    """Spread each place's weight over its rows.

    A crowded place is stood for by a different few for each row.
    """
    n = int(counts.sum())
    most = _rows_taken_of_a_place(places, counts, k, most)
    place_of = np.repeat(np.arange(len(counts)), counts)

    def work(part: slice) -> sp.csr_matrix:
        # These have a value for each link from a row to a place.
        block = places[place_of[part]].tocoo()
        row = block.row + part.start
        size = counts[block.col]
        first = starts[block.col]
        is_own_place = place_of[row] == block.col
        taken = np.minimum(size - is_own_place, most)
        # In its own place, a row takes those on either side of it. In another, it takes a stretch
        # that starts anywhere.
        anywhere = grid.scramble(row.astype(np.uint64)).view(np.int64) % size
        start = np.where(is_own_place, row - first - taken // 2, anywhere)

        # These have a value for each link from a row to a row.
        link = np.repeat(np.arange(len(row)), taken)
        step = np.arange(len(link)) - (np.cumsum(taken) - taken)[link]
        step += is_own_place[link] & (step >= taken[link] // 2)  # over the row itself
        column = first[link] + (start[link] + step) % size[link]
        weight = (block.data / taken)[link]
        return sp.csr_matrix((weight, (block.row[link], column)), shape=(block.shape[0], n))

    return sp.vstack(_threads.each(work, _threads.slices(n, _CHUNK_ROWS)), format="csr")


def matrix(
    lon: np.ndarray,
    lat: np.ndarray,
    k: int,
    tie_m: float = TIE_M,
    most_of_a_place: int = MOST_OF_A_PLACE,
) -> sp.csr_matrix:
    """Row-standardised weights among more than k rows, which are in `sphere.spatial_order`."""
    n = len(lon)
    require_memory(n, k)
    starts = sphere.place_starts(lon, lat)
    counts = np.diff(starts, append=n)
    repeats = len(starts) < n
    firsts = starts if repeats else slice(None)
    points = sphere.unit_vectors(lon[firsts], lat[firsts])
    weights = _between_places(points, counts, k, tie_m / sphere.EARTH_RADIUS_M)
    if repeats:
        weights = _between_rows(weights, starts, counts, k, most_of_a_place)
    weights.sort_indices()
    return weights


def mean_at(
    lon: np.ndarray, lat: np.ndarray, new_lon: np.ndarray, new_lat: np.ndarray, k: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that averages values over the k rows nearest to each new point.

    The values have the shape (rows, m), and the rows are in `sphere.spatial_order`.
    """
    starts = sphere.place_starts(lon, lat)
    counts = np.diff(starts, append=len(lon))
    points = sphere.unit_vectors(lon[starts], lat[starts])
    new_points = sphere.unit_vectors(new_lon, new_lat)
    weights = _between_places(points, counts, k, TIE_M / sphere.EARTH_RADIUS_M, new_points)

    def mean(values: np.ndarray) -> np.ndarray:
        place_means = np.add.reduceat(values, starts) / counts[:, None]
        return weights @ place_means

    return mean
