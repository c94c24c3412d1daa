"""The pairwise likelihood (Arbia 2014) with any number of regressors.

It works on each pair's sum S and difference D. With P = S'S and Q = D'D, the paper's sums are
A = (P + Q) / 2 and B = (P - Q) / 2, and nothing cancels as the correlation nears 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ... import _threads
from ..._data.design import Design
from ..._inference.membership import Membership
from ..._inference.scores import Information, Scores
from ..._matrices import cross, inverse, order_by_group, sum_by
from ..._types import Matrix
from ..linear.gram import independent, least_squares, quadratic
from .sampling import Draws

MAX_ITERATIONS = 500
_EDGE = 1 - 1e-9
_INFORMATION_PAIRS = 10_000  # information only sets floors and degrees of freedom, and the first runs show it well enough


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


def _weighted(
    p: np.ndarray, q: np.ndarray, rho: np.ndarray, alone: np.ndarray | None = None
) -> np.ndarray:
    """M = A - rho B, plus the rows that enter without a partner."""
    rho = rho[:, None, None]
    m = (1 - rho) / 2 * p + (1 + rho) / 2 * q
    return m if alone is None else m + (1 - rho**2) * alone


def solve(
    p: np.ndarray, q: np.ndarray, usable: np.ndarray, alone: np.ndarray | None = None
) -> Solution:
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


def _halves(
    design: Design, a: np.ndarray, b: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, ...]:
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
    return (
        Solution(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]}),
        p_all,
        q_all,
    )


def _whitened(s: Matrix, d: Matrix, rho: np.ndarray | float) -> tuple[Matrix, Matrix]:
    """The working rows of a pair's first and second member, from its sum and difference, which are overwritten.

    Their errors are independent under the model, so the two may be in different clusters.
    """
    s *= np.sqrt(1 - rho) / 2
    d *= np.sqrt(1 + rho) / 2
    first = s + d
    s -= d
    return first, s


def _influence_on_rho(e_first: np.ndarray, e_second: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Of each pair, given its two working residuals."""
    return 2 * e_first * e_second / squares


def run_scores(
    design: Design, draws: Draws, fit: Solution, first: Membership, second: Membership
) -> Scores:
    """The influence of each cluster on the mean over runs, given the clusters of each pair's two rows.

    Each run has a bread of its own, so here the working rows are multiplied by it already.
    """
    count, p, runs_drawn = len(first.clusters), design.width - 1, len(draws.sizes)
    starts = np.cumsum(draws.sizes) - draws.sizes

    def work(runs: slice) -> tuple[np.ndarray, Information | None]:
        span = draws.span(runs)
        s, d, real = _halves(design, draws.a[span], draws.b[span], draws.sizes[runs])
        kept = slice(None) if real.all() else real.ravel()
        sums, information, residuals = np.zeros((count, p + 1)), None, []
        for z, membership in zip(
            _whitened(s, d, fit.rho[runs, None, None]), (first.take(span), second.take(span))
        ):
            residuals.append((fit.v[runs, None] @ z).ravel()[kept])
            moved = (fit.bread[runs] @ z[:, :-1]).transpose(1, 0, 2).reshape(p, -1)[:, kept].T
            sums[:, :p] += sum_by(membership.member, count, moved, residuals[-1])
            if starts[runs.start] < _INFORMATION_PAIRS:
                own = Information.of(membership, moved, np.zeros(count))
                information = own if information is None else information + own
        on_rho = _influence_on_rho(
            residuals[0], residuals[1], np.repeat(fit.squares[runs], draws.sizes[runs])
        )
        sums[:, p] = np.bincount(first.member[span], on_rho, count)
        return sums, information

    sums = np.zeros((count, p + 1))
    sizes = (
        np.bincount(first.member, minlength=count) + np.bincount(second.member, minlength=count)
    ) / 2
    information = Information.of(first.take(slice(0)), np.zeros((0, p)), sizes)
    for part_sums, part_information in _threads.stream(work, _batches(design, draws)):
        sums += part_sums
        if part_information is not None:
            information += part_information
    return Scores(
        clusters=first.clusters, sums=sums / runs_drawn, sizes=sizes, information=information
    )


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
    design: Design, draws: Draws, fit: Solution, first: Membership, second: Membership
) -> tuple[Scores, np.ndarray]:
    """The scores of the pooled solution by cluster, given the clusters of each pair's two rows; and by run."""
    runs, run_of_pair = len(draws.sizes), draws.run
    by_run = np.zeros((runs, design.width))
    by_cluster = order_by_group(
        first.member, len(first.clusters)
    )  # so that each chunk holds few clusters

    def work(part: slice) -> tuple[list[Scores], np.ndarray]:
        chosen = by_cluster[part]
        a, b = design.matrix(draws.a[chosen]), design.matrix(draws.b[chosen])
        z_first, z_second = _whitened(a + b, a - b, fit.rho[0])
        e_first, e_second = z_first @ fit.v[0], z_second @ fit.v[0]
        on_rho = _influence_on_rho(e_first, e_second, fit.squares[0])
        x_first, x_second = z_first[:, :-1], z_second[:, :-1]

        half = np.full(len(chosen), 0.5)  # of a pair
        scores = [
            Scores.of(first.take(chosen), x_first, e_first, correlation=on_rho, sizes=half),
            Scores.of(
                second.take(chosen),
                x_second,
                e_second,
                correlation=np.zeros(len(chosen)),
                sizes=half,
            ),
        ]
        run = run_of_pair[chosen]
        on_beta = sum_by(run, runs, x_first, e_first) + sum_by(run, runs, x_second, e_second)
        return scores, np.column_stack([on_beta, np.bincount(run, on_rho, runs)])

    def parts() -> Iterator[Scores]:
        for scores, part_by_run in _threads.stream(
            work, _threads.slices(len(draws.a), design.chunk)
        ):
            by_run[:] += part_by_run
            yield from scores

    return Scores.merge(parts()), by_run


def lone_scores(design: Design, fit: Solution, membership: Membership) -> Scores:
    """The scores of rows that enter without a partner. They say nothing about the correlation."""
    z = design.matrix() * np.sqrt(1 - fit.rho[0] ** 2)
    nothing = np.zeros(len(design))
    return Scores.of(membership, z[:, :-1], z @ fit.v[0], correlation=nothing, sizes=nothing)
