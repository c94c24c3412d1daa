"""Maximising likelihoods with the log-determinant as a power series, for large data.

The series is inexact in two ways. Its traces come from random probes, and its tail is
extrapolated. Probes and terms are added until neither moves an estimate by much of its standard
error. Of several models, only those that could be the best are held to that.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..._types import Sparse
from .likelihood import Likelihood
from .log_determinant import RoughCurve, SeriesCurve
from .peak import START_SHARE, Bounds, Peak, maxima_on_curve
from .traces import ProbedTraces

# How far the probes' noise, and the series' tail, may move an estimate, in standard errors.
_MAX_PROBE_SHIFT = 0.125
_MAX_TAIL_SHIFT = 0.04
# Past either of these, the LU is quicker.
_MOST_PROBES = 128
_MOST_TERMS = 250
# The series is used within this share of the range. A peak that comes close to it is beyond reach.
_SERIES_SHARE = 0.997
_BEYOND_REACH = _SERIES_SHARE - 1e-4

# A model could be the best unless its penalised log-likelihood trails by this much, plus so much
# for each row. The allowance is larger under the rough curve, which is less accurate.
_DEFICIT = 50
_ROUGH_DEFICIT_PER_ROW = 0.01
_SERIES_DEFICIT_PER_ROW = 0.001

# The step of a finite difference, in units of 1 / radius.
_STEP = 1e-5

# The remaining constants only guess how much work will be needed, which is then checked.
# At a strength s, the search starts with 7 / (1 - s)^0.55 terms, and no fewer than 9.
_TERMS_FACTOR = 7
_TERMS_EXPONENT = 0.55
_FEWEST_TERMS = 9
# It starts with up to 2 s / (1 - s)^0.7 probes, which is about what five nearest neighbours need.
_PROBES_FACTOR = 2
_PROBES_EXPONENT = 0.7
_MOST_FIRST_PROBES = 46
# If the noise is r times its limit, the probes are multiplied by (1.25 r)^1.2.
_PROBES_SAFETY = 1.25
_PROBES_GROWTH_EXPONENT = 1.2
# If the tail matters too much, the terms grow by a quarter, and by no fewer than this.
_FEWEST_ADDED_TERMS = 3


@dataclass(frozen=True, kw_only=True)
class SeriesPeaks:
    """The peak of each model, and the models for which the series will not do."""

    peaks: dict[str, Peak]
    beyond_reach: list[str]  # contenders whose peak is too near an end of the range
    need_lu: list[str]  # those, or all the contenders if the series never became accurate


@dataclass(frozen=True, kw_only=True)
class _Trial:
    """A peak, and how far the series may have moved it, in standard errors."""

    peak: Peak
    probe_shift: float
    tail_shift: float


@dataclass(frozen=True, kw_only=True)
class SeriesSearch:
    scaled_W: Sparse  # W / radius
    rough: RoughCurve
    bounds: Bounds
    unit_eigenvalues: int  # the eigenvalues of 1 that the determinant leaves out
    rng: np.random.Generator

    def maximise(
        self, likelihoods: Mapping[str, Likelihood], penalties: Mapping[str, float]
    ) -> SeriesPeaks:
        """The best model is the one whose log-likelihood less its penalty is highest."""
        n_probes, n_terms = self._first_effort(likelihoods, penalties)
        # The probes see the whole of W, so put back the eigenvalues that the rough curve lacks.
        exact_traces = self.rough.traces + self.unit_eigenvalues
        probed = None
        while True:
            if probed is None or probed.n_probes < n_probes:
                probed = None  # so that two sets are never in memory at once
                probed = ProbedTraces(self.scaled_W, exact_traces, n_probes, self.rng)
            probed.extend(n_terms)

            trials = self._trials(likelihoods, probed)
            peaks = {name: trial.peak for name, trial in trials.items()}
            values = {name: peak.value for name, peak in peaks.items()}
            contenders = self._contenders(values, penalties, _SERIES_DEFICIT_PER_ROW)
            beyond_reach = [name for name in contenders if self._is_beyond_reach(peaks[name])]

            judged = [trials[name] for name in contenders if name not in beyond_reach]
            probe_shift = np.max([trial.probe_shift for trial in judged], initial=0.0)
            tail_shift = np.max([trial.tail_shift for trial in judged], initial=0.0)
            if probe_shift > _MAX_PROBE_SHIFT:
                growth = _PROBES_SAFETY * probe_shift / _MAX_PROBE_SHIFT
                n_probes = int(probed.n_probes * growth**_PROBES_GROWTH_EXPONENT) + 1
            elif tail_shift > _MAX_TAIL_SHIFT:
                n_terms += max(_FEWEST_ADDED_TERMS, n_terms // 4)

            is_accurate = probe_shift <= _MAX_PROBE_SHIFT and tail_shift <= _MAX_TAIL_SHIFT
            if is_accurate or n_probes > _MOST_PROBES or n_terms > _MOST_TERMS:
                need_lu = beyond_reach if is_accurate else contenders
                return SeriesPeaks(peaks=peaks, beyond_reach=beyond_reach, need_lu=need_lu)

    def _is_beyond_reach(self, peak: Peak) -> bool:
        return self.bounds.strength(peak.point) > _BEYOND_REACH

    def _contenders(
        self, values: Mapping[str, float], penalties: Mapping[str, float], deficit_per_row: float
    ) -> list[str]:
        """The models that could be the best, given these approximate log-likelihoods."""
        penalised = {name: value - penalties[name] for name, value in values.items()}
        lowest = max(penalised.values()) - _DEFICIT - deficit_per_row * self.scaled_W.shape[0]
        return [name for name, value in penalised.items() if value > lowest]

    def _first_effort(
        self, likelihoods: Mapping[str, Likelihood], penalties: Mapping[str, float]
    ) -> tuple[int, int]:
        """The numbers of probes and of terms to try first, from the peaks under the rough curve."""
        starts = {}
        values = {}
        for name, likelihood in likelihoods.items():
            start = maxima_on_curve(likelihood, self.rough, self.bounds, START_SHARE)[0]
            starts[name] = start
            values[name] = likelihood.value(start, [self.rough] * len(start))
        contenders = self._contenders(values, penalties, _ROUGH_DEFICIT_PER_ROW)

        n_probes = max(self._first_probes(likelihoods[name], starts[name]) for name in contenders)
        strength = max(self.bounds.strength(starts[name]) for name in contenders)
        n_terms = max(_FEWEST_TERMS, int(_TERMS_FACTOR / (1 - strength) ** _TERMS_EXPONENT))
        return n_probes, n_terms

    def _first_probes(self, likelihood: Likelihood, point: list[float]) -> int:
        """Fewer probes are needed if the regressors, too, carry information on the parameter."""
        if not point:
            return 1
        step = _STEP / self.bounds.radius
        hessian = likelihood.hessian(point, [self.rough] * len(point), step)
        variances = np.diag(np.linalg.pinv(-hessian))

        # The traces give about 2 tr(GG) of a parameter's information, which is 1 / variance in all.
        shares = [abs(2 * self.rough.curvature(a, step) * var) for a, var in zip(point, variances)]
        share_from_traces = min(max(shares), 1)

        strength = self.bounds.strength(point)
        without_regressors = _PROBES_FACTOR * strength / (1 - strength) ** _PROBES_EXPONENT
        return min(int(without_regressors * share_from_traces**0.5) + 1, _MOST_FIRST_PROBES)

    def _trials(
        self, likelihoods: Mapping[str, Likelihood], probed: ProbedTraces
    ) -> dict[str, _Trial]:
        """The tail is judged by how much the series changes without the last sixth of its terms."""
        traces = probed.traces - self.unit_eigenvalues
        series = SeriesCurve(traces, self.bounds.radius)
        shorter = SeriesCurve(traces[: len(traces) * 5 // 6], self.bounds.radius)
        trace_noise = probed.noise
        return {
            name: self._trial(likelihood, series, shorter, trace_noise)
            for name, likelihood in likelihoods.items()
        }

    def _trial(
        self,
        likelihood: Likelihood,
        series: SeriesCurve,
        shorter: SeriesCurve,
        trace_noise: np.ndarray,
    ) -> _Trial:
        """The peak under the series, and its accuracy.

        A change d in the slopes of the log-determinants moves the peak by C d, where C is the
        inverse of minus the Hessian. Noise N_j in the traces changes a slope by

            radius (sum_{j <= m} x^(j - 1) N_j + N_m x^m / (1 - x)),    for x = a radius,

        where the last term carries the noise of the last trace through the tail.
        """
        if not likelihood.model.spatial_parameters:
            peak = Peak.of_least_squares(likelihood, self.bounds)
            return _Trial(peak=peak, probe_shift=0.0, tail_shift=0.0)

        radius = self.bounds.radius
        point = maxima_on_curve(likelihood, series, self.bounds, _SERIES_SHARE)[0]
        curves = [series] * len(point)
        C = np.linalg.pinv(-likelihood.hessian(point, curves, _STEP / radius))
        standard_errors = np.sqrt(np.abs(np.diag(C)))

        m = len(trace_noise)
        x = np.array(point) * radius
        slope_noise = polyval(x, trace_noise) + np.outer(trace_noise[-1], x**m / (1 - x))
        point_noise = (radius * slope_noise) @ C  # (samples of the noise, parameters)
        probe_shifts = np.linalg.norm(point_noise, axis=0) / standard_errors

        slope_changes = [series.slope(a) - shorter.slope(a) for a in point]
        tail_shifts = np.abs(C @ slope_changes) / standard_errors

        peak = Peak.at(
            point,
            likelihood,
            curves,
            self.bounds,
            log_determinant=f"series of {m} terms",
            probe_covariance=point_noise.T @ point_noise,
        )
        return _Trial(
            peak=peak, probe_shift=float(probe_shifts.max()), tail_shift=float(tail_shifts.max())
        )
