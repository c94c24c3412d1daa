"""The Moran scatterplot (Anselin 1996): each residual against the weighted mean of its neighbours'."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._checks import one_of
from ..._core.fit import Fit
from ..._errors import warn
from ..._models.autoregressive.details import WithNeighbours
from ..._models.autoregressive.residual_moran import neighbours_of, residual_moran
from ..._types import Axes
from .charts import BLUE, GREY, VERMILION, axes, legend_below, literal
from .look import Look, Picture

_MOST_POINTS = 30_000


def _scatterplot(fit: Fit[Any], look: Look) -> Axes:
    weights, series = neighbours_of(fit, look.k, look.radius, look.w), {"resid": fit.resid}
    if isinstance(fit.details, WithNeighbours):
        series["filtered"] = fit.details.filtered(fit.resid)
    column = one_of("For this fit's Moran scatterplot, column", look.column or "resid", series)
    for message in weights.warnings:
        warn(message)
    z = (series[column] - series[column].mean()) / series[column].std()
    # Scaled so that the slope is Moran's I, whatever the weights add up to.
    lag, found = (
        weights.lag(z) * len(z) / weights.matrix.sum(),
        residual_moran(fit, weights).iloc[list(series).index(column)],
    )
    ax, step = axes(look.ax, look.figsize or (6, 6)), -(-len(z) // _MOST_POINTS)
    dots: dict[str, Any] = {
        "s": np.clip(9000 / len(z), 3, 20),
        "alpha": np.clip(1000 / len(z), 0.25, 0.8),
        "lw": 0,
    }
    label = "rows" if step == 1 else f"one row in {step:,}"
    ax.scatter(z[::step], lag[::step], color=BLUE, label=label, rasterized=len(z) > 5000, **dots)
    ends, p = (
        np.array([z[::step].min(), z[::step].max()]),
        "< 0.001" if found.p_value < 0.001 else f"= {found.p_value:.3f}",
    )
    ax.plot(
        ends,
        lag.mean() + found.I * ends,
        color=VERMILION,
        label=f"slope: Moran's I = {found.I:.3f} (p {p})",
    )
    ax.axhline(0, color=GREY, lw=0.8)
    ax.axvline(0, color=GREY, lw=0.8)
    noun = (
        "filtered residual"
        if column == "filtered"
        else "Pearson residual"
        if fit.family
        else "residual"
    )
    ax.set(
        xlabel=f"{noun}, in standard deviations",
        ylabel=literal(f"its spatial lag ({weights.label})"),
    )
    ax.set_title("Moran scatterplot")
    if look.legend:
        legend_below(ax, markerscale=2)
    return ax


SCATTERPLOT = Picture(_scatterplot, ("column", "k", "radius", "w", "legend"))
