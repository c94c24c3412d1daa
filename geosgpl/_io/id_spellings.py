"""Matching ids that another program has spelt in its own way.

libpysal writes a float as 1001.0, and an underscore for each space in a GWT file. R writes 100000
as 1e+05, and may put text in quotes. A program that reads 01001 as a number drops its zero.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable
from decimal import Decimal

import numpy as np
import pandas as pd

from .._data.columns import EXACT_FLOAT

# The bounds keep a text such as 1e999999999 from becoming an integer of that many digits.
_MOST_DIGITS = 40
_DIGITS = f"[0-9]{{1,{_MOST_DIGITS}}}"
_NUMBER = re.compile(rf"[-+]?{_DIGITS}(\.{_DIGITS})?([eE][-+]?0?[0-9]{{1,2}})?")


def unquoted(text: str) -> str:
    """The text inside any quotes. There R writes a quote after a backslash, and pandas twice."""
    if len(text) > 1 and text[0] == text[-1] == '"':
        return re.sub(r'[\\"]"', '"', text[1:-1])
    return text


def _as_text(label: object) -> str:
    return unquoted(str(label)).strip()


def _with_underscores(label: object) -> str:
    return _as_text(label).replace(" ", "_")


def value_of(label: object) -> int | Decimal | str:
    """The exact number that a label spells, or else its text with underscores for spaces."""
    text = _with_underscores(label)
    if text.isdecimal() and len(text) <= _MOST_DIGITS:
        return int(text)
    if not _NUMBER.fullmatch(text):
        return text
    number = Decimal(text)
    return int(number) if number == int(number) else number


def as_numbers(labels: pd.Index) -> pd.Index:
    """The labels as integers, if all are text such as '17' or '17.0' and no two become equal."""
    if labels.nlevels > 1 or labels.dtype.kind not in "OU":
        return labels
    integers = []
    for label in labels.tolist():
        value = value_of(label)
        if not isinstance(value, int):
            return labels
        integers.append(value)
    numbers = pd.Index(integers)
    return numbers if numbers.nunique() == labels.nunique() else labels


def _are_exact_numbers(labels: pd.Index) -> bool:
    """Whether they can be compared as floats with no two becoming equal."""
    return labels.dtype.kind in "iuf" and not (np.abs(labels.dropna()) >= EXACT_FLOAT).any()


def _by_spelling(
    labels: pd.Index, positions: np.ndarray, spelling: Callable[[object], Hashable]
) -> dict[Hashable, int]:
    """These positions by the spelling of their labels, but for any that two of them share."""
    keys = [spelling(label) for label in labels[positions].tolist()]
    counts = Counter(keys)
    return {key: position for key, position in zip(keys, positions.tolist()) if counts[key] == 1}


def positions_among(ids: pd.Index, labels: pd.Index) -> np.ndarray:
    """The position of each of the distinct labels among the distinct ids, or -1.

    Equal ones are matched first, and what is left by ever looser spellings. No id is given to two
    labels, and a spelling that fits two ids or two labels matches none of them.
    """
    if ids.nlevels > 1 or labels.nlevels > 1:
        return ids.get_indexer(labels)
    if ids.dtype.kind in "iuf" or labels.dtype.kind in "iuf":
        id_numbers = as_numbers(ids)
        label_numbers = as_numbers(labels)
        if _are_exact_numbers(id_numbers) and _are_exact_numbers(label_numbers):
            return id_numbers.get_indexer(label_numbers)

    positions = ids.astype(object).get_indexer(labels.astype(object))
    for spelling in (_as_text, _with_underscores, value_of):
        unmatched = np.flatnonzero((positions < 0) & labels.notna())
        unclaimed = np.delete(np.arange(len(ids)), positions[positions >= 0])
        if not (len(unmatched) and len(unclaimed)):
            break
        id_positions = _by_spelling(ids, unclaimed, spelling)
        for key, position in _by_spelling(labels, unmatched, spelling).items():
            positions[position] = id_positions.get(key, -1)
    return positions
