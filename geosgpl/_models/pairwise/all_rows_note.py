"""Whether SG-PL's estimates are far from those that give every row an equal say."""

from __future__ import annotations

import numpy as np

from ..._core.fit import Fit
from ..._errors import SGPLError
from ..._formatting import number
from ..._messages import message
from ..linear import glm
from .details import PairsDetails

# If both estimate the same thing, about one coefficient in thirty differs by this many of SG-PL's
# standard errors.
_FAR_IN_STANDARD_ERRORS = 1.5
# A gap that is below this share of the larger estimate seldom changes a conclusion.
_FAR_AS_A_SHARE = 0.2


def notes(fit: Fit[PairsDetails]) -> list[str]:
    """A note for the summary on the slope that is farthest from the ordinary fit's, if any is far.

    On Dask there is none, since it would take further passes over the data.
    """
    rows = fit.rows
    layout = rows.layout
    if rows.local is None:
        return []
    try:
        ordinary_fit = glm.ordinary(rows.over_designs, layout, rows.nobs - layout.absorbed)
    except SGPLError:  # there is nothing to compare with
        return []

    ordinary = layout.coefficients(ordinary_fit.last.beta)
    sgpl = layout.coefficients(fit.estimate.scaled)
    gaps = np.abs(sgpl - ordinary)
    in_standard_errors = gaps / fit.covariance.standard_errors[: len(sgpl)]

    large = gaps > _FAR_AS_A_SHARE * np.maximum(np.abs(sgpl), np.abs(ordinary))
    significant = in_standard_errors > _FAR_IN_STANDARD_ERRORS
    is_slope = np.array(layout.names) != "Intercept"
    far = large & significant & is_slope
    if not far.any():
        return []

    farthest = int(np.argmax(in_standard_errors * far))
    note = message(
        'For {term!r}, SG-PL gives {sgpl}, but an ordinary fit to all rows ({option:method="ols"}) '
        "gives {ordinary}. SG-PL takes one pair from a cell however full it is, leaves out rows "
        "that are alone in a cell, and leans on differences between near neighbours. So the two "
        "differ when a slope varies from place to place, or when an omitted cause varies with "
        "location. Report both, or add terms for the cause.",
        term=layout.names[farthest],
        sgpl=number(sgpl[farthest], 3),
        ordinary=number(ordinary[farthest], 3),
    )
    return [note]
