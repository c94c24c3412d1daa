"""Spatial weights: nearest neighbours, or the user's own weights aligned to the rows used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .. import _advice
from .._data.frame import Prepared
from .._errors import SGPLError
from .._messages import Code, message
from .._types import Sparse
from . import nearest as nearest_rows
from . import panels, sphere
from .alignment import choose, readings

# Sparse weights look shuffled if their links are longer than this share of the mean distance
# between any two rows.
_NEAR = 0.8
# They also look shuffled if under this share of the rows link to one of their five nearest places.
_LINKED_NEARBY = 0.7
# Neither is judged on this many rows or fewer.
_TOO_FEW_TO_JUDGE = 30
# Rows look like a panel if over the first share of the neighbours are at their row's own location.
# If at least the second share of the rows repeat a location, any such neighbours are enough.
_IN_PLACE_SHARE = 0.5
_REPEATED_SHARE = 0.95
# Rows whose sums are this close to one were row-standardised.
_ROW_SUM_ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True)
class Weights:
    """Spatial weights, with their rows along a space-filling curve.

    `matrix[i, j]` links the rows `order[i]` and `order[j]` of the data.
    """

    matrix: Sparse
    order: np.ndarray
    label: str
    rule: tuple[str, Any]  # the option that made them, and its value
    standardised: bool = True
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    file: str | None = None  # the full path of the file that they were read from

    @property
    def has_islands(self) -> bool:
        return not np.diff(self.matrix.indptr).all()

    def lag(self, values: np.ndarray) -> np.ndarray:
        """W times values, both in the order of the data's rows."""
        out = np.empty_like(values)
        out[self.order] = self.matrix @ values[self.order]
        return out


def panel_warning(share: float, repeated: float = 0.0) -> list[str]:
    """A warning if the rows look like a panel.

    `share` is the share of the neighbours that are at their row's own location, and `repeated` is
    the share of the rows whose location another row has too.
    """
    if share <= _IN_PLACE_SHARE and (repeated < _REPEATED_SHARE or not share):
        return []
    warning = message(
        "{share:.0%} of the neighbours are at the same location as their row, so this looks like a "
        "panel: the same places, repeated. The spatial parameter then measures how alike a place's "
        "own rows are, not only dependence between places. With {option:time=}, name a column of "
        "periods in which each place comes once.",
        code=Code.LOOKS_LIKE_A_PANEL,
        share=share,
    )
    return [warning]


def repeats_warning(matrix: Sparse, lon: np.ndarray, lat: np.ndarray) -> list[str]:
    starts = sphere.place_starts(lon, lat)
    if len(starts) == len(lon):
        return []
    counts = np.diff(starts, append=len(lon))
    sizes = np.abs(matrix.data)
    place = np.repeat(starts.astype(np.int32), counts)
    in_place = np.repeat(place, np.diff(matrix.indptr)) == place[matrix.indices]
    share_in_place = float(sizes[in_place].sum() / sizes.sum())
    share_repeated = float(counts[counts > 1].sum() / len(lon))
    return panel_warning(share_in_place, share_repeated)


