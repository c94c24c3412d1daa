"""The two pairwise methods: pairs sampled from isolated cells, and pairs of nearest neighbours."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _advice
from .._errors import SGPLError, listing
from .._estimators import gram, pairs
from .._estimators.covariance import Scores, Tally, membership
from .._options import Options, check_draws, check_runs
from .._prepare.design import Design
from .._progress import stage
from .._spatial import grid, matching, sampling, sphere, weights
from .._spatial.resolution import Points
from .._spatial.sampling import Draws
from .estimate import (
    NEAR_ONE,
    Errors,
    Estimate,
    cell_facts,
    cluster_errors,
    edge_warning,
    grouped,
    model_errors,
    point_clusters,
)

FEWEST_PAIRS = 5
FEW_PAIRS = 30


def _count_pairs(design: Design, count: int, where: str, fix: str) -> list[str]:
    if count < FEWEST_PAIRS:
        raise SGPLError(f"Too few pairs: {count} {where}, and a fit needs {FEWEST_PAIRS}. {fix}")
    if count < max(FEW_PAIRS, 2 * design.width):
        return [f"Only {count} pairs {where}, too few pairs to trust for {design.width - 1} coefficients. {fix}"]
    return []


def _health(fit: pairs.Solution) -> list[str]:
    warnings = edge_warning(int((np.abs(fit.rho) > NEAR_ONE).sum()), len(fit.rho))
    if stuck := int((~fit.converged).sum()):
        warnings.append(
            f"{stuck} of {len(fit.rho)} runs did not converge in {pairs.MAX_ITERATIONS} iterations. Use more pairs "
            'or fewer terms, or method="blocks".'
        )
    return warnings


def _require_rank(design: Design, paired: np.ndarray, whole: bool) -> None:
    """Blame the data if it is at fault, and otherwise the pairs."""
    if np.isfinite(paired).all() and gram.independent(paired[None])[0]:
        return
    names = design.layout.names
    if whole or not np.isfinite(paired).all():
        gram.check(gram.gram(design), names, len(design))
    column, others = gram.first_dependent(paired) or (0, [])
    if column == len(names):
        raise SGPLError('The fit is perfect in the paired rows. Use more pairs, or every row with method="blocks".')
    raise SGPLError(
        f"The term {names[column]!r} cannot be estimated from the pairs: among their rows it is "
        + (f"collinear with {listing(names[j] for j in others)}" if len(others) else "constant")
        + '. A rare category does this. Use method="blocks", which takes every row, or merge rare levels.'
    )


def _unpaired_references(design: Design, draws: Draws) -> tuple[np.ndarray, list[str]]:
    """Rows of reference levels that no pair holds. Without them no other level's contrast has a meaning."""
    lone, notes = np.zeros(len(design), bool), []
    for key, code in design.layout.references:
        codes = design.arrays[key]
        if not ((codes[draws.a] == code).any() or (codes[draws.b] == code).any()):
            lone |= codes == code
            level = design.layout.levels[key][code]
            notes.append(f"No pair holds {level!r}, the reference level of {key}, so its rows enter singly.")
    return np.flatnonzero(lone), notes


def _pooled(design: Design, p: np.ndarray, q: np.ndarray, lone: np.ndarray, whole: bool = True) -> pairs.Solution:
    alone = gram.gram(design.take(lone))
    _require_rank(design, (p + q) / 2 + alone, whole)
    return pairs.pooled(p, q, alone)


def _with_lone(scores: Scores, design: Design, fit: pairs.Solution, places: Points, lone: np.ndarray) -> Scores:
    if not len(lone):
        return scores
    cells = grid.index(places[0][lone], places[1][lone], scores.resolution)
    return scores + pairs.lone_scores(design.take(lone), fit, cells, scores.resolution)


def _at_least(errors: Errors, mc_error: np.ndarray, names: list[str]) -> Errors:
    """Errors no smaller than the spread of the runs implies.

    A run fits an extreme row exactly, so its residual is near zero and the sandwich does not see what it moved.
    """
    low = np.flatnonzero(np.diag(errors.cov) < mc_error**2)
    if not len(low):
        return errors
    cov = errors.cov.copy()
    cov[low, low] = mc_error[low] ** 2
    warning = (
        f"The runs disagree on {listing((names[j] for j in low), 3)} by more than the clustered errors allow, so the "
        'Monte Carlo error is reported instead. Look for a few extreme rows, or use method="blocks".'
    )
    return replace(errors, cov=cov, warnings=[*errors.warnings, warning])


