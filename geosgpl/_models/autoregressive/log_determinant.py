"""log|I - a W| as a power series in a, which needs nothing of size n by n.

    log|I - a W| = -sum_{j >= 1} a^j tr(W^j) / j

With G = W (I - a W)^-1, its slope in a is -tr(G), and its curvature is -tr(GG).

`radius` is an upper bound on the spectral radius of W, which is 1 for row-standardised weights.
The code works with x = a radius and t_j = tr((W / radius)^j). The series is then
-sum_j x^j t_j / j, which converges for |x| < 1.

`traces.py` gives the first four t_j exactly, and the rest from probes. With period effects, each
leaves out the eigenvalues of 1 that `absorbed_effects.py` describes. `maximisation.py` uses the
series only where an LU is costly.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import spence

# Below this |x| the slope of the rough curve's tail, about x^4 / 5, is lost in rounding.
_NEGLIGIBLE_X = 1e-4

# The eigenvalues from which the tail of the series is built. They are dense near 1, where they
# matter most, and a third of them are mirrored near -1.
_POSITIVE_EIGENVALUES = 1 - np.append(0, np.geomspace(1e-3, 0.8, 60))
_TAIL_EIGENVALUES = np.append(_POSITIVE_EIGENVALUES, -_POSITIVE_EIGENVALUES[::3])
_TAIL_FIT_TOLERANCE = 1e-15
# Stands in for the size of the traces if they are all zero.
_TINY = 1e-300
# The tail is summed until its terms have fallen by exp(-40), which is below rounding.
_TAIL_DECAY = 40
# The number of terms in the tail stops growing at this |x|.
_LARGEST_X = 0.9999


class Curve(ABC):
    """log|I - a W| as a function of a, or an approximation to it."""

    @abstractmethod
    def value(self, a: float) -> float:
        """log|I - a W|."""

    @abstractmethod
    def slope(self, a: float) -> float:
        """The first derivative, -tr(G)."""

    def curvature(self, a: float, step: float) -> float:
        """The second derivative, -tr(GG), by a central difference."""
        return (self.slope(a + step) - self.slope(a - step)) / (2 * step)


@dataclass(frozen=True)
class RoughCurve(Curve):
    """A first guess from four exact traces.

    The later traces are taken to fall like 1 / j, as for a random walk in the plane. That is,
    t_j = 4 t_4 / j for j > 4.
    """

    traces: np.ndarray  # t_1 to t_4
    radius: float

    def value(self, a: float) -> float:
        """-sum_{j <= 4} x^j t_j / j - 4 t_4 sum_{j > 4} x^j / j^2."""
        x = a * self.radius
        j = np.arange(1, 5)
        t_4 = self.traces[-1]
        head = x * polyval(x, self.traces / j)
        dilogarithm = spence(1 - x)  # sum_{j >= 1} x^j / j^2
        tail = dilogarithm - x * polyval(x, 1 / j**2)
        return float(-head - 4 * t_4 * tail)

    def slope(self, a: float) -> float:
        """radius (-sum_{j <= 4} x^(j - 1) t_j - 4 t_4 sum_{j > 4} x^(j - 1) / j)."""
        x = a * self.radius
        j = np.arange(1, 5)
        t_4 = self.traces[-1]
        head = polyval(x, self.traces)
        if abs(x) > _NEGLIGIBLE_X:
            whole_sum = -np.log1p(-x) / x  # sum_{j >= 1} x^(j - 1) / j
            tail = whole_sum - polyval(x, 1 / j)
        else:
            tail = 0.0
        return float(-head - 4 * t_4 * tail) * self.radius


class SeriesCurve(Curve):
    """The series from the traces t_1 to t_m, with the later traces extrapolated.

    A trace is a sum of powers of eigenvalues, and only those near 1 or -1 last. So the last two
    thirds of the given traces are fitted by such a sum, over fixed eigenvalues mu_i and with
    weights that are not negative. The later traces are then

        t_(m + 1 + k) = sum_i c_i mu_i^k,    for k = 0, 1, 2, ...
    """

    def __init__(self, traces: np.ndarray, radius: float) -> None:
        from scipy.optimize import lsq_linear

        self.traces = traces
        self.radius = radius

        late_traces = traces[len(traces) // 3 :]
        size = max(float(np.abs(late_traces).max()), _TINY)
        exponents = np.arange(len(late_traces))
        powers = _TAIL_EIGENVALUES ** exponents[:, None]
        solution = lsq_linear(
            powers, late_traces / size, bounds=(0, np.inf), method="bvls", tol=_TAIL_FIT_TOLERANCE
        )
        weights = solution.x * size

        used = weights > 0
        self.mu = _TAIL_EIGENVALUES[used]
        # The weights are those at the first of the late traces. Carry them on to t_(m + 1).
        self.c = weights[used] * self.mu ** len(late_traces)

    def value(self, a: float) -> float:
        """-sum_{j <= m} x^j t_j / j - x^(m + 1) sum_i c_i sum_k (x mu_i)^k / (m + 1 + k)."""
        x = a * self.radius
        m = len(self.traces)
        j = np.arange(1, m + 1)
        head = x * polyval(x, self.traces / j)

        # The sum over k has a closed form, but that would cancel for a small eigenvalue.
        n_tail_terms = int(_TAIL_DECAY / (1 - min(abs(x), _LARGEST_X)))
        k = np.arange(n_tail_terms)
        sums_over_k = (x * self.mu[:, None]) ** k @ (1 / (m + 1 + k))
        tail = (x ** (m + 1) * self.c) @ sums_over_k
        return float(-head - tail)

    def slope(self, a: float) -> float:
        """radius (-sum_{j <= m} x^(j - 1) t_j - x^m sum_i c_i / (1 - x mu_i))."""
        x = a * self.radius
        m = len(self.traces)
        head = polyval(x, self.traces)
        tail = x**m * np.sum(self.c / (1 - x * self.mu))
        return float(-head - tail) * self.radius
