"""Finding the peaks of several models' likelihoods, with no more work on the log-determinant than they need."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from ..._errors import SGPLError
from ..._progress import stage, tick
from ..._space.weights import Weights
from . import resolvent, traces
from .likelihood import Likelihood, Range
from .log_determinant import Curve, Exact, Rough, Series

_EDGE = 1 - 1e-6
_SERIES_EDGE = 0.997
# Allowed error in an estimate from the probes, and from the series' tail, in standard errors.
_NOISE, _TAIL = 0.125, 0.04
_MOST_COLOURS, _MOST_TERMS = 128, 250  # past these the LU is quicker
_OVERVIEW = (-0.9, -0.5, 0.0, 0.4, 0.7, 0.9, 0.98)


@dataclass(frozen=True, kw_only=True)
class Peak:
    point: list[float]  # rho and lambda, as far as the model has them
    value: float  # of the likelihood, apart from its constant
    trace: np.ndarray  # tr(G) for each of the point's parameters
    square: np.ndarray  # tr(GG)
    noise: np.ndarray  # the covariance that random probes add to the point
    at_bound: bool
    how: str


class Search:
    def __init__(self, weights: Weights, exact: bool, seed: int, ones: int = 0) -> None:
        """`ones` are eigenvalues of 1 that the likelihood leaves out, as it does with the means of periods."""
        self.w, self.n, self.standardised = (
            weights.matrix,
            weights.matrix.shape[0],
            weights.standardised,
        )
        self.only_exact, self.rng = (
            exact or resolvent.is_cheap(self.w),
            np.random.default_rng([seed, 4]),
        )
        self.widened, self.ones = False, ones
        self.traces = traces.first_traces(self.w) - ones
        self._set_radius(1.0 if self.standardised else resolvent.radius_bound(self.w), -1.0)

    def _set_radius(self, radius: float, bottom: float) -> None:
        """`bottom` is the lowest value of a parameter times the radius."""
        self.radius, self.range = radius, (bottom * _EDGE / radius, _EDGE / radius)
        self.rough = Rough(self.traces / radius ** np.arange(1, 5), radius)
        self.exact = Exact(self.w, self.rough, self.ones)

    def _room(self, a: float) -> float:
        return min(1 / self.radius - a, a - self.range[0] + 0.01 / self.radius)

    def _within(self, likelihood: Likelihood, curve: Curve, edge: float) -> list[list[float]]:
        count = likelihood.model.rho + likelihood.model.lam
        return likelihood.peaks(
            [curve] * count, [(edge * self.range[0], edge * self.range[1])] * count
        )

    def _peak(
        self,
        likelihood: Likelihood,
        point: list[float],
        curves: Sequence[Curve],
        how: str,
        noise: np.ndarray | None = None,
    ) -> Peak:
        low, high = self.range
        return Peak(
            point=point,
            value=likelihood.value(point, curves),
            trace=np.array([-curve.slope(a) for curve, a in zip(curves, point)]),
            square=np.array(
                [-curve.curvature(a, 1e-4 * self._room(a)) for curve, a in zip(curves, point)]
            ),
            noise=np.zeros((len(point),) * 2) if noise is None else noise,
            at_bound=any(min(a - low, high - a) * self.radius < 1e-5 for a in point),
            how=how,
        )

    def _climb(self, likelihood: Likelihood, point: list[float]) -> Peak:
        """Correct the rough curve by exact points until the peak stays put, which takes only a few LUs."""
        tolerance = (1e-9 if self.n <= 8000 else 0.01 / np.sqrt(self.n)) / self.radius
        ranges: list[Range] = [self.range] * len(point)
        for attempt in range(100):
            tick(1 - 0.7**attempt)
            for a in point:
                self.exact.add(a)
            curves = [self.exact.near(a) for a in point]
            if len(point) == 1:  # the exact slope says on which side the peak lies
                rising = likelihood.gradient(point, curves)[0] > 0
                ranges = [(point[0], ranges[0][1]) if rising else (ranges[0][0], point[0])]
            else:  # the curves hold only nearby
                reach = [0.7 ** max(attempt - 30, 1) * self._room(a) for a in point]
                ranges = [
                    (max(a - r, self.range[0]), min(a + r, self.range[1]))
                    for a, r in zip(point, reach)
                ]
            best = min(
                likelihood.peaks(curves, ranges, steps=8),
                key=lambda found: abs(found[-1] - point[-1]),
            )
            if np.abs(np.subtract(best, point)).max() < tolerance:
                break
            stuck = len(point) == 1 and (best[0] in self.exact.errors or attempt > 15)
            point = [sum(ranges[0]) / 2] if stuck else best
        else:
            raise SGPLError("The likelihood has no clear peak. Check w, or use nearest neighbours.")
        for a in point:
            if self.exact.gap(a) > 0.05 * self._room(
                a
            ):  # the curvature needs a second point close by
                self.exact.add(a - np.sign(a or 1.0) * 1e-4 * self._room(a))
        return self._peak(likelihood, best, [self.exact.near(a) for a in point], "sparse LU")

    def _by_lu(self, likelihood: Likelihood) -> Peak:
        curve: Curve = self.rough
        if (
            likelihood.model.rho and likelihood.model.lam
        ):  # a rough curve could hide one of two peaks
            for a in _OVERVIEW:
                self.exact.add(a / self.radius)
            curve = self.exact.spline()
        starts = self._within(likelihood, curve, 0.99)
        if not starts[0]:
            return self._peak(likelihood, [], [], "none")
        lowest = likelihood.value(starts[0], [curve] * 2) - 5 - 0.002 * self.n
        peaks = [
            self._climb(likelihood, start)
            for start in starts
            if likelihood.value(start, [curve] * 2) >= lowest
        ]
        return max(peaks, key=lambda peak: peak.value)

    def _series_peak(
        self, likelihood: Likelihood, probed: traces.Probed, series: Series, shorter: Series
    ) -> tuple[Peak, float, float]:
        """The peak, and its errors from the probes and from the tail, in standard errors."""
        point = self._within(likelihood, series, _SERIES_EDGE)[0]
        if not point:
            return self._peak(likelihood, [], [], "none"), 0.0, 0.0
        curves, a = [series] * len(point), np.array(point) * self.radius
        response = np.linalg.pinv(-likelihood.hessian(point, curves, 1e-5 / self.radius))
        by_region = polynomial.polyval(a, probed.noise) + np.outer(
            probed.noise[-1], a**probed.terms / (1 - a)
        )
        moves = self.radius * by_region @ response
        error = np.sqrt(np.abs(np.diag(response)))
        tail = response @ [series.slope(value) - shorter.slope(value) for value in point]
        peak = self._peak(
            likelihood, point, curves, f"series of {probed.terms} terms", moves.T @ moves
        )
        return (
            peak,
            float((np.linalg.norm(moves, axis=0) / error).max()),
            float((np.abs(tail) / error).max()),
        )

    def trace_near(self, peak: Peak, a: float) -> float:
        """tr(G) for a value near a peak's first parameter: the rough one, made to agree there in value and slope."""
        at, rough = peak.point[0], self.rough
        bend = peak.square[0] + rough.curvature(at, 1e-4 * self._room(at))
        left_out = self.ones / (1 - a) if self.ones else 0.0
        return float(peak.trace[0] + rough.slope(at) - rough.slope(a) + bend * (a - at) + left_out)

    def _reach(self, point: Sequence[float]) -> float:
        return max((abs(a) * self.radius for a in point), default=0.0)

    def _first_colours(self, likelihood: Likelihood, point: list[float]) -> int:
        """About what five nearest neighbours need: fewer where the regressors, too, tell of the parameter."""
        if not point:
            return 1
        step, reach = 1e-5 / self.radius, self._reach(point)
        variances = np.diag(
            np.linalg.pinv(-likelihood.hessian(point, [self.rough] * len(point), step))
        )
        share = max(
            abs(2 * self.rough.curvature(a, step) * variance)
            for a, variance in zip(point, variances)
        )
        return min(int(2 * reach / (1 - reach) ** 0.7 * min(share, 1) ** 0.5) + 1, 46)

    def _by_series(
        self, likelihoods: Mapping[str, Likelihood], penalties: Mapping[str, float]
    ) -> dict[str, Peak]:
        """Only a model that could be the best is worth more probes, more terms, or at last an LU."""

        def contenders(values: Mapping[str, float], margin: float) -> list[str]:
            best = max(values[name] - penalties[name] for name in values)
            return [
                name
                for name in values
                if values[name] - penalties[name] > best - 50 - margin * self.n
            ]

        starts = {
            name: self._within(likelihood, self.rough, 0.99)[0]
            for name, likelihood in likelihoods.items()
        }
        rough = {
            name: likelihoods[name].value(start, [self.rough] * 2) for name, start in starts.items()
        }
        reach = max(self._reach(starts[name]) for name in contenders(rough, 0.01))
        colours = max(
            self._first_colours(likelihoods[name], starts[name]) for name in contenders(rough, 0.01)
        )
        terms, probed = max(9, int(7 / (1 - reach) ** 0.55)), None
        scaled = self.w if self.standardised else self.w / self.radius
        while True:
            if probed is None or probed.colours < colours:
                probed = None  # so that two sets are not in memory at once
                probed = traces.Probed(scaled, self.rough.traces + self.ones, colours, self.rng)
            with stage(0.0, 0.9, "log-determinant"):
                probed.extend(terms)
            series, shorter = (
                Series(probed.traces[:count] - self.ones, self.radius)
                for count in (terms, terms * 5 // 6)
            )
            found = {
                name: self._series_peak(value, probed, series, shorter)
                for name, value in likelihoods.items()
            }
            peaks = {name: peak for name, (peak, _, _) in found.items()}
            close = contenders({name: peak.value for name, peak in peaks.items()}, 0.001)
            beyond = [
                name for name in close if self._reach(peaks[name].point) > _SERIES_EDGE - 1e-4
            ]
            noise, tail = np.max(
                [(0, 0), *(found[name][1:] for name in close if name not in beyond)], axis=0
            )
            if noise > _NOISE:
                colours = int(probed.colours * (1.25 * noise / _NOISE) ** 1.2) + 1
            elif tail > _TAIL:
                terms += max(3, terms // 4)
            if colours > _MOST_COLOURS or terms > _MOST_TERMS or noise <= _NOISE and tail <= _TAIL:
                break
        del probed
        if self._widen(peaks[name] for name in beyond):
            return self._by_series(likelihoods, penalties)
        exact = close if noise > _NOISE or tail > _TAIL else beyond
        return peaks | {name: self._by_lu(likelihoods[name]) for name in exact}

    def _widen(self, peaks: Iterable[Peak]) -> bool:
        """Find the parameters' true range, if a peak lies at the edge of one that was only a bound."""
        if (
            self.standardised
            or self.widened
            or not any(self._reach(peak.point) > 0.99 for peak in peaks)
        ):
            return False
        low, high = resolvent.extreme_eigenvalues(self.w)
        high, low = max(high, 0.01 * self.radius), min(low, -0.01 * self.radius)
        self._set_radius(high, high / low)
        self.widened = True
        return True

    def peaks(
        self, likelihoods: Mapping[str, Likelihood], penalties: Mapping[str, float]
    ) -> dict[str, Peak]:
        """The highest peak of each. The best model is that whose value less its penalty is highest."""
        spatial = any(
            likelihood.model.rho or likelihood.model.lam for likelihood in likelihoods.values()
        )
        if spatial and not self.only_exact:
            return self._by_series(likelihoods, penalties)
        found = {}
        for i, (name, likelihood) in enumerate(likelihoods.items()):
            with stage(i / len(likelihoods), (i + 1) / len(likelihoods), "log-determinant"):
                found[name] = self._by_lu(likelihood)
        return self.peaks(likelihoods, penalties) if self._widen(found.values()) else found
