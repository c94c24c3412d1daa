"""The weights that the options k, radius and w ask for, for fitted rows and for new ones."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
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
from .._progress import one_of_several
from .._types import Sparse
from . import contiguity, nearest, panels, sphere, weights
from .alignment import with_islands
from .h3.resolution import location_keys
from .weights import Weights, row_standardised

# From columns of values at the fitted rows to their lags at new rows.
Lag = Callable[[np.ndarray], np.ndarray]

_USE_K = message("To link them, use {option:k=}.")
_BYTES_PER_LINK = 50
_BYTES_PER_JOINED_LINK = 20  # while the blocks of a panel are made one matrix
# A radius may always make this many links, however few the rows are.
_ALWAYS_ALLOWED_LINKS = 500_000
# With more rows than this, the links of a radius are estimated from a sample.
_COUNTED_ROWS = 50_000
_SAMPLED_ROWS = 5000
# A distance of zero is a link too, and this value outlasts a sparse matrix's dropping of zeros.
_NEARLY_ZERO = 1e-300
# A file's values are taken as distances if their correlation with the links' lengths is over this.
_DISTANCE_CORRELATION = 0.7
# A period with fewer rows than this may be too short to find neighbours in.
_SHORT_PERIOD_ROWS = 30


def _islands(matrix: Sparse) -> np.ndarray:
    return np.flatnonzero(np.diff(matrix.indptr) == 0)


def _island_warning(data: Prepared, rows: np.ndarray, fix: str) -> str:
    if len(rows) == 1:
        count = "1 row is an island"
    else:
        count = f"{len(rows):,} rows are islands"
    labels = listing(data.labels(np.sort(rows)), 4)
    return f"{count}, with no neighbours and so no spatial lag: {labels}. " + fix


def _contiguous(data: Prepared, rule: str) -> Weights:
    order = sphere.spatial_order(data.lon, data.lat, data.design.values)
    shapes = contiguity.polygons(None if data.shapes is None else data.shapes[order], rule)
    contacts = contiguity.contacts(shapes, rule)
    matrix = row_standardised(contacts.links)
    warnings = weights.repeats_warning(matrix, data.lon[order], data.lat[order])
    piece = "vertex" if rule == "queen" else "edge"
    notes = []
    if contacts.added:
        notes.append(
            f"{contacts.added:,} pairs of polygons touch without a shared {piece}. They were "
            "linked, although libpysal would not link them."
        )

    islands = _islands(matrix)
    nearly_touching = np.zeros(0, int)
    if len(islands):
        nearly_touching = contiguity.nearly_touching(shapes, islands, rule)
        fix = _USE_K
        if len(nearly_touching):
            fix = message(
                "The likely cause is polygons that should touch and do not: {count:,} of them, "
                "such as {example}, overlap another or all but touch it, yet share no {piece}. "
                "Snap the polygons together in a GIS, or use {option:k=}.",
                count=len(nearly_touching),
                example=listing(data.labels(order[nearly_touching[:1]])),
                piece=piece,
            )
        if not matrix.nnz:
            raise SGPLError(
                message(
                    "With {option:w={rule!r}} no polygon has a neighbour. {fix}", rule=rule, fix=fix
                )
            )
        warnings.append(_island_warning(data, order[islands], fix))

    already_named = np.isin(contacts.missed, nearly_touching).any(axis=1)
    missed = contacts.missed[~already_named]
    if len(missed):
        example = listing(data.labels(np.sort(order[missed[0]])))
        warnings.append(
            message(
                "Some pairs of polygons ({count:,}), such as {example}, overlap or all but touch, "
                "yet share no {piece}, so they are not neighbours. If they should be, snap the "
                "polygons together in a GIS, or use {option:k=}.",
                count=len(missed),
                example=example,
                piece=piece,
            )
        )
    label = f"{rule} contiguity"
    return Weights(
        matrix=matrix, order=order, label=label, rule=("w", rule), warnings=warnings, notes=notes
    )


def _count_links(points: np.ndarray, index: Any, radius: float) -> int:
    """How many links a radius would make among the points, whose tree is `index`."""
    n = len(points)
    sample = points if n <= _COUNTED_ROWS else points[:: n // _SAMPLED_ROWS]
    pairs = int(sphere.tree(sample).count_neighbors(index, _chord(radius)))
    return round(pairs * n / len(sample)) - n


def _check_links(count: int, n: int, radius: float, is_estimate: bool) -> None:
    """Refuse a radius that would make too many links among n rows, before any is made."""
    limit = max(_ALWAYS_ALLOWED_LINKS, min(MAX_NEIGHBOURS * n, MAX_LINKS))
    if count > limit:
        raise SGPLError(
            message(
                "A radius of {radius:,g} m would make {about}{count:,} links, {per_row:,.0f} for "
                "each row, over the limit of {limit:,}. Lower the radius, or use {option:k=}.",
                radius=radius,
                about="about " if is_estimate else "",
                count=count,
                per_row=count / n,
                limit=limit,
            )
        )
    _memory.require(
        _BYTES_PER_LINK * count, f"{count:,} links between neighbours", "Lower the radius."
    )


def _chord(radius: float) -> float:
    """The radius as a chord, with a margin so that rounding does not split equal distances."""
    return sphere.chord(radius + nearest.TIE_M)


def _check_links_of_panel(data: Prepared, radius: float) -> None:
    """As `_check_links`, for all the periods together."""
    by_period = panels.in_order(data)
    counts: dict[bytes, int] = {}
    total = 0
    for rows in by_period:
        places = location_keys(data.lon[rows], data.lat[rows]).tobytes()
        if places not in counts:
            points = sphere.jitter_repeats(sphere.unit_vectors(data.lon[rows], data.lat[rows]))
            counts[places] = _count_links(points, sphere.tree(points), radius)
        total += counts[places]
    is_estimate = max(map(len, by_period)) > _COUNTED_ROWS
    _check_links(total, len(data.lon), radius, is_estimate)


def _within(data: Prepared, radius: float, already_checked: bool = False) -> Weights:
    order = sphere.spatial_order(data.lon, data.lat, data.design.values)
    lon = data.lon[order]
    lat = data.lat[order]
    points = sphere.jitter_repeats(sphere.unit_vectors(lon, lat))
    index = sphere.tree(points)
    if not already_checked:
        count = _count_links(points, index, radius)
        _check_links(count, len(points), radius, is_estimate=len(points) > _COUNTED_ROWS)
    a, b = index.query_pairs(_chord(radius), output_type="ndarray").astype(np.int32).T
    matrix = sp.csr_matrix((np.ones(len(a)), (a, b)), shape=(len(points),) * 2)
    matrix = row_standardised(matrix + matrix.T)
    warnings = weights.repeats_warning(matrix, lon, lat)
    islands = _islands(matrix)
    if len(islands):
        chords, _ = index.query(points[islands], [2])  # the first is the row itself
        farthest = np.ceil(sphere.metres(chords.max()))
        fix = message(
            "With {option:radius={farthest:.0f}} every row would have one. The radius is in "
            "metres.",
            farthest=farthest,
        )
        if not matrix.nnz:
            raise SGPLError(f"No row has a neighbour within {radius:,g} m. " + fix)
        warnings.append(_island_warning(data, order[islands], fix))
    label = f"neighbours within {radius:,g} m"
    return Weights(
        matrix=matrix, order=order, label=label, rule=("radius", radius), warnings=warnings
    )


def _ids_of_file(links: files.Links, data: Prepared, frame: pd.DataFrame | None) -> pd.Index:
    """The file's ids, with those of any islands that it leaves out."""
    index = data.index
    if data.periods is not None and links.count < len(index):
        # The file is of a panel's places, so take a row of each.
        firsts = np.flatnonzero(~pd.Index(data.periods.lon + 1j * data.periods.lat).duplicated())
        index = index[firsts]
        frame = None if frame is None else frame.iloc[firsts]
    return with_islands(links.ids, links.count, index, frame)


