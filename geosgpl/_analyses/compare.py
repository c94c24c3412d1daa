"""Running SG-PL, ML, GM and OLS on the same rows and design matrix."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_NEIGHBOURS, whole
from .._core import registry
from .._core.estimate import Estimate, WithPairCorrelation
from .._core.fit import Fit
from .._errors import SGPLError, warn
from .._estimators import logdet
from .._options import Options
from .._progress import stage, tick
from .._reports.comparison import COLUMNS, STATS, Column, Comparison
from .._spatial.weights import Weights
from .._types import UserWeights
from . import peers

ML_LIMIT = 3000
_SIMULATIONS = 32


def _from_estimate(fit: Fit[Any], found: Estimate[Any], spatial: str) -> Column:
    count = len(found.scaled)
    return Column(
        params=fit.rows.layout.coefficients(found.scaled),
        bse=np.sqrt(np.diag(found.errors.cov))[:count],
        variance=found.variance.value,
        spatial=found.value(spatial),
        spatial_se=found.error(spatial),
        df=found.errors.df[:count],
        note=" ".join(found.warnings + found.errors.warnings),
    )


def _implied(column: Column, weights: Weights, paired: WithPairCorrelation) -> tuple[float, float]:
    """The pair correlation and marginal variance of errors simulated from a spatial error model."""
    w, lam, rng = weights.matrix, column.spatial, np.random.default_rng(0)
    n, place = w.shape[0], np.argsort(weights.order)
    a, b = (place[rows] for rows in paired.paired_rows(rng))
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


def _explanations(
    fit: Fit[Any], pairwise: Estimate[Any] | None, weights: Weights | None, sparse: bool, limit: int
) -> list[str]:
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
    if sparse and fit.rows.nobs > limit:
        notes.append(
            f"Above ml_limit={limit:,} rows, geosgpl solves ML_Error's likelihood on all rows with a sparse "
            "log-determinant, where spreg would invert an n by n matrix."
        )
    return notes


def compare(fit: Fit[Any], k: int | None, w: UserWeights | None, ml_limit: int) -> Comparison:
    design, ml_limit = fit.rows.in_memory("compare()").design, whole("ml_limit", ml_limit, 0)
    is_pairwise = isinstance(fit.details, WithPairCorrelation)
    k = k if k is None else whole("k", k, 1, MAX_NEIGHBOURS)
    if ML_LIMIT < fit.rows.nobs <= ml_limit:
        peers.check_ml_memory(fit.rows.nobs)
    labels = dict(
        zip(COLUMNS, [fit.details.heading if is_pairwise else "SG-PL", "spreg ML_Error", "spreg GM_Error", "OLS"])
    )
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
        stats.loc[["nobs", "seconds"], name] = fit.rows.nobs, time.perf_counter() - start
        return found

    def own(method: str, **options: Any) -> Estimate[Any]:
        return registry.lookup(method).estimate(fit.rows, Options(seed=fit.options.seed, **options))

    weights: Weights | None = None
    with stage(0.0, 0.1, "finding neighbours"):
        start = time.perf_counter()
        if w is not None or (k or Options.k) < fit.rows.nobs:
            weights = fit.neighbours(k, w)
            notes += weights.warnings + weights.notes
            for message in weights.warnings:
                if message not in fit.warnings:
                    warn(message)
        else:
            notes.append(f"ML and GM could not be computed: {fit.rows.nobs} rows are too few for that many neighbours.")
        neighbour_seconds = time.perf_counter() - start

    def ml(weights: Weights) -> Column:
        found = peers.spreg_ml(design, weights) if fit.rows.nobs <= ml_limit else None
        if found is None:
            labels["ml"] = "ML_Error (sparse)"
            found = _from_estimate(fit, own("ml", w=replace(weights, warnings=[]), cov_type="model"), "lam")
        return found

    with stage(0.1, 0.2, "pairs"):
        pairwise = fit.estimate if is_pairwise else attempt("sgpl", lambda: own("pairs"))
    if is_pairwise:
        stats.loc[["nobs", "seconds"], "sgpl"] = fit.rows.nobs, fit.seconds
    columns = {
        "sgpl": pairwise and _from_estimate(fit, pairwise, "pair_corr"),
        "ols": attempt("ols", lambda: peers.ols(design)),
    }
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
        if column.note:
            notes.append(f"{labels[name]}: {column.note}")
        if name == "sgpl":
            stats.loc[["pair_corr", "marginal_var"], name] = column.spatial, column.variance
        elif name == "ols":
            stats.loc["marginal_var", name] = column.variance
        else:
            stats.loc[["lam", "sigma2"], name] = column.spatial, column.variance
            if pairwise is not None and weights is not None and not column.note:
                with stage(0.8, 1.0, "implied correlation"):
                    stats.loc[["pair_corr", "marginal_var"], name] = _implied(column, weights, pairwise.details)
    notes = _explanations(fit, pairwise, weights, "sparse" in labels["ml"], ml_limit) + notes
    return Comparison(formula=fit.formula, names=fit.names, columns=solved, stats=stats, labels=labels, notes=notes)
