"""The rows that can count in a fit, given its family, weights and exposure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._errors import SGPLError
from .._messages import message
from .formula.factors import RowFilter, State, Values, evaluate
from .formula.parsing import Formula
from .special_columns import check_response, require_not_negative

# An offset is added on the scale of the link, so a larger one is probably an exposure.
_LARGEST_OFFSET = 50


def carried_key(column: str) -> str:
    return f"column {column!r}"


def _carried(formula: Formula, data: Mapping[str, pd.Series], rows: RowFilter) -> dict[str, Values]:
    """The columns that no single factor stands for, which marginal effects need."""
    columns = rows.select({name: data[name] for name in formula.tangled()})
    numbers = {name: column for name, column in columns.items() if column.dtype.kind in "biuf"}
    return {
        carried_key(name): Values(column.to_numpy(float, copy=True))
        for name, column in numbers.items()
    }


def _drop_weightless(
    formula: Formula, key: str, data: Mapping[str, pd.Series], rows: RowFilter
) -> None:
    name = formula.factors[key].columns[0]
    rows.drop(data[name].isna().to_numpy(), "a missing weight")
    values = evaluate(formula, [key], data, rows, {})
    if values:
        weights = values[key].array
        fix = "To leave a row out, give it a weight of zero."
        require_not_negative(weights, f"A weight in {name!r}", fix)
        rows.drop_kept(weights == 0, "a weight of zero")


def evaluate_all(
    formula: Formula,
    data: Mapping[str, pd.Series],
    rows: RowFilter,
    state: State,
    stateful: Any = None,
) -> dict[str, Values]:
    """Evaluate every factor on the rows that can count in a fit, and make the family's checks."""
    roles = formula.roles
    for key in roles.keys("weights"):
        _drop_weightless(formula, key, data, rows)
    values = evaluate(formula, formula.factors, data, rows, state, stateful)
    if not values:
        return values
    if roles.family is None:
        return values | _carried(formula, data, rows)
    response = values[formula.response]
    if response.levels is None:
        check_response(roles.family, formula.response, response.array)
    for key in roles.keys("offset"):
        largest = abs(values[key].array).max()
        if largest > _LARGEST_OFFSET:
            raise SGPLError(
                message(
                    "The offset in {name!r} reaches {largest:g}, yet it is added on the scale of "
                    "the link, such as that of logarithms. For a population or a time at risk, use "
                    "{option:exposure=} in its place.",
                    name=roles.offset,
                    largest=largest,
                )
            )
    for key in roles.keys("exposure"):
        exposure = values[key].array
        require_not_negative(
            exposure,
            f"An exposure in {roles.exposure!r}",
            "Give it as it is, not its logarithm, and make unknown ones missing.",
        )
        counts = response.array[exposure == 0]
        if counts.any():
            raise SGPLError(
                f"A row has a count of {counts.max():g} and an exposure of zero in "
                f"{roles.exposure!r}, which is impossible. Correct such exposures, or make them "
                "missing."
            )
        if len(counts):
            rows.drop_kept(exposure == 0, "an exposure of zero")
            if stateful is None:
                state.clear()
            return evaluate_all(formula, data, rows, state, stateful)
    return values | _carried(formula, data, rows)
