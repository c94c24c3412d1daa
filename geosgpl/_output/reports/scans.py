"""A scan for the command line."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._errors import distance
from ..._formatting import number, with_nulls
from .tables import Report, Table

_FIRST = 4  # the columns before those of the estimates, which come in fours


def record(scan: pd.DataFrame, formula: str) -> dict[str, Any]:
    return {
        "formula": formula,
        "rows": with_nulls(scan).to_dict("records"),
        "stopped": scan.attrs["stopped"],
    }


def report(scan: pd.DataFrame, formula: str) -> Report:
    """Turned on its side, since there are more terms than resolutions."""
    header = [
        f"H3 {r}" + (" (auto)" if auto else "")
        for r, auto in zip(scan["resolution"], scan.iloc[:, -2])
    ]
    sizes = [
        ["Cell width", *map(distance, scan["cell_size_m"])],
        ["Candidate cells", *(f"{count:,}" for count in scan["candidate_cells"])],
        ["Pairs in a run", *(f"{count:,.0f}" for count in scan["n_pairs"])],
    ]
    estimates = []
    for at in range(_FIRST, scan.shape[1] - 2, 4):
        estimates.append(
            [
                "Pair correlation" if at == _FIRST else scan.columns[at],
                *map(number, scan.iloc[:, at]),
            ]
        )
        estimates.append(["", *(f"({number(error, 3)})" for error in scan.iloc[:, at + 1])])
    warnings = [f"H3 {r}: {text}" for r, text in zip(scan["resolution"], scan.iloc[:, -1]) if text]
    table = Table(["", *header], [sizes, estimates[:2], estimates[2:]])
    return Report(
        f"SG-PL by resolution: {formula}",
        [table],
        [*scan.attrs["stopped"], *warnings],
        for_print=True,
    )
