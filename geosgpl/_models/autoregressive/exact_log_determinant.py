"""log|I - a W| from sparse LU factorisations at a few values of a, and curves through them.

An LU is costly, so the curves interpolate between the values that have one. They interpolate the
correction to the rough curve, which is far smoother than the log-determinant itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Sparse
from .log_determinant import Curve, RoughCurve
from .resolvent import factorise

# The next three are in units of 1 / radius.
_IMAGINARY_STEP = 1e-20
# Knots that are closer than this count as one, in a local curve and in the spline.
_LOCAL_SPACING = 1e-11
_SPLINE_SPACING = 1e-3

# Three knots give a quadratic correction to the slope, which Simpson's rule integrates exactly.
_LOCAL_KNOTS = 3


class _Correction(NamedTuple):
    """The exact value and slope, less those of the rough curve."""

    value: float
    slope: float


class ExactLogDeterminant:
    """The exact values and slopes at the knots, which are the values of a that have been added."""

    def __init__(self, W: Sparse, rough: RoughCurve, unit_eigenvalues: int = 0) -> None:
        """`unit_eigenvalues` counts the eigenvalues of 1 that the determinant leaves out."""
        self.W = W
        self.rough = rough
        self.unit_eigenvalues = unit_eigenvalues
        self._corrections: dict[float, _Correction] = {}

    def has_knot(self, a: float) -> bool:
        return a in self._corrections

    def add_knot(self, a: float) -> None:
        """Compute the value and the slope at a, from one complex LU.

        The pivots u_i of I - a W give log|I - a W| = sum_i log|u_i|, whose slope is
        sum_i u_i' / u_i. At a + ih, for a tiny h, a pivot is u_i + ih u_i' to full precision.
        """
        if self.has_knot(a):
            return
        h = _IMAGINARY_STEP / self.rough.radius
        pivots = factorise(self.W, complex(a, h)).U.diagonal()
        value = np.log(np.abs(pivots.real)).sum()
        slope = (pivots.imag / pivots.real).sum() / h
        if self.unit_eigenvalues:
            value -= self.unit_eigenvalues * np.log1p(-a)
            slope += self.unit_eigenvalues / (1 - a)
        self._corrections[a] = _Correction(
            value=float(value) - self.rough.value(a), slope=float(slope) - self.rough.slope(a)
        )

    def curve_near(self, a: float) -> Curve:
        """A curve that is exact at the knot nearest to a, and accurate around that knot."""
        knots = self._knots_from(a, _LOCAL_SPACING)[:_LOCAL_KNOTS]
        return _LocalCurve(
            rough=self.rough,
            knots=np.array(knots),
            slope_corrections=np.array([self._corrections[knot].slope for knot in knots]),
            first_value_correction=self._corrections[knots[0]].value,
        )

    def distance_to_second_knot(self, a: float) -> float:
        """How far from a the second nearest knot is. The curvature at a rests on that knot."""
        knots = self._knots_from(a, _LOCAL_SPACING)
        if len(knots) < 2:
            return np.inf
        return abs(knots[1] - a)

    def spline(self) -> Curve:
        """A curve through all the knots, for a look at the whole range."""
        from scipy.interpolate import CubicHermiteSpline

        knots = sorted(self._knots_from(0.0, _SPLINE_SPACING))
        values = [self._corrections[knot].value for knot in knots]
        slopes = [self._corrections[knot].slope for knot in knots]
        return _SplineCurve(self.rough, CubicHermiteSpline(knots, values, slopes))

    def _knots_from(self, a: float, spacing: float) -> list[float]:
        """The knots from the nearest outwards, without any within `spacing` of an earlier one."""
        kept: list[float] = []
        for knot in sorted(self._corrections, key=lambda knot: abs(knot - a)):
            if all(abs(knot - other) * self.rough.radius > spacing for other in kept):
                kept.append(knot)
        return kept


@dataclass(frozen=True, kw_only=True)
class _LocalCurve(Curve):
    """The rough curve, corrected to have the exact slope at each knot and value at the first."""

    rough: RoughCurve
    knots: np.ndarray
    slope_corrections: np.ndarray
    first_value_correction: float

    def _slope_correction(self, a: float) -> float:
        """Lagrange's polynomial through the corrections at the knots."""
        total = 0.0
        for knot, correction in zip(self.knots, self.slope_corrections):
            factors = [(a - other) / (knot - other) for other in self.knots if other != knot]
            total += correction * np.prod(factors)
        return total

    def value(self, a: float) -> float:
        # Simpson's rule integrates the correction to the slope, from the first knot to a.
        start = self.knots[0]
        at_start = self._slope_correction(start)
        at_middle = self._slope_correction((start + a) / 2)
        at_end = self._slope_correction(a)
        integral = (at_start + 4 * at_middle + at_end) * (a - start) / 6
        return self.rough.value(a) + self.first_value_correction + float(integral)

    def slope(self, a: float) -> float:
        return self.rough.slope(a) + float(self._slope_correction(a))


@dataclass(frozen=True)
class _SplineCurve(Curve):
    """The rough curve plus a spline through its corrections."""

    rough: RoughCurve
    correction: Callable[..., float]

    def value(self, a: float) -> float:
        return self.rough.value(a) + float(self.correction(a))

    def slope(self, a: float) -> float:
        return self.rough.slope(a) + float(self.correction(a, nu=1))
