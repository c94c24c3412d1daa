"""The Wald test of a hypothesis about a fit."""

from __future__ import annotations

from typing import Any

from .._core.fit import Fit
from .._inference import wald
from .._inference.hypotheses import restrictions


def wald_test(fit: Fit[Any], hypothesis: object) -> wald.WaldTest:
    table = fit.table()
    R, r = restrictions(hypothesis, _positions_by_name(fit), len(table))
    estimates = table["estimate"].to_numpy()
    return wald.wald_test(R, r, estimates, fit.covariance, table["term"].tolist())


def _positions_by_name(fit: Fit[Any]) -> dict[str, list[int]]:
    """All that a hypothesis may name. A coefficient wins over a term, and both over the rest."""
    coefficients = {name: [position] for position, name in enumerate(fit.names)}
    spatial = {}
    for position, parameter in enumerate(fit.estimate.spatial, start=len(coefficients)):
        if not parameter.positive:  # a variance has no Wald test
            spatial[parameter.name] = [position]
    # The coefficients also come first, since an error offers the names in this order.
    return coefficients | spatial | fit.terms | coefficients
