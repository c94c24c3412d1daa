"""The pairwise likelihood (Arbia 2014) with any number of regressors.

It works on each pair's sum S and difference D. With P = S'S and Q = D'D, the paper's sums are
A = (P + Q) / 2 and B = (P - Q) / 2, and nothing cancels as the correlation nears 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _threads
from .._prepare.design import Design
from .._spatial.sampling import Draws
from .covariance import Scores
from .gram import cross, independent, inverse, least_squares, quadratic, sum_by

MAX_ITERATIONS = 500
_EDGE = 1 - 1e-9


@dataclass(frozen=True)
class Solution:
    """One entry for each run; NaN where a run cannot be solved."""

    v: np.ndarray  # (runs, p + 1): minus beta, then 1
    rho: np.ndarray
    squares: np.ndarray  # v'Av
    converged: np.ndarray


def _weighted(p: np.ndarray, q: np.ndarray, rho: np.ndarray, alone: np.ndarray | None = None) -> np.ndarray:
    """M = A - rho B, plus the rows that enter without a partner."""
    rho = rho[:, None, None]
    m = (1 - rho) / 2 * p + (1 + rho) / 2 * q
    return m if alone is None else m + (1 - rho**2) * alone


def solve(p: np.ndarray, q: np.ndarray, usable: np.ndarray, alone: np.ndarray | None = None) -> Solution:
    """The fixed point of the paper's iteration, from rho = 0, for a stack of runs."""
    v = np.full(p.shape[:2], np.nan)
    rho, squares = np.where(usable, 0.0, np.nan), np.full(len(p), np.nan)
    active = np.flatnonzero(usable)
    p, q = p[active], q[active]
    for _ in range(MAX_ITERATIONS):
        if not len(active):
            break
        v[active] = latest = least_squares(_weighted(p, q, rho[active], alone))
        together, apart = quadratic(p, latest), quadratic(q, latest)
        update = np.clip((together - apart) / (together + apart), -_EDGE, _EDGE)
        moving = np.abs(update - rho[active]) > 1e-11
        rho[active], squares[active] = update, (together + apart) / 2
        if not moving.all():
            active, p, q = active[moving], p[moving], q[moving]
    converged = usable.copy()
    converged[active] = False
    return Solution(v, rho, squares, converged)


