"""SG-PL: pairs sampled from isolated H3 cells, over many runs (Arbia, Nardelli and Salvini 2025)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj

from ... import _advice
from ..._checks import check_draws, check_runs
from ..._core.description import Description, Line
from ..._core.estimate import Estimate
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Gathered, Rows
from ..._errors import SGPLError, distance
from ..._inference import pipeline
from ..._inference.clusters import CellClusters
from ..._inference.membership import parent_cells
from ..._options import OF_FAMILIES, Options
from ..._progress import stage
from ..._space import shapes
from ..._space.h3 import grid
from . import (
    all_rows_note,
    common,
    nearby_pairs,
    pair_likelihood,
    pairs_covariance,
    pairs_family,
    sampling,
)
from .common import cell_lines
from .details import WithCells, WithPairs
from .sampling import Draws

_ROWS_PER_DRAW = 10  # gathered from partitions for each pair that is to be drawn
_FEWEST_ROWS, _MOST_ROWS = 200_000, 3_000_000


@dataclass(frozen=True, kw_only=True)
class Sample(WithPairs, WithCells):
    heading = "SG-PL"
    candidates: grid.Groups
    counts: np.ndarray  # the true size of each candidate
    share: float  # of all cells, that were gathered
    runs: pair_likelihood.Solution  # each solved alone
    pooled: bool
    scaled: np.ndarray
    cluster_resolution: int

    @cached_property
    def rows_sampled(self) -> int:
        sampled = np.zeros(len(self.data.lon), bool)
        sampled[self.draws.a] = sampled[self.draws.b] = True
        return int(np.count_nonzero(sampled))

    def facts(self) -> dict[str, Any]:
        return {
            "resolution": self.resolution,
            "cell_size_m": self.cell_size_m,
            "candidate_cells": round(len(self.candidates.cells) / self.share),
            "pairs_per_run": float(self.draws.sizes.mean()),
            "rows_sampled": self.rows_sampled,
            "pooled": self.pooled,
        }

    @cached_property
    def nearby(self) -> dict[str, float]:
        """How far the pairs of a run are from being independent."""
        data, draws = self.data, nearby_pairs.first_runs(self.draws)
        e_a, e_b = (data.design.residuals(self.scaled, rows) for rows in (draws.a, draws.b))
        member = parent_cells(self.candidates.cells[draws.cell], self.cluster_resolution)[1]
        values = nearby_pairs.between_pairs(
            draws,
            data.lon,
            data.lat,
            e_a,
            e_b,
            member,
            0 if data.periods is None else data.design.periods[draws.a],
        )
        return dict(zip(("nearby_corr", "nearby_corr_se", "nearby_distance_m"), values))

    def cells_of_pairs(self, span: slice) -> np.ndarray:
        return self.candidates.cells[self.draws.cell[span]]

    def candidate_cells(self, rows: np.ndarray) -> np.ndarray:
        return self.candidates.cells[rows[self.candidates.order[self.candidates.starts]]]

    def cells(
        self, scaled: np.ndarray, crs: pyproj.CRS, run: int | None, candidates: bool
    ) -> gpd.GeoDataFrame:
        selected = self.draws.uses(len(self.counts), self.draws.span_of(run)) > 0
        if candidates and self.share < 1:
            raise SGPLError(
                "This Dask fit gathered only a sample of the candidate cells. Use cells(run=None) for all that were "
                'selected, or method="blocks" for every cell.'
            )
        shown = selected | bool(candidates)
        groups = self.candidates.where(shown)
        table = shapes.cell_table(groups, self.data.design.residuals(scaled, groups.rows()))
        table["n_points"], table["selected"] = self.counts[shown], selected[shown]
        table["n_runs"] = self.draws.uses(len(self.counts))[shown]
        return shapes.cell_frame(table, crs)


def _draw(candidates: grid.Groups, options: Options) -> Draws:
    if not len(candidates.cells):
        nothing = np.zeros(0, int)
        return Draws(cell=nothing, a=nothing, b=nothing, sizes=np.zeros(1, int))
    if options.n_pairs is None:
        check_draws(
            options.runs, len(candidates.cells) // (1 + grid.disk_size(options.k_ring) // 3)
        )
    return sampling.draw(candidates, options.k_ring, options.n_pairs, options.runs, options.seed)


def _sample(rows: Rows, resolution: int, options: Options) -> tuple[Gathered, Draws]:
    """The candidate cells, and the pairs drawn from them.

    A uniform subset of the cells gives draws with the right distribution, as long as no run exhausts it.
    """
    wanted = np.clip(
        _ROWS_PER_DRAW * options.runs * (options.n_pairs or _MOST_ROWS), _FEWEST_ROWS, _MOST_ROWS
    )
    share = min(1.0, float(wanted) / rows.nobs)
    if options.n_pairs is None and share < 1 and rows.local is None:
        raise SGPLError(
            'n_pairs=None needs every cell in memory. Give a number, or use every row with method="blocks".'
        )
    while True:
        with stage(0.0, 0.8, "indexing"):
            found = rows.gather(resolution, share, options.seed)
        plenty = 0.0
        if found is not None:
            enough = found.counts >= options.min_points
            found = replace(found, groups=found.groups.where(enough), counts=found.counts[enough])
            with stage(0.8, 1.0, "drawing pairs"):
                draws = _draw(found.groups, options)
            # With few cells to spare, every run would pick nearly the same ones.
            plenty = len(found.counts) / (8 * (options.n_pairs or 1))
            if found.share == 1 or (draws.sizes.min() == options.n_pairs and plenty >= 1):
                return found, draws
        share = min(1.0, share * max(4.0, 2 / max(plenty, 0.002)))


def _solve(
    found: Gathered, draws: Draws, resolution: int, options: Options, rows: Rows
) -> Estimate[Sample]:
    """The mean of the runs' estimates; or, for a family or if some run cannot be solved, one from all their pairs."""
    whole, family = len(found.data.lon) == rows.nobs, rows.layout.roles.family
    design, candidates, sizes, runs = found.data.design, found.groups, draws.sizes, len(draws.sizes)
    fix = (
        "raise n_pairs"
        if sizes.min() == options.n_pairs
        else f"try {_advice.SCAN}, a lower k_ring or min_points"
    )
    where = f"in the smallest run, from {len(candidates.cells):,} candidate cells at resolution {resolution}"
    warnings = common.count_warning(design, int(sizes.min()), where, fix)
    notes = []
    clusters = pairs_covariance.PairClusters.of(found, draws, options)
    if family is not None:
        with stage(0.0, 0.4, "iterating"):
            point, said = pairs_family.settle(design, draws, rows, whole)
        design, warnings = design.at(point), warnings + said
    with stage(0.4, 0.5, "solving"):
        each, p_all, q_all = pair_likelihood.each_run(design, draws)
    fit, unsolved = each, int(np.isnan(each.rho).sum())
    with stage(0.5, 0.9, "standard errors"):
        if unsolved or family is not None:
            lone, reasons = common.unpaired_references(design, draws)
            fit = common.pooled(design, p_all, q_all, lone, whole)
            sources = pairs_covariance.of_pooled(design, draws, fit, clusters, lone)
            if family is None:
                notes.append(
                    f"{unsolved} of {runs} runs could not be solved alone, as when a rare category is absent, so the "
                    "pairs of all runs were pooled and solved once."
                )
            notes += reasons
            variance = fit.squares[0] / (2 * sizes.sum())
        else:
            sources = pairs_covariance.of_runs(design, draws, fit, clusters)
            variance = np.mean(fit.squares / (2 * sizes))
    with stage(0.9, 1.0, "standard errors"):
        covariance = pipeline.robust(sources, rows, options)
    variance *= rows.nobs / (rows.nobs - design.layout.absorbed)
    sandwich = covariance.sandwich
    sample = Sample(
        data=found.data,
        draws=draws,
        resolution=resolution,
        cell_size_m=grid.width_m(candidates.cells[len(candidates.cells) // 2]),
        candidates=candidates,
        counts=found.counts,
        share=found.share,
        runs=replace(each, bread=np.zeros(0)),
        pooled=bool(unsolved or family),
        scaled=fit.beta.mean(axis=0),
        cluster_resolution=sandwich.resolution
        if isinstance(sandwich, CellClusters)
        else clusters.counts.coarsest(),
    )
    return Estimate(
        scaled=sample.scaled,
        spatial=common.pair_correlation(fit.rho.mean()),
        variance=common.marginal_variance(variance, design.layout),
        covariance=covariance,
        details=sample,
        mc_error=pairs_covariance.monte_carlo_errors(sources),
        warnings=warnings + common.solution_warnings(fit),
        notes=notes,
    )


def _noise(fit: Fit[Sample]) -> float:
    """The largest Monte Carlo error, in standard errors."""
    table = fit.table()
    return min(float((table.mc_error / table.std_error).max()), 1.0)


class Pairs(Method[Sample]):
    name = "pairs"
    about = "sampled grid pairwise likelihood (SG-PL)"
    options = ("resolution", "k_ring", "min_points", "n_pairs", "runs", *OF_FAMILIES, "time")
    has_model_based_covariance = False
    layers = ("pairs", "cells", "observations")
    on_dask = True

    def estimate(self, rows: Rows, options: Options) -> Estimate[Sample]:
        check_runs(options.runs, len(rows.layout.names) + 1)
        resolution = rows.cell_resolution(options)
        with stage(0.07, 0.85, "indexing"):
            found, draws = _sample(rows, resolution, options)
        with stage(0.85, 1.0, "solving"):
            return _solve(found, draws, resolution, options, rows)

    def describe(self, fit: Fit[Sample]) -> Description[Sample]:
        return PairsDescription(fit)


class PairsDescription(Description[Sample]):
    def heading(self) -> str:
        return "Sampled Grid Pairwise Likelihood (SG-PL)"

    def label(self) -> str:
        return self.fit.details.heading

    def facts(self) -> dict[str, Any]:
        return self.fit.details.facts() | self.fit.details.nearby

    def lines(self) -> list[Line]:
        sample, facts, options = self.fit.details, self.facts(), self.fit.options
        asked = "as many as fit" if options.n_pairs is None else f"up to {options.n_pairs:,}"
        noise = [
            (
                "Noise of runs (MC err)",
                f"up to {_noise(self.fit):.0%} of a std err, and included in it",
            )
        ]
        return [
            *cell_lines(
                sample,
                options,
                f"{'about ' if sample.share < 1 else ''}{facts['candidate_cells']:,}",
            ),
            ("Pairs in a run", f"{facts['pairs_per_run']:,.0f} ({asked}; k_ring {options.k_ring})"),
            ("Runs", f"{options.runs:,} (seed {options.seed})"),
            *(noise if options.runs > 1 else []),
            (
                "Rows ever sampled",
                f"{sample.rows_sampled:,} ({sample.rows_sampled / self.fit.rows.nobs:.1%})",
            ),
            (
                "Nearby selected cells",
                f"residual correlation {facts['nearby_corr']:.3f} (std err {facts['nearby_corr_se']:.3f}), "
                f"{distance(facts['nearby_distance_m'])} apart; std err allows for it",
            ),
            common.NOT_LAMBDA,
        ]

    def notes(self) -> list[str]:
        share, runs, notes = _noise(self.fit) ** 2, self.fit.options.runs, []
        if runs == 1:
            notes = [
                "One run shows no Monte Carlo error, and uses little of the data. More runs would help."
            ]
        elif share > 0.25:
            notes.append(
                f"More runs would help: runs={4 * runs} would cut standard errors by up to "
                f'{1 - np.sqrt(1 - 0.75 * share):.0%}. method="blocks" uses every row.'
            )
        return common.of_effects(self.fit) + all_rows_note.note(self.fit) + notes
