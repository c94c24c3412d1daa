"""Neighbours inside each period of a panel.

The weights of all the rows are one block for each period.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._advice import SET_INDEX
from .._data import periods
from .._data.frame import Prepared
from .._errors import SGPLError, listing
from .._io.id_spellings import as_numbers, positions_among
from .._types import Sparse
from . import sphere
from .alignment import Reading, distinct_readings, may_hold_ids
from .h3.resolution import location_keys

_MOST_ORDERS = 20  # periods whose order of rows is tried as that of the weights' ids


def in_order(data: Prepared) -> list[np.ndarray]:
    """The rows of each period, along a space-filling curve."""
    ordered = []
    for rows in periods.split(data.design.periods):
        values = data.design.take(rows).values
        ordered.append(rows[sphere.spatial_order(data.lon[rows], data.lat[rows], values)])
    return ordered


def block_diagonal(blocks: list[Sparse]) -> Sparse:
    """As SciPy's `block_diag`, which takes several times as long."""
    first_rows = np.cumsum([0, *(block.shape[0] for block in blocks)])
    first_entries = np.cumsum([0, *(block.nnz for block in blocks)], dtype=np.int64)
    columns = []
    row_starts = [np.zeros(1, int)]
    for block, first_row, first_entry in zip(blocks, first_rows, first_entries):
        columns.append(block.indices + np.int32(first_row))
        row_starts.append(block.indptr[1:].astype(np.int64) + first_entry)
    values = np.concatenate([block.data for block in blocks])
    n = first_rows[-1]
    return sp.csr_matrix((values, np.concatenate(columns), np.concatenate(row_starts)), (n, n))


def _positions(ids: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """The position of each label among the ids, if all of them are there."""
    positions = positions_among(ids, labels)
    return positions if positions.min() >= 0 else None


def _by_labels(ids: pd.Index, data: Prepared, frame: pd.DataFrame | None) -> Iterator[Reading]:
    """The ids as the values of a column, or of a level of the index, that names the place."""
    columns = [(None, pd.Series(data.index.get_level_values(i))) for i in range(data.index.nlevels)]
    if frame is not None:
        columns += frame.items()
    for name, column in columns:
        if not may_hold_ids(column):
            continue
        try:
            codes, values = pd.factorize(column[data.keep])
        except TypeError:  # lists
            continue
        if len(values) > len(ids) or codes.min() < 0:
            continue
        positions = _positions(ids, pd.Index(list(values)))
        if positions is not None:
            yield Reading(positions[codes], None if name is None else str(name))


def _orders_of_places(panel: periods.Periods, keys: np.ndarray, n_places: int) -> list[np.ndarray]:
    """Lists of a row for each place, in the orders that the places may have been numbered in."""
    by_period = periods.split(panel.codes)
    orders = [rows for rows in by_period if len(rows) == n_places]

    # The order of first appearance slips at every gap, unless all the periods keep to it.
    firsts = np.flatnonzero(~pd.Index(keys).duplicated() & ~np.isnan(panel.lon))
    if len(firsts) == n_places:
        places = pd.Index(keys[firsts])
        if all((np.diff(places.get_indexer(keys[rows])) > 0).all() for rows in by_period):
            orders.append(firsts)
    return orders[:_MOST_ORDERS]


def _by_rows(ids: pd.Index, data: Prepared) -> Iterator[Reading]:
    """The ids as the labels or positions of a row for each place, such as those of one period."""
    panel = data.periods
    assert panel is not None
    # A row with no position is given a longitude that no place can have.
    keys = location_keys(np.nan_to_num(panel.lon, nan=200.0), np.nan_to_num(panel.lat))

    candidates = []  # each has the row of every id
    if data.index.is_unique and ids.nlevels == data.index.nlevels:
        labelled = _positions(data.index, ids)
        if labelled is not None:
            candidates.append(labelled)
    numbers = as_numbers(ids)
    if numbers.dtype.kind in "iu" and numbers.min() in (0, 1):
        from_zero = numbers - numbers.min()
        if from_zero.max() == len(ids) - 1:
            candidates += [rows[from_zero] for rows in _orders_of_places(panel, keys, len(ids))]

    for rows in candidates:
        places = pd.Index(keys[rows])
        if places.is_unique:
            positions = places.get_indexer(keys[data.keep])
            if positions.min() >= 0:
                yield Reading(positions)


def place_readings(ids: pd.Index, data: Prepared, frame: pd.DataFrame | None) -> list[Reading]:
    """Every way to take the ids as those of places that have at most one row in each period."""

    def once_in_each_period(reading: Reading) -> bool:
        period_and_place = data.design.periods.astype(np.int64) * len(ids) + reading.positions
        return pd.Index(period_and_place).is_unique

    candidates = [*_by_labels(ids, data, frame), *_by_rows(ids, data)] if ids.is_unique else []
    distinct = list(filter(once_in_each_period, distinct_readings(candidates)))
    if not distinct:
        raise SGPLError(
            f"w matches neither the rows nor the places: it has {len(ids):,} ids "
            f"({listing(ids[:3])}, ...) for {len(data.index):,} rows. Give it the ids of a column "
            "that names each place, and keep one row for each place and period. Positions will do "
            "only if some period has every place. " + SET_INDEX
        )
    return distinct
