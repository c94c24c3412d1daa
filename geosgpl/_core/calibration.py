"""Whether a fit with a family or weights reproduces the mean response.

An ordinary fit does so by construction. A fit that allows for correlation gives less say to crowded
cells, and so can miss the mean when crowding or the weights go with the response.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._data.design import Design
from .._messages import message
from .rows import Rows

# A gap matters if it is over this share of the events, or of the residuals' standard deviation.
_SHARE_OF_EVENTS = 0.1
_SHARE_OF_SPREAD = 0.2
_BEYOND_CHANCE = 3  # standard errors of the gap, for independent rows


def warnings(rows: Rows, scaled: np.ndarray) -> list[str]:
    family = rows.layout.roles.family
    weighted = rows.layout.roles.weights is not None
    if not (family or weighted) or not rows.layout.constant.any():
        return []
    sum_w, sum_wy, sum_we, sum_wee, sum_wewe = rows.over_designs(partial(_sums, scaled))
    observed = sum_wy / sum_w
    gap = sum_we / sum_w
    standard_error = np.sqrt(sum_wewe) / sum_w

    if family is None:
        tolerable = _SHARE_OF_SPREAD * np.sqrt(sum_wee / sum_w)
    else:
        _, highest_mean = family.bounds
        tolerable = _SHARE_OF_EVENTS * min(observed, highest_mean - observed)
    if abs(gap) <= max(tolerable, _BEYOND_CHANCE * standard_error):
        return []
    warning = message(
        "The fitted values average {fitted:.4g}, and the response {observed:.4g}. This method "
        "gives less say to rows with close neighbours, which biases it when the response goes with "
        "{cause}, or a few rows are extreme. For levels, predictions and survey weights, use "
        '{option:method="ols"}.',
        fitted=observed - gap,
        observed=observed,
        cause="crowding or the weights" if weighted else "crowding",
    )
    return [warning]


def _sums(scaled: np.ndarray, design: Design) -> np.ndarray:
    """The sums of w, w y, w e, w e^2 and (w e)^2, for weights w, responses y and residuals e."""
    w = design.weights
    y = design.response
    e = design.response_residuals(scaled)
    we = w * e
    return np.array([np.sum(terms) for terms in (w, w * y, we, we * e, we * we)])
