"""log|I - a W| as a function of one number, without anything of size n by n.

With G = W (I - a W)^-1, its slope is -tr(G) and its curvature -tr(GG). Every curve here takes W as it is, and an
upper bound on its spectral radius.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import spence

from ..._types import Sparse
from .resolvent import factorise

# Eigenvalues that the tail of the series is made of: dense near 1, where they matter, and some near -1.
_TAIL = 1 - np.append(0, np.geomspace(1e-3, 0.8, 60))
_TAIL = np.append(_TAIL, -_TAIL[::3])


class Curve(ABC):
    @abstractmethod
    def value(self, a: float) -> float: ...

    @abstractmethod
    def slope(self, a: float) -> float: ...

    def curvature(self, a: float, step: float) -> float:
        return (self.slope(a + step) - self.slope(a - step)) / (2 * step)


@dataclass(frozen=True)
class Rough(Curve):
    """A first guess from four traces: later ones fall like 1 / j, as for a random walk in the plane."""

    traces: np.ndarray  # of W / radius
    radius: float

    def value(self, a: float) -> float:
        a, j = a * self.radius, np.arange(1, 5)
        rest = spence(1 - a) - a * polynomial.polyval(a, 1 / j**2)
        return float(-a * polynomial.polyval(a, self.traces / j) - 4 * self.traces[3] * rest)

    def slope(self, a: float) -> float:
        a *= self.radius
        rest = (
            -np.log1p(-a) / a - polynomial.polyval(a, 1 / np.arange(1, 5)) if abs(a) > 1e-4 else 0.0
        )
        return float(-polynomial.polyval(a, self.traces) - 4 * self.traces[3] * rest) * self.radius


class Series(Curve):
    """-sum_j a^j tr(W^j) / j, with the terms past those given summed in closed form.

    A trace is a sum of powers of eigenvalues, and only those near 1 or -1 last. So the last two thirds of the
    traces are fitted by sum_i c_i mu_i^j with c >= 0, whose whole series is sum_i c_i log(1 - a mu_i).
    """

    def __init__(self, traces: np.ndarray, radius: float) -> None:
        from scipy.optimize import lsq_linear

        self.traces, self.radius, count = traces, radius, len(traces)
        powers = np.arange(count - count // 3)
        fitted = traces[count // 3 :]
        size = max(float(np.abs(fitted).max()), 1e-300)
        weights = (
            lsq_linear(
                _TAIL ** powers[:, None], fitted / size, (0, np.inf), method="bvls", tol=1e-15
            ).x
            * size
        )
        self.mu = _TAIL[weights > 0]
        self.next = weights[weights > 0] * self.mu ** len(
            powers
        )  # each one's part of the first trace not given

    def value(self, a: float) -> float:
        a, count = a * self.radius, len(self.traces)
        # Summed term by term, since the closed form would cancel for a small eigenvalue.
        j = np.arange(int(40 / (1 - min(abs(a), 0.9999))))
        tail = a ** (count + 1) * self.next @ ((a * self.mu[:, None]) ** j @ (1 / (count + 1 + j)))
        return float(-a * polynomial.polyval(a, self.traces / np.arange(1, count + 1)) - tail)

    def slope(self, a: float) -> float:
        a *= self.radius
        tail = a ** len(self.traces) * np.sum(self.next / (1 - a * self.mu))
        return float(-polynomial.polyval(a, self.traces) - tail) * self.radius


@dataclass(frozen=True)
class _Corrected(Curve):
    """The rough curve plus a polynomial through its errors in slope at a few points, exact in value at the first."""

    rough: Rough
    points: np.ndarray
    errors: np.ndarray
    offset: float

    def _correction(self, a: float) -> float:
        return sum(
            e * np.prod([(a - o) / (x - o) for o in self.points if o != x])
            for x, e in zip(self.points, self.errors)
        )

    def value(self, a: float) -> float:
        start = self.points[0]
        ends = self._correction(start) + 4 * self._correction((start + a) / 2) + self._correction(a)
        return self.rough.value(a) + self.offset + float(ends * (a - start) / 6)

    def slope(self, a: float) -> float:
        return self.rough.slope(a) + float(self._correction(a))


class Exact:
    """Values and slopes from sparse LUs at the points that have been added, and curves through those."""

    def __init__(self, w: Sparse, rough: Rough, ones: int = 0) -> None:
        """`ones` are eigenvalues of 1 that are left out."""
        self.w, self.rough, self.ones = w, rough, ones
        self.errors: dict[float, tuple[float, float]] = {}  # of the rough value and slope

    def add(self, a: float) -> None:
        """One complex LU: a tiny imaginary step gives the derivative to full precision."""
        if a not in self.errors:
            step = 1e-20 / self.rough.radius
            pivots = factorise(self.w, complex(a, step)).U.diagonal()
            value, slope = (
                np.log(np.abs(pivots.real)).sum(),
                (pivots.imag / pivots.real).sum() / step,
            )
            if self.ones:
                value, slope = value - self.ones * np.log1p(-a), slope + self.ones / (1 - a)
            self.errors[a] = float(value) - self.rough.value(a), float(slope) - self.rough.slope(a)

    def _apart(self, a: float, gap: float) -> list[float]:
        """The points from the nearest outwards, without those within `gap` of an earlier one."""
        kept: list[float] = []
        for point in sorted(self.errors, key=lambda point: abs(point - a)):
            if all(abs(point - other) * self.rough.radius > gap for other in kept):
                kept.append(point)
        return kept

    def near(self, a: float) -> Curve:
        """A curve that is exact at the point nearest to `a`, and good round it."""
        points = self._apart(a, 1e-11)[:3]
        errors = np.array([self.errors[point][1] for point in points])
        return _Corrected(self.rough, np.array(points), errors, self.errors[points[0]][0])

    def gap(self, a: float) -> float:
        """How far the second nearest point is, on which the curvature rests."""
        points = self._apart(a, 1e-11)
        return abs(points[1] - a) if len(points) > 1 else np.inf

    def spline(self) -> Curve:
        """A curve through all the points, for a look at the whole range."""
        from scipy.interpolate import CubicHermiteSpline

        points = sorted(self._apart(0.0, 1e-3))
        return _Spline(
            self.rough,
            CubicHermiteSpline(points, *np.array([self.errors[point] for point in points]).T),
        )


@dataclass(frozen=True)
class _Spline(Curve):
    rough: Rough
    error: Callable[..., float]

    def value(self, a: float) -> float:
        return self.rough.value(a) + float(self.error(a))

    def slope(self, a: float) -> float:
        return self.rough.slope(a) + float(self.error(a, 1))
