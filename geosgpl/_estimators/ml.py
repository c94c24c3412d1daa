"""The full likelihood of the spatial error model, y = X beta + u with u = lambda W u + e (Ord 1975)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .. import _threads
from .._errors import SGPLError
from .._prepare.design import Design
from .._progress import stage, tick
from .._spatial.weights import Weights
from .._types import Sparse
from . import logdet
from .covariance import Scores, influence_map
from .gram import check, cross, inverse, least_squares, log_likelihood, quadratic, sum_by

EXACT_ROWS = 8000
_EDGE = 1 - 1e-6
# Allowed error in lambda from the probes, and from cutting the series off, in standard errors.
_NOISE, _CUT = 0.025, 0.01
_BUDGET = 4000  # colours times terms; past this the LU is quicker


@dataclass(frozen=True)
class _Products:
    n: int
    plain: np.ndarray  # Z'Z
    mixed: np.ndarray  # Z'WZ and its transpose
    lagged: np.ndarray  # (WZ)'WZ

    def filtered(self, lam: float) -> np.ndarray:
        return self.plain - lam * self.mixed + lam**2 * self.lagged

    def slope(self, lam: float) -> float:
        """The derivative of the concentrated log-likelihood, apart from the log-determinant's."""
        m = self.filtered(lam)
        v = least_squares(m)
        return float(self.n / 2 * quadratic(self.mixed - 2 * lam * self.lagged, v) / quadratic(m, v))

    def peak(self, slope: Callable[[float], float], low: float, high: float) -> float:
        """Where the likelihood is highest in an interval, given the log-determinant's derivative."""

        def score(lam: float) -> float:
            return self.slope(lam) + slope(lam)

        return low if score(low) <= 0 else high if score(high) >= 0 else brentq(score, low, high, xtol=1e-13)


@dataclass(frozen=True)
class _Peak:
    lam: float
    logdet: float
    trace: float  # tr(G)
    square: float  # tr(GG)
    solve: Callable[[np.ndarray, bool], np.ndarray]  # by I - lambda W, or its transpose
    how: str


@dataclass(frozen=True)
class Solution:
    v: np.ndarray
    lam: float
    lam_variance: float
    sigma2: float
    bread: np.ndarray
    trace: float  # tr(G) / n
    llf: float
    llf_ols: float
    at_bound: bool
    how: str

    @property
    def beta(self) -> np.ndarray:
        return -self.v[:-1]


def _by_series(w: Sparse, sums: _Products, traces: np.ndarray, start: float, rng: np.random.Generator) -> _Peak | None:
    """The peak with the series' error measured and small, or None if that would cost more than an LU."""
    frobenius = float(w.data @ w.data)  # bounds every tr(W^j), by Schur's inequality
    root_information = np.sqrt(frobenius + traces[1])
    reach = abs(start) + 0.02
    colours = 2 if reach < 0.42 else 8 if reach < 0.62 else 16 if reach < 0.72 else 32 if reach < 0.85 else 64
    while reach < 0.99:
        terms = max(6, int(np.ceil(np.log(_CUT * root_information * (1 - reach) / frobenius) / np.log(reach))))
        if colours * terms > _BUDGET or colours > 128:
            break
        series = logdet.Series.probed(w, traces, terms, colours, rng)
        lam = sums.peak(series.slope, -reach, reach)
        trace, square = -series.slope(lam), -series.curvature(lam)
        excess = series.slope_noise(lam) / (_NOISE * np.sqrt(max(2 * (square - trace**2 / sums.n), 1e-300)))
        if abs(lam) == reach:
            reach += max(0.02, (1 - reach) / 3)
        elif excess > 1:
            colours *= 2 if excess < 1.6 else 4 if excess < 3 else 16
        else:

            def solve(z: np.ndarray, transposed: bool, lam: float = lam) -> np.ndarray:
                return logdet.neumann(w.T if transposed else w, lam, z, 0.01)

            return _Peak(lam, series.value(lam), trace, square, solve, f"series of {terms} terms")
    return None


def _by_lu(w: Sparse, sums: _Products, traces: np.ndarray, lam: float, bottom: float) -> _Peak:
    """Correct the rough derivative by exact ones until the peak stays put, which takes only a few LUs."""
    tolerance = 1e-9 if sums.n <= EXACT_ROWS else 0.01 / np.sqrt(sums.n)
    low, high = bottom, _EDGE
    seen: dict[float, float] = {}

    def corrected(at: float) -> float:
        """The rough derivative plus a parabola through its errors at the last three points."""
        last = list(seen)[-3:]
        bend = sum(seen[x] * np.prod([(at - o) / (x - o) for o in last if o != x]) for x in last)
        return logdet.rough_slope(traces, at) + float(bend)

    for attempt in range(100):
        tick(1 - 0.7**attempt)
        lu: Any = None  # only one factorisation in memory at a time
        value, slope, lu = logdet.exact(w, lam)
        room = min(1 - lam, lam - bottom + 0.01)
        settled = bool(seen) and abs(lam - list(seen)[-1]) < 0.05 * room
        seen[lam] = slope - logdet.rough_slope(traces, lam)
        low, high = (lam, high) if sums.slope(lam) + slope > 0 else (low, lam)
        best = sums.peak(corrected, low, high)
        if abs(best - lam) < tolerance:
            if not settled:  # the curvature needs a second point close by
                beside = lam - np.sign(lam or 1.0) * 1e-4 * room
                seen[beside] = logdet.exact(w, beside)[1] - logdet.rough_slope(traces, beside)
            break
        lam = (low + high) / 2 if best in seen or attempt > 15 else best
    else:
        raise SGPLError("The likelihood has no clear peak in lambda. Check w, or use nearest neighbours.")
    h = 1e-4 * room
    square = (corrected(best - h) - corrected(best + h)) / (2 * h)

    def solve(z: np.ndarray, transposed: bool) -> np.ndarray:
        return lu.solve(z.astype(complex), "T" if transposed else "N").real

    return _Peak(best, value + slope * (best - lam), -corrected(best), square, solve, "sparse LU")


