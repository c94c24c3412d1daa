"""What a summary says of a fit's family and weights."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.description import Line
from ..._core.fit import Fit
from ..._formatting import number
from .tables import Table


def lines(fit: Fit[Any]) -> list[Line]:
    roles, found = fit.rows.layout.roles, []
    if fit.family is not None:
        found.append(("Family", fit.family.title))
        found.append(
            ("Coefficients", "population averages, which compare rows over the whole area")
        )
    if fit.success is not None:
        found.append(("Success", fit.success))
    named = {"Exposure": roles.exposure, "Offset": roles.offset, "Row weights": roles.weights}
    return found + [(label, name) for label, name in named.items() if name is not None]


def tables(fit: Fit[Any]) -> list[Table]:
    if fit.family is None or fit.family.ratio is None:
        return []
    table = fit.exponentiated(fit.table(spatial=False))
    rows = [
        [row.term, *(number(value, 4) for value in (row.estimate, row.conf_low, row.conf_high))]
        for row in table[table.term != "Intercept"].itertuples()
    ]
    return [Table([fit.family.ratio, "ratio", "95% low", "95% high"], [rows])] if rows else []


def advice(fit: Fit[Any]) -> list[str]:
    if fit.family is None:
        return []
    notes = []
    dispersion, about = fit.estimate.variance.value, fit.rows.about
    if fit.family.binary and not about.binary_response and fit.options.weights is None:
        notes.append(
            "Every share counts as one trial. If they are counts out of totals, pass those as weights=."
        )
    # The variance of an outcome of 0 or 1 follows from its mean.
    if not (fit.family.dispersed or about.binary_response) and dispersion > 1 + max(
        0.2, 4 / np.sqrt(fit.rows.nobs)
    ):
        allowed = fit.covariance.sandwich or fit.estimate.spatial
        notes.append(
            f"The response is overdispersed: its variance is {dispersion:.3g} times what the family implies. "
            + (
                "The standard errors allow for that."
                if allowed
                else "These standard errors ignore that: use cov_type='cluster'."
            )
        )
    return notes
