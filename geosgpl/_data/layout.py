"""From a formula and its factors' values to the names, coding, centres and scales of the design's columns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import MAX_COLUMNS
from .._errors import SGPLError, listing
from . import dates
from .design import Layout, Part
from .formula.factors import Values
from .formula.parsing import Formula, coding, full_rank


def _part(
    key: str, values: Values, levels: list[Any] | None, reduced: bool
) -> tuple[Part, list[str]]:
    if levels is None:
        names = [key] if values.fields is None else [f"{key}[{field}]" for field in values.fields]
        return Part(key, len(names)), names
    if reduced and len(levels) < 2:
        kind = " among its dates" if dates.look_like_dates(levels) else ""
        raise SGPLError(
            f"{key} has the one level {levels[0]!r}{kind} in the rows used, so it is constant. Remove it."
        )
    table, names = coding(key, values.contrasts, levels, reduced)
    if np.count_nonzero(table, axis=1).max() > 1:
        return Part(key, len(names), table), names
    return Part(key, len(names), table.sum(axis=1), np.abs(table).argmax(axis=1)), names


def _outcomes(formula: Formula, levels: dict[str, list[Any]]) -> list[Any] | None:
    found = levels.get(formula.response)
    if found is not None and len(found) != 2:
        raise SGPLError(
            f"The response {formula.response} has {len(found)} levels ({listing(found)}), and a binary one needs two. "
            f"Say which is a success, as in I({formula.response} == {found[-1]!r})."
        )
    return found


def _coded_terms(formula: Formula, levels: dict[str, list[Any]]) -> list[list[tuple[str, bool]]]:
    """`full_rank`, without the blocks that fixed effects absorb: the intercept, and some parts of interactions."""
    if not formula.effects:
        return full_rank(formula.terms, levels)
    absorbed = {frozenset(), *map(frozenset, formula.absorbed_margins)}
    terms = sorted([*formula.absorbed_margins, *formula.terms], key=len)
    return [
        block
        for block in full_rank(terms, levels)
        if frozenset(key for key, _ in block) not in absorbed
    ]


def lay_out(formula: Formula, values: Mapping[str, Values], levels: dict[str, list[Any]]) -> Layout:
    """Name and count the columns, then take their centres and scales from a sample of `values`."""
    outcomes, levels = (
        _outcomes(formula, levels),
        {k: v for k, v in levels.items() if k != formula.response},
    )
    blocks, entries = [], 0
    names: list[str] = []
    constant: list[float] = []
    centred: list[bool] = []
    references = set()
    name_parts: list[tuple[str, ...]] = []
    for factors in [*_coded_terms(formula, levels), [(formula.response, False)]]:
        coded = [_part(key, values[key], levels.get(key), reduced) for key, reduced in factors]
        block = [part for part, _ in coded]
        width = math.prod(part.width for part in block)
        if len(names) + width > MAX_COLUMNS + 1:
            raise SGPLError(
                f"With {':'.join(key for key, _ in factors)} the design is over the limit of {MAX_COLUMNS} columns. "
                "Group levels, use fewer interactions, or absorb a category, as in 'y ~ x | county'."
            )
        labels = itertools.product(*(labels for _, labels in reversed(coded)))
        name_parts += [label[::-1] for label in labels]
        names = [":".join(parts) or "Intercept" for parts in name_parts]
        spans_one = not (any(constant) or formula.effects) and all(
            p.slot is not None and np.all(p.table == 1) for p in block
        )
        constant += [float(spans_one)] * width
        centred += [bool(block) and all(part.table is None for part in block)] * width
        entries += math.prod(1 if part.slot is not None else part.width for part in block)
        for part in (part for part in block if part.slot is not None):
            references |= {(part.key, int(code)) for code in np.flatnonzero(part.table == 0)}
        blocks.append(block)
    k = len(names)
    if len(set(names[:-1])) < k - 1:
        raise SGPLError(
            "Two design columns have the same name. Rename the column or level that clashes."
        )
    ones = np.array(constant[:-1])
    raw = Layout(
        names=names[:-1],
        name_parts=name_parts[:-1],
        blocks=blocks,
        levels=levels,
        references=sorted(references),
        constant=ones,
        shift=np.zeros(k),
        scale=np.ones(k),
        sparse=k > 4 * entries + 4 and not formula.effects,
        roles=formula.roles,
        outcomes=outcomes,
    )
    n = len(values[formula.response].array)
    rows = np.arange(0, n, max(1, n // 1000))
    with np.errstate(all="ignore"):
        sample = raw.design({key: value.take(rows) for key, value in values.items()}).plain.dense()
        shift = np.where(
            np.array(centred) & (ones.any() or bool(formula.effects)),
            np.median(sample, axis=0),
            0.0,
        )
        spread = np.abs(sample - shift).max(axis=0)
    if formula.roles.family is not None:  # the coefficients are in the link's units
        shift[-1], spread[-1] = 0.0, 1.0
    for name, size in zip(names, spread):
        if size and not 1e-60 < size < 1e60:
            raise SGPLError(
                f"{name} is too large or small to compute with (about {size:.0e}). Rescale it."
            )
    return replace(raw, shift=shift, scale=np.where(spread > 0, spread, 1.0))