def _halves(design: Design, a: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """S and D as (runs, p + 1, longest run), zero-padded, and the mask of real pairs."""
    real = np.arange(sizes.max()) < sizes[:, None]
    if not real.all():
        source = np.cumsum(real) - 1
        a, b = a[source], b[source]
    first, second = (design.dense(rows).T.reshape(design.width, *real.shape) for rows in (a, b))
    s, d = first + second, np.subtract(first, second, out=first)
    if not real.all():
        s *= real
        d *= real
    return s.transpose(1, 0, 2), d.transpose(1, 0, 2), real


def _products(s: np.ndarray) -> np.ndarray:
    return s @ s.transpose(0, 2, 1)


def _batches(design: Design, draws: Draws) -> list[slice]:
    size = design.width * max(design.width, int(draws.sizes.max()))
    return _threads.slices(len(draws.sizes), 400_000 // size)


def each_run(design: Design, draws: Draws) -> tuple[Solution, np.ndarray, np.ndarray]:
    """Every run's estimates, and P and Q summed over all runs."""

    def work(runs: slice) -> tuple[Solution, np.ndarray, np.ndarray]:
        span, sizes = draws.span(runs), draws.sizes[runs]
        p, q = map(_products, _halves(design, draws.a[span], draws.b[span], sizes)[:2])
        # With no more pairs than terms, the differences can be fitted exactly.
        usable = (sizes > design.width + 1) & np.einsum("rii->ri", p + q).all(axis=1)
        usable[usable] = independent((p + q)[usable])
        return solve(p, q, usable), p.sum(axis=0), q.sum(axis=0)

    parts, p_all, q_all = [], np.zeros(1), np.zeros(1)
    for part, p, q in _threads.stream(work, _batches(design, draws)):
        parts.append(vars(part).values())
        p_all, q_all = p_all + p, q_all + q
    return Solution(*map(np.concatenate, zip(*parts))), p_all, q_all


def _influence(
    s: np.ndarray, d: np.ndarray, fit: Solution, runs: slice, bread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Influence and leverage of each pair on its run, as (p + 1, runs, pairs). `bread` is (runs, p, p)."""
    v, rho = fit.v[runs, None, :], fit.rho[runs, None, None]
    e_s, e_d = v @ s, v @ d
    lever_s, lever_d = bread @ s[:, :-1], bread @ d[:, :-1]
    psi, leverage = np.empty((2, s.shape[1], *s.shape[::2])).transpose(0, 2, 1, 3)
    psi[:, :-1] = lever_s * ((1 - rho) / 2 * e_s) + lever_d * ((1 + rho) / 2 * e_d)
    psi[:, -1:] = ((1 - rho) * e_s**2 - (1 + rho) * e_d**2) / (2 * fit.squares[runs, None, None])
    leverage[:, :-1] = (1 - rho) * lever_s**2 + (1 + rho) * lever_d**2
    leverage[:, -1] = 1.0
    return psi.transpose(1, 0, 2), leverage.transpose(1, 0, 2)


def run_scores(design: Design, draws: Draws, fit: Solution, clusters: np.ndarray, member: np.ndarray) -> Scores:
    """Influence on the mean over runs. `member` gives each pair's position in `clusters`."""
    unscale = design.layout.unscale

    def work(runs: slice) -> np.ndarray:
        span = draws.span(runs)
        s, d, real = _halves(design, draws.a[span], draws.b[span], draws.sizes[runs])
        bread = unscale @ inverse(_weighted(_products(s), _products(d), fit.rho[runs])[:, :-1, :-1])
        group = np.full(real.shape, len(clusters))
        group[real] = member[span]
        found = _influence(s, d, fit, runs, bread)
        return np.array([sum_by(group.ravel(), len(clusters) + 1, x.reshape(len(x), -1).T)[:-1] for x in found])

    influence, leverage = _threads.total(work, _batches(design, draws))
    return Scores(clusters, influence / len(draws.sizes), leverage)


def pooled_products(design: Design, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def work(part: slice) -> np.ndarray:
        first, second = design.matrix(a[part]), design.matrix(b[part])
        return np.array([cross(first + second), cross(first - second)])

    p, q = _threads.total(work, _threads.slices(len(a), design.chunk))
    return p, q


def pooled(p: np.ndarray, q: np.ndarray, alone: np.ndarray | None = None) -> tuple[Solution, np.ndarray]:
    """One solution for all the pairs together, and the inverse of its M[X, X]."""
    fit = solve(p[None], q[None], np.ones(1, bool), alone)
    return fit, inverse(_weighted(p[None], q[None], fit.rho, alone)[0, :-1, :-1])


def pooled_scores(
    design: Design, draws: Draws, fit: Solution, bread: np.ndarray, clusters: np.ndarray, member: np.ndarray
) -> tuple[Scores, np.ndarray]:
    """Influence on the pooled solution by cluster, and by run for the Monte Carlo error."""
    run, runs = draws.run, len(draws.sizes)

    def work(part: slice) -> np.ndarray:
        s, d, _ = _halves(design, draws.a[part], draws.b[part], np.array([part.stop - part.start]))
        psi, leverage = (x[:, 0].T for x in _influence(s, d, fit, slice(1), bread[None]))
        by_cluster = [sum_by(member[part], len(clusters), x) for x in (psi, leverage)]
        return np.vstack([*by_cluster, sum_by(run[part], runs, psi)])

    total = _threads.total(work, _threads.slices(len(run), design.chunk // 2))
    influence, leverage, by_run = np.split(total, [len(clusters), 2 * len(clusters)])
    return Scores(clusters, influence, leverage), by_run


def lone_scores(z: np.ndarray, fit: Solution, bread: np.ndarray, cells: np.ndarray, resolution: int) -> Scores:
    """Influence of rows that enter without a partner. They say nothing about the correlation."""
    weight = 1 - fit.rho[0] ** 2
    lever = np.column_stack([z[:, :-1] @ bread.T, np.zeros(len(z))])
    return Scores.of(cells, resolution, weight * lever * (z @ fit.v[0])[:, None], 2 * weight * lever**2)
