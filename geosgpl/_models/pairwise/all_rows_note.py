"""Whether SG-PL's estimates are far from those that give every row an equal say."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.fit import Fit
from ..._errors import SGPLError
from ..._formatting import number
from ..linear import glm

# If both estimate the same thing, about one coefficient in thirty differs by this many of SG-PL's standard errors.
_FAR_IN_STANDARD_ERRORS = 1.5
_FAR_AS_A_SHARE = 0.2  # of the larger estimate; a smaller gap seldom changes a conclusion


def note(fit: Fit[Any]) -> list[str]:
    """For the summary. On Dask there is none, since it would take further passes over the data."""
    rows, layout = fit.rows, fit.rows.layout
    if rows.local is None:
        return []
    try:
        ordinary = glm.ordinary(rows.over_designs, layout, rows.nobs - layout.absorbed)
    except SGPLError:  # there is nothing to compare with
        return []
    theirs = layout.coefficients(ordinary.last.beta)
    ours = layout.coefficients(fit.estimate.scaled)
    gaps = np.abs(ours - theirs)
    in_standard_errors = gaps / fit.covariance.standard_errors[: len(ours)]
    large = gaps > _FAR_AS_A_SHARE * np.maximum(np.abs(ours), np.abs(theirs))
    far = (
        large
        & (in_standard_errors > _FAR_IN_STANDARD_ERRORS)
        & (np.array(layout.names) != "Intercept")
    )
    if not far.any():
        return []
    worst = int(np.argmax(in_standard_errors * far))
    return [
        f"For {layout.names[worst]!r}, SG-PL gives {number(ours[worst], 3)}, but an ordinary fit to all rows "
        f'(method="ols") gives {number(theirs[worst], 3)}. SG-PL takes one pair from a cell however full it is, leaves '
        "out rows that are alone in a cell, and leans on differences between near neighbours. So the two differ when "
        "a slope varies from place to place, or when an omitted cause varies with location. Report both, or add "
        "terms for the cause."
    ]
