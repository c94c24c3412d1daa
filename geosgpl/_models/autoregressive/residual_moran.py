"""Moran's I of the residuals of any fit, and the neighbours that it uses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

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
    """The neighbours that were asked for, or else the fit's own, or else the five nearest."""
    data = fit.rows.in_memory("Finding neighbours")
    given = {"k": k, "radius": radius, "w": w}
    # Giving both k and w is allowed, and w is then used.
    if radius is not None:
        one_kind_of_neighbours(given)

    checked = {}
    for name, value in given.items():
        if value is not None:
            checked[name] = SPECS[name].checked(name, value)
    if not checked and isinstance(fit.details, WithNeighbours):
        return fit.details.weights
    return neighbours.build(data, checked.get("k", Options.k), checked.get("radius"), w)


def residual_moran(fit: Fit[Any], weights: Weights) -> pd.DataFrame:
    """A row for the residuals, and one for the filtered residuals if the fit has neighbours."""
    series = {"residuals": fit.resid}
    if isinstance(fit.details, WithNeighbours):
        series["filtered"] = fit.details.filtered(fit.resid)

    ordered = [values[weights.order] for values in series.values()]
    tests = moran.under_randomisation(weights.matrix, ordered)
    if fit.rows.layout.absorbed:
        tests = _allowing_for_effects(tests, fit, weights)

    rows = [
        {"I": test.statistic, "expected": test.expected, "z": test.z, "p_value": test.p_value}
        for test in tests
    ]
    return pd.DataFrame(rows, index=list(series))


def _allowing_for_effects(
    tests: list[moran.MoranTest], fit: Fit[Any], weights: Weights
) -> list[moran.MoranTest]:
    """Fixed effects leave fewer independent residuals, and correlate them negatively.

    The mean of I becomes that for the residual maker I - P, where P projects on the effects. Its
    variance grows by the ratio of the rows to the independent residuals.
    """
    n = fit.rows.nobs
    n_free = n - fit.rows.layout.absorbed
    trace_MW = -absorbed_effects.trace_PW(fit.data, weights)
    expected = moran.expected_of_residuals(weights.matrix, trace_MW, n_free)
    return [replace(test, expected=expected, variance=test.variance * n / n_free) for test in tests]
