"""Finding the frame's rows among the ids of the user's weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._advice import SET_INDEX
from .._errors import SGPLError, listing


@dataclass(frozen=True)
class Reading:
    positions: np.ndarray  # in w, of each kept row
    column: str | None = None  # the id column, if it is not the index or the row's position


def as_numbers(labels: pd.Index) -> pd.Index:
    """Text such as '17' as the number that it spells, if all of it does and no two labels become one."""
    if labels.nlevels > 1 or labels.dtype.kind not in "OU":
        return labels
    try:
        numbers = pd.Index([int(label) if isinstance(label, str) else label for label in labels])
    except ValueError:
        return labels
    return numbers if numbers.nunique() == labels.nunique() else labels


def may_hold_ids(column: pd.Series) -> bool:
    return column.dtype.kind in "iufOU" and column.dtype.name != "geometry"


def _by_label(ids: pd.Index, labels: pd.Index, keep: np.ndarray) -> np.ndarray | None:
    """Where the kept rows are in w, if its ids hold all the labels or the labels hold all its ids."""
    if not (labels.is_unique and ids.is_unique and ids.nlevels == labels.nlevels):
        return None
    found = ids.get_indexer(labels)
    if (found[keep] < 0).any():
        found = as_numbers(ids).get_indexer(as_numbers(labels))
    complete = (found >= 0).all() or np.count_nonzero(found >= 0) == len(ids)
    return found[keep] if complete and (found[keep] >= 0).all() else None


def _by_index(ids: pd.Index, index: pd.Index, keep: np.ndarray) -> Iterator[np.ndarray]:
    """By label, and by position when w's ids are just positions."""
    by_label = _by_label(ids, index, keep)
    # A frame numbered from 0 may have been renumbered, so its labels cannot pick rows out of a larger w.
    if by_label is not None and (
        len(ids) <= len(index) or not index.equals(pd.RangeIndex(len(index)))
    ):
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
    known, probe = {*ids, *as_numbers(ids)}, np.flatnonzero(keep)[:20]
    levels = frame.index.to_frame().items() if frame.index.nlevels > 1 else ()
    for name, column in (*frame.items(), *levels):
        if not may_hold_ids(column):
            continue
        first = column.iloc[probe].tolist()
        if not all(isinstance(value, str | int | float) for value in first):
            continue
        if known.issuperset(first) or known.issuperset(as_numbers(pd.Index(first))):
            found = _by_label(ids, pd.Index(column), keep)
            if found is not None:
                yield Reading(found, str(name))


def _slipped(ids: pd.Index, index: pd.Index, keep: np.ndarray) -> Iterator[np.ndarray]:
    """Readings in which the labels are row numbers that only happen to be among w's ids, which count from 1."""
    ids = as_numbers(ids)
    if index.name is None and index.dtype.kind in "iu" and ids.dtype.kind in "iu" and ids.min() > 0:
        found = _by_label(ids, index + ids.min(), keep)
        if found is not None:
            yield found


def _count_from_one(ids: pd.Index) -> bool:
    numbers = as_numbers(ids)
    return numbers.dtype.kind in "iu" and (numbers.min(), numbers.max()) == (1, len(ids))


def with_islands(
    ids: pd.Index, count: int, index: pd.Index, frame: pd.DataFrame | None
) -> pd.Index:
    """The ids of a file that has no line for an island, filled up to `count` from labels that hold them all."""
    if len(ids) == count:
        return ids
    columns = [] if frame is None else [c for _, c in frame.items() if may_hold_ids(c)]
    known = as_numbers(ids)
    for labels in (*columns, pd.RangeIndex(1, count + 1), index, pd.RangeIndex(count)):
        labels = as_numbers(pd.Index(labels))
        if len(labels) == count and labels.is_unique and known.isin(labels).all():
            return known.append(labels[~labels.isin(known)])
    return ids


def readings(
    ids: pd.Index,
    index: pd.Index,
    keep: np.ndarray,
    frame: pd.DataFrame | None,
    record_numbers: bool,
) -> list[Reading]:
    """Every different way to find the kept rows among the ids."""
    found = [Reading(positions) for positions in _by_index(ids, index, keep)]
    found += [] if frame is None else _by_column(ids, frame, keep)
    numbered = _by_label(ids, pd.RangeIndex(1, len(index) + 1), keep) if record_numbers else None
    if numbered is not None and len(ids) == len(index):
        found.append(Reading(numbered))
    if record_numbers and not index.equals(pd.RangeIndex(len(index))) and _count_from_one(ids):
        found += map(
            Reading, _slipped(ids, index, keep)
        )  # a frame that was sorted or cut, and kept its labels
    distinct: list[Reading] = []
    for reading in found:
        if not any(np.array_equal(reading.positions, seen.positions) for seen in distinct):
            distinct.append(reading)
    if not distinct:
        raise SGPLError(
            f"w does not match the frame: it has {len(ids):,} ids ({listing(ids[:3])}, ...) and the frame has "
            f"{len(index):,} rows ({listing(index[:3])}, ...). Build w from this frame. {SET_INDEX}"
            + (
                " If w is of a panel's places, name its periods with time=."
                if len(index) > 1.5 * len(ids)
                else ""
            )
        )
    return distinct


def choose(
    distinct: list[Reading],
    ids: pd.Index,
    index: pd.Index,
    keep: np.ndarray,
    length: Callable[[np.ndarray], float],
    near: float,
) -> Reading:
    """The reading that links the nearest rows. `length` gives a reading's mean link, which is short below `near`."""
    scored = sorted(((length(reading.positions), i) for i, reading in enumerate(distinct)))
    shortest, best = scored[0][0], distinct[scored[0][1]]
    if (
        best.column is not None and shortest > near and len(distinct) > 1
    ):  # distance cannot tell the readings apart
        if distinct[0].column is not None:
            names = listing(reading.column for reading in distinct)
            raise SGPLError(
                f"The {len(ids):,} ids of w could be those of the columns {names}, and with none are its neighbours "
                f"near. Check that w was made for these {len(index):,} rows. {SET_INDEX}"
            )
        return distinct[0]
    if best.column is None and any(
        length(other) < min(0.99 * shortest, near) for other in _slipped(ids, index, keep)
    ):
        raise SGPLError(
            "The ids of w are not the frame's labels: its neighbours are nearer when the labels are taken as row "
            f"numbers from 0. {SET_INDEX}"
        )
    return best
