"""Spatial weights as a sparse matrix: nearest neighbours, or the user's own, aligned to the rows used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import SGPLError
from .._prepare.frame import Prepared
from .._types import Sparse, UserWeights
from . import nearest as nearest_rows
from . import sphere
from .alignment import align


@dataclass(frozen=True, kw_only=True)
class Weights:
    """`matrix[i, j]` links the rows `order[i]` and `order[j]`, which follow a space-filling curve."""

    matrix: Sparse
    order: np.ndarray
    label: str
    standardised: bool = True
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def lag(self, values: np.ndarray) -> np.ndarray:
        """W times values, both in the order of the data's rows."""
        out = np.empty_like(values)
        out[self.order] = self.matrix @ values[self.order]
        return out


def panel_warning(share: float, repeated: float = 0.0) -> list[str]:
    """The warning, given the share of neighbours at their row's own location, and of rows that share one."""
    if share <= 0.5 and (repeated < 0.95 or not share):
        return []
    return [
        f"{share:.0%} of the neighbours are at the same location as their row, so this looks like a panel: the same "
        "places, repeated. The spatial parameter then measures how alike a place's own rows are, not only dependence "
        "between places. Fit one period at a time, or each place's mean."
    ]


def _repeats_warning(matrix: Sparse, lon: np.ndarray, lat: np.ndarray) -> list[str]:
    starts = sphere.place_starts(lon, lat)
    if len(starts) == len(lon):
        return []
    counts, size = np.diff(starts, append=len(lon)), np.abs(matrix.data)
    place = np.repeat(starts.astype(np.int32), counts)
    in_place = size[np.repeat(place, np.diff(matrix.indptr)) == place[matrix.indices]].sum()
    return panel_warning(float(in_place / size.sum()), float(counts[counts > 1].sum() / len(lon)))


def _share_linked_nearby(matrix: Sparse, lon: np.ndarray, lat: np.ndarray) -> float:
    """Of the rows with neighbours, the share that have one among the five places nearest to them."""
    points, rows = sphere.unit_vectors(lon, lat), np.flatnonzero(np.diff(matrix.indptr))
    rows = rows[:: max(1, len(rows) // 1000)]
    reach = sphere.tree(points[sphere.place_starts(lon, lat)]).query(points[rows], [6])[0][:, 0]
    links = matrix[rows].tocoo()
    close = np.linalg.norm(points[rows[links.row]] - points[links.col], axis=1) <= reach[links.row] * 1.001
    return len(np.unique(links.row[close])) / len(rows)


def nearest(lon: np.ndarray, lat: np.ndarray, k: int, values: Sequence[np.ndarray] = ()) -> Weights:
    """The k nearest rows. `values` are as for `sphere.spatial_order`."""
    if k >= len(lon):
        raise SGPLError(f"k={k} neighbours need more than the {len(lon)} rows that there are. Lower k.")
    order = sphere.spatial_order(lon, lat, values)
    lon, lat = lon[order], lat[order]
    matrix = nearest_rows.matrix(lon, lat, k)
    return Weights(
        matrix=matrix,
        order=order,
        label=f"{k} nearest neighbours",
        warnings=_repeats_warning(matrix, lon, lat),
    )


def _matrix_and_ids(w: UserWeights) -> tuple[Sparse, pd.Index]:
    ids = getattr(w, "unique_ids", None)
    ids = getattr(w, "id_order", None) if ids is None else ids
    if ids is None or not hasattr(w, "sparse"):
        raise SGPLError(f"w must be a libpysal W or Graph, not {type(w).__name__}. Or leave it out and pass k.")
    matrix = sp.csr_matrix(w.sparse, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise SGPLError("w has missing or infinite weights, as 1/distance gives for coincident points. Mend them.")
    if matrix.diagonal().any():
        raise SGPLError(
            "w makes rows their own neighbours, which the spatial error model rules out. Zero its diagonal with "
            "libpysal.weights.fill_diagonal(w, 0) or Graph.assign_self_weight(0)."
        )
    return matrix, pd.Index(list(ids))


def _link_length(matrix: Sparse, lon: np.ndarray, lat: np.ndarray) -> float:
    a, b = matrix.nonzero()
    step = max(1, len(a) // 200_000)
    return float(sphere.distances(lon, lat, a[::step], b[::step]).mean()) if len(a) else np.inf


def supplied(w: UserWeights, data: Prepared, frame: pd.DataFrame | None = None) -> Weights:
    """A copy of the user's weights for the kept rows. Rows that summed to one do so again.

    The ids of `w` may be those of a column of `frame`.
    """
    full, ids = _matrix_and_ids(w)
    order = sphere.spatial_order(data.lon, data.lat, data.design.values)
    lon, lat = data.lon[order], data.lat[order]

    def among_rows(positions: np.ndarray) -> Sparse:
        return full[positions[order]][:, positions[order]]

    near = 0.8 * sphere.distances(lon, lat, *np.random.default_rng(0).integers(len(lon), size=(2, 2000))).mean()
    reading = align(ids, data.index, data.keep, frame, lambda found: _link_length(among_rows(found), lon, lat), near)
    matrix = among_rows(reading.positions)
    if not matrix.nnz:
        raise SGPLError("w links none of the rows used. Build it with a wider threshold, or pass k instead.")
    before = np.asarray(full.sum(axis=1)).ravel()
    standardised = bool(full.data.min() > 0 and np.allclose(before[before != 0], 1.0, rtol=0, atol=1e-6))
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    if standardised:
        matrix = sp.csr_matrix(sp.diags(1 / np.where(sums == 0, 1.0, sums)) @ matrix)
    matrix.sort_indices()
    islands = int(np.count_nonzero(np.diff(matrix.indptr) == 0))
    warnings, notes = _repeats_warning(matrix, lon, lat), []
    fix = (
        "If the frame was sorted or renumbered after w was built, build w again. If w is keyed by an id column, use "
        "gdf.set_index(name, drop=False)."
    )
    if len(lon) > 30 and _link_length(matrix, lon, lat) > near:
        warnings.append(f"The rows that w links are no nearer than rows taken at random. {fix}")
    elif len(lon) > 30 and (share := _share_linked_nearby(matrix, lon, lat)) < 0.7:
        warnings.append(f"For {1 - share:.0%} of the rows, w links none of the five nearest places. {fix}")
    if reading.column is not None:
        notes.append(f"The ids of w were matched to the column {reading.column!r}.")
    if islands:
        notes.append(f"{islands:,} rows have no neighbours in w, and count as independent.")
    if not standardised:
        how = 'w.transform("r")' if hasattr(w, "unique_ids") else 'w.transform = "r"'
        notes.append(
            "w is not row-standardised and was used as it is, so lambda is on its scale and not on the usual one "
            f"from -1 to 1. To row-standardise it, use {how}."
        )
    label = "your w" if standardised else "your w (not row-standardised)"
    return Weights(matrix=matrix, order=order, label=label, standardised=standardised, warnings=warnings, notes=notes)
