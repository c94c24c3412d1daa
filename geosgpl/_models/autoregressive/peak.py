"""The range of rho and lam, and what is recorded about a maximum of the likelihood within it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .likelihood import Interval, Likelihood
from .log_determinant import Curve

# A search starts within this share of the range.
START_SHARE = 0.99

# The range stops at this share of the way to where I - a W may be singular.
_SHARE_OF_SINGULAR = 1 - 1e-6
# An estimate within this distance of an end of the range, in units of 1 / radius, is at the bound.
_AT_BOUND = 1e-5
# The margin at the lower end is never less than this, in units of 1 / radius.
_LEAST_LOWER_MARGIN = 0.01
# The step of a finite difference for the curvature, as a share of the margin.
_CURVATURE_STEP = 1e-4


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The range in which rho and lam are sought."""

    radius: float  # an upper bound on the eigenvalues of W
    low: float
    high: float

    @classmethod
    def of(cls, radius: float, scaled_low: float = -1.0) -> Bounds:
        """From just above scaled_low / radius to just below 1 / radius."""
        low = scaled_low * _SHARE_OF_SINGULAR / radius
        high = _SHARE_OF_SINGULAR / radius
        return cls(radius=radius, low=low, high=high)

    def interval(self, share: float = 1.0) -> Interval:
        """The range, shrunk towards zero to this share of itself."""
        return Interval(share * self.low, share * self.high)

    def margin(self, a: float) -> float:
        """About how far a is from the nearer end. The log-determinant bends on this scale."""
        above = 1 / self.radius - a
        below = a - self.low + _LEAST_LOWER_MARGIN / self.radius
        return min(above, below)

    def curvature_step(self, a: float) -> float:
        return _CURVATURE_STEP * self.margin(a)

    def strength(self, point: Sequence[float]) -> float:
        """The largest |a| radius of a point. It is 0 for independence, and 1 at the upper end."""
        return max((abs(a) * self.radius for a in point), default=0.0)

    def is_at_an_end(self, a: float) -> bool:
        return min(a - self.low, self.high - a) * self.radius < _AT_BOUND


@dataclass(frozen=True, kw_only=True)
class Peak:
    """A maximum of one model's likelihood. For each a in `point`, G = W (I - a W)^-1."""

    point: list[float]  # rho and lam, as far as the model has them
    value: float  # of the log-likelihood, apart from its constant
    trace_G: np.ndarray  # tr(G) for each of those parameters
    trace_GG: np.ndarray  # tr(GG) for each
    probe_covariance: np.ndarray  # the covariance that random probes add to the point
    at_bound: bool
    log_determinant: str  # how it was computed, in words

    @classmethod
    def at(
        cls,
        point: list[float],
        likelihood: Likelihood,
        curves: Sequence[Curve],
        bounds: Bounds,
        log_determinant: str,
        probe_covariance: np.ndarray | None = None,
    ) -> Peak:
        trace_G = []
        trace_GG = []
        for curve, a in zip(curves, point):
            trace_G.append(-curve.slope(a))
            trace_GG.append(-curve.curvature(a, bounds.curvature_step(a)))
        if probe_covariance is None:
            probe_covariance = np.zeros((len(point), len(point)))
        return cls(
            point=point,
            value=likelihood.value(point, curves),
            trace_G=np.array(trace_G),
            trace_GG=np.array(trace_GG),
            probe_covariance=probe_covariance,
            at_bound=any(bounds.is_at_an_end(a) for a in point),
            log_determinant=log_determinant,
        )

    @classmethod
    def of_least_squares(cls, likelihood: Likelihood, bounds: Bounds) -> Peak:
        """The peak of a model with neither rho nor lam, which needs no search."""
        return cls.at([], likelihood, [], bounds, "none")


def maxima_on_curve(
    likelihood: Likelihood, curve: Curve, bounds: Bounds, share: float
) -> list[list[float]]:
    """The local maxima in a share of the range, highest first, with one curve for rho and lam."""
    count = len(likelihood.model.spatial_parameters)
    return likelihood.local_maxima([curve] * count, [bounds.interval(share)] * count)
