"""Plots of estimates. Sizes of figures are in inches."""

from __future__ import annotations

import math
import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..._data.families import Family
from ..._data.formula.quoting import Masked
from ..._errors import SGPLError, distance, optional, suggest
from ..._types import Axes
from .look import PictureOptions

# Apart from the grey these are from the Okabe-Ito set, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
SKY = "#56B4E9"
GREY = "#777777"

# By default a figure has at most so many panels of coefficients, with so many in a row.
MAX_PANELS = 12
_PANELS_IN_A_ROW = 3

# A variogram's axis is in kilometres if it is longer than this.
_KILOMETRES_FROM_M = 5000

# A variogram shows its sill if that is below this many times its highest point.
_MAX_SILL_IN_VIEW = 1.5

_POINTS_PER_INCH = 72

# The colour and the marker of each column of a comparison.
_ESTIMATOR_STYLES = {
    "fit": (ORANGE, "*"),
    "sgpl": (BLUE, "o"),
    "ml": (VERMILION, "s"),
    "gm": (GREEN, "D"),
    "ols": (GREY, "^"),
}
_SPATIAL_LABELS = {"pair_corr": "correlation", "rho": "rho", "lam": "lambda"}


def literal(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def new_figure(size: tuple[float, float], layout: str = "constrained") -> Any:
    return optional("matplotlib.pyplot", "plot").figure(figsize=size, layout=layout)


def axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The user's Axes, or those of a new figure."""
    return ax or new_figure(size or (7, 4.6)).add_subplot()


def legend_below(ax: Axes, drop: float = 36, **options: Any) -> None:
    """Put the legend where it covers no data: `drop` points down, under the ticks and the label."""
    from matplotlib.transforms import ScaledTranslation

    shift = ScaledTranslation(0, -drop / _POINTS_PER_INCH, ax.figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + shift,
        ncol=4,
        frameon=False,
        fontsize="small",
        **options,
    )


def _panels(
    names: list[str], title: str, row_height: float, size: tuple[float, float] | None = None
) -> list[Axes]:
    """A new figure with a panel for each name."""
    columns = min(len(names), _PANELS_IN_A_ROW)
    rows = math.ceil(len(names) / columns)
    figure = new_figure(size or (max(3.6 * columns, 6), row_height * rows + 1))
    figure.suptitle(literal(title), wrap=True)
    panels = []
    for number, name in enumerate(names, start=1):
        ax = figure.add_subplot(rows, columns, number)
        ax.set_title(textwrap.fill(literal(name), 38), fontsize="medium")
        ax.locator_params(axis="x", nbins=4)
        panels.append(ax)
    return panels


def _shared_legend(panels: list[Axes]) -> None:
    """One legend for all panels, in a strip that is kept free at the foot of the figure."""
    handles = {}
    for ax in panels:
        for handle, label in zip(*ax.get_legend_handles_labels()):
            handles[label] = handle
    figure: Any = panels[0].figure
    strip = 0.4 / figure.get_figheight()
    figure.get_layout_engine().set(rect=(0, strip, 1, 1 - strip))
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="lower center",
        ncol=len(handles),
        frameon=False,
        fontsize="small",
    )


def _units(term: str, formula: str, family: Family | None) -> str:
    """The label of the axis along which a term's estimate is drawn."""
    if term in _SPATIAL_LABELS:
        return _SPATIAL_LABELS[term]
    units = family.scale if family else _response_in(formula)
    if term != "Intercept":
        units += " per unit"
    return literal(units)


def _response_in(formula: str) -> str:
    """The formula's left side. Quoted names are masked, since they may hold a tilde."""
    masked = Masked.of(formula)
    left_side = masked.text.split("~")[0]
    without_padding = re.sub(r" (\w+_) ", r"\1", left_side)
    return masked.restore(without_padding).strip()


def _coefficient_names(terms: list[str], known: pd.Index) -> list[str]:
    """The terms, with a category replaced by the coefficients of its levels."""
    names = []
    for term in [terms] if isinstance(terms, str) else terms:
        levels = [name for name in known if name.startswith(f"{term}[") and "]:" not in name]
        if term in known:
            names.append(term)
        elif levels:
            names += levels
        else:
            raise SGPLError(f"There is no term {term!r}. {suggest(term, known)}")
    return names


