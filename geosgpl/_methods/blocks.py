"""method="blocks", on cells in memory or spread over partitions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import _advice
from .._errors import SGPLError
from .._estimators import blocks, gram
from .._estimators.covariance import Scores, Tally
from .._options import Options
from .._prepare.design import Design, Layout
from .._progress import stage
from .estimate import NEAR_ONE, Estimate, cell_facts, cluster_errors, edge_warning, grouped, model_errors

FEWEST_CELLS = 5
FEW_CELLS = 30


def from_sums(
    layout: Layout, sums: blocks.Sums, tally: Tally, options: Options, score: Callable[[blocks.Solution, int], Scores]
) -> Estimate:
    """`score` makes the second pass over the data, at the cluster resolution that it is given."""
    gram.check(sums.total, layout.names, sums.rows)
    shared = sums.shared_cells
    problem = (
        f"Only {shared} cells hold two or more rows at resolution {options.resolution}, too few to {{}} the "
        f'correlation. Try {_advice.SCAN}, or method="ml".'
    )
    if shared < FEWEST_CELLS:
        raise SGPLError(problem.format("estimate"))
    warnings = [problem.format("trust")] if shared < FEW_CELLS else []
    found = blocks.solve(sums)
    if options.cov_type == "model":
        errors = model_errors(layout, found.variance * found.bread, found.rho_variance)
    else:
        scores = score(found, tally.start(options.cluster_resolution))
        errors = cluster_errors(scores, layout, options, lambda: sums.total, sums.rows)
    floor = (
        f"The correlation stopped at the most negative value that a cell of {max(sums.cells):,} rows allows. The "
        'coefficients hold; for negative dependence use method="pairs" or method="ml".'
    )
    return Estimate(
        -found.v[:-1],
        found.rho,
        found.variance * layout.scale[-1] ** 2,
        errors,
        {"cells": sum(sums.cells.values()), "candidate_cells": shared},
        warnings + edge_warning(found.rho > NEAR_ONE),
        [floor] if found.at_floor else [],
    )


def fit(design: Design, lon: np.ndarray, lat: np.ndarray, options: Options) -> Estimate:
    with stage(0.0, 0.7, "indexing"):
        groups = grouped(lon, lat, options)
    with stage(0.7, 0.85, "summing cells"):
        sums = blocks.Sums.of(design, groups)
    with stage(0.85, 1.0, "standard errors"):
        found = from_sums(
            design.layout,
            sums,
            Tally(groups.cells, groups.counts),
            replace(options, resolution=groups.resolution),
            lambda solution, resolution: blocks.scores(design, groups, solution, resolution),
        )
    return replace(found, facts=cell_facts(groups.cells) | found.facts, groups=groups)
