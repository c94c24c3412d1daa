"""Plots of estimates. Colours are from the Okabe-Ito set, which colour-blind readers can tell apart."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError, optional, suggest
from .._prepare.families import Family
from .._prepare.quoting import Masked
from .._types import Axes

BLUE, ORANGE, GREEN, VERMILION, SKY, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#777777"
_MOST_PANELS = 12


def literal(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def axes(ax: Axes | None, size: tuple[float, float] = (7, 4.2)) -> Axes:
    return ax or optional("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def _panels(names: list[str], title: str, height: float) -> list[Axes]:
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    size = (max(3.6 * columns, 6), height * rows + 1)
    figure = optional("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    figure.suptitle(literal(title), wrap=True)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
    for ax, name in zip(panels, names):
        ax.set_title(literal(name), fontsize="medium")
        ax.locator_params(axis="x", nbins=4)
    return panels


def _units(term: str, formula: str, family: Family | None) -> str:
    masked = Masked.of(formula)
    response = masked.restore(re.sub(r" (\w+_) ", r"\1", masked.text.split("~")[0])).strip()
    response = family.scale if family else response
    return "correlation" if term == "pair_corr" else literal(response + ("" if term == "Intercept" else " per unit"))


def _legend_below(ax: Axes) -> None:
    figure: Any = ax.figure
    figure.get_layout_engine().set(rect=(0, share := 0.4 / figure.get_figheight(), 1, 1 - share))
    figure.legend(*ax.get_legend_handles_labels(), loc="lower center", ncol=4, frameon=False, fontsize="small")


def coefficients(
    params: pd.DataFrame,
    half: pd.DataFrame,
    labels: dict[str, str],
    formula: str,
    terms: list[str] | None,
    caveat: str,
    family: Family | None,
) -> Axes:
    terms = [terms] if isinstance(terms, str) else list(terms or params.index[:_MOST_PANELS])
    for term in terms:
        if term not in params.index:
            raise SGPLError(f"There is no term {term!r}. {suggest(term, params.index)}")
    panels = _panels(terms, f"{formula}: estimates with 95% intervals\n{caveat}".strip(), 1.9)
    for ax, term in zip(panels, terms):
        for i, (name, colour, marker) in enumerate(zip(labels, (BLUE, VERMILION, GREEN, GREY), "osD^")):
            if params[name].isna().all():
                continue
            ax.errorbar(
                params.at[term, name], -i, xerr=half.at[term, name], fmt=marker, color=colour, label=labels[name]
            )
        ax.set(yticks=[], ylim=(-3.6, 0.6), xlabel=_units(term, formula, family))
    _legend_below(panels[0])
    return panels[0]


def runs(each: pd.DataFrame, table: pd.DataFrame, formula: str, ax: Axes | None, family: Family | None) -> Axes:
    """A histogram for each term; on a given Axes, only that of the pair correlation."""
    if not each["converged"].any():
        raise SGPLError("No run could be solved alone, so there is nothing to plot. The summary says why.")
    correlation = len(table) - 1  # the one spatial parameter of a fit that has runs
    shown = [correlation] if ax else [*range(min(correlation, _MOST_PANELS - 1)), correlation]
    panels = [ax] if ax else _panels(list(table.term.iloc[shown]), f"{formula}: estimates across runs", 2.6)
    for panel, j in zip(panels, shown):
        row = table.iloc[j]
        panel.hist(each.iloc[:, j].dropna(), bins="sqrt", color=SKY, label="single runs")
        panel.axvline(row.estimate, color="black", label="estimate")
        panel.axvspan(row.conf_low, row.conf_high, color=ORANGE, alpha=0.35, zorder=1.5, lw=0, label="95% interval")
        panel.set(xlabel=_units(row.term, formula, family), ylabel="runs")
    if ax:
        ax.legend()
    else:
        _legend_below(panels[0])
    return panels[0]


def scan(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, size = axes(ax), table["cell_size_m"]
    ax.fill_between(
        size, table["pair_corr_low"], table["pair_corr_high"], color=SKY, alpha=0.35, lw=0, label="95% interval"
    )
    ax.plot(size, table["pair_corr"], "o-", color=BLUE, label="pair correlation")
    auto = table[table["is_auto"]]
    ax.plot(
        auto["cell_size_m"], auto["pair_corr"], "s", ms=12, mfc="none", mec=VERMILION, mew=2, label='resolution="auto"'
    )
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set(xscale="log", xlabel="cell width (m), over its H3 resolution", ylabel="correlation of two errors in a cell")
    ax.set_xticks(size, [f"{np.round(s, 1 if s < 10 else 0):,.10g}\n{r}" for s, r in zip(size, table["resolution"])])
    ax.minorticks_off()
    ax.set_title("How far the dependence reaches")
    ax.legend()
    return ax


def variogram(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, model, longest = axes(ax), table.attrs, table["distance_m"].max()
    unit, metres = ("km", 1000) if longest > 5000 else ("m", 1)
    distance = table["distance_m"].to_numpy() / metres
    ax.plot(distance, table["semivariance"].to_numpy(), "o", color=BLUE, label="residuals", zorder=3)
    ax.plot(np.divide(model["curve"][0], metres), model["curve"][1], color=VERMILION, label="model")
    if model["sill"] < 1.5 * table[["semivariance", "model"]].max(axis=None):
        ax.axhline(model["sill"], color=GREY, ls="--", lw=1, label="sill")
    if 0 < model["range_m"] < longest:
        ax.axvline(model["range_m"] / metres, color=GREY, ls=":", lw=1, label="range")
    ax.set(xlabel=f"distance ({unit})", ylabel="semivariance", title="Variogram of the residuals")
    ax.set(xlim=(0, None), ylim=(0, 1.05 * ax.get_ylim()[1]))
    ax.legend(loc="lower right")
    return ax
