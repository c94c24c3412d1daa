"""The method pairs, which is SG-PL (Arbia, Nardelli and Salvini 2025).

1. Each of many runs draws pairs of rows from isolated H3 cells: `pairs_gathering` and `sampling`.
2. Each run maximises the likelihood of its pairs: `pair_likelihood.solve`.
3. The estimate is the mean of the runs' estimates. But if some run cannot be solved alone, or if
   there is a family (`pairs_family`), the pairs of all the runs are pooled and solved once.
4. The standard errors are a sandwich over all the runs: `pairs_covariance`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import _advice
from ..._checks import check_runs
from ..._core.estimate import Estimate
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Gathered, Rows
from ..._inference import pipeline
from ..._inference.clusters import CellClusters
from ..._inference.covariance import Covariance
from ..._messages import message
from ..._options import OF_FAMILIES, Options
from ..._progress import Stages
from ..._space.h3 import grid
from . import checks, common, pair_likelihood, pairs_covariance, pairs_family, pairs_gathering
from .descriptions import PairsDescription
from .details import PairsDetails
from .pairs_covariance import PairClusters
from .sampling import Draws

_STAGES = Stages({"indexing": 0.85, "iterating": 0.06, "solving": 0.02, "standard errors": 0.07})


class Pairs(Method[PairsDetails]):
    name = "pairs"
    about = "sampled grid pairwise likelihood (SG-PL)"
    options = ("resolution", "k_ring", "min_points", "n_pairs", "runs", *OF_FAMILIES, "time")
    has_model_based_covariance = False
    layers = ("pairs", "cells", "observations")
    on_dask = True

    def estimate(self, rows: Rows, options: Options) -> Estimate[PairsDetails]:
        check_runs(options.runs, len(rows.layout.names) + 1)
        resolution = rows.cell_resolution(options)
        with _STAGES["indexing"]:
            gathered, draws = pairs_gathering.gather_and_draw(rows, resolution, options)
        return _estimate_from_draws(gathered, draws, resolution, rows, options)

    def describe(self, fit: Fit[PairsDetails]) -> PairsDescription:
        return PairsDescription(fit)


def _estimate_from_draws(
    gathered: Gathered, draws: Draws, resolution: int, rows: Rows, options: Options
) -> Estimate[PairsDetails]:
    """Steps 2 to 4."""
    design = gathered.data.design
    has_all_rows = len(design) == rows.nobs
    has_family = rows.layout.roles.family is not None
    warnings = _few_pairs_warnings(gathered, draws, resolution, options)
    clusters = PairClusters.of(gathered, draws, options)

    if has_family:
        with _STAGES["iterating"]:
            beta, family_warnings = pairs_family.iterate(design, draws, rows, has_all_rows)
        design = design.at(beta)  # from here on, the rows are the family's working rows
        warnings += family_warnings

    with _STAGES["solving"]:
        runs, all_pairs = pair_likelihood.each_run(design, draws)
    n_unsolved = int(np.isnan(runs.rho).sum())
    pooled = has_family or n_unsolved > 0

    notes = []
    if pooled and not has_family:
        notes.append(
            f"{n_unsolved} of {len(draws.sizes)} runs could not be solved alone, as when a rare "
            "category is absent, so the pairs of all runs were pooled and solved once."
        )

    with _STAGES["standard errors"]:
        if pooled:
            lone = common.lone_rows(design, draws)
            notes += lone.notes
            solution = common.pooled_solution(design, all_pairs, lone.rows, has_all_rows)
            variances = solution.variance(draws.sizes.sum())
            sources = pairs_covariance.of_pooled(design, draws, solution, clusters, lone.rows)
        else:
            solution = runs
            variances = solution.variance(draws.sizes)
            sources = pairs_covariance.of_runs(design, draws, solution, clusters)
        covariance = pipeline.robust(sources, rows, options)

    # The means are over the runs, of which a pooled solution has one.
    beta = solution.beta.mean(axis=0)
    rho = solution.rho.mean()
    sigma2 = variances.mean()
    sigma2 *= rows.nobs / (rows.nobs - design.layout.absorbed)  # each effect uses up one row

    candidates = gathered.groups
    middle_cell = candidates.cells[len(candidates.cells) // 2]
    details = PairsDetails(
        data=gathered.data,
        draws=draws,
        resolution=resolution,
        cell_size_m=grid.width_m(middle_cell),
        candidates=candidates,
        counts=gathered.counts,
        share=gathered.share,
        runs=replace(runs, bread=np.zeros(0)),  # the breads are large, and no longer needed
        pooled=pooled,
        scaled=beta,
        cluster_resolution=_cluster_resolution(covariance, clusters),
    )
    return Estimate(
        scaled=beta,
        spatial=[common.pair_correlation(rho)],
        variance=common.marginal_variance(sigma2, design.layout),
        covariance=covariance,
        details=details,
        mc_error=pairs_covariance.monte_carlo_errors(sources),
        warnings=warnings + checks.solution_warnings(solution),
        notes=notes,
    )


def _few_pairs_warnings(
    gathered: Gathered, draws: Draws, resolution: int, options: Options
) -> list[str]:
    """Warn if the smallest run has few pairs, and raise if it has too few."""
    fewest = int(draws.sizes.min())
    if fewest == options.n_pairs:
        fix = message("raise {option:n_pairs}")
    else:
        fix = message(
            "try {scan}, a lower {option:k_ring} or {option:min_points}", scan=_advice.SCAN
        )
    n_candidates = len(gathered.groups.cells)
    where = f"in the smallest run, from {n_candidates:,} candidate cells at resolution {resolution}"
    return checks.pair_count_warnings(gathered.data.design, fewest, where, fix)


def _cluster_resolution(covariance: Covariance, clusters: PairClusters) -> int:
    """The resolution of the fit's clusters if they are H3 cells, or else a coarse one."""
    if isinstance(covariance.sandwich, CellClusters):
        return covariance.sandwich.resolution
    return clusters.pairs_in_cells.coarsest()
