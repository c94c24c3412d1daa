"""Estimates, covariance and influence at the peak of a spatial autoregressive likelihood (Ord 1975, Anselin 1988).

Parameters are in the order beta, theta, rho, lambda, on the scaled columns. With B = I - lambda W and
G_a = W (I - a W)^-1, the information, once the variance is concentrated out, is

    R'R / sigma2 + T,    R = B [X, WX, G_rho (X beta + W X theta)],
    T[a, b] = tr(G_a G_b) + tr(G_a'G_b) - 2 tr(G_a) tr(G_b) / n  for rho and lambda.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import _threads
from ..._inference.membership import Membership
from ..._inference.scores import Scores
from ..._matrices import cross, inverse
from ..._types import Sparse
from ..linear.gram import quadratic
from .absorbed_effects import Within
from .likelihood import Columns, Likelihood
from .maximisation import Peak
from .resolvent import Resolvent, is_cheap


@dataclass(frozen=True, kw_only=True)
class Solution:
    v: np.ndarray  # (k + 1,): minus the coefficients of the model's k columns, then 1
    lam: float | None
    sigma2: float
    cov: np.ndarray  # of those coefficients and any lambda, if the model is exact
    trace: np.ndarray  # tr(G) / n for each of them, which is zero for beta and theta


def _tolerance(resolvent: Resolvent, radius: float) -> float:
    """Of an iteration whose answer goes only into standard errors."""
    return 0.03 * (1 - min(abs(resolvent.a) * radius, 0.9999))


def _asymmetry(resolvents: list[Resolvent], radius: float, rng: np.random.Generator) -> np.ndarray:
    """tr(G_a'G_b) - tr(G_a G_b), which is half the inner product of G_a - G_a' and G_b - G_b'.

    That is far steadier to probe for than tr(G_a'G_b) itself.
    """
    w = resolvents[0].w
    n = w.shape[0]
    z = np.sqrt(n) * np.eye(n) if n <= 256 else rng.choice([-1.0, 1.0], (n, max(60_000 // n, 1)))

    def skew(resolvent: Resolvent) -> np.ndarray:
        def times_g(transposed: bool) -> np.ndarray:
            return (w.T if transposed else w) @ resolvent.solve(
                z, transposed, _tolerance(resolvent, radius)
            )

        sides = (
            list(map(times_g, (False, True)))
            if is_cheap(w)
            else _threads.each(times_g, [False, True])
        )
        return (sides[0] - sides[1]).ravel()

    skews = np.array([skew(resolvent) for resolvent in resolvents])
    return skews @ skews.T / (2 * z.shape[1])


def _trace_information(
    peak: Peak, resolvents: list[Resolvent], radius: float, seed: int, n: int
) -> np.ndarray:
    products = np.diag(peak.square)
    if len(peak.point) == 2:  # G_a - G_b = (a - b) G_a G_b
        gap = peak.point[0] - peak.point[1]
        both = (
            (peak.trace[0] - peak.trace[1]) / gap
            if abs(gap) * radius > 1e-4
            else peak.square.mean()
        )
        products[0, 1] = products[1, 0] = both
    asymmetry = _asymmetry(resolvents, radius, np.random.default_rng([seed, 3]))
    return 2 * products + asymmetry - 2 * np.outer(peak.trace, peak.trace) / n


def solve(
    columns: Columns,
    w: Sparse,
    likelihood: Likelihood,
    peak: Peak,
    radius: float,
    seed: int,
    within: Within,
) -> Solution:
    """`columns` are the model's own, and `radius` bounds the spectral radius of W."""
    model, n, count = likelihood.model, likelihood.sums.n, len(peak.point)
    m, v = likelihood.residual(peak.point)
    k, lam = len(v) - 1, likelihood.split(peak.point)[1]
    # With neither parameter this is least squares.
    sigma2 = float(quadratic(m, v)) / (within.free - (0 if count else k))
    information, trace = np.zeros((k + model.lam,) * 2), np.zeros(k + model.lam)
    information[:k, :k] = m[:k, :k] / sigma2
    resolvents = [Resolvent(w, a) for a in peak.point]
    if model.rho:
        # The information has the expectation of Wy in its place: Wy less G_rho u, where u is the disturbance.
        lagged = columns.values @ np.eye(k + 1)[k - 1]
        lagged -= w @ resolvents[0].solve(
            columns.values @ v, tolerance=_tolerance(resolvents[0], radius) / 10
        )
        lagged -= lam * (w @ lagged)
        if within.sweep is not None:
            lagged = within.sweep(lagged[:, None])[:, 0]
        row = cross(columns.values, lagged - lam * (w.T @ lagged))[:k]
        row[k - 1] = lagged @ lagged
        information[k - 1, :k] = information[:k, k - 1] = row / sigma2
    if count:
        information[-count:, -count:] += within.share * _trace_information(
            peak, resolvents, radius, seed, n
        )
        trace[-count:] = peak.trace / n
    return Solution(
        v=v, lam=lam if model.lam else None, sigma2=sigma2, cov=inverse(information), trace=trace
    )


def probe_covariance(fit: Solution, peak: Peak) -> np.ndarray:
    """What the log-determinant's noise adds to `fit.cov`. The coefficients move with rho."""
    count = len(peak.point)
    if not peak.noise.any():
        return np.zeros_like(fit.cov)
    follow = fit.cov[:, -count:] @ np.linalg.inv(fit.cov[-count:, -count:])
    return follow @ peak.noise @ follow.T


def scores(columns: Columns, w: Sparse, fit: Solution, membership: Membership) -> Scores:
    """The scores times sigma2, summed by cluster.

    A row's score is e (B [X, WX, Wy], Wu) / sigma2 - e^2 tr(G) / (n sigma2), for its innovation e.
    """
    values = columns.values

    def work(part: slice) -> Scores:
        filtered, lagged_disturbance = values[part], None
        if fit.lam is not None:
            lag = w[part] @ values
            filtered, lagged_disturbance = filtered - fit.lam * lag, lag @ fit.v
        e = filtered @ fit.v
        own = membership.take(part).occupied()
        on_lambda = None if lagged_disturbance is None else e * lagged_disturbance
        found = Scores.of(own, filtered[:, :-1], e, correlation=on_lambda)
        return replace(found, sums=found.sums - np.outer(np.bincount(own.member, e * e), fit.trace))

    parts = _threads.slices(w.shape[0], max(2048, 200_000 // len(fit.v)))
    return Scores.merge(_threads.stream(work, parts))
