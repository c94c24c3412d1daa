"""Plots of estimates. Colours are from the Okabe-Ito set, which colour-blind readers can tell apart."""

from __future__ import annotations

import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..._data.families import Family
from ..._data.formula.quoting import Masked
from ..._errors import SGPLError, distance, optional, suggest
from ..._types import Axes
from .look import Look

BLUE, ORANGE, GREEN, VERMILION, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#777777",
)
MOST_PANELS = 12
_ESTIMATORS = {
    "fit": (ORANGE, "*"),
    "sgpl": (BLUE, "o"),
    "ml": (VERMILION, "s"),
    "gm": (GREEN, "D"),
    "ols": (GREY, "^"),
}
_SPATIAL = {"pair_corr": "correlation", "rho": "rho", "lam": "lambda"}


def literal(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def new_figure(size: tuple[float, float], layout: str = "constrained") -> Any:
    return optional("matplotlib.pyplot", "plot").figure(figsize=size, layout=layout)


def axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    return ax or new_figure(size or (7, 4.6)).add_subplot()


def legend_below(ax: Axes, drop: float = 36, **options: Any) -> None:
    """Outside the Axes, where it covers no data. `drop` is the points that the ticks and label take."""
    from matplotlib.transforms import ScaledTranslation

    below = ax.transAxes + ScaledTranslation(0, -drop / 72, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
    }
    ax.legend(**place, **{"ncol": 4, "frameon": False, "fontsize": "small", **options})


def _panels(
    names: list[str], title: str, height: float, size: tuple[float, float] | None = None
) -> list[Axes]:
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = new_figure(size or (max(3.6 * columns, 6), height * rows + 1))
    figure.suptitle(literal(title), wrap=True)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
    for ax, name in zip(panels, names):
        ax.set_title(textwrap.fill(literal(name), 38), fontsize="medium")
        ax.locator_params(axis="x", nbins=4)
    return panels


def _units(term: str, formula: str, family: Family | None) -> str:
    masked = Masked.of(formula)
    response = masked.restore(re.sub(r" (\w+_) ", r"\1", masked.text.split("~")[0])).strip()
    response = family.scale if family else response
    return _SPATIAL.get(term) or literal(response + ("" if term == "Intercept" else " per unit"))


def _shared_legend(panels: list[Axes]) -> None:
    figure: Any = panels[0].figure
    keys = {label: key for ax in panels for key, label in zip(*ax.get_legend_handles_labels())}
    figure.get_layout_engine().set(rect=(0, share := 0.4 / figure.get_figheight(), 1, 1 - share))
    figure.legend(
        keys.values(), keys, loc="lower center", ncol=len(keys), frameon=False, fontsize="small"
    )


def coefficients(
    params: pd.DataFrame,
    half: pd.DataFrame,
    labels: dict[str, str],
    formula: str,
    terms: list[str],
    caveat: str,
    family: Family | None,
) -> Axes:
    asked, terms = [terms] if isinstance(terms, str) else list(terms), []
    for term in asked:
        levels = [name for name in params.index if name.startswith(f"{term}[") and "]:" not in name]
        terms += levels if levels and term not in params.index else [term]
    for term in terms:
        if term not in params.index:
            raise SGPLError(f"There is no term {term!r}. {suggest(term, params.index)}")
    panels = _panels(terms, f"{formula}: estimates with 95% intervals\n{caveat}".strip(), 1.9)
    for ax, term in zip(panels, terms):
        for i, name in enumerate(labels):
            if not np.isnan(value := params.at[term, name]):
                colour, marker = _ESTIMATORS[name]
                ax.errorbar(
                    value,
                    -i,
                    xerr=half.at[term, name],
                    fmt=marker,
                    color=colour,
                    label=labels[name],
                )
        ax.axvline(0, color="black", lw=0.8, ls="--")
        ax.set(yticks=[], ylim=(0.4 - len(labels), 0.6), xlabel=_units(term, formula, family))
    _shared_legend(panels)
    return panels[0]


def runs(
    each: pd.DataFrame, table: pd.DataFrame, formula: str, look: Look, family: Family | None
) -> Axes:
    """A histogram for each term; on a given Axes, only that of the pair correlation."""
    if not each["converged"].any():
        raise SGPLError(
            "No run could be solved alone, so there is nothing to plot. The summary says why."
        )
    ax, correlation = look.ax, len(table) - 1  # the one spatial parameter of a fit that has runs
    shown = [correlation] if ax else [*range(min(correlation, MOST_PANELS - 1)), correlation]
    panels = (
        [ax]
        if ax
        else _panels(
            list(table.term.iloc[shown]), f"{formula}: estimates across runs", 2.6, look.figsize
        )
    )
    for panel, j in zip(panels, shown):
        row = table.iloc[j]
        panel.hist(each.iloc[:, j].dropna(), bins="sqrt", color=SKY, label="single runs")
        panel.axvline(row.estimate, color="black", label="estimate")
        panel.axvspan(
            row.conf_low,
            row.conf_high,
            color=ORANGE,
            alpha=0.35,
            zorder=0.5,
            lw=0,
            label="95% interval",
        )
        panel.set(xlabel=_units(row.term, formula, family), ylabel="runs")
    if ax:
        legend_below(ax)
    else:
        _shared_legend(panels)
    return panels[0]


def scan(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, size = axes(ax), table["cell_size_m"].to_numpy()
    value, auto = table["pair_corr"].to_numpy(), table["is_auto"].to_numpy()
    ax.plot(size, value, "o-", color=BLUE, label="pair correlation", zorder=3)
    margins = [
        value - table["pair_corr_low"].to_numpy(),
        table["pair_corr_high"].to_numpy() - value,
    ]
    ax.errorbar(
        size, value, margins, fmt="none", ecolor=SKY, elinewidth=2, capsize=4, label="95% interval"
    )
    if auto.any():
        ax.plot(
            size[auto],
            value[auto],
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
    ax.set_xticks(size, [f"{distance(s)}\n{r}" for s, r in zip(size, table["resolution"])])
    ax.set_xlim(size.min() / 1.5, size.max() * 1.5)
    ax.minorticks_off()
    ax.set_title("How far the dependence reaches")
    legend_below(ax, 48)
    return ax


def variogram(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, model, longest = axes(ax), table.attrs, table["distance_m"].max()
    unit, metres = ("km", 1000) if longest > 5000 else ("m", 1)
    distance = table["distance_m"].to_numpy() / metres
    ax.plot(
        distance, table["semivariance"].to_numpy(), "o", color=BLUE, label="residuals", zorder=3
    )
    ax.plot(np.divide(model["curve"][0], metres), model["curve"][1], color=VERMILION, label="model")
    if model["sill"] < 1.5 * table[["semivariance", "model"]].max(axis=None):
        ax.axhline(model["sill"], color=GREY, ls="--", lw=1, label="sill")
    if 0 < model["range_m"] < longest:
        ax.axvline(model["range_m"] / metres, color=GREY, ls=":", lw=1, label="range")
    ax.set(xlabel=f"distance ({unit})", ylabel="semivariance", title="Variogram of the residuals")
    ax.set(xlim=(0, None), ylim=(0, 1.05 * ax.get_ylim()[1]))
    legend_below(ax)
    return ax
