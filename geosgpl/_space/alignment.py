"""Finding the frame's rows among the ids of the user's weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._advice import SET_INDEX
from .._errors import SGPLError, listing
from .._io.id_spellings import as_numbers, positions_among, value_of
from .._messages import message

# With over this many rows for each id, the weights may be those of a panel's places.
_PANEL_ROWS_PER_ID = 1.5
# One reading is clearly better than another if its links are under this share of the other's.
_CLEARLY_SHORTER = 0.99
# A column is first tried as the ids on this many rows.
_PROBED_ROWS = 20
# A header must not size the memory. So a file's islands are numbered only if it promises at most
# this many rows, or this many for each id and row that there really is.
_ALWAYS_NUMBERED = 100_000
_NUMBERED_FOR_EACH_KNOWN = 10


@dataclass(frozen=True)
class Reading:
    """One way to match the rows to the ids."""

    positions: np.ndarray  # in w, of each kept row
    column: str | None = None  # the id column, if it is not the index or the row's position


def may_hold_ids(column: pd.Series) -> bool:
    return column.dtype.kind in "iufOU" and column.dtype.name != "geometry"


def _by_label(ids: pd.Index, labels: pd.Index, keep: np.ndarray) -> np.ndarray | None:
    """The kept rows' positions in w, if either of the ids and the labels holds all of the other."""
    if not (labels.is_unique and ids.is_unique and ids.nlevels == labels.nlevels):
        return None
    positions = positions_among(ids, labels)
    matched = positions >= 0
    complete = matched.all() or np.count_nonzero(matched) == len(ids)
    return positions[keep] if complete and matched[keep].all() else None


def _by_index(ids: pd.Index, index: pd.Index, keep: np.ndarray) -> Iterator[np.ndarray]:
    """By label, and by position when w's ids are just positions."""
    by_label = _by_label(ids, index, keep)
    # A frame numbered from 0 may have been renumbered, so its labels cannot pick rows out of a
    # larger w.
    may_be_renumbered = len(ids) > len(index) and index.equals(pd.RangeIndex(len(index)))
    if by_label is not None and not may_be_renumbered:
        yield by_label
    numbers = as_numbers(ids)
    if ids.equals(index):
        yield np.flatnonzero(keep)
    elif numbers.dtype.kind in "iu" and np.array_equal(np.sort(numbers), np.arange(len(ids))):
        if len(ids) == len(index):
            yield np.argsort(numbers)[keep]
        elif len(ids) == keep.sum():
            yield np.argsort(numbers)


def _by_column(ids: pd.Index, frame: pd.DataFrame, keep: np.ndarray) -> Iterator[Reading]:
    known = set(map(value_of, ids.tolist()))
    probe = np.flatnonzero(keep)[:_PROBED_ROWS]
    levels = frame.index.to_frame().items() if frame.index.nlevels > 1 else ()
    for name, column in (*frame.items(), *levels):
        if not may_hold_ids(column):
            continue
        first = column.iloc[probe].tolist()
        if not all(isinstance(value, str | int | float) for value in first):
            continue
        if known.issuperset(map(value_of, first)):
            positions = _by_label(ids, pd.Index(column), keep)
            if positions is not None:
                yield Reading(positions, str(name))


def _by_row_number(ids: pd.Index, index: pd.Index, keep: np.ndarray) -> Iterator[np.ndarray]:
    """The match that takes the labels as row numbers from 0, if w's ids count from 1 or more."""
    ids = as_numbers(ids)
    if index.name is None and index.dtype.kind in "iu" and ids.dtype.kind in "iu" and ids.min() > 0:
        positions = _by_label(ids, index.astype(np.int64) + ids.min(), keep)
        if positions is not None:
            yield positions


def _count_from_one(ids: pd.Index) -> bool:
    numbers = as_numbers(ids)
    return numbers.dtype.kind in "iu" and (numbers.min(), numbers.max()) == (1, len(ids))


