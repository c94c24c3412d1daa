"""Running SG-PL, ML, GM and OLS on the same rows and design matrix."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _methods
from .._errors import SGPLError, warn
from .._estimators import logdet
from .._methods.estimate import Estimate
from .._options import MAX_NEIGHBOURS, Options, whole
from .._progress import stage, tick
from .._spatial.weights import Weights
from . import peers
from .comparison import COLUMNS, STATS, Comparison
from .fit import Fit
from .peers import Column

ML_LIMIT = 3000
_SIMULATIONS = 32
_LABELS = {"pairs": "SG-PL", "blocks": "SG-PL blocks", "kdtree": "KD-tree PL"}


def _from_estimate(fit: Fit, found: Estimate) -> Column:
    error = np.sqrt(np.diag(found.errors.cov))
    params = fit.data.model.layout.coefficients(found.scaled)
    note = " ".join(found.warnings + found.errors.warnings)
    return Column(params, error[:-1], found.variance, found.spatial, error[-1], found.errors.df[:-1], note)


def _paired_rows(found: Estimate, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if found.draws is not None:
        return found.draws.a[:500_000], found.draws.b[:500_000]
    assert found.groups is not None
    # A random chain through each cell counts it about as often as the block likelihood does.
    cell = np.repeat(np.arange(len(found.groups.cells)), found.groups.counts)
    rows = found.groups.order[np.lexsort((rng.random(len(cell)), cell))]
    same = np.flatnonzero(np.diff(cell) == 0)
    return rows[same], rows[same + 1]


def _implied(column: Column, weights: Weights, found: Estimate) -> tuple[float, float]:
    """The pair correlation and marginal variance of errors simulated from a spatial error model."""
    w, lam, rng = weights.matrix, column.spatial, np.random.default_rng(0)
    n, place = w.shape[0], np.argsort(weights.order)
    a, b = (place[rows] for rows in _paired_rows(found, rng))
    bound = logdet.radius_bound(w)
    reach = abs(lam) * bound
    if reach >= 1 and not weights.standardised:
        low, high = logdet.extreme_eigenvalues(w)
        if max(lam * low, lam * high) >= 1:
            return np.nan, np.nan
    lu = logdet.factorise(w, lam) if reach > 0.9 or n < 50_000 else None
    squares = products = 0.0
    batches = int(np.clip(1_000_000 // n, 1, _SIMULATIONS // 8))  # large data averages over its own rows
    for _ in range(batches):
        e = rng.normal(size=(n, 8))
        u = lu.solve(e) if lu is not None else logdet.neumann(w * (np.sign(lam) / bound), reach, e, 1e-3)
        squares += (np.mean(u[a] ** 2) + np.mean(u[b] ** 2)) / 2
        products += np.mean(u[a] * u[b])
    return products / squares, column.variance * squares / batches


def _explanations(fit: Fit, pairwise: Estimate | None, weights: Weights | None, sparse: bool, limit: int) -> list[str]:
    notes = []
    if pairwise is not None and pairwise.errors.clustered:
        notes.append(
            "Standard errors are in brackets. The first column's are spatially clustered. The others trust their "
            "model and equal variances, and can be much smaller."
        )
    if weights is not None:
        notes.append(
            f"Pair correlation is not lambda. For ML and GM ({weights.label}) it and the marginal variance are "
            "what those models imply for the paired rows."
        )
    if sparse and fit.nobs > limit:
        notes.append(
            f"Above ml_limit={limit:,} rows, geosgpl solves ML_Error's likelihood on all rows with a sparse "
            "log-determinant, where spreg would invert an n by n matrix."
        )
    return notes


def compare(fit: Fit, k: int | None, w: Any, ml_limit: int) -> Comparison:
    fit.need_all_rows("compare()")
    data, design, ml_limit = fit.data, fit.data.design, whole("ml_limit", ml_limit, 0)
    k = k if k is None else whole("k", k, 1, MAX_NEIGHBOURS)
    if ML_LIMIT < fit.nobs <= ml_limit:
        peers.check_ml_memory(fit.nobs)
    labels = dict(zip(COLUMNS, [_LABELS.get(fit.options.method, "SG-PL"), "spreg ML_Error", "spreg GM_Error", "OLS"]))
    stats = pd.DataFrame(np.nan, index=list(STATS), columns=list(COLUMNS))
    notes: list[str] = []

    def attempt(name: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        try:
            found = work()
        except (ValueError, ArithmeticError, RuntimeError, MemoryError, ImportError, TypeError) as error:
            reason = str(error) if isinstance(error, SGPLError) else f"{type(error).__name__}: {error}"
            notes.append(f"{labels[name]} could not be computed. {reason}")
            return None
        stats.loc[["nobs", "seconds"], name] = fit.nobs, time.perf_counter() - start
        return found

    def own(**options: Any) -> Estimate:
        return _methods.estimate(design, data.lon, data.lat, Options(seed=fit.options.seed, **options))

    weights: Weights | None = None
    with stage(0.0, 0.1, "finding neighbours"):
        start = time.perf_counter()
        if w is not None or (k or Options.k) < fit.nobs:
            weights = fit.neighbours(k, w)
            notes += weights.warnings + weights.notes
            for message in weights.warnings:
                if message not in fit.warnings:
                    warn(message)
        else:
            notes.append(f"ML and GM could not be computed: {fit.nobs} rows are too few for that many neighbours.")
        neighbour_seconds = time.perf_counter() - start

    def ml(weights: Weights) -> Column:
        found = peers.spreg_ml(design, weights) if fit.nobs <= ml_limit else None
        if found is None:
            labels["ml"] = "ML_Error (sparse)"
            found = _from_estimate(fit, own(method="ml", w=replace(weights, warnings=[]), cov_type="model"))
        return found

    with stage(0.1, 0.2, "pairs"):
        pairwise = attempt("sgpl", own) if fit.options.method == "ml" else fit.estimate
    if pairwise is fit.estimate:
        stats.loc[["nobs", "seconds"], "sgpl"] = fit.nobs, fit.seconds
    columns = {"sgpl": pairwise and _from_estimate(fit, pairwise), "ols": attempt("ols", lambda: peers.ols(design))}
    if weights is not None:
        peers.load_spreg()
        with stage(0.2, 0.6, "maximum likelihood"):
            columns["ml"] = attempt("ml", lambda: ml(weights))
        with stage(0.6, 0.8, "generalised moments"):
            columns["gm"] = attempt("gm", lambda: peers.spreg_gm(design, weights))
        stats.loc["seconds", ["ml", "gm"]] += neighbour_seconds

    solved = {name: columns[name] for name in COLUMNS if columns.get(name)}
    for name, column in solved.items():
        tick(0.8)
        notes += [f"{labels[name]}: {column.note}"] * bool(column.note)
        if name == "sgpl":
            stats.loc[["pair_corr", "marginal_var"], name] = column.spatial, column.variance
        elif name == "ols":
            stats.loc["marginal_var", name] = column.variance
        else:
            stats.loc[["lam", "sigma2"], name] = column.spatial, column.variance
            if pairwise is not None and weights is not None and not column.note:
                with stage(0.8, 1.0, "implied correlation"):
                    stats.loc[["pair_corr", "marginal_var"], name] = _implied(column, weights, pairwise)
    notes = _explanations(fit, pairwise, weights, "sparse" in labels["ml"], ml_limit) + notes
    return Comparison(data.model.formula.text, fit.names, solved, stats, labels, notes)
