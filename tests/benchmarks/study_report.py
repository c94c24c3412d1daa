"""The study's tables and figures."""

import numpy as np
import pandas as pd
import scenarios
from matplotlib.figure import Figure
from timing import markdown

KEYS = ["pattern", "lam", "n"]
STYLES = {-0.3: ("#0072B2", "o"), 0.0: ("#777777", "s"), 0.3: ("#009E73", "^"), 0.7: ("#D55E00", "D")}
# Mean pair correlations of the authors' published runs on uniform points (github.com/vincnardelli/pairwise-h3).
AUTHORS = {
    5000: (-0.123, -0.007, 0.179, 0.575),
    10_000: (-0.081, -0.021, 0.144, 0.507),
    25_000: (-0.050, -0.001, 0.088, 0.327),
}


def _table(title, frame, formats):
    """`formats` maps a column to its heading and format."""
    keys = [list(key) if isinstance(key, tuple) else [key] for key in frame.index]
    cells = [[form.format(row[c]) for c, (_, form) in formats.items()] for _, row in frame.iterrows()]
    header = [*frame.index.names, *(heading for heading, _ in formats.values())]
    return f"### {title}\n\n" + markdown(header, [k + c for k, c in zip(keys, cells)]) + "\n"


def _figure(table, columns, label, file, limits=None):
    figure = Figure(figsize=(3.1 * len(columns), 5.6), layout="constrained")
    panels = figure.subplots(2, len(columns), sharex=True, sharey="col")
    for row, pattern in zip(panels, ("uniform", "clustered")):
        for ax, (column, title) in zip(row, columns.items()):
            for lam, (colour, marker) in STYLES.items():
                ax.plot(table.loc[pattern, column].loc[lam], color=colour, marker=marker, label=f"lambda = {lam}")
            ax.axhline(1, color="black", ls="--", lw=0.8)
            ax.set(**({"ylim": limits} if limits else {"yscale": "log"}))
            ax.set(title=f"{title}, {pattern}", xticks=[5000, 10_000, 25_000])
            ax.tick_params(labelsize="small")
            ax.title.set_fontsize("medium")
        row[0].set_ylabel(label)
    for ax in panels[1]:
        ax.set_xlabel("points")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncol=4, frameon=False, fontsize="small")
    figure.savefig(file, dpi=90)


def paper(table, out):
    table = table.set_index(KEYS).sort_index(level=KEYS, ascending=[False, True, True])
    table["solve_ratio"], table["call_ratio"] = (table.gm_seconds / table[c] for c in ("solve_seconds", "call_seconds"))
    table["solve_us"] = table.solve_seconds * 1e6
    parts = {"slope": "slope", "spatial": "spatial parameter", "variance": "variance"}
    _figure(table, parts, "MSE of GM / MSE of one run", out / "paper_efficiency.png")
    _figure(
        table, {"solve_ratio": "one run", "call_ratio": "whole call"}, "GM time / SG-PL time", out / "paper_time.png"
    )
    efficiency = {"pairs": ("pairs", "{:.0f}")} | {c: (name, "{:.2g}") for c, name in parts.items()}
    times = {
        "gm_seconds": ("GM, s", "{:.2f}"),
        "solve_us": ("one run, µs", "{:.0f}"),
        "solve_ratio": ("ratio", "{:,.0f}"),
        "call_seconds": ("whole call, s", "{:.3f}"),
        "call_ratio": ("ratio", "{:.1f}"),
    }
    return _table("Relative efficiency of one run", table, efficiency) + _table("Time", table, times)


def _means(raw, keys):
    numeric = raw.drop(columns=keys).astype(float)
    return numeric.groupby([raw[k].to_numpy() for k in keys], sort=False).mean().rename_axis(keys)


def sound(raw, out):
    raw = raw.assign(error=raw.slope - scenarios.SLOPE, slope_mse=(raw.slope - scenarios.SLOPE) ** 2)
    raw = raw.assign(spatial_mse=(raw.spatial - raw.lam) ** 2, variance_mse=(raw.variance - scenarios.SIGMA2) ** 2)
    every = _means(raw, ["estimator", *KEYS]).sort_index(ascending=[True, False, True, True])
    every["rmse"] = np.sqrt(every.slope_mse)
    # Efficiency compares estimators on the same data sets.
    shared = _means(raw[raw.replicate <= raw.replicate[raw.estimator == "gm"].max()], ["estimator", *KEYS])
    methods = ["pairs", "blocks", "kdtree", "ml"]
    ratio = pd.DataFrame({m: shared.slope_mse["gm"] / shared.slope_mse[m] for m in [*methods, "pairs7"]})
    for name in ("spatial", "variance"):
        ratio[name] = shared[f"{name}_mse"]["gm"] / shared[f"{name}_mse"]["pairs7"]
    _figure(ratio, {m: m for m in methods}, "slope: MSE of GM / MSE", out / "sound_efficiency.png", (0, 1.08))

    pairs = every.loc["pairs"].join(every.loc["pairs7"], rsuffix="7")
    text = _table(
        "SG-PL: bias, RMSE and coverage",
        pairs,
        {
            "error": ("slope bias", "{:.4f}"),
            "rmse": ("RMSE", "{:.4f}"),
            "covers_slope": ("slope", "{:.1%}"),
            "covers_intercept": ("intercept", "{:.1%}"),
            "rejects_zero": ("rejects zero correlation", "{:.1%}"),
            "covers_slope7": ("slope, res. 7", "{:.1%}"),
            "covers_intercept7": ("intercept, res. 7", "{:.1%}"),
            "rejects_zero7": ("rejects, res. 7", "{:.1%}"),
        },
    )
    text += _table(
        "Relative efficiency against GM_Error",
        ratio,
        {m: (f"slope: {m}", "{:.2f}") for m in methods}
        | {"pairs7": ("slope: pairs, res. 7", "{:.2f}")}
        | {"spatial": ("its spatial parameter", "{:.2g}"), "variance": ("its variance", "{:.2g}")},
    )
    by_method = every.groupby("estimator")
    overall = by_method.mean().assign(
        efficiency=ratio.mean(), worst=ratio.min(), low=by_method.covers_slope.min(), high=by_method.covers_slope.max()
    )
    shares = {
        "covers_slope": "slope covered",
        "low": "lowest",
        "high": "highest",
        "covers_intercept": "intercept covered",
    }
    text += _table(
        "Means over the 24 scenarios",
        overall.loc[[*methods, "pairs7"]],
        {"efficiency": ("slope efficiency", "{:.3f}"), "worst": ("lowest", "{:.2f}")}
        | {c: (name, "{:.1%}") for c, name in (shares | {"warned": "warned", "failed": "refused"}).items()},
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
        text + "### Mean pair correlation at resolution 7, with the authors' in brackets\n\n" + markdown(header, rows)
    )


def hard(raw):
    raw = raw.assign(safe=raw.covers_slope.astype(bool) | raw.warned.astype(bool))
    names = {"covers_slope": "slope covered", "warned": "warned", "safe": "covered or warned"}
    table = _means(raw, ["scenario", "estimator"])
    return _table("Harder data", table, {c: (name, "{:.1%}") for c, name in names.items()})
