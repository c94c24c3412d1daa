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
from .covariance import Scores, influence_map, leverage_by
from .gram import cross, independent, inverse, least_squares, quadratic, sum_by

MAX_ITERATIONS = 500
_EDGE = 1 - 1e-9
_LEVERAGE_PAIRS = 10_000  # leverage only sets degrees of freedom, and the first runs show it well enough


@dataclass(frozen=True, kw_only=True)
class Solution:
    """One entry for each run; NaN where a run cannot be solved."""

    v: np.ndarray  # (runs, p + 1): minus beta, then 1
    rho: np.ndarray
    squares: np.ndarray  # v'Av
    converged: np.ndarray
    bread: np.ndarray  # (runs, p, p): the inverse of M[X, X]

    @property
    def beta(self) -> np.ndarray:
        return -self.v[:, :-1]


def _weighted(p: np.ndarray, q: np.ndarray, rho: np.ndarray, alone: np.ndarray | None = None) -> np.ndarray:
    """M = A - rho B, plus the rows that enter without a partner."""
    rho = rho[:, None, None]
    m = (1 - rho) / 2 * p + (1 + rho) / 2 * q
    return m if alone is None else m + (1 - rho**2) * alone


def solve(p: np.ndarray, q: np.ndarray, usable: np.ndarray, alone: np.ndarray | None = None) -> Solution:
    """The fixed point of the paper's iteration, from rho = 0, for a stack of runs.

    beta solves the normal equations of M = A - rho B, and then rho = v'Bv / v'Av, with v = (-beta, 1).
    """
    v = np.full(p.shape[:2], np.nan)
    rho, squares = np.where(usable, 0.0, np.nan), np.full(len(p), np.nan)
    active = np.flatnonzero(usable)
    every = p, q = p[active], q[active]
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
    bread = np.zeros((len(v), p.shape[-1] - 1, p.shape[-1] - 1))
    bread[usable] = inverse(_weighted(*every, rho[usable], alone)[:, :-1, :-1])
    return Solution(v=v, rho=rho, squares=squares, converged=converged, bread=bread)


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
        parts.append(vars(part))
        p_all, q_all = p_all + p, q_all + q
    return Solution(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]}), p_all, q_all


def _weights(
    e_s: np.ndarray, e_d: np.ndarray, rho: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What multiplies a pair's S and its D in the score for beta, and the pair's influence on rho."""
    on_s, on_d = (1 - rho) / 2 * e_s, (1 + rho) / 2 * e_d
    return on_s, on_d, (on_s * e_s - on_d * e_d) / squares


def _scores(clusters: np.ndarray, influence: np.ndarray, shares: np.ndarray) -> Scores:
    """`shares` has the coefficients' leverage, and then the count of pairs."""
    return Scores(clusters=clusters, influence=influence, leverage=shares[:, :-1], sizes=shares[:, -1])


def run_scores(design: Design, draws: Draws, fit: Solution, clusters: np.ndarray, member: np.ndarray) -> Scores:
    """Influence on the mean over runs. `member` gives each pair's position in `clusters`."""
    unscale, count, ends = design.layout.unscale, len(clusters), np.cumsum(draws.sizes)

    def work(runs: slice) -> np.ndarray:
        span = draws.span(runs)
        s, d, real = _halves(design, draws.a[span], draws.b[span], draws.sizes[runs])
        group = np.zeros(real.shape, np.intp)  # padding is all zero, so it may go anywhere
        group[real] = member[span]
        v, rho = fit.v[runs, None], fit.rho[runs, None, None]
        on_s, on_d, on_rho = _weights(v @ s, v @ d, rho, fit.squares[runs, None, None])
        s, d, bread = s[:, :-1], d[:, :-1], unscale @ fit.bread[runs]

        def by_cluster(values: np.ndarray) -> np.ndarray:
            return sum_by(group.ravel(), count, values.transpose(0, 2, 1).reshape(group.size, -1))

        found = np.zeros((2, count, design.width))
        found[1, :, -1] = np.bincount(member[span], minlength=count)
        if ends[runs.start] - draws.sizes[runs.start] < _LEVERAGE_PAIRS:
            found[1, :, :-1] = by_cluster((1 - rho) * (bread @ s) ** 2 + (1 + rho) * (bread @ d) ** 2)
        s *= on_s
        d *= on_d
        found[0] = np.hstack([by_cluster(bread @ np.add(s, d, out=s)), by_cluster(on_rho)])
        return found

    influence, shares = _threads.total(work, _batches(design, draws))
    return _scores(clusters, influence / len(draws.sizes), shares)


def pooled_products(design: Design, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def work(part: slice) -> np.ndarray:
        first, second = design.matrix(a[part]), design.matrix(b[part])
        return np.array([cross(first + second), cross(first - second)])

    p, q = _threads.total(work, _threads.slices(len(a), design.chunk))
    return p, q


def pooled(p: np.ndarray, q: np.ndarray, alone: np.ndarray) -> Solution:
    """One solution for all the pairs together."""
    return solve(p[None], q[None], np.ones(1, bool), alone)


def pooled_scores(
    design: Design, draws: Draws, fit: Solution, clusters: np.ndarray, member: np.ndarray
) -> tuple[Scores, np.ndarray]:
    """Influence on the pooled solution by cluster, and by run for the Monte Carlo error."""
    count, rho = len(clusters), fit.rho[0]
    to_influence = influence_map(design, fit.bread[0])

    def work(part: slice) -> np.ndarray:
        first, second = design.matrix(draws.a[part]), design.matrix(draws.b[part])
        s, d = first + second, first - second
        on_s, on_d, on_rho = _weights(s @ fit.v[0], d @ fit.v[0], rho, fit.squares[0])
        influence = [
            np.column_stack(
                [
                    (sum_by(group, size, s, on_s) + sum_by(group, size, d, on_d)) @ to_influence,
                    np.bincount(group, on_rho, size),
                ]
            )
            for group, size in ((member[part], count), (draws.run_of(part), len(draws.sizes)))
        ]
        share = sum(w * leverage_by(member[part], count, z, to_influence) for w, z in ((1 - rho, s), (1 + rho, d)))
        return np.vstack([np.column_stack([share, np.bincount(member[part], minlength=count)]), *influence])

    shares, influence, by_run = np.split(
        _threads.total(work, _threads.slices(len(draws.a), design.chunk)), [count, 2 * count]
    )
    return _scores(clusters, influence, shares), by_run


def lone_scores(design: Design, fit: Solution, cells: np.ndarray, resolution: int) -> Scores:
    """Influence of rows that enter without a partner. They say nothing about the correlation."""
    z, weight = design.dense(), 1 - fit.rho[0] ** 2
    moved, nothing = z @ influence_map(design, fit.bread[0]), np.zeros(len(z))
    influence = np.column_stack([weight * moved * (z @ fit.v[0])[:, None], nothing])
    return Scores.of(cells, resolution, influence=influence, leverage=2 * weight * moved**2, sizes=nothing)