def _products(z: Any, w: Sparse) -> _Products:
    def work(part: slice) -> np.ndarray:
        own, lag = z[part], w[part] @ z
        mixed = cross(own, lag)
        return np.array([cross(own), mixed + mixed.T, cross(lag)])

    parts = _threads.slices(w.shape[0], 1 << 17)
    return _Products(w.shape[0], *_threads.total(work, parts))


def _ordered(design: Design, weights: Weights) -> Any:
    """All of Z in the weights' order, laid out for W @ Z."""
    if design.layout.sparse:
        return design.matrix(weights.order)
    z = np.empty((len(design), design.width))

    def work(part: slice) -> None:
        z[part] = design.dense(weights.order[part])

    _threads.each(work, _threads.slices(len(z), design.chunk))
    return z


def solve(design: Design, weights: Weights, seed: int) -> Solution:
    n, rng = len(design), np.random.default_rng([seed, 3])
    radius = 1.0 if weights.standardised else logdet.radius_bound(weights.matrix)
    w = weights.matrix if weights.standardised else weights.matrix / radius
    with stage(0.0, 0.1, "cross-products"):
        sums = _products(_ordered(design, weights), w)
    check(sums.plain, design.layout.names, n)
    with stage(0.1, 0.4, "traces"):
        traces = logdet.first_traces(w)
    start, bottom = sums.peak(lambda lam: logdet.rough_slope(traces, lam), -0.99, 0.99), -_EDGE
    with stage(0.4, 0.9, "log-determinant"):
        peak = _by_series(w, sums, traces, start, rng) if n > EXACT_ROWS else None
        peak = peak or _by_lu(w, sums, traces, start, bottom)
        if not weights.standardised and abs(peak.lam) > 0.9999:
            # The bound on the radius was too cautious, so find lambda's true range.
            low, high = logdet.extreme_eigenvalues(w)
            high, low = max(high, 0.01), min(low, -0.01)
            w, radius, bottom = w / high, radius * high, _EDGE * high / low
            sums = _Products(n, sums.plain, sums.mixed / high, sums.lagged / high**2)
            peak = _by_lu(w, sums, traces / high ** np.arange(1, 5), 0.99 * peak.lam * high, bottom)
    with stage(0.9, 1.0, "standard errors"):
        information = 2 * peak.square + logdet.asymmetry(w, peak.solve, rng) - 2 * peak.trace**2 / n

    def llf(m: np.ndarray) -> float:
        return log_likelihood(float(quadratic(m, least_squares(m))) * design.layout.response_scale**2, n)

    m = sums.filtered(peak.lam)
    v = least_squares(m)
    return Solution(
        v=v,
        lam=peak.lam / radius,
        lam_variance=1 / (information * radius**2),
        sigma2=float(quadratic(m, v)) / n,
        bread=inverse(m[:-1, :-1]),
        trace=peak.trace * radius / n,
        llf=llf(m) + peak.logdet,
        llf_ols=llf(sums.plain),
        at_bound=not bottom + 1e-5 < peak.lam < _EDGE - 1e-5,
        how=peak.how,
    )


def scores(design: Design, weights: Weights, fit: Solution, clusters: np.ndarray, member: np.ndarray) -> Scores:
    """Influence of each spatially filtered row. `member` follows the weights' order."""
    z, count = _ordered(design, weights), len(clusters)
    to_influence = influence_map(design, fit.bread)

    def work(part: slice) -> np.ndarray:
        lag = weights.matrix[part] @ z
        filtered = z[part] - fit.lam * lag
        e, moved = filtered @ fit.v, filtered @ to_influence
        on_lambda = fit.lam_variance * e * (lag @ fit.v - fit.trace * e) / fit.sigma2
        found = (np.column_stack([moved * e[:, None], on_lambda]), np.column_stack([moved**2, np.ones(len(e))]))
        return np.array([sum_by(member[part], count, x) for x in found])

    influence, shares = _threads.total(work, _threads.slices(len(design), design.chunk))
    return Scores(clusters=clusters, influence=influence, leverage=shares[:, :-1], sizes=shares[:, -1])