def _share_linked_nearby(matrix: Sparse, lon: np.ndarray, lat: np.ndarray) -> float:
    """The share of the rows with neighbours that have one among their five nearest places."""
    points = sphere.unit_vectors(lon, lat)
    rows = np.flatnonzero(np.diff(matrix.indptr))
    rows = rows[:: max(1, len(rows) // 1000)]
    places = sphere.tree(points[sphere.place_starts(lon, lat)])
    distances, _ = places.query(points[rows], [6])  # the first is the row's own place
    reach = distances[:, 0] * 1.001
    links = matrix[rows].tocoo()
    lengths = np.linalg.norm(points[rows[links.row]] - points[links.col], axis=1)
    close = lengths <= reach[links.row]
    return len(np.unique(links.row[close])) / len(rows)


def nearest(
    lon: np.ndarray,
    lat: np.ndarray,
    k: int,
    values: Sequence[np.ndarray] = (),
    most_of_a_place: int = nearest_rows.MOST_OF_A_PLACE,
) -> Weights:
    """The k nearest rows. `values` are as for `sphere.spatial_order`."""
    if k >= len(lon):
        raise SGPLError(
            message(
                "{option:k={k}} neighbours need more than the {n} rows that there are. Lower k.",
                k=k,
                n=len(lon),
            )
        )
    order = sphere.spatial_order(lon, lat, values)
    lon = lon[order]
    lat = lat[order]
    matrix = nearest_rows.matrix(lon, lat, k, most_of_a_place=most_of_a_place)
    return Weights(
        matrix=matrix,
        order=order,
        label=f"{k} nearest neighbours",
        rule=("k", k),
        warnings=repeats_warning(matrix, lon, lat),
    )


def _matrix_and_ids(w: Any) -> tuple[Sparse, pd.Index]:
    ids = getattr(w, "unique_ids", None)
    ids = getattr(w, "id_order", None) if ids is None else ids
    if ids is None or not hasattr(w, "sparse"):
        raise SGPLError(
            f"w must be a libpysal W or Graph, 'queen', 'rook' or a path, not {type(w).__name__}."
        )
    matrix = sp.csr_matrix(w.sparse, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise SGPLError(
            "w has missing or infinite weights, as 1/distance gives for coincident points. Mend "
            "them."
        )
    if matrix.diagonal().any():
        raise SGPLError(
            "w makes rows their own neighbours, which these models rule out. Zero its diagonal "
            "with libpysal.weights.fill_diagonal(w, 0) or Graph.assign_self_weight(0)."
        )
    return matrix, pd.Index(list(ids))


def _link_length(matrix: Sparse, lon: np.ndarray, lat: np.ndarray) -> float:
    """The mean length of the links.

    It is weighted, since weights that decay with distance may link every two rows.
    """
    links = matrix.tocoo()
    some = slice(None, None, max(1, links.nnz // 200_000))
    if not links.data[some].any():
        return np.inf
    lengths = sphere.distances(lon, lat, links.row[some], links.col[some])
    return float(np.average(lengths, weights=np.abs(links.data[some])))


def _near_share(full: Sparse) -> float:
    """Of the mean distance between any two rows, the share that well-matched links stay under.

    Weights that are spread over most pairs of rows cannot be much shorter than that mean.
    """
    sizes = np.abs(full.data)
    if not sizes.any():
        return _NEAR
    shares = sizes / sizes.sum()
    density = 1 / (shares @ shares) / full.shape[0] ** 2
    return _NEAR + (1 - _NEAR) * density


def row_standardised(matrix: Sparse) -> Sparse:
    """A copy whose rows sum to one, apart from those of islands."""
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    matrix = sp.csr_matrix(sp.diags(1 / np.where(sums == 0, 1.0, sums)) @ matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _mismatch_warning(matrix: Sparse, lon: np.ndarray, lat: np.ndarray, near: float) -> list[str]:
    """A warning if the weights seem to have been built for other rows."""
    if len(lon) <= _TOO_FEW_TO_JUDGE:
        return []
    fix = (
        "If the frame was sorted or renumbered after w was built, build w again. "
        + _advice.SET_INDEX
    )
    if _link_length(matrix, lon, lat) > near:
        return ["The rows that w links are no nearer than rows taken at random. " + fix]
    share = _share_linked_nearby(matrix, lon, lat)
    if share < _LINKED_NEARBY:
        return [f"For {1 - share:.0%} of the rows, w links none of the five nearest places. " + fix]
    return []


def aligned(
    full: Sparse,
    ids: pd.Index,
    data: Prepared,
    frame: pd.DataFrame | None,
    record_numbers: bool = False,
) -> Weights:
    """The weights among the kept rows, with a warning if they seem to belong to other rows.

    The ids may be those of a column of `frame`; and with `record_numbers`, positions that count
    from 1.
    """
    if data.periods is None:
        blocks = [sphere.spatial_order(data.lon, data.lat, data.design.values)]
    else:
        blocks = panels.in_order(data)
    order = np.concatenate(blocks)
    largest = max(blocks, key=len)
    # The weights are judged on the largest period.
    lon = data.lon[largest]
    lat = data.lat[largest]

    def among(rows: np.ndarray, positions: np.ndarray) -> Sparse:
        return full[positions[rows]][:, positions[rows]]

    def length(positions: np.ndarray) -> float:
        return _link_length(among(largest, positions), lon, lat)

    at_random = np.random.default_rng(0).integers(len(lon), size=(2, 2000))
    near = _near_share(full) * sphere.distances(lon, lat, *at_random).mean()
    if data.periods is not None and len(ids) < len(order):
        candidates = panels.place_readings(ids, data, frame)
        reading = min(candidates, key=lambda candidate: length(candidate.positions))
    else:
        candidates = readings(ids, data.index, data.keep, frame, record_numbers)
        reading = choose(candidates, ids, data.index, data.keep, length, near)

    matrix = panels.block_diagonal([among(rows, reading.positions) for rows in blocks])
    of_panel_rows = len(blocks) > 1 and len(ids) >= len(order)
    if of_panel_rows and among(order, reading.positions).nnz > matrix.nnz:
        raise SGPLError(
            message(
                "w links rows of different periods, which {option:time=} rules out. Build it for "
                "the places alone."
            )
        )
    if not matrix.nnz:
        raise SGPLError(
            message(
                "w links none of the rows used. Build it with a wider threshold, or pass "
                "{option:k=} instead."
            )
        )
    matrix.sort_indices()

    warnings = repeats_warning(matrix, data.lon[order], data.lat[order])
    warnings += _mismatch_warning(among(largest, reading.positions), lon, lat, near)
    notes = []
    if reading.column is not None:
        notes.append(f"The ids of w were matched to the column {reading.column!r}.")
    return Weights(
        matrix=matrix,
        order=order,
        label="your w",
        rule=("w", "user"),
        warnings=warnings,
        notes=notes,
    )


def supplied(w: Any, data: Prepared, frame: pd.DataFrame | None = None) -> Weights:
    """A copy of the user's weights for the kept rows. Rows that summed to one do so again."""
    full, ids = _matrix_and_ids(w)
    weights = aligned(full, ids, data, frame)
    sums = np.asarray(full.sum(axis=1)).ravel()
    islands = np.count_nonzero(np.diff(weights.matrix.indptr) == 0)
    if islands:
        weights.notes.append(f"{islands:,} rows have no neighbours in w, and count as independent.")
    if full.data.min() > 0 and np.allclose(sums[sums != 0], 1.0, rtol=0, atol=_ROW_SUM_ROUNDING):
        return replace(weights, matrix=row_standardised(weights.matrix))
    how = 'w.transform("r")' if hasattr(w, "unique_ids") else 'w.transform = "r"'
    weights.notes.append(
        "w is not row-standardised and was used as it is, so the spatial parameter is on its scale "
        f"and not on the usual one from -1 to 1. To row-standardise it, use {how}."
    )
    return replace(weights, label="your w (not row-standardised)", standardised=False)
