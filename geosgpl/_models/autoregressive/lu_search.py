"""Maximising a likelihood with the exact log-determinant, from only a few sparse LUs.

Start from the peak under the rough curve. Take an LU there, correct the curve by it, and find the
peak again. Repeat until the peak stays where it is.
"""

from __future__ import annotations

import numpy as np

from ..._errors import SGPLError
from ..._progress import tick
from .exact_log_determinant import ExactLogDeterminant
from .likelihood import Interval, Likelihood
from .log_determinant import Curve
from .peak import START_SHARE, Bounds, Peak, maxima_on_curve
from .resolvent import SMALL_ROWS

# The rough curve could hide one of the SAC model's two peaks. So that model starts from a spline
# through exact values at these knots, which are in units of 1 / radius.
_OVERVIEW_KNOTS = (-0.9, -0.5, 0.0, 0.4, 0.7, 0.9, 0.98)
# A start is dropped if its log-likelihood trails the best by this much, plus so much for each row.
_START_DEFICIT = 5
_START_DEFICIT_PER_ROW = 0.002

# The search stops at a smaller step than this, in units of 1 / radius. On large data, where an LU
# is costly, it is about a hundredth of a standard error, which is of the order of 1 / sqrt(n).
_SMALL_DATA_TOLERANCE = 1e-9
_TOLERANCE_TIMES_ROOT_N = 0.01
_MOST_ITERATIONS = 100
# With one parameter, bisection takes over after this many iterations.
_BISECT_AFTER = 15
# With two, a step is limited to this share of the margin, since the curves hold only nearby.
_TRUSTED_SHARE = 0.7
# After this many iterations, that limit shrinks by the same share each time.
_SHRINK_AFTER = 30
# The steps of the grid over lam, within such a limit.
_LOCAL_GRID_STEPS = 8
# The curvature at the peak needs a second knot within this share of the margin.
_SECOND_KNOT_SHARE = 0.05
# The number of iterations is not known, so each leaves this share of the remaining progress.
_PROGRESS_LEFT = 0.7


def maximise(likelihood: Likelihood, exact: ExactLogDeterminant, bounds: Bounds) -> Peak:
    """The highest peak of the likelihood. The knots stay in `exact`, for other models to use."""
    model = likelihood.model
    if not model.spatial_parameters:
        return Peak.of_least_squares(likelihood, bounds)

    curve: Curve = exact.rough
    if model.has_rho and model.has_lam:
        for knot in _OVERVIEW_KNOTS:
            exact.add_knot(knot / bounds.radius)
        curve = exact.spline()

    starts = maxima_on_curve(likelihood, curve, bounds, START_SHARE)
    values = [likelihood.value(start, [curve] * len(start)) for start in starts]
    lowest_value = values[0] - _START_DEFICIT - _START_DEFICIT_PER_ROW * exact.W.shape[0]
    peaks = []
    for start, value in zip(starts, values):
        if value >= lowest_value:
            peaks.append(_refine(likelihood, exact, bounds, start))
    return max(peaks, key=lambda peak: peak.value)


def _refine(
    likelihood: Likelihood, exact: ExactLogDeterminant, bounds: Bounds, point: list[float]
) -> Peak:
    """The exact peak that is reached from this point."""
    tolerance = _tolerance(exact.W.shape[0]) / bounds.radius
    has_one_parameter = len(point) == 1
    bracket = bounds.interval()

    for iteration in range(_MOST_ITERATIONS):
        tick(1 - _PROGRESS_LEFT**iteration)
        for a in point:
            exact.add_knot(a)
        curves = [exact.curve_near(a) for a in point]

        if has_one_parameter:
            # The slope at a knot is exact, so it tells on which side the peak lies.
            if likelihood.gradient(point, curves)[0] > 0:
                bracket = Interval(point[0], bracket.high)
            else:
                bracket = Interval(bracket.low, point[0])
            intervals = [bracket]
        else:
            intervals = [_trust_region(a, bounds, iteration) for a in point]

        maxima = likelihood.local_maxima(curves, intervals, _LOCAL_GRID_STEPS)
        proposal = _nearest_in_lam(maxima, point)
        if np.abs(np.subtract(proposal, point)).max() < tolerance:
            _add_second_knots(exact, bounds, point)
            curves = [exact.curve_near(a) for a in point]
            return Peak.at(proposal, likelihood, curves, bounds, "sparse LU")

        if has_one_parameter and (exact.has_knot(proposal[0]) or iteration > _BISECT_AFTER):
            point = [(bracket.low + bracket.high) / 2]
        else:
            point = proposal

    raise SGPLError("The likelihood has no clear peak. Check w, or use nearest neighbours.")


def _tolerance(n: int) -> float:
    if n <= SMALL_ROWS:
        return _SMALL_DATA_TOLERANCE
    return _TOLERANCE_TIMES_ROOT_N / np.sqrt(n)


def _trust_region(a: float, bounds: Bounds, iteration: int) -> Interval:
    """The interval around a in which the next step may end."""
    share = _TRUSTED_SHARE ** max(iteration - _SHRINK_AFTER, 1)
    half_width = share * bounds.margin(a)
    return Interval(max(a - half_width, bounds.low), min(a + half_width, bounds.high))


def _nearest_in_lam(maxima: list[list[float]], point: list[float]) -> list[float]:
    """Of several maxima, the one that continues the search from this point."""
    return min(maxima, key=lambda maximum: abs(maximum[-1] - point[-1]))


def _add_second_knots(exact: ExactLogDeterminant, bounds: Bounds, point: list[float]) -> None:
    """Make sure that each parameter has a second knot close by, on the side towards zero."""
    for a in point:
        if exact.distance_to_second_knot(a) > _SECOND_KNOT_SHARE * bounds.margin(a):
            direction = -1.0 if a >= 0 else 1.0
            exact.add_knot(a + direction * bounds.curvature_step(a))