def coefficients(
    params: pd.DataFrame,
    half_widths: pd.DataFrame,
    labels: dict[str, str],
    formula: str,
    terms: list[str],
    caveat: str,
    family: Family | None,
) -> Axes:
    """A panel for each term, with an interval for each estimator, which are the tables' columns."""
    names = _coefficient_names(terms, params.index)
    title = f"{formula}: estimates with 95% intervals\n{caveat}".strip()
    panels = _panels(names, title, row_height=1.9)
    for ax, name in zip(panels, names):
        for position, (estimator, label) in enumerate(labels.items()):
            value = params.at[name, estimator]
            if np.isnan(value):
                continue
            colour, marker = _ESTIMATOR_STYLES[estimator]
            half_width = half_widths.at[name, estimator]
            ax.errorbar(value, -position, xerr=half_width, fmt=marker, color=colour, label=label)
        ax.axvline(0, color="black", lw=0.8, ls="--")
        ax.set(yticks=[], ylim=(0.4 - len(labels), 0.6), xlabel=_units(name, formula, family))
    _shared_legend(panels)
    return panels[0]


def runs(
    by_run: pd.DataFrame,
    table: pd.DataFrame,
    formula: str,
    look: PictureOptions,
    family: Family | None,
) -> Axes:
    """A histogram of each term over the runs. On the user's Axes, only the pair correlation's.

    The first columns of `by_run` are the rows of the fit's `table`.
    """
    if not by_run["converged"].any():
        raise SGPLError(
            "No run could be solved alone, so there is nothing to plot. The summary says why."
        )
    n_coefficients = len(table) - 1
    correlation = n_coefficients  # a fit with runs has one spatial parameter, in the last row
    if look.ax:
        shown = [correlation]
        panels = [look.ax]
    else:
        shown = [*range(min(n_coefficients, MAX_PANELS - 1)), correlation]
        title = f"{formula}: estimates across runs"
        panels = _panels(list(table.term.iloc[shown]), title, row_height=2.6, size=look.figsize)

    for ax, position in zip(panels, shown):
        row = table.iloc[position]
        ax.hist(by_run.iloc[:, position].dropna(), bins="sqrt", color=SKY, label="single runs")
        ax.axvline(row.estimate, color="black", label="estimate")
        ax.axvspan(
            row.conf_low,
            row.conf_high,
            color=ORANGE,
            alpha=0.35,
            zorder=0.5,
            lw=0,
            label="95% interval",
        )
        ax.set(xlabel=_units(row.term, formula, family), ylabel="runs")
    if look.ax:
        legend_below(look.ax)
    else:
        _shared_legend(panels)
    return panels[0]


def scan(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """The pair correlation against the width of the cells."""
    ax = axes(ax)
    width = table["cell_size_m"].to_numpy()
    correlation = table["pair_corr"].to_numpy()
    below = correlation - table["pair_corr_low"].to_numpy()
    above = table["pair_corr_high"].to_numpy() - correlation
    is_auto = table["is_auto"].to_numpy()

    ax.plot(width, correlation, "o-", color=BLUE, label="pair correlation", zorder=3)
    ax.errorbar(
        width,
        correlation,
        [below, above],
        fmt="none",
        ecolor=SKY,
        elinewidth=2,
        capsize=4,
        label="95% interval",
    )
    if is_auto.any():
        ax.plot(
            width[is_auto],
            correlation[is_auto],
            "s",
            ms=12,
            mfc="none",
            mec=VERMILION,
            mew=2,
            label='resolution="auto"',
        )
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set(
        xscale="log",
        xlabel="cell width, over its H3 resolution",
        ylabel="correlation of two errors in a cell",
    )
    ticks = zip(width, table["resolution"])
    ax.set_xticks(width, [f"{distance(metres)}\n{resolution}" for metres, resolution in ticks])
    ax.set_xlim(width.min() / 1.5, width.max() * 1.5)
    ax.minorticks_off()
    ax.set_title("How far the dependence reaches")
    legend_below(ax, drop=48)
    return ax


def variogram(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """The residuals' semivariance as points, and the model's as a curve."""
    ax = axes(ax)
    longest_m = table["distance_m"].max()
    unit, unit_m = ("km", 1000) if longest_m > _KILOMETRES_FROM_M else ("m", 1)

    distances = table["distance_m"].to_numpy() / unit_m
    semivariance = table["semivariance"].to_numpy()
    ax.plot(distances, semivariance, "o", color=BLUE, label="residuals", zorder=3)
    curve_m, curve = table.attrs["curve"]
    ax.plot(np.divide(curve_m, unit_m), curve, color=VERMILION, label="model")

    sill = table.attrs["sill"]
    highest = table[["semivariance", "model"]].max(axis=None)
    if sill < _MAX_SILL_IN_VIEW * highest:
        ax.axhline(sill, color=GREY, ls="--", lw=1, label="sill")
    range_m = table.attrs["range_m"]
    if 0 < range_m < longest_m:
        ax.axvline(range_m / unit_m, color=GREY, ls=":", lw=1, label="range")

    ax.set(xlabel=f"distance ({unit})", ylabel="semivariance", title="Variogram of the residuals")
    _, top = ax.get_ylim()
    ax.set(xlim=(0, None), ylim=(0, 1.05 * top))
    legend_below(ax)
    return ax
