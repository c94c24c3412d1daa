"""What a summary says about a fit's family and weights."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.description import Line
from ..._core.fit import Fit
from ..._formatting import number
from ..._messages import message
from .tables import Table

# A response is called overdispersed if its dispersion exceeds one by both of these: a fixed amount,
# and a multiple of 1 / sqrt(n), which is the order of the dispersion's standard error.
_MIN_EXCESS_DISPERSION = 0.2
_MIN_EXCESS_TIMES_ROOT_N = 4


def lines(fit: Fit[Any]) -> list[Line]:
    facts = []
    if fit.family is not None:
        meaning = "population averages, which compare rows over the whole area"
        facts += [("Family", fit.family.title), ("Coefficients", meaning)]
    if fit.success is not None:
        facts.append(("Success", fit.success))
    roles = fit.rows.layout.roles
    columns = {"Exposure": roles.exposure, "Offset": roles.offset, "Row weights": roles.weights}
    for label, column in columns.items():
        if column is not None:
            facts.append((label, column))
    return facts


def tables(fit: Fit[Any]) -> list[Table]:
    """The coefficients as ratios, if the family has those and there is more than an intercept."""
    if fit.family is None or fit.family.ratio is None:
        return []
    ratios = fit.exponentiated(fit.table(spatial=False))
    rows = [
        [row.term, number(row.estimate, 4), number(row.conf_low, 4), number(row.conf_high, 4)]
        for row in ratios.itertuples()
        if row.term != "Intercept"
    ]
    if not rows:
        return []
    return [Table([fit.family.ratio, "ratio", "95% low", "95% high"], [rows])]


def notes(fit: Fit[Any]) -> list[str]:
    # An outcome of 0 or 1 is one trial, and its variance follows from its mean.
    if fit.family is None or fit.rows.about.binary_response:
        return []
    texts: list[str] = []
    if fit.family.binary and fit.options.weights is None:
        note = (
            "Every share counts as one trial. If they are counts out of totals, pass those as "
            "{option:weights=}."
        )
        texts.append(message(note))

    dispersion = fit.estimate.variance.value
    margin = max(_MIN_EXCESS_DISPERSION, _MIN_EXCESS_TIMES_ROOT_N / np.sqrt(fit.rows.nobs))
    if not fit.family.dispersed and dispersion > 1 + margin:
        note = (
            f"The response is overdispersed: its variance is {dispersion:.3g} times what the "
            "family implies. "
        )
        if fit.covariance.sandwich or fit.estimate.spatial:
            note += "The standard errors allow for that."
        else:
            note += message("These standard errors ignore that: use {option:cov_type='cluster'}.")
        texts.append(note)
    return texts
