"""Spatial weights as a sparse matrix: nearest neighbours, or the user's own, aligned to the rows used."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import SGPLError, listing, warn
from . import sphere


@dataclass(frozen=True)
class Weights:
    """`matrix[i, j]` links the rows `order[i]` and `order[j]`, which follow a space-filling curve."""

    matrix: Any
    order: np.ndarray
    label: str
    standardised: bool = True
    islands: int = 0


def nearest(lon: np.ndarray, lat: np.ndarray, k: int) -> Weights:
    n = len(lon)
    if k >= n:
        raise SGPLError(f"k={k} neighbours need more than the {n} rows that there are. Lower k.")
    order = sphere.spatial_order(lon, lat)
    found = sphere.nearest_others(sphere.unpiled(sphere.unit_vectors(lon[order], lat[order])), k)
    found.sort(axis=1)
    matrix = sp.csr_matrix((np.full(n * k, 1 / k), found.ravel(), np.arange(n + 1) * k), shape=(n, n))
    return Weights(matrix, order, f"{k} nearest neighbours")


def _matrix_and_ids(w: Any) -> tuple[Any, pd.Index]:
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


def _alignments(ids: pd.Index, index: pd.Index, keep: np.ndarray) -> list[np.ndarray]:
    """The ways to find each kept row in w: by label, or by position when w's ids are just positions."""
    ways = []
    if index.is_unique and ids.is_unique and ids.nlevels == index.nlevels:
        by_label = ids.get_indexer(index[keep])
        # A frame numbered from 0 may have been renumbered, so its labels cannot pick rows out of a larger w.
        subset = index.isin(ids).all() and not index.equals(pd.RangeIndex(len(index)))
        if (by_label >= 0).all() and (subset or ids.isin(index).all()):
            ways.append(by_label)
    if ids.equals(index):
        ways.append(np.flatnonzero(keep))
    elif ids.dtype.kind in "iu" and np.array_equal(np.sort(ids), np.arange(len(ids))):
        if len(ids) == len(index):
            ways.append(np.argsort(ids)[keep])
        elif len(ids) == keep.sum():
            ways.append(np.argsort(ids))
    if not ways:
        raise SGPLError(
            f"w does not match the frame: it has {len(ids):,} ids ({listing(ids[:3])}, ...) and the frame has "
            f"{len(index):,} rows ({listing(index[:3])}, ...). Build w from this frame."
        )
    return ways[:1] if np.array_equal(ways[0], ways[-1]) else ways


def _link_length(matrix: Any, lon: np.ndarray, lat: np.ndarray) -> float:
    a, b = matrix.nonzero()
    step = max(1, len(a) // 10_000)
    return float(sphere.distances(lon, lat, a[::step], b[::step]).mean()) if len(a) else np.inf


def supplied(w: Any, lon: np.ndarray, lat: np.ndarray, index: pd.Index, keep: np.ndarray) -> Weights:
    """A copy of the user's weights for the kept rows. Rows that summed to one do so again."""
    full, ids = _matrix_and_ids(w)
    order = sphere.spatial_order(lon, lat)
    options = [full[way[order]][:, way[order]] for way in _alignments(ids, index, keep)]
    # On a shuffled frame the ids 0..n-1 may be labels or positions. The right reading links near points.
    matrix = min(options, key=lambda option: _link_length(option, lon[order], lat[order]))
    if not matrix.nnz:
        raise SGPLError("w links none of the rows used. Build it with a wider threshold, or pass k instead.")
    apart = sphere.distances(lon, lat, *np.random.default_rng(0).integers(len(lon), size=(2, 2000))).mean()
    if len(lon) > 30 and _link_length(matrix, lon[order], lat[order]) > 0.8 * apart:
        warn(
            "The rows that w links are no nearer than rows taken at random. If the frame was sorted or renumbered "
            "after w was built, build w again."
        )
    before = np.asarray(full.sum(axis=1)).ravel()
    standardised = bool(full.data.min() > 0 and np.allclose(before[before != 0], 1.0, rtol=0, atol=1e-6))
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    if standardised:
        matrix = sp.csr_matrix(sp.diags(1 / np.where(sums == 0, 1.0, sums)) @ matrix)
    matrix.sort_indices()
    label = "your w" if standardised else "your w (not row-standardised)"
    return Weights(matrix, order, label, standardised, int(np.count_nonzero(np.diff(matrix.indptr) == 0)))
