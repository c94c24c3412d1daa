"""Neighbours inside each period of a panel. The weights of all the rows are one block for each period."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._advice import SET_INDEX
from .._data import periods
from .._data.frame import Prepared
from .._errors import SGPLError, listing
from .._types import Sparse
from . import sphere
from .alignment import Reading, as_numbers, may_hold_ids
from .h3.resolution import location_keys

_MOST_ORDERS = 20  # periods whose order of rows is tried as that of the weights' ids


def in_order(data: Prepared) -> list[np.ndarray]:
    """The rows of each period, along a space-filling curve."""
    found = []
    for rows in periods.split(data.design.periods):
        values = data.design.take(rows).values
        found.append(rows[sphere.spatial_order(data.lon[rows], data.lat[rows], values)])
    return found


def block_diagonal(blocks: list[Sparse]) -> Sparse:
    """As SciPy's, which takes several times as long."""
    rows = np.cumsum([0, *(block.shape[0] for block in blocks)])
    entries = np.cumsum([0, *(block.nnz for block in blocks)])
    indices = np.concatenate(
        [block.indices + np.int32(start) for block, start in zip(blocks, rows)]
    )
    starts = np.concatenate(
        [[0], *(block.indptr[1:] + start for block, start in zip(blocks, entries))]
    )
    return sp.csr_matrix(
        (np.concatenate([block.data for block in blocks]), indices, starts), (rows[-1], rows[-1])
    )


def _found(ids: pd.Index, labels: pd.Index) -> np.ndarray:
    found = ids.get_indexer(labels)
    return found if (found >= 0).all() else as_numbers(ids).get_indexer(as_numbers(labels))


def _by_labels(ids: pd.Index, data: Prepared, frame: pd.DataFrame | None) -> Iterator[Reading]:
    """The ids as the values of a column, or of a level of the index, that names the place."""
    levels = [(None, pd.Series(data.index.get_level_values(i))) for i in range(data.index.nlevels)]
    for name, column in (*levels, *(() if frame is None else frame.items())):
        if may_hold_ids(column):
            try:
                codes, values = pd.factorize(column[data.keep])
            except TypeError:  # lists
                continue
            if (
                len(values) <= len(ids)
                and codes.min() >= 0
                and (found := _found(ids, pd.Index(list(values)))).min() >= 0
            ):
                yield Reading(found[codes], None if name is None else str(name))


def _by_rows(ids: pd.Index, data: Prepared) -> Iterator[Reading]:
    """The ids as the labels or positions of a row for each place, such as those of one period."""
    assert data.periods is not None
    every, numbers = data.periods, as_numbers(ids)
    keys = location_keys(np.nan_to_num(every.lon, nan=200.0), np.nan_to_num(every.lat))
    choices = []
    if (
        data.index.is_unique
        and ids.nlevels == data.index.nlevels
        and (found := _found(data.index, ids)).min() >= 0
    ):
        choices.append(found)
    if (
        numbers.dtype.kind in "iu"
        and numbers.min() in (0, 1)
        and numbers.max() - numbers.min() == len(ids) - 1
    ):
        firsts = np.flatnonzero(~pd.Index(keys).duplicated() & ~np.isnan(every.lon))
        by_period, known = periods.split(every.codes), pd.Index(keys[firsts])
        whole = [rows for rows in by_period if len(rows) == len(ids)]
        # The order of first appearance slips at every gap, unless all the periods keep to it.
        if len(firsts) == len(ids) and all(
            (np.diff(known.get_indexer(keys[rows])) > 0).all() for rows in by_period
        ):
            whole.append(firsts)
        choices += [rows[numbers - numbers.min()] for rows in whole[:_MOST_ORDERS]]
    for rows in choices:
        places = pd.Index(keys[rows])
        if places.is_unique and (positions := places.get_indexer(keys[data.keep])).min() >= 0:
            yield Reading(positions)


def place_readings(ids: pd.Index, data: Prepared, frame: pd.DataFrame | None) -> list[Reading]:
    """Every different way to take the ids as those of places, each of which has at most one row in a period."""
    distinct: list[Reading] = []
    for reading in (*_by_labels(ids, data, frame), *_by_rows(ids, data)) if ids.is_unique else ():
        seen = any(np.array_equal(reading.positions, other.positions) for other in distinct)
        if (
            not seen
            and pd.Index(
                data.design.periods.astype(np.int64) * len(ids) + reading.positions
            ).is_unique
        ):
            distinct.append(reading)
    if not distinct:
        raise SGPLError(
            f"w matches neither the rows nor the places: it has {len(ids):,} ids ({listing(ids[:3])}, ...) for "
            f"{len(data.index):,} rows. Give it the ids of a column that names each place, and keep one row for each "
            f"place and period. Positions will do only if some period has every place. {SET_INDEX}"
        )
    return distinct
