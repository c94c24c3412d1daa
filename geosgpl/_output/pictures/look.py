"""What a user may ask of a picture. Whatever a picture does not take is refused."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import number, whole
from ..._errors import SGPLError, optional, suggest
from ..._types import Axes, UserWeights

OF_MAPS = ("column", "cmap", "vmin", "vmax", "legend", "resolution", "period")
_RESIDUAL_COLUMNS = ("resid", "resid_pearson", "value")


@dataclass(frozen=True, kw_only=True)
class Look:
    run: Any = 0
    ax: Axes | None = None
    figsize: tuple[float, float] | None = None
    column: str | None = None
    cmap: Any = None
    vmin: float | None = None
    vmax: float | None = None
    legend: bool = True
    resolution: int | None = None
    period: Any = None
    crs: Any = None
    k: int | None = None
    radius: float | None = None
    w: UserWeights | None = None

    @classmethod
    def of(cls, call: str, options: Mapping[str, Any], takes: Collection[str], **own: Any) -> Look:
        for name in (name for name in options if name not in takes):
            raise SGPLError(
                f"{call} has no option {name!r}. {suggest(name, takes)} For GeoPandas' own, draw result.features()."
            )
        look = cls(**options, **own)
        if look.run is not None:
            whole("run", look.run, 0)
        if look.resolution is not None:
            whole("resolution", look.resolution, 0, 15)
        for name in (name for name in ("vmin", "vmax") if options.get(name) is not None):
            number(name, options[name], -np.inf)
        if look.ax is not None and not hasattr(look.ax, "add_collection"):
            raise SGPLError(
                f"ax must be one matplotlib Axes, not a {type(look.ax).__name__}. Pick one, as in axes[0]."
            )
        if look.figsize is not None and look.ax is not None:
            raise SGPLError(
                "figsize is for a new figure, and ax has one. Leave one of the two out."
            )
        return look

    @property
    def on_projected_axes(self) -> bool:
        """Whether the user's Axes already show something that is not in degrees."""
        return (
            self.ax is not None
            and self.ax.has_data()
            and bool(np.abs(self.ax.dataLim.extents).max() > 400)
        )

    def colours(self, column: str, values: np.ndarray) -> Colours:
        """The scale for a column, which by default stops short of outliers so that they do not wash out the rest."""
        matplotlib = optional("matplotlib", "plot")
        about_zero = column in _RESIDUAL_COLUMNS
        low, high = (
            np.array([-1, 1]) * colour_limit(values)
            if about_zero
            else np.quantile(values, [0.02, 0.98])
        )
        low, high = (low - 0.5, high + 0.5) if low == high else (low, high)
        if self.vmin is not None:
            low, high = self.vmin, -self.vmin if about_zero and self.vmin < 0 else high
        if self.vmax is not None:
            low, high = (
                -self.vmax if about_zero and self.vmax > 0 and self.vmin is None else low,
                self.vmax,
            )
        if low >= high:
            raise SGPLError(
                f"The colours would run from {low:.4g} down to {high:.4g}. Give a vmin below vmax."
            )
        cmap = (
            self.cmap
            if self.cmap is not None
            else "RdBu_r"
            if about_zero and low == -high
            else "viridis"
        )
        if isinstance(cmap, str) and cmap in matplotlib.colormaps:
            cmap = matplotlib.colormaps[cmap]
        if not isinstance(cmap, matplotlib.colors.Colormap):
            near = suggest(cmap, matplotlib.colormaps) if isinstance(cmap, str) else ""
            raise SGPLError(
                f"cmap must be a matplotlib colormap or the name of one, not {cmap!r}. {near}".strip()
            )
        return Colours(
            cmap=cmap,
            low=float(low),
            high=float(high),
            beyond=(values.min() < low, values.max() > high),
        )


@dataclass(frozen=True, kw_only=True)
class Colours:
    cmap: Any
    low: float
    high: float
    beyond: tuple[bool, bool]  # whether some values are below it, and above

    def of(self, values: np.ndarray) -> np.ndarray:
        """(n, 4): red, green, blue and opacity."""
        return self.cmap(np.clip((values - self.low) / (self.high - self.low), 0, 1))


@dataclass(frozen=True)
class Picture:
    draw: Callable[[Any, Look], Axes]  # of a Fit
    takes: tuple[str, ...] = ()


def colour_limit(values: Any) -> float:
    """Where a scale about zero ends."""
    return float(np.quantile(np.abs(values), 0.95)) or 1.0
