"""Whether a fit with a family or weights reproduces the mean response.

An ordinary fit does by construction. One that allows for correlation gives less say to crowded cells, and so can miss
it when crowding or the weights go with the response.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._data.design import Design
from .rows import Rows

_SHARE_OF_EVENTS, _SHARE_OF_SPREAD = 0.1, 0.2


def _sums(scaled: np.ndarray, design: Design) -> np.ndarray:
    errors, weights = design.response_residuals(scaled), design.weights
    weighted = weights * errors
    return np.array(
        [
            weights.sum(),
            (weights * design.response).sum(),
            weighted.sum(),
            (weighted * errors).sum(),
            np.square(weighted).sum(),
        ]
    )


def warnings(rows: Rows, scaled: np.ndarray) -> list[str]:
    family, weighted = rows.layout.roles.family, rows.layout.roles.weights is not None
    if not (family or weighted) or not rows.layout.constant.any():
        return []
    total, *sums, noise = rows.over_designs(partial(_sums, scaled))
    observed, gap, squares = np.divide(sums, total)
    if family is None:
        allowed = _SHARE_OF_SPREAD * np.sqrt(squares)
    else:
        allowed = _SHARE_OF_EVENTS * min(observed, family.bounds[1] - observed)
    if abs(gap) <= max(allowed, 3 * np.sqrt(noise) / total):
        return []
    cause = "crowding or the weights" if weighted else "crowding"
    return [
        f"The fitted values average {observed - gap:.4g}, and the response {observed:.4g}. This method gives less say "
        f"to rows with close neighbours, which biases it when the response goes with {cause}, "
        'or a few rows are extreme. For levels, predictions and survey weights, use method="ols".'
    ]
