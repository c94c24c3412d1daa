"""Finding the peaks of several models' likelihoods, which share the work on the log-determinant.

Where a sparse LU is cheap, or was asked for, `lu_search` finds them. Otherwise `series_search`
does, and the LU is kept for any model that the series cannot fit accurately.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..._progress import Stages, one_of_several
from ..._types import Sparse
from . import lu_search, resolvent, traces
from .exact_log_determinant import ExactLogDeterminant
from .likelihood import Likelihood
from .log_determinant import RoughCurve
from .peak import Bounds, Peak
from .series_search import SeriesSearch

# The second stage is for any LUs that follow the series.
_STAGES = Stages({"log-determinant": 0.9, "maximising": 0.1})

# Keeps the probes' random numbers apart from others that come from the same seed.
_RANDOM_STREAM = 4
# A peak of more than this strength may have been stopped by a range that is too narrow.
_NEAR_THE_END = 0.99
# The extreme eigenvalues are taken to be at least this share of the bound on them, in size.
_SMALLEST_EXTREME = 0.01


class Maximiser:
    """Maximises likelihoods that have the same W."""

    def __init__(
        self, W: Sparse, *, standardised: bool, exact: bool, seed: int, unit_eigenvalues: int
    ) -> None:
        """`unit_eigenvalues` counts the eigenvalues of 1 that the likelihood leaves out."""
        self.W = W
        self.standardised = standardised
        self.unit_eigenvalues = unit_eigenvalues
        self.first_traces = traces.first_traces(W) - unit_eigenvalues
        self._only_lu = exact or resolvent.lu_is_cheap(W)
        self._rng = np.random.default_rng([seed, _RANDOM_STREAM])

        # Eigenvalues are costly, so other weights start with a range from a bound on them.
        self._bounds_are_final = standardised
        radius = 1.0 if standardised else resolvent.radius_bound(W)
        self._set_bounds(Bounds.of(radius))

    @property
    def trace_WW(self) -> float:
        """tr(WW), without any eigenvalues that are left out."""
        return self.first_traces[1]

    def peaks(
        self, likelihoods: Mapping[str, Likelihood], penalties: Mapping[str, float]
    ) -> dict[str, Peak]:
        """The highest peak of each model. `penalties` tell which models could be the best."""
        models = [likelihood.model for likelihood in likelihoods.values()]
        if self._only_lu or not any(model.spatial_parameters for model in models):
            return self._by_lu(likelihoods)
        return self._by_series(likelihoods, penalties)

    def trace_G_near(self, peak: Peak, a: float) -> float:
        """tr(W (I - a W)^-1), for an a near the estimate of rho, with no further LU.

        It is the rough curve's, plus the straight line that makes its value and its slope agree
        with those at the peak. The eigenvalues that the likelihood leaves out are put back.
        """
        rho = peak.point[0]
        rough = self.rough
        slope_correction = peak.trace_GG[0] + rough.curvature(rho, self.bounds.curvature_step(rho))
        trace = peak.trace_G[0] + rough.slope(rho) - rough.slope(a) + slope_correction * (a - rho)
        if self.unit_eigenvalues:
            trace += self.unit_eigenvalues / (1 - a)
        return float(trace)

    def _set_bounds(self, bounds: Bounds) -> None:
        self.bounds = bounds
        powers = np.arange(1, len(self.first_traces) + 1)
        self.rough = RoughCurve(self.first_traces / bounds.radius**powers, bounds.radius)
        self.exact = ExactLogDeterminant(self.W, self.rough, self.unit_eigenvalues)

    def _by_lu(self, likelihoods: Mapping[str, Likelihood]) -> dict[str, Peak]:
        peaks = {}
        count = len(likelihoods)
        for done, (name, likelihood) in enumerate(likelihoods.items()):
            with one_of_several(done, count, "log-determinant"):
                peaks[name] = lu_search.maximise(likelihood, self.exact, self.bounds)
        if self._needs_wider_bounds(peaks.values()):
            self._widen_bounds()
            return self._by_lu(likelihoods)
        return peaks

    def _by_series(
        self, likelihoods: Mapping[str, Likelihood], penalties: Mapping[str, float]
    ) -> dict[str, Peak]:
        # The range can reach further below zero than above, but there the series diverges. A peak
        # in that part is beyond its reach, and goes to the LU.
        convergent = replace(self.bounds, low=max(self.bounds.low, -self.bounds.high))
        search = SeriesSearch(
            scaled_W=self.W if self.standardised else self.W / self.bounds.radius,
            rough=self.rough,
            bounds=convergent,
            unit_eigenvalues=self.unit_eigenvalues,
            rng=self._rng,
        )
        with _STAGES["log-determinant"]:
            outcome = search.maximise(likelihoods, penalties)

        peaks = dict(outcome.peaks)
        if self._needs_wider_bounds(peaks[name] for name in outcome.beyond_reach):
            self._widen_bounds()
            return self._by_series(likelihoods, penalties)
        with _STAGES["maximising"]:
            for name in outcome.need_lu:
                peaks[name] = lu_search.maximise(likelihoods[name], self.exact, self.bounds)
        return peaks

    def _needs_wider_bounds(self, peaks: Iterable[Peak]) -> bool:
        if self._bounds_are_final:
            return False
        return any(self.bounds.strength(peak.point) > _NEAR_THE_END for peak in peaks)

    def _widen_bounds(self) -> None:
        """Move to the true range, which is between the reciprocals of the extreme eigenvalues."""
        lowest, highest = resolvent.extreme_eigenvalues(self.W)
        smallest_size = _SMALLEST_EXTREME * self.bounds.radius
        highest = max(highest, smallest_size)
        lowest = min(lowest, -smallest_size)
        self._set_bounds(Bounds.of(highest, scaled_low=highest / lowest))
        self._bounds_are_final = True
