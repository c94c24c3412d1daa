"""What a user may ask of a picture. Whatever a picture does not take is refused."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from ..._checks import number, whole
from ..._errors import SGPLError, optional, suggest
from ..._types import Axes, CRSLike, UserWeights

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

    from ..._core.fit import Fit

# The options that every coloured map takes.
OF_MAPS = ("column", "cmap", "vmin", "vmax", "legend", "resolution", "period")

# The colours of these columns are centred on zero.
_CENTRED_COLUMNS = ("resid", "resid_pearson", "value")

# By default a scale of colours stops short of outliers, so that they do not wash out the rest. It
# ends at these quantiles of the values, or if it is centred at this quantile of their sizes.
_QUANTILES = (0.02, 0.98)
_CENTRED_QUANTILE = 0.95

# Axes that reach beyond this are not in degrees, even with longitudes from 0 to 360.
_MAX_DEGREES = 400

_FINEST_RESOLUTION = 15


@dataclass(frozen=True, kw_only=True)
class Colours:
    """A scale of colours."""

    cmap: Colormap
    low: float
    high: float
    clips_low: bool  # whether some values are below the scale
    clips_high: bool

    def of(self, values: np.ndarray) -> np.ndarray:
        """(n, 4): red, green, blue and opacity."""
        positions = (values - self.low) / (self.high - self.low)
        return self.cmap(np.clip(positions, 0, 1))


@dataclass(frozen=True, kw_only=True)
class PictureOptions:
    """The checked options of one call of `plot` or `explore`."""

    run: int | None = 0
    ax: Axes | None = None
    figsize: tuple[float, float] | None = None
    column: str | None = None
    cmap: str | Colormap | None = None
    vmin: float | None = None
    vmax: float | None = None
    legend: bool = True
    resolution: int | None = None
    period: object = None
    crs: CRSLike = None
    k: int | None = None
    radius: float | None = None
    w: UserWeights | None = None

    @classmethod
    def of(
        cls, call: str, options: Mapping[str, Any], takes: Collection[str], **arguments: Any
    ) -> PictureOptions:
        """`options` must be among those that the `call` takes. `arguments` are its named ones."""
        for name in options:
            if name not in takes:
                raise SGPLError(
                    f"{call} has no option {name!r}. {suggest(name, takes)} For GeoPandas' own, "
                    "draw result.features()."
                )
        look = cls(**options, **arguments)
        look._check()
        return look

    def _check(self) -> None:
        if self.run is not None:
            whole("run", self.run, 0)
        if self.resolution is not None:
            whole("resolution", self.resolution, 0, _FINEST_RESOLUTION)
        if self.vmin is not None:
            number("vmin", self.vmin, -np.inf)
        if self.vmax is not None:
            number("vmax", self.vmax, -np.inf)
        if self.ax is not None and not hasattr(self.ax, "add_collection"):
            raise SGPLError(
                f"ax must be one matplotlib Axes, not a {type(self.ax).__name__}. Pick one, as in "
                "axes[0]."
            )
        if self.figsize is not None and self.ax is not None:
            raise SGPLError(
                "figsize is for a new figure, and ax has one. Leave one of the two out."
            )

    @property
    def on_projected_axes(self) -> bool:
        """Whether the user's Axes already show something that is not in degrees."""
        if self.ax is None or not self.ax.has_data():
            return False
        return bool(np.abs(self.ax.dataLim.extents).max() > _MAX_DEGREES)

    def colours(self, column: str, values: np.ndarray) -> Colours:
        """The scale of colours for a column's values."""
        optional("matplotlib", "plot")  # its absence comes before any other exception
        centred = column in _CENTRED_COLUMNS
        low, high = self._ends(values, centred)
        default_cmap = "RdBu_r" if centred and low == -high else "viridis"
        return Colours(
            cmap=_colormap(default_cmap if self.cmap is None else self.cmap),
            low=float(low),
            high=float(high),
            clips_low=bool(values.min() < low),
            clips_high=bool(values.max() > high),
        )

    def _ends(self, values: np.ndarray, centred: bool) -> tuple[float, float]:
        """The ends of the scale. If the user gives one end of a centred scale, it is mirrored."""
        if centred:
            high = colour_limit(values)
            low = -high
        else:
            low, high = np.quantile(values, _QUANTILES)
        if low == high:
            low -= 0.5
            high += 0.5

        if self.vmin is not None:
            low = self.vmin
            if centred and self.vmin < 0:
                high = -self.vmin
        if self.vmax is not None:
            high = self.vmax
            if centred and self.vmax > 0 and self.vmin is None:
                low = -self.vmax
        if low >= high:
            raise SGPLError(
                f"The colours would run from {low:.4g} down to {high:.4g}. Give a vmin below vmax."
            )
        return low, high


def _colormap(cmap: object) -> Colormap:
    matplotlib = optional("matplotlib", "plot")
    if isinstance(cmap, matplotlib.colors.Colormap):
        return cmap
    if isinstance(cmap, str) and cmap in matplotlib.colormaps:
        return matplotlib.colormaps[cmap]
    problem = f"cmap must be a matplotlib colormap or the name of one, not {cmap!r}."
    if isinstance(cmap, str):
        problem += " " + suggest(cmap, matplotlib.colormaps)
    raise SGPLError(problem)


@dataclass(frozen=True)
class Picture:
    """One kind of plot: the function that draws it, and the options that it takes."""

    draw: Callable[[Fit[Any], PictureOptions], Axes]
    takes: tuple[str, ...] = ()


def colour_limit(values: npt.ArrayLike) -> float:
    """Where a scale that is centred on zero ends."""
    return float(np.quantile(np.abs(values), _CENTRED_QUANTILE)) or 1.0
