"""The summary of a fit, worded for a reader who has not seen the paper."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .. import _advice
from .._prepare.frame import causes
from .fit import Fit
from .tables import Report, Table, number, p_value

TITLES = {
    "pairs": "Sampled Grid Pairwise Likelihood (SG-PL)",
    "blocks": "Block composite likelihood",
    "kdtree": "Nearest-neighbour pairwise likelihood",
    "ml": "Spatial error model, maximum likelihood",
}
_MORAN_ROWS = 100_000  # above this, finding neighbours would cost more than the fit


def _coefficients(fit: Fit, table: pd.DataFrame) -> Table:
    sampled = fit.options.method == "pairs"
    spatial, variance = (
        ("Lambda", "Innovation variance") if fit.options.method == "ml" else ("Pair correlation", "Marginal variance")
    )
    rows = [
        [
            label,
            number(row.estimate),
            number(row.std_error, 4),
            *[number(row.mc_error, 2)] * sampled,
            p_value(row.p_value),
            number(row.conf_low, 4),
            number(row.conf_high, 4),
        ]
        for label, row in zip([*fit.names, spatial], table.itertuples())
    ]
    header = ["", "estimate", "std err", *["MC err"] * sampled, "p", "95% low", "95% high"]
    last = [variance, number(fit.estimate.variance, 4), *[""] * (len(header) - 2)]
    return Table(header, [rows[:-1], [rows[-1], last]])


def _moran(fit: Fit) -> list[tuple[str, str]]:
    if fit.distant or fit.nobs < 10:
        return []
    if fit.nobs > _MORAN_ROWS and fit.estimate.weights is None:
        return [("Residual Moran's I", _advice.CALL_MORAN)]
    neighbours = fit.neighbours(None, None)
    labels = ("Residual Moran's I", "  after filtering")
    return [
        (label, f"{row.I:.3f} (z {row.z:.1f}, p {p_value(row.p_value)}; {neighbours.label})")
        for label, row in zip(labels, fit.moran(neighbours).itertuples())
    ]


def _facts(fit: Fit) -> Table:
    facts, options, dropped = fit.estimate.facts, fit.options, fit.data.dropped
    rows = [("Rows used", f"{fit.nobs:,}"), ("Rows dropped", causes(dropped) or "0")]
    if "resolution" in facts:
        how = " (auto)" * (options.resolution == "auto")
        about = "about " * bool(fit.distant and fit.distant.cell_share < 1)
        rows += [
            ("Resolution", f"H3 {facts['resolution']}{how}, cells {facts['cell_size_m']:,.0f} m across"),
            ("Candidate cells", f"{about}{facts['candidate_cells']:,} with {options.min_points} or more rows"),
        ]
    if options.method == "pairs":
        near = fit.between_pairs
        asked = "as many as fit" if options.n_pairs is None else f"{options.n_pairs:,} asked for"
        rows += [
            ("Pairs in a run", f"{facts['pairs_per_run']:,.0f} ({asked}; k_ring {options.k_ring})"),
            ("Runs", f"{options.runs:,} (seed {options.seed})"),
            ("Rows ever sampled", f"{facts['rows_sampled']:,} ({facts['rows_sampled'] / fit.nobs:.1%})"),
            (
                "Nearby selected cells",
                f"residual correlation {near['nearby_corr']:.3f} (std err {near['nearby_corr_se']:.3f}), "
                f"{near['nearby_distance_m']:,.0f} m apart",
            ),
        ]
    elif options.method == "kdtree":
        rows.append(("Pairs", f"{facts['pairs']:,}" + (f" within {options.radius:,g} m" if options.radius else "")))
    elif options.method == "ml":
        rows += [
            ("Weights", facts["weights"]),
            ("Log-likelihood", f"{facts['llf']:,.2f} (log-determinant by {facts['log_determinant']})"),
            ("AIC", f"{facts['aic']:,.2f}"),
            ("LR test against OLS", f"{facts['lr_stat']:,.2f} (p {p_value(facts['lr_pvalue'])})"),
        ]
    errors = "model-based"
    if c := fit.estimate.errors.clustered:
        errors = f"{c.count:,} clusters ({c.effective:,.0f} effective), H3 {c.resolution}, {c.width_m:,.0f} m across"
    return Table([], [[*rows, ("Standard errors", errors), *_moran(fit)]])


def _sampling_advice(fit: Fit, table: pd.DataFrame) -> list[str]:
    notes = ["MC err is the noise from sampling pairs, which more runs reduce. Std err already includes it."]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = min(float(np.max((table.mc_error / table.std_error).to_numpy()) ** 2), 1.0)
    if fit.options.runs == 1:
        notes = ["One run shows no Monte Carlo error, and uses little of the data. More runs would help."]
    elif share > 0.25:
        notes.append(
            f"More runs would help: runs={4 * fit.options.runs} would cut standard errors by up to "
            f'{1 - np.sqrt(1 - 0.75 * share):.0%}. method="blocks" uses every row.'
        )
    near = fit.between_pairs
    if abs(near["nearby_corr"]) > max(0.05, 2 * near["nearby_corr_se"]):
        notes.append(
            "Nearby selected cells are correlated, so pairs are not independent as the method assumes. The "
            "clustered errors allow for this; a larger k_ring spreads pairs further."
        )
    return notes


def report(fit: Fit) -> Report:
    table, notes = fit.table(), list(fit.estimate.notes)
    if fit.options.method != "ml":
        notes.append("The pair correlation is that of two nearby errors. It is not the spatial error model's lambda.")
    if fit.options.method == "pairs":
        notes += _sampling_advice(fit, table)
    title = f"{TITLES[fit.options.method]}: {fit.data.model.formula.text}"
    return Report(title, [_coefficients(fit, table), _facts(fit)], [f"Warning: {w}" for w in fit.warnings] + notes)
