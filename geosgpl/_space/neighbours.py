"""From the options k, radius and w to the weights that they ask for, for the fitted rows and for new ones."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .. import _advice, _memory
from .._checks import MAX_LINKS, MAX_NEIGHBOURS
from .._data.frame import Placed, Prepared
from .._errors import SGPLError, listing, warn
from .._io import neighbours as files
from .._messages import message
from .._progress import stage
from .._types import Sparse
from . import contiguity, nearest, panels, sphere, weights
from .alignment import with_islands
from .h3.resolution import location_keys
from .weights import Weights, row_standardised

Lag = Callable[
    [np.ndarray], np.ndarray
]  # from columns of values at the fitted rows to their lags at new rows


def _islands(matrix: Sparse) -> np.ndarray:
    return np.flatnonzero(np.diff(matrix.indptr) == 0)


def _island_warning(data: Prepared, rows: np.ndarray, fix: str) -> str:
    count = (
        "1 row is an island, with" if len(rows) == 1 else f"{len(rows):,} rows are islands, with"
    )
    return f"{count} no neighbours and so no spatial lag: {listing(data.labels(np.sort(rows)), 4)}. {fix}"


def _contiguous(data: Prepared, rule: str) -> Weights:
    order = sphere.spatial_order(data.lon, data.lat, data.design.values)
    shapes = contiguity.polygons(None if data.shapes is None else data.shapes[order], rule)
    found = contiguity.contacts(shapes, rule)
    matrix = row_standardised(found.links)
    warnings, notes = weights.repeats_warning(matrix, data.lon[order], data.lat[order]), []
    shared = "vertex" if rule == "queen" else "edge"
    if found.added:
        notes.append(
            f"{found.added:,} pairs of polygons touch without a shared {shared}. They were linked, although "
            "libpysal would not link them."
        )
    fix, close = "To link them, use k=.", np.zeros(0, int)
    if len(islands := _islands(matrix)):
        if len(close := contiguity.nearly_touching(shapes, islands, rule)):
            fix = (
                f"The likely cause is polygons that should touch and do not: {len(close):,} of them, such as "
                f"{listing(data.labels(order[close[:1]]))}, overlap another or all but touch it, yet share no "
                f"{shared}. Snap the polygons together in a GIS, or use k=."
            )
        if not matrix.nnz:
            raise SGPLError(f"With w={rule!r} no polygon has a neighbour. {fix}")
        warnings.append(_island_warning(data, order[islands], fix))
    if len(missed := found.missed[~np.isin(found.missed, close).any(axis=1)]):
        example = listing(data.labels(np.sort(order[missed[0]])))
        warnings.append(
            f"Some pairs of polygons ({len(missed):,}), such as {example}, overlap or "
            f"all but touch, yet share no {shared}, so they are not neighbours. If they should be, snap the polygons "
            "together in a GIS, or use k=."
        )
    label = f"{rule} contiguity"
    return Weights(
        matrix=matrix, order=order, label=label, rule=("w", rule), warnings=warnings, notes=notes
    )


def _check_links(points: np.ndarray, index: Any, chord: float, radius: float) -> None:
    n = len(points)
    sample = points[:: 1 if n <= 50_000 else n // 5000]
    count = round(sphere.tree(sample).count_neighbors(index, chord) * n / len(sample)) - n
    if count > (most := max(500_000, min(MAX_NEIGHBOURS * n, MAX_LINKS))):
        raise SGPLError(
            f"A radius of {radius:,g} m would make {'' if len(sample) == n else 'about '}{count:,} links, "
            f"{count / n:,.0f} for each row, over the limit of {most:,}. Lower the radius, or use k=."
        )
    _memory.require(50 * count, f"{count:,} links between neighbours", "Lower the radius.")


def _chord(radius: float) -> float:
    """With the margin of a tie, so that rounding does not split a lattice's equal distances."""
    return sphere.chord(radius + nearest.TIE_M)


