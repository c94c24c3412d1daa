"""A scan as the command line prints and records it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._errors import distance
from ..._formatting import number, with_nulls
from ..._messages import message
from .tables import Report, Table

# A term may have any name, even "is_auto" or "warning", so these columns are found by position.
# After the leading columns, each estimate has four: its value, standard error and interval.
_LEADING_COLUMNS = 4
_COLUMNS_PER_ESTIMATE = 4
_IS_AUTO = -2
_WARNING = -1


def record(scan: pd.DataFrame, formula: str) -> dict[str, Any]:
    return {
        "formula": formula,
        "rows": with_nulls(scan).to_dict("records"),
        "stopped": [str(reason) for reason in scan.attrs["stopped"]],
    }


def report(scan: pd.DataFrame, formula: str) -> Report:
    """The scan with a column for each resolution, since there are usually more terms than those."""
    header = [""]
    for resolution, is_auto in zip(scan["resolution"], scan.iloc[:, _IS_AUTO]):
        header.append(f"H3 {resolution} (auto)" if is_auto else f"H3 {resolution}")

    sizes = [
        ["Cell width", *map(distance, scan["cell_size_m"])],
        ["Candidate cells", *(f"{count:,}" for count in scan["candidate_cells"])],
        ["Pairs in a run", *(f"{count:,.0f}" for count in scan["n_pairs"])],
    ]
    end = scan.shape[1] + _IS_AUTO
    correlation_column, *term_columns = range(_LEADING_COLUMNS, end, _COLUMNS_PER_ESTIMATE)
    correlation = _estimate_rows(scan, correlation_column, "Pair correlation")
    coefficients = []
    for column in term_columns:
        coefficients += _estimate_rows(scan, column, scan.columns[column])

    notes = list(scan.attrs["stopped"])
    for resolution, text in zip(scan["resolution"], scan.iloc[:, _WARNING]):
        if text:
            notes.append(message("H3 {resolution}: {text}", resolution=resolution, text=text))
    table = Table(header, [sizes, correlation, coefficients])
    return Report(f"SG-PL by resolution: {formula}", [table], notes, for_print=True)


def _estimate_rows(scan: pd.DataFrame, column: int, label: str) -> list[list[str]]:
    """The values in a column, and under them the standard errors from the next column."""
    values = [number(value) for value in scan.iloc[:, column]]
    standard_errors = [f"({number(value, 3)})" for value in scan.iloc[:, column + 1]]
    return [[label, *values], ["", *standard_errors]]