def draw(candidates: grid.Groups, options: Options, columns: int) -> Draws:
    check_runs(options.runs, columns)
    if not len(candidates.cells):
        nothing = np.zeros(0, int)
        return Draws(nothing, nothing, nothing, np.zeros(1, int))
    if options.n_pairs is None:
        check_draws(options.runs, len(candidates.cells) // (1 + grid.disk_size(options.k_ring) // 3))
    return sampling.draw(candidates, options.k_ring, options.n_pairs, options.runs, options.seed)


def from_draws(
    design: Design,
    places: Points,
    candidates: grid.Groups,
    draws: Draws,
    options: Options,
    whole: bool = True,
) -> Estimate:
    """SG-PL on pairs already drawn. `whole` says that the design holds all the data, not a subset of cells."""
    sizes, runs = draws.sizes, len(draws.sizes)
    fix = f"Try {_advice.SCAN}, a lower k_ring or min_points, "
    fix = "Raise n_pairs, " if sizes.min() == options.n_pairs else fix
    where = f"in a run, from {len(candidates.cells):,} candidate cells at resolution {options.resolution}"
    warnings = _count_pairs(design, int(sizes.min()), where, fix + 'or method="blocks" or method="ml".')
    notes = []
    if options.n_pairs is not None and sizes.min() < options.n_pairs:
        notes.append(f"Fewer than the {options.n_pairs:,} pairs asked for fit in isolated cells. That is ordinary.")
    uses = draws.uses(len(candidates.cells))
    used = np.flatnonzero(uses)
    start = Tally(candidates.cells[used], uses[used]).start(options.cluster_resolution)
    clusters, position = membership(candidates.cells[used], start)
    uses[used] = position
    clustering = clusters, uses.astype(np.int32)[draws.cell]

    with stage(0.0, 0.5, "solving"):
        each, p_all, q_all = pairs.each_run(design, draws)
    fit, unsolved = each, int(np.isnan(each.rho).sum())
    with stage(0.5, 1.0, "standard errors"):
        if unsolved:
            lone, reasons = _unpaired_references(design, draws)
            fit = _pooled(design, p_all, q_all, lone, whole)
            scores, by_run = pairs.pooled_scores(design, draws, fit, *clustering)
            scores, by_run = _with_lone(scores, design, fit, places, lone), by_run * runs
            notes.append(
                f"{unsolved} of {runs} runs could not be solved alone, as when a rare category is absent, so the "
                "pairs of all runs were pooled and solved once."
            )
            notes += reasons
            variance = fit.squares[0] / (2 * sizes.sum())
        else:
            scores = pairs.run_scores(design, draws, fit, *clustering)
            by_run = np.column_stack([-fit.v[:, :-1] @ design.layout.unscale.T, fit.rho])
            variance = np.mean(fit.squares / (2 * sizes))
        errors = cluster_errors(scores, design.layout, options, lambda: gram.gram(design), len(design))
    mc_error = by_run.std(axis=0, ddof=1) / np.sqrt(runs) if runs > 1 else np.full(design.width, np.nan)
    errors = _at_least(errors, mc_error, [*design.layout.names, "the pair correlation"])
    sampled_rows = np.zeros(len(design), bool)
    sampled_rows[draws.a] = sampled_rows[draws.b] = True
    facts = cell_facts(candidates.cells) | {
        "candidate_cells": len(candidates.cells),
        "pairs_per_run": float(sizes.mean()),
        "rows_sampled": int(np.count_nonzero(sampled_rows)),
        "pooled": bool(unsolved),
    }
    return Estimate(
        -fit.v[:, :-1].mean(axis=0),
        float(fit.rho.mean()),
        float(variance * design.layout.scale[-1] ** 2),
        errors,
        facts,
        warnings + _health(fit),
        notes,
        groups=candidates,
        draws=draws,
        runs=replace(each, bread=np.zeros(0)),
        mc_error=mc_error,
    )


def from_groups(design: Design, lon: np.ndarray, lat: np.ndarray, groups: grid.Groups, options: Options) -> Estimate:
    candidates = groups.where(groups.counts >= options.min_points)
    options = replace(options, resolution=groups.resolution)
    with stage(0.0, 0.5, "drawing pairs"):
        draws = draw(candidates, options, design.width)
    with stage(0.5, 1.0, "solving"):
        return from_draws(design, (lon, lat), candidates, draws, options)


def sampled(design: Design, lon: np.ndarray, lat: np.ndarray, options: Options) -> Estimate:
    with stage(0.0, 0.7, "indexing"):
        groups = grouped(lon, lat, options)
    with stage(0.7, 1.0, "drawing pairs"):
        return from_groups(design, lon, lat, groups, options)


def nearest(design: Design, lon: np.ndarray, lat: np.ndarray, options: Options) -> Estimate:
    with stage(0.0, 0.8, "pairing"):
        a, b = matching.closest_pairs(lon, lat, options.radius, design.values)
        level = np.flatnonzero(np.abs(lat[a] - lat[b]) < 1e-8)
        in_place = np.count_nonzero(sphere.distances(lon, lat, a[level], b[level]) == 0)
    warnings = _count_pairs(design, len(a), "of near neighbours", "Use more rows, or a larger radius (in metres).")
    warnings += weights.panel_warning(in_place / len(a))
    draws = Draws(np.zeros(len(a), np.int8), a, b, np.array([len(a)]))
    lone, notes = _unpaired_references(design, draws)
    with stage(0.8, 0.9, "solving"):
        fit = _pooled(design, *pairs.pooled_products(design, a, b), lone)
    rho, variance = float(fit.rho[0]), float(fit.squares[0] / (2 * len(a)))
    if options.cov_type == "model":
        errors = model_errors(design.layout, variance * (1 - rho**2) * fit.bread[0], (1 - rho**2) ** 2 / len(a))
    else:
        with stage(0.9, 1.0, "standard errors"):
            scores, _ = pairs.pooled_scores(design, draws, fit, *point_clusters(lon[a], lat[a], options))
            scores = _with_lone(scores, design, fit, (lon, lat), lone)
            errors = cluster_errors(scores, design.layout, options, lambda: gram.gram(design), len(design))
    variance *= design.layout.scale[-1] ** 2
    return Estimate(
        -fit.v[0, :-1], rho, variance, errors, {"pairs": len(a)}, warnings + _health(fit), notes, draws=draws
    )
