"""Moran's I of the residuals of any fit, and the neighbours that it uses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core.fit import Fit
from ..._options import SPECS, Options, one_kind_of_neighbours
from ..._space import moran, neighbours
from ..._space.weights import Weights
from ..._types import UserWeights
from . import absorbed_effects
from .details import WithNeighbours


def neighbours_of(
    fit: Fit[Any], k: int | None = None, radius: float | None = None, w: UserWeights | None = None
) -> Weights:
    """The neighbours asked for; by default the fit's own, or else the five nearest."""
    data, given = fit.rows.in_memory("Finding neighbours"), {"k": k, "radius": radius, "w": w}
    if radius is not None:  # w beside k wins, as it did in 0.1.0
        one_kind_of_neighbours(given)
    asked = {
        name: SPECS[name].checked(name, value) for name, value in given.items() if value is not None
    }
    if not asked and isinstance(fit.details, WithNeighbours):
        return fit.details.weights
    return neighbours.build(data, asked.get("k", Options.k), asked.get("radius"), w)


def residual_moran(fit: Fit[Any], weights: Weights) -> pd.DataFrame:
    series = {"residuals": fit.resid}
    if isinstance(fit.details, WithNeighbours):
        series["filtered"] = fit.details.filtered(fit.resid)
    found = moran.moran(weights.matrix, [values[weights.order] for values in series.values()])
    if (
        fit.rows.layout.absorbed
    ):  # the effects leave fewer independent residuals, and a negative pull
        data, free = fit.data, fit.rows.nobs - fit.rows.layout.absorbed
        spread = (found[:, 0] - found[:, 1]) / found[:, 2] * np.sqrt(fit.rows.nobs / free)
        found[:, 1] = (
            -fit.rows.nobs
            / weights.matrix.sum()
            * absorbed_effects.linked_inside(data, weights)
            / free
        )
        found[:, 2] = (found[:, 0] - found[:, 1]) / spread
        found[:, 3] = 2 * special.ndtr(-np.abs(found[:, 2]))
    return pd.DataFrame(found, index=list(series), columns=["I", "expected", "z", "p_value"])
