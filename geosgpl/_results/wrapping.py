"""From a finished fit to the result that the user gets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._core.fit import Fit
from .._errors import warn
from .._models.autoregressive.result import ml_result
from .._models.kriging.result import KrigingResult
from .._models.linear.result import OLSResult
from .._models.pairwise.result import BlocksResult, KDTreeResult, PairsResult
from .result import Result

# A method that is not listed gets a plain `Result`.
_RESULTS: dict[str, Callable[[Fit[Any]], Result]] = {
    "pairs": PairsResult,
    "blocks": BlocksResult,
    "kdtree": KDTreeResult,
    "ml": ml_result,
    "ols": OLSResult,
    "kriging": KrigingResult,
}


def finish(fit: Fit[Any]) -> Result:
    """Issue the fit's warnings, and wrap the fit in its method's result."""
    for warning in fit.warnings:
        warn(warning)
    wrap = _RESULTS.get(fit.method.name, Result)
    return wrap(fit)
