"""The study's tables and figures."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reference import scenarios
from timing import markdown

KEYS = ["pattern", "lam", "n"]
STYLES = {
    -0.3: ("#0072B2", "o"),
    0.0: ("#777777", "s"),
    0.3: ("#009E73", "^"),
    0.7: ("#D55E00", "D"),
}
# Mean pair correlations of the authors' published runs on uniform points
# (github.com/vincnardelli/pairwise-h3).
AUTHORS = {
    5000: (-0.123, -0.007, 0.179, 0.575),
    10_000: (-0.081, -0.021, 0.144, 0.507),
    25_000: (-0.050, -0.001, 0.088, 0.327),
}

# From the tables of Arbia, Nardelli and Salvini (2025): one run's efficiency against GM, and GM's
# time over its.
PUBLISHED = pd.read_csv(Path(__file__).with_name("published.csv"), index_col=KEYS).add_prefix(
    "paper_"
)


def _table(title, frame, formats):
    """`formats` maps a column to its heading and format."""
    keys = [list(key) if isinstance(key, tuple) else [key] for key in frame.index]
    cells = [
        [form.format(row[c]) for c, (_, form) in formats.items()] for _, row in frame.iterrows()
    ]
    header = [*frame.index.names, *(heading for heading, _ in formats.values())]
    return f"### {title}\n\n" + markdown(header, [k + c for k, c in zip(keys, cells)]) + "\n"


def _csv(file, frame, formats):
    """A row for each scenario. `formats` maps a column to its heading and format."""
    cells = {heading: frame[column].map(form.format) for column, (heading, form) in formats.items()}
    pd.DataFrame(cells).rename_axis(KEYS).to_csv(file)


def _figure(table, columns, label, file, limits=None):
    figure = Figure(figsize=(3.1 * len(columns), 5.6), layout="constrained")
    panels = figure.subplots(2, len(columns), sharex=True, sharey="col")
    for row, pattern in zip(panels, ("uniform", "clustered")):
        for ax, (column, title) in zip(row, columns.items()):
            for lam, (colour, marker) in STYLES.items():
                ax.plot(
                    table[column].sort_index().loc[pattern, lam],
                    color=colour,
                    marker=marker,
                    label=f"lambda = {lam}",
                )
            ax.axhline(1, color="black", ls="--", lw=0.8)
            ax.set(**({"ylim": limits} if limits else {"yscale": "log"}))
            ax.set(title=f"{title}, {pattern}", xticks=[5000, 10_000, 25_000])
            ax.tick_params(labelsize="small")
            ax.title.set_fontsize("medium")
        row[0].set_ylabel(label)
    for ax in panels[1]:
        ax.set_xlabel("points")
    figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside upper center",
        ncol=4,
        frameon=False,
        fontsize="small",
    )
    figure.savefig(file, dpi=90)


def paper(table, out):
    table = table.set_index(KEYS).sort_index(level=KEYS, ascending=[False, True, True])
    table["solve_ratio"], table["call_ratio"] = (
        table.gm_seconds / table[c] for c in ("solve_seconds", "call_seconds")
    )
    table["solve_us"] = table.solve_seconds * 1e6
    parts = {"slope": "slope", "spatial": "spatial parameter", "variance": "variance"}
    _figure(table, parts, "MSE of GM / MSE of one run", out / "paper_efficiency.png")
    _figure(
        table,
        {"solve_ratio": "one run", "call_ratio": "whole call"},
        "GM time / SG-PL time",
        out / "paper_time.png",
    )
    table = table.join(PUBLISHED)
    efficiency = {c: (c, "{:.2g}") for name in parts for c in (name, f"paper_{name}")}
    _csv(out / "one_run_efficiency.csv", table, {"pairs": ("pairs", "{:.0f}")} | efficiency)
    times = {
        "gm_seconds": ("gm_seconds", "{:.2f}"),
        "solve_us": ("one_run_microseconds", "{:.0f}"),
        "solve_ratio": ("one_run_ratio", "{:.0f}"),
        "paper_time_ratio": ("paper_ratio", "{:.0f}"),
        "call_seconds": ("whole_call_seconds", "{:.3f}"),
        "call_ratio": ("whole_call_ratio", "{:.1f}"),
    }
    _csv(out / "time.csv", table, times)
    summary = {
        "slope": ("slope efficiency of one run", "{:.2g}"),
        "paper_slope": ("the paper's", "{:.2g}"),
        "solve_ratio": ("GM's time over one run's", "{:,.0f}"),
        "paper_time_ratio": ("the paper's", "{:,.0f}"),
        "call_ratio": ("GM's time over the whole call's", "{:.1f}"),
    }
    return _table(
        "Medians over the four lambdas",
        table.groupby(["pattern", "n"], sort=False).median(),
        summary,
    )


def _means(raw, keys):
    numeric = raw.drop(columns=keys).astype(float)
    return numeric.groupby([raw[k].to_numpy() for k in keys], sort=False).mean().rename_axis(keys)


def sound(raw, out):
    raw = raw.assign(
        error=raw.slope - scenarios.SLOPE, slope_mse=(raw.slope - scenarios.SLOPE) ** 2
    )
    raw = raw.assign(
        spatial_mse=(raw.spatial - raw.lam) ** 2,
        variance_mse=(raw.variance - scenarios.SIGMA2) ** 2,
    )
    every = _means(raw, ["estimator", *KEYS]).sort_index(ascending=[True, False, True, True])
    every["rmse"] = np.sqrt(every.slope_mse)
    # Efficiency compares estimators on the same data sets.
    shared = _means(
        raw[raw.replicate <= raw.replicate[raw.estimator == "gm"].max()], ["estimator", *KEYS]
    )
    methods = ["pairs", "blocks", "kdtree", "ml"]
    ratio = pd.DataFrame(
        {m: shared.slope_mse["gm"] / shared.slope_mse[m] for m in [*methods, "pairs7"]}
    )
    for name in ("spatial", "variance"):
        ratio[name] = shared[f"{name}_mse"]["gm"] / shared[f"{name}_mse"]["pairs7"]
    _figure(
        ratio,
        {m: m for m in methods},
        "slope: MSE of GM / MSE",
        out / "sound_efficiency.png",
        (0, 1.08),
    )

    pairs = every.loc["pairs"].join(every.loc["pairs7"], rsuffix="7")
    shown = {
        "covers_slope": "slope_covered",
        "covers_intercept": "intercept_covered",
        "rejects_zero": "rejects_zero",
    }
    coverage = {
        c + at: (name + at.replace("7", "_res7"), "{:.3f}")
        for at in ("", "7")
        for c, name in shown.items()
    }
    _csv(
        out / "coverage.csv",
        pairs,
        {"error": ("slope_bias", "{:.4f}"), "rmse": ("rmse", "{:.4f}")} | coverage,
    )
    slopes = {m: (m.replace("7", "_res7"), "{:.2f}") for m in [*methods, "pairs7"]}
    _csv(
        out / "efficiency.csv",
        ratio,
        slopes | {c: (f"{c}_res7", "{:.2g}") for c in ("spatial", "variance")},
    )
    by_method = every.groupby("estimator")
    overall = by_method.mean().assign(
        efficiency=ratio.mean(),
        worst=ratio.min(),
        low=by_method.covers_slope.min(),
        high=by_method.covers_slope.max(),
    )
    shares = {
        "covers_slope": "slope covered",
        "low": "lowest",
        "high": "highest",
        "covers_intercept": "intercept covered",
    }
    text = _table(
        "Means over the 24 scenarios",
        overall.loc[[*methods, "pairs7"]],
        {"efficiency": ("slope efficiency", "{:.3f}"), "worst": ("lowest", "{:.2f}")}
        | {
            c: (name, "{:.1%}")
            for c, name in (shares | {"warned": "warned", "failed": "refused"}).items()
        },
    )
    ours = every.loc["pairs7"].loc["uniform"]
    rows = [
        [
            n,
            *(f"{ours.spatial[lam, n]:.3f} ({value:.3f})" for lam, value in zip(STYLES, theirs)),
            f"{ours.variance[0.7, n]:.3f}",
        ]
        for n, theirs in AUTHORS.items()
    ]
    header = ["n", *(f"lambda {lam}" for lam in STYLES), "marginal variance at 0.7"]
    return (
        text
        + "### Mean pair correlation at resolution 7, with the authors' in brackets\n\n"
        + markdown(header, rows)
    )


def hard(raw):
    raw = raw.assign(safe=raw.covers_slope.astype(bool) | raw.warned.astype(bool))
    names = {"covers_slope": "slope covered", "warned": "warned", "safe": "covered or warned"}
    table = _means(raw, ["scenario", "estimator"])
    return _table("Harder data", table, {c: (name, "{:.1%}") for c, name in names.items()})
