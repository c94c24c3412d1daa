"""Text such as '12.5 kg', which is a number with a unit and was seldom meant as a category."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from .. import _advice
from .._errors import listing
from .._messages import message
from .columns import MOSTLY_NUMBERS, is_number
from .formula.quoting import quoted

_LETTERS = r"(?:[^\W\d_]|°)+"
# Such as kg, °C, m2, µg/m³, km/h and sq. ft.
_UNIT = rf"(?:(?:sq|cu|square|cubic)\.? )?/?{_LETTERS}(?:[/.·]{_LETTERS})*(?:(?<=[mt])\^?[23])?\.?"
_AMOUNT = re.compile(rf"[-+<>~$€£]? ?\.?\d(?:[\d.,'\s]*\d)?\s*(?P<unit>{_UNIT})")
# Ordinals, decades and codes such as 12B look alike, but are names.
_NAME = re.compile(r"\d+(st|nd|rd|th)|\d{3}0s|\d+[A-J]")
# With more units than this, the words after the numbers are more likely to be streets or months.
_MOST_UNITS = 3
_SAMPLED_VALUES = 1000
_LONGEST_AMOUNT = 40  # characters


def _unit(text: str) -> str | None:
    if len(text) > _LONGEST_AMOUNT or _NAME.fullmatch(text):
        return None
    amount = _AMOUNT.fullmatch(text)
    return amount["unit"] if amount else None


def distinct_texts(column: pd.Series) -> list[str]:
    """The texts of a column, which may also hold missing values or lists."""
    return list(dict.fromkeys(value for value in column.tolist() if isinstance(value, str)))


def unit_advice(name: str, values: Iterable[Any], may_be_category: bool = False) -> str | None:
    """What to say of a column if its distinct `values` are mostly numbers with a unit."""
    sample = itertools.islice(values, _SAMPLED_VALUES)
    texts = sorted(value.strip() for value in sample if isinstance(value, str))
    units = {text: unit for text in texts if (unit := _unit(text))}
    commonest = dict(Counter(units.values()).most_common(_MOST_UNITS))
    amounts = [text for text, unit in units.items() if unit in commonest]
    n_numbers = len(amounts) + sum(map(is_number, texts))
    # Each number needs to be followed by the same few units, and not each by a word of its own.
    if len(amounts) <= len(commonest) or n_numbers < MOSTLY_NUMBERS * len(texts):
        return None

    if len(commonest) == 1:
        which = f"the unit {listing(commonest)}"
        fix = "Remove the unit from the values"
    else:
        which = f"the units {listing(commonest)}"
        fix = "Put the values in one unit, and remove it from them"
    advice = message(
        "The column {name!r} holds text such as {example!r}: numbers with {which}. {fix}. "
        "{convert}.",
        name=name,
        example=amounts[0],
        which=which,
        fix=fix,
        convert=_advice.TO_NUMBERS,
    )
    if may_be_category:
        return advice + f" If the values are categories, write C({quoted(name)})."
    return advice
