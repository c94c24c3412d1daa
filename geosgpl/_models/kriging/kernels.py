"""The covariance of an error that is a spatial field plus noise, as a function of the chord d between two places.

    C(d) = a exp(-d / r) + b (1 + d / s) exp(-d / s), and the nugget on top for a row with itself

The first part is rough (exponential), and the second smooth (Matern 3/2). Either or both may be absent.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

_FAR = 50.0  # scales beyond which nothing is left, and exp() would take a slow path
_AT_RANGE = 0.05


@dataclass(frozen=True, kw_only=True)
class Part:
    variance: float
    scale: float  # in metres
    smooth: bool = False

    def _decay(self, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.minimum(distance / self.scale, _FAR)
        decay = np.subtract(np.log(self.variance), steps)
        return steps, np.exp(decay, out=decay)

    def at(self, distance: np.ndarray) -> np.ndarray:
        steps, decay = self._decay(distance)
        if self.smooth:
            decay *= np.add(steps, 1, out=steps)
        return decay

    def slope(self, distance: np.ndarray) -> np.ndarray:
        """The derivative in the logarithm of the scale."""
        steps, decay = self._decay(distance)
        decay *= np.square(steps, out=steps) if self.smooth else steps
        return decay


@dataclass(frozen=True)
class Kernel:
    nugget: float
    parts: tuple[Part, ...] = ()

    def with_logs(self, logs: np.ndarray) -> Kernel:
        nugget, *rest = np.exp(logs).tolist()
        changed = zip(self.parts, rest[::2], rest[1::2])
        return Kernel(nugget, tuple(replace(part, variance=v, scale=s) for part, v, s in changed))

    @property
    def logs(self) -> np.ndarray:
        """Of the nugget, and then of each part's variance and scale."""
        return np.log(
            [self.nugget, *(value for part in self.parts for value in (part.variance, part.scale))]
        )

    @property
    def partial_sill(self) -> float:
        return float(sum(part.variance for part in self.parts))

    @property
    def sill(self) -> float:
        return self.partial_sill + self.nugget

    @property
    def range_m(self) -> float:
        """The practical range: where the field's correlation has fallen to 5%."""
        from scipy.optimize import brentq

        if not self.parts:
            return 0.0
        farthest = 5 * max(part.scale for part in self.parts)
        return float(
            brentq(lambda d: self.at(np.array([d]))[0] / self.partial_sill - _AT_RANGE, 0, farthest)
        )

    def at(self, distance: np.ndarray) -> np.ndarray:
        """The covariance of two different rows."""
        total = self.parts[0].at(distance) if self.parts else np.zeros(distance.shape)
        for part in self.parts[1:]:
            total += part.at(distance)
        return total

    def times(self, factor: float) -> Kernel:
        return Kernel(
            self.nugget * factor,
            tuple(replace(p, variance=p.variance * factor) for p in self.parts),
        )