def _are_distinct(labels: pd.Index) -> bool:
    try:
        return labels.is_unique
    except TypeError:  # lists
        return False


def with_islands(
    ids: pd.Index, count: int, index: pd.Index, frame: pd.DataFrame | None
) -> pd.Index:
    """A file's ids, with those of the islands that it has no line for.

    They are filled up to `count` from the first set of labels that holds all of them.
    """
    if len(ids) == count:
        return ids
    columns = [] if frame is None else [c for _, c in frame.items() if may_hold_ids(c)]
    if count > max(_ALWAYS_NUMBERED, _NUMBERED_FOR_EACH_KNOWN * (len(ids) + len(index))):
        return ids
    candidates = [*columns, pd.RangeIndex(1, count + 1), index, pd.RangeIndex(count)]
    for labels in map(pd.Index, candidates):
        if len(labels) != count or labels.nlevels > 1 or not _are_distinct(labels):
            continue
        positions = positions_among(labels, ids)
        if (positions >= 0).all():
            return ids.append(labels.delete(positions).astype(object))
    return ids


def distinct_readings(candidates: Iterable[Reading]) -> list[Reading]:
    """The first of each set of readings that match the rows in the same way."""
    distinct: list[Reading] = []
    for reading in candidates:
        if not any(np.array_equal(reading.positions, seen.positions) for seen in distinct):
            distinct.append(reading)
    return distinct


def readings(
    ids: pd.Index,
    index: pd.Index,
    keep: np.ndarray,
    frame: pd.DataFrame | None,
    record_numbers: bool,
) -> list[Reading]:
    """Every different way to find the kept rows among the ids."""
    candidates = [Reading(positions) for positions in _by_index(ids, index, keep)]
    if frame is not None:
        candidates += _by_column(ids, frame, keep)
    if record_numbers:
        numbered = _by_label(ids, pd.RangeIndex(1, len(index) + 1), keep)
        if numbered is not None and len(ids) == len(index):
            candidates.append(Reading(numbered))
        # The frame may have been sorted or cut, and have kept its labels.
        if not index.equals(pd.RangeIndex(len(index))) and _count_from_one(ids):
            candidates += map(Reading, _by_row_number(ids, index, keep))
    if candidates:
        return distinct_readings(candidates)

    problem = (
        f"w does not match the frame: it has {len(ids):,} ids ({listing(ids[:3])}, ...) and the "
        f"frame has {len(index):,} rows ({listing(index[:3])}, ...). Build w from this frame. "
    )
    fix = SET_INDEX
    if len(index) > _PANEL_ROWS_PER_ID * len(ids):
        fix += message(" If w is of a panel's places, name its periods with {option:time=}.")
    raise SGPLError(problem + fix)


def choose(
    distinct: list[Reading],
    ids: pd.Index,
    index: pd.Index,
    keep: np.ndarray,
    length: Callable[[np.ndarray], float],
    near: float,
) -> Reading:
    """The reading that links the nearest rows.

    `length` gives a reading's mean link, which is short below `near`.
    """
    shortest, position = min((length(reading.positions), i) for i, reading in enumerate(distinct))
    best = distinct[position]
    undecided = shortest > near and len(distinct) > 1  # distance cannot tell the readings apart
    if best.column is not None and undecided:
        if distinct[0].column is not None:
            names = listing(reading.column for reading in distinct)
            raise SGPLError(
                f"The {len(ids):,} ids of w could be those of the columns {names}, and with none "
                f"are its neighbours near. Check that w was made for these {len(index):,} rows. "
                + SET_INDEX
            )
        return distinct[0]
    clearly_shorter = min(_CLEARLY_SHORTER * shortest, near)
    others = _by_row_number(ids, index, keep)
    if best.column is None and any(length(other) < clearly_shorter for other in others):
        raise SGPLError(
            "The ids of w are not the frame's labels: its neighbours are nearer when the labels "
            "are taken as row numbers from 0. " + SET_INDEX
        )
    return best