def _holds_distances(matrix: Sparse, lon: np.ndarray, lat: np.ndarray) -> bool:
    """Whether the values grow with the lengths of their links."""
    links = matrix.tocoo()
    # Weights that were row-standardised can grow with distance too, but are equal within each row.
    same_row = np.diff(links.row) == 0
    if not (np.diff(links.data) != 0)[same_row].any():
        return False
    sample = slice(None, None, max(1, matrix.nnz // 50_000))
    lengths = sphere.distances(lon, lat, links.row[sample], links.col[sample])
    if not np.ptp(lengths):
        return False
    return np.corrcoef(lengths, links.data[sample])[0, 1] > _DISTANCE_CORRELATION


def _from_file(path: Path, data: Prepared, frame: pd.DataFrame | None) -> Weights:
    links = files.read(path)
    if frame is not None and links.field in frame:
        frame = frame[[links.field]]
    ids = _ids_of_file(links, data, frame)
    keep = links.source != links.target
    values = np.maximum(links.values[keep], _NEARLY_ZERO)
    full = sp.csr_matrix((values, (links.source[keep], links.target[keep])), shape=(len(ids),) * 2)
    aligned = weights.aligned(full, ids, data, frame, record_numbers=True)

    matrix = aligned.matrix
    notes = list(aligned.notes)
    if _holds_distances(matrix, data.lon[aligned.order], data.lat[aligned.order]):
        matrix.data[:] = 1
        notes.append(
            f"The values in {path.name} grow with distance, as GeoDa's do, so each link counts "
            "equally."
        )
    matrix.data[matrix.data <= _NEARLY_ZERO] = 0
    matrix = row_standardised(matrix)

    warnings = list(aligned.warnings)
    islands = _islands(matrix)
    if len(islands):
        warnings.append(_island_warning(data, aligned.order[islands], _USE_K))
    label = f"{path.name}, row-standardised"
    return replace(
        aligned,
        matrix=matrix,
        label=label,
        rule=("w", path.name),
        warnings=warnings,
        notes=notes,
        file=str(path.resolve()),
    )


class _TooManyLinks(Exception):
    """The periods built so far have more links than the whole panel may."""


def _each_period(
    data: Prepared, build: Callable[[Prepared], Weights], most_links: float = np.inf
) -> Weights:
    """`build` on each period's rows, once for each different set of places."""
    assert data.periods is not None
    by_period = panels.in_order(data)
    built: dict[bytes, Weights] = {}
    blocks = []
    orders = []
    warned = []
    links = 0
    for i, rows in enumerate(by_period):
        places = location_keys(data.lon[rows], data.lat[rows]).tobytes()
        label = data.periods.labels[data.design.periods[rows[0]]]
        if places not in built:
            try:
                with one_of_several(i, len(by_period), "finding neighbours"):
                    built[places] = build(data.among(rows))
            except SGPLError as error:
                text = message("In the period {label}: {error}", label=label, error=error)
                if len(rows) < _SHORT_PERIOD_ROWS:
                    text += " Or make the periods longer, or leave this one out."
                raise SGPLError(text) from None
        of_period = built[places]
        links += int(of_period.matrix.nnz)
        if links > most_links:
            raise _TooManyLinks
        blocks.append(of_period.matrix)
        orders.append(rows[of_period.order])
        if of_period.warnings:
            warned.append((label, of_period.warnings))

    _memory.require(
        _BYTES_PER_JOINED_LINK * links, f"{links:,} links in all the periods", "Fit fewer periods."
    )
    warnings = []
    if warned:
        label, of_first = warned[0]
        more = f" (and likewise in {len(warned) - 1} more)" if len(warned) > 1 else ""
        # Adding to a message keeps its code and its parts.
        warnings = [f"In the period {label}{more}: " + warning for warning in of_first]
    return replace(
        of_period,
        matrix=panels.block_diagonal(blocks),
        order=np.concatenate(orders),
        warnings=warnings,
    )


def _nearest(data: Prepared, k: int, most_of_a_place: int = nearest.MOST_OF_A_PLACE) -> Weights:
    return weights.nearest(data.lon, data.lat, k, data.design.values, most_of_a_place)


def _nearest_in_each_period(data: Prepared, k: int) -> Weights:
    """The rows taken of a crowded place are halved until all the periods' links fit the limit."""
    n = len(data.lon)
    nearest.require_memory(n, k)
    most = nearest.MOST_OF_A_PLACE
    while most > k:
        build = partial(_nearest, k=k, most_of_a_place=most)
        try:
            return _each_period(data, build, nearest.most_links(n, k))
        except _TooManyLinks:
            most //= 2
    return _each_period(data, partial(_nearest, k=k, most_of_a_place=k))


def _of_panel(data: Prepared, k: int, radius: float | None, rule: str | None) -> Weights:
    """Neighbours inside each period. The limits on links hold for all the periods together."""
    if rule is not None:
        return _each_period(data, partial(_contiguous, rule=rule.lower()))
    data.require_crs("Finding neighbours by distance")
    if radius is None:
        return _nearest_in_each_period(data, k)
    _check_links_of_panel(data, radius)
    return _each_period(data, partial(_within, radius=radius, already_checked=True))


def is_by_rule(w: Any) -> bool:
    """Whether the option `w` leaves the neighbours to be found from the rows' own geometry."""
    return w is None or (isinstance(w, str) and w.lower() in contiguity.RULES)


def build(
    data: Prepared, k: int, radius: float | None, w: Any, frame: pd.DataFrame | None = None
) -> Weights:
    """The weights of `w`, or else of `radius`, or else of `k`.

    The ids of `w` may be in a column of `frame`.
    """
    if isinstance(w, Weights):
        return w
    by_rule = is_by_rule(w)
    if by_rule and data.periods is not None:
        of_panel = _of_panel(data, k, radius, w)
        return replace(of_panel, label=f"{of_panel.label} in each period")
    if by_rule and w is not None:
        return _contiguous(data, w.lower())
    if isinstance(w, str | os.PathLike):
        if Path(w).suffix.lower() not in files.ENDINGS:
            raise SGPLError(
                "w must be 'queen', 'rook', or the path of a .gal or .gwt file, not "
                f"{os.fspath(w)!r}. " + _advice.OWN_WEIGHTS
            )
        return _from_file(Path(w), data, frame)
    if w is not None:
        return weights.supplied(w, data, frame)
    data.require_crs("Finding neighbours by distance")
    if radius is None:
        return _nearest(data, k)
    return _within(data, radius)


def _nearest_lag(fitted_weights: Weights, data: Prepared, new: Placed, k: int) -> Lag:
    """From the k nearest fitted rows, with the usual sum of a fitted row's weights."""
    scale = fitted_weights.matrix.sum() / np.count_nonzero(np.diff(fitted_weights.matrix.indptr))
    mean = nearest.mean_at(
        data.lon[fitted_weights.order], data.lat[fitted_weights.order], new.lon, new.lat, k
    )
    return lambda values: scale * mean(values[fitted_weights.order])


def _usual_count(fitted_weights: Weights) -> int:
    """The mean number of neighbours of the fitted rows that have any."""
    rows_with_neighbours = np.count_nonzero(np.diff(fitted_weights.matrix.indptr))
    return min(round(fitted_weights.matrix.nnz / rows_with_neighbours), MAX_NEIGHBOURS)


def _links_within(data: Prepared, new: Placed, radius: float) -> Sparse:
    """(new, fitted): a one for each fitted row within the radius of a new row."""
    fitted_tree = sphere.tree(sphere.unit_vectors(data.lon, data.lat))
    new_tree = sphere.tree(sphere.unit_vectors(new.lon, new.lat))
    chord = _chord(radius)
    count = new_tree.count_neighbors(fitted_tree, chord)
    _memory.require(_BYTES_PER_LINK * count, "The new rows' neighbours", "Predict fewer.")
    pairs = new_tree.sparse_distance_matrix(fitted_tree, chord, output_type="ndarray")
    shape = (len(new.lon), len(data.lon))
    return sp.csr_matrix((np.ones(len(pairs)), (pairs["i"], pairs["j"])), shape=shape)


def lag_at(fitted_weights: Weights, data: Prepared, new: Placed, knows_islands: bool) -> Lag:
    """The spatial lags of new rows among the fitted ones.

    A lag of zero would take the level out of a prediction. So the nearest rows stand in for missing
    neighbours, unless the model `knows_islands`, that is, has fitted a level for them.
    """
    option, setting = fitted_weights.rule
    if option == "k":
        return _nearest_lag(fitted_weights, data, new, setting)
    k = _usual_count(fitted_weights)
    if option == "radius":
        links = _links_within(data, new, setting)
    elif setting in contiguity.RULES and data.shapes is not None:
        links = contiguity.touching(data.shapes, new.shapes, setting)
    else:
        warn(
            f"w has no neighbours for the new rows ({len(new.lon):,}), so the {k} nearest fitted "
            "rows stood in."
        )
        return _nearest_lag(fitted_weights, data, new, k)

    islands = _islands(links)
    links = row_standardised(links)
    if not len(islands):
        return links.dot
    problem = f"Some new rows ({len(islands):,}) have no neighbour among the fitted rows"
    if knows_islands:
        warn(f"{problem}, and so no spatial lag, like the fitted islands.")
        return links.dot
    warn(f"{problem}, so the {k} nearest fitted rows stood in.")
    stand_in = _nearest_lag(fitted_weights, data, new.among(islands), k)

    def lag(values: np.ndarray) -> np.ndarray:
        lags = links @ values
        lags[islands] = stand_in(values)
        return lags

    return lag
