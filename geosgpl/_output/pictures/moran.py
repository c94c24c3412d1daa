"""The Moran scatterplot (Anselin 1996): each residual against its neighbours' weighted mean."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._checks import one_of
from ..._core.fit import Fit
from ..._errors import warn
from ..._models.autoregressive.details import WithNeighbours
from ..._models.autoregressive.residual_moran import neighbours_of, residual_moran
from ..._types import Axes
from .charts import BLUE, GREY, VERMILION, axes, legend_below, literal
from .look import Picture, PictureOptions

# More rows than this are thinned.
_MAX_POINTS = 30_000

# With more rows than this, the points are stored as an image, even in a PDF or an SVG file.
_MAX_VECTOR_POINTS = 5000

# A smaller p-value is printed as below this one.
_LEAST_P_VALUE = 0.001


def _scatterplot(fit: Fit[Any], look: PictureOptions) -> Axes:
    """Draw lag = (n / S0) W z against the standardised residuals z.

    S0 is the sum of the weights W. The factor makes the slope Moran's I, whatever that sum is.
    """
    weights = neighbours_of(fit, look.k, look.radius, look.w)
    series = {"resid": fit.resid}
    if isinstance(fit.details, WithNeighbours):
        series["filtered"] = fit.details.filtered(fit.resid)
    column = one_of("For this fit's Moran scatterplot, column", look.column or "resid", series)
    for warning in weights.warnings:
        warn(warning)

    residuals = series[column]
    n = len(residuals)
    z = (residuals - residuals.mean()) / residuals.std()
    lag = weights.lag(z) * n / weights.matrix.sum()
    test = residual_moran(fit, weights).iloc[list(series).index(column)]

    ax = axes(look.ax, look.figsize or (6, 6))
    step = math.ceil(n / _MAX_POINTS)
    shown_z = z[::step]
    ax.scatter(
        shown_z,
        lag[::step],
        color=BLUE,
        label="rows" if step == 1 else f"one row in {step:,}",
        rasterized=n > _MAX_VECTOR_POINTS,
        s=np.clip(9000 / n, 3, 20),
        alpha=np.clip(1000 / n, 0.25, 0.8),
        lw=0,
    )

    ends = np.array([shown_z.min(), shown_z.max()])
    p = f"< {_LEAST_P_VALUE}" if test.p_value < _LEAST_P_VALUE else f"= {test.p_value:.3f}"
    label = f"slope: Moran's I = {test.I:.3f} (p {p})"
    ax.plot(ends, lag.mean() + test.I * ends, color=VERMILION, label=label)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.axvline(0, color=GREY, lw=0.8)

    ax.set_xlabel(f"{_noun(fit, column)}, in standard deviations")
    ax.set_ylabel(literal(f"its spatial lag ({weights.label})"))
    ax.set_title("Moran scatterplot")
    if look.legend:
        legend_below(ax, markerscale=2)
    return ax


def _noun(fit: Fit[Any], column: str) -> str:
    if column == "filtered":
        return "filtered residual"
    return "Pearson residual" if fit.family else "residual"


SCATTERPLOT = Picture(_scatterplot, ("column", "k", "radius", "w", "legend"))