def _within(data: Prepared, radius: float) -> Weights:
    order = sphere.spatial_order(data.lon, data.lat, data.design.values)
    lon, lat = data.lon[order], data.lat[order]
    points = sphere.jitter_repeats(sphere.unit_vectors(lon, lat))
    index = sphere.tree(points)
    _check_links(points, index, _chord(radius), radius)
    a, b = index.query_pairs(_chord(radius), output_type="ndarray").astype(np.int32).T
    matrix = sp.csr_matrix((np.ones(len(a)), (a, b)), shape=(len(points),) * 2)
    matrix = row_standardised(matrix + matrix.T)
    warnings = weights.repeats_warning(matrix, lon, lat)
    if len(islands := _islands(matrix)):
        farthest = np.ceil(sphere.metres(index.query(points[islands], [2])[0].max()))
        fix = f"With radius={farthest:.0f} every row would have one. The radius is in metres."
        if not matrix.nnz:
            raise SGPLError(f"No row has a neighbour within {radius:,g} m. {fix}")
        warnings.append(_island_warning(data, order[islands], fix))
    label = f"neighbours within {radius:,g} m"
    return Weights(
        matrix=matrix, order=order, label=label, rule=("radius", radius), warnings=warnings
    )


def _from_file(path: Path, data: Prepared, frame: pd.DataFrame | None) -> Weights:
    links = files.read(path)
    if frame is not None and links.field in frame:
        frame = frame[[links.field]]
    if data.periods is not None and links.count < len(
        data.index
    ):  # the file is of the places, so take a row of each
        firsts = np.flatnonzero(~pd.Index(data.periods.lon + 1j * data.periods.lat).duplicated())
        ids = with_islands(
            links.ids,
            links.count,
            data.index[firsts],
            None if frame is None else frame.iloc[firsts],
        )
    else:
        ids = with_islands(links.ids, links.count, data.index, frame)
    keep = links.source != links.target
    # A distance of zero is a link too, so it must outlast the matrix's own dropping of zeros.
    values = np.maximum(links.values[keep], 1e-300)
    full = sp.csr_matrix((values, (links.source[keep], links.target[keep])), shape=(len(ids),) * 2)
    found = weights.aligned(full, ids, data, frame, record_numbers=True)
    matrix, notes = found.matrix, list(found.notes)
    pairs, step = matrix.tocoo(), max(1, matrix.nnz // 50_000)
    lengths = sphere.distances(
        data.lon[found.order], data.lat[found.order], pairs.row[::step], pairs.col[::step]
    )
    # Weights that were row-standardised can grow with distance too, but are equal within each row.
    varied = (np.diff(pairs.data) != 0)[np.diff(pairs.row) == 0].any()
    if varied and np.ptp(lengths) and np.corrcoef(lengths, pairs.data[::step])[0, 1] > 0.7:
        matrix.data[:] = 1
        notes.append(
            f"The values in {path.name} grow with distance, as GeoDa's do, so each link counts equally."
        )
    matrix.data[matrix.data <= 1e-300] = 0
    warnings = list(found.warnings)
    if len(islands := _islands(matrix := row_standardised(matrix))):
        warnings.append(_island_warning(data, found.order[islands], "To link them, use k=."))
    label = f"{path.name}, row-standardised"
    return replace(
        found, matrix=matrix, label=label, rule=("w", path.name), warnings=warnings, notes=notes
    )


def _each_period(data: Prepared, build: Callable[[Prepared], Weights]) -> Weights:
    """`build` on each period's rows, once for each different set of places."""
    assert data.periods is not None
    known: dict[bytes, Weights] = {}
    blocks, orders, warned, ordered = [], [], [], panels.in_order(data)
    for i, rows in enumerate(ordered):
        places = location_keys(data.lon[rows], data.lat[rows]).tobytes()
        label = data.periods.labels[data.design.periods[rows[0]]]
        if places not in known:
            try:
                with stage(i / len(ordered), (i + 1) / len(ordered), "finding neighbours"):
                    known[places] = build(data.among(rows))
            except SGPLError as error:
                fix = (
                    " Or make the periods longer, or leave this one out." if len(rows) < 30 else ""
                )
                cause = message("{error}", error=error)
                raise SGPLError(f"In the period {label}: " + cause + fix) from None
        blocks.append(known[places].matrix)
        orders.append(rows[known[places].order])
        warned += [(label, known[places].warnings)] if known[places].warnings else []
    warnings = []
    if warned:
        more = f" (and likewise in {len(warned) - 1} more)" if len(warned) > 1 else ""
        # Adding to a message keeps its code and its parts.
        warnings = [f"In the period {warned[0][0]}{more}: " + warning for warning in warned[0][1]]
    return replace(
        known[places],
        matrix=panels.block_diagonal(blocks),
        order=np.concatenate(orders),
        warnings=warnings,
    )


def build(
    data: Prepared, k: int, radius: float | None, w: Any, frame: pd.DataFrame | None = None
) -> Weights:
    """The weights of `w`, or else of `radius`, or else of `k`. The ids of `w` may be in a column of `frame`."""
    if isinstance(w, Weights):
        return w
    by_rule = w is None or (isinstance(w, str) and w.lower() in contiguity.RULES)
    if by_rule and data.periods is not None:
        found = _each_period(data, lambda rows: build(rows, k, radius, w))
        return replace(found, label=f"{found.label} in each period")
    if by_rule and w is not None:
        return _contiguous(data, w.lower())
    if isinstance(w, str | os.PathLike):
        if Path(w).suffix.lower() not in files.ENDINGS:
            raise SGPLError(
                f"w must be 'queen', 'rook', or the path of a .gal or .gwt file, not {os.fspath(w)!r}. "
                + _advice.OWN_WEIGHTS
            )
        return _from_file(Path(w), data, frame)
    if w is not None:
        return weights.supplied(w, data, frame)
    data.require_crs("Finding neighbours by distance")
    return (
        weights.nearest(data.lon, data.lat, k, data.design.values)
        if radius is None
        else _within(data, radius)
    )


def _nearest_lag(found: Weights, data: Prepared, new: Placed, k: int) -> Lag:
    """From the k nearest fitted rows, with the usual sum of a fitted row's weights."""
    scale = found.matrix.sum() / np.count_nonzero(np.diff(found.matrix.indptr))
    mean = nearest.mean_at(data.lon[found.order], data.lat[found.order], new.lon, new.lat, k)
    return lambda values: scale * mean(values[found.order])


def _usual_count(found: Weights) -> int:
    """Of the neighbours of a fitted row that has any."""
    return min(
        round(found.matrix.nnz / np.count_nonzero(np.diff(found.matrix.indptr))), MAX_NEIGHBOURS
    )


def lag_at(found: Weights, data: Prepared, new: Placed, knows_islands: bool) -> Lag:
    """The spatial lags of new rows among the fitted ones.

    A lag of zero would take the level out of a prediction. So the nearest rows stand in for missing neighbours, unless
    the model `knows_islands`, that is, has fitted a level for them.
    """
    option, setting = found.rule
    if option == "k":
        return _nearest_lag(found, data, new, setting)
    k = _usual_count(found)
    if option == "radius":
        fitted = sphere.tree(sphere.unit_vectors(data.lon, data.lat))
        asked = sphere.tree(sphere.unit_vectors(new.lon, new.lat))
        chord = _chord(setting)
        _memory.require(
            50 * asked.count_neighbors(fitted, chord), "The new rows' neighbours", "Predict fewer."
        )
        pairs = asked.sparse_distance_matrix(fitted, chord, output_type="ndarray")
        links = sp.csr_matrix(
            (np.ones(len(pairs)), (pairs["i"], pairs["j"])), shape=(len(new.lon), len(data.lon))
        )
    elif setting in contiguity.RULES and data.shapes is not None:
        links = contiguity.touching(data.shapes, new.shapes, setting)
    else:
        warn(
            f"w has no neighbours for the new rows ({len(new.lon):,}), so the {k} nearest fitted rows stood in."
        )
        return _nearest_lag(found, data, new, k)

    links, islands = row_standardised(links), _islands(links)
    if not len(islands):
        return links.dot
    problem = f"Some new rows ({len(islands):,}) have no neighbour among the fitted rows"
    if knows_islands:
        warn(f"{problem}, and so no spatial lag, like the fitted islands.")
        return links.dot
    warn(f"{problem}, so the {k} nearest fitted rows stood in.")
    stand_in = _nearest_lag(found, data, new.among(islands), k)

    def lag(values: np.ndarray) -> np.ndarray:
        lags = links @ values
        lags[islands] = stand_in(values)
        return lags

    return lag
