"""The names, coding, centres and scales of the design's columns."""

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

# The centres and scales only have to be about right, so they are taken from this many rows or so.
_SAMPLE_ROWS = 1000
# Outside this range of sizes, products of a column's values could overflow or underflow.
_MIN_SCALE = 1e-60
_MAX_SCALE = 1e60
# Z is stored sparsely if it has over this many columns for each entry of a row, and as many again.
_COLUMNS_PER_ENTRY = 4


def _part(
    key: str, values: Values, levels: list[Any] | None, reduced: bool
) -> tuple[Part, list[str]]:
    """A factor's part of a block, and its columns' names. A `reduced` category gives up a level."""
    if levels is None:
        names = [key] if values.fields is None else [f"{key}[{field}]" for field in values.fields]
        return Part(key, len(names)), names
    if reduced and len(levels) < 2:
        kind = " among its dates" if dates.look_like_dates(levels) else ""
        raise SGPLError(
            f"{key} has the one level {levels[0]!r}{kind} in the rows used, so it is constant. "
            "Remove it."
        )
    table, names = coding(key, values.contrasts, levels, reduced)
    if np.count_nonzero(table, axis=1).max() > 1:
        return Part(key, len(names), table), names
    return Part(key, len(names), table.sum(axis=1), np.abs(table).argmax(axis=1)), names


def _outcomes(formula: Formula, levels: dict[str, list[Any]]) -> list[Any] | None:
    """The failure and the success, if the response gives them by name."""
    outcomes = levels.get(formula.response)
    if outcomes is not None and len(outcomes) != 2:
        raise SGPLError(
            f"The response {formula.response} has {len(outcomes)} levels ({listing(outcomes)}), "
            f"and a binary one needs two. Say which is a success, as in I({formula.response} == "
            f"{outcomes[-1]!r})."
        )
    return outcomes


def _coded_terms(formula: Formula, levels: dict[str, list[Any]]) -> list[list[tuple[str, bool]]]:
    """As `full_rank`, without the blocks that fixed effects absorb.

    Those are the intercept, and some parts of interactions.
    """
    if not formula.effects:
        return full_rank(formula.terms, levels)
    absorbed = {frozenset(), *map(frozenset, formula.absorbed_margins)}
    terms = sorted([*formula.absorbed_margins, *formula.terms], key=len)
    return [
        block
        for block in full_rank(terms, levels)
        if frozenset(key for key, _ in block) not in absorbed
    ]


def _sums_to_one(block: list[Part]) -> bool:
    """Whether the block is the intercept, or a full set of dummies."""
    return all(part.slot is not None and np.all(part.table == 1) for part in block)


def _is_numeric(block: list[Part]) -> bool:
    return bool(block) and all(part.table is None for part in block)


def _entries_per_row(block: list[Part]) -> int:
    return math.prod(part.width for part in block if part.slot is None)


def _reference_levels(blocks: list[list[Part]]) -> list[tuple[str, int]]:
    """The levels that have no dummy, as (factor, code)."""
    references = set()
    for part in itertools.chain(*blocks):
        if part.slot is not None:
            references |= {(part.key, int(code)) for code in np.flatnonzero(part.table == 0)}
    return sorted(references)


def lay_out(formula: Formula, values: Mapping[str, Values], levels: dict[str, list[Any]]) -> Layout:
    """Name and count the columns, then take their centres and scales from a sample of `values`."""
    outcomes = _outcomes(formula, levels)
    levels = {key: of_key for key, of_key in levels.items() if key != formula.response}

    # The lists that follow the columns end with the response.
    blocks: list[list[Part]] = []
    name_parts: list[tuple[str, ...]] = []
    constant: list[float] = []
    numeric: list[bool] = []
    for factors in [*_coded_terms(formula, levels), [(formula.response, False)]]:
        coded = [_part(key, values[key], levels.get(key), reduced) for key, reduced in factors]
        block = [part for part, _ in coded]
        width = math.prod(part.width for part in block)
        if len(name_parts) + width > MAX_COLUMNS + 1:
            term = ":".join(key for key, _ in factors)
            raise SGPLError(
                f"With {term} the design is over the limit of {MAX_COLUMNS} columns. Group levels, "
                "use fewer interactions, or absorb a category, as in 'y ~ x | county'."
            )
        # The first factor varies fastest.
        labels = itertools.product(*(labels for _, labels in reversed(coded)))
        name_parts += [label[::-1] for label in labels]
        has_constant = any(constant) or bool(formula.effects)
        constant += [float(not has_constant and _sums_to_one(block))] * width
        numeric += [_is_numeric(block)] * width
        blocks.append(block)

    names = [":".join(parts) or "Intercept" for parts in name_parts]
    n_columns = len(names)
    if len(set(names[:-1])) < n_columns - 1:
        raise SGPLError(
            "Two design columns have the same name. Rename the column or level that clashes."
        )
    n_entries = sum(map(_entries_per_row, blocks))
    unscaled = Layout(
        names=names[:-1],
        name_parts=name_parts[:-1],
        blocks=blocks,
        levels=levels,
        references=_reference_levels(blocks),
        constant=np.array(constant[:-1]),
        shift=np.zeros(n_columns),
        scale=np.ones(n_columns),
        sparse=n_columns > _COLUMNS_PER_ENTRY * (n_entries + 1) and not formula.effects,
        roles=formula.roles,
        outcomes=outcomes,
    )
    # Centring changes the model unless a constant can make up for it.
    may_centre = unscaled.constant.any() or bool(formula.effects)
    return _scaled(unscaled, values, names, centred=np.array(numeric) & may_centre)


def _scaled(
    unscaled: Layout, values: Mapping[str, Values], names: list[str], centred: np.ndarray
) -> Layout:
    """Centre some columns on their medians, and scale all of them by their largest sizes."""
    n = len(values[unscaled.response_key].array)
    rows = np.arange(0, n, max(1, n // _SAMPLE_ROWS))
    sampled_values = {key: value.take(rows) for key, value in values.items()}
    with np.errstate(all="ignore"):
        sample = unscaled.design(sampled_values).plain.dense()
        shift = np.where(centred, np.median(sample, axis=0), 0.0)
        spread = np.abs(sample - shift).max(axis=0)
    if unscaled.roles.family is not None:  # the coefficients are in the link's units
        shift[-1] = 0.0
        spread[-1] = 1.0
    for name, size in zip(names, spread):
        if size and not _MIN_SCALE < size < _MAX_SCALE:
            raise SGPLError(
                f"{name} is too large or small to compute with (about {size:.0e}). Rescale it."
            )
    return replace(unscaled, shift=shift, scale=np.where(spread > 0, spread, 1.0))
