"""The covariance of two residuals, as a function of the chord d between their locations.

The field is a sum of nested structures. Each has a variance and a scale, and with t = d / scale
its covariance is

    variance exp(-t)            if it is rough (the exponential), or
    variance (1 + t) exp(-t)    if it is smooth (Matern 3/2).

C(d) is the sum over the structures, and C(0) is the partial sill. A row of precision h has the
variance C(0) + nugget / h.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

# Beyond this many scales no covariance is left, and exp() would take a slow path.
_MAX_SCALES = 50.0

# The practical range is the distance at which the field's correlation has fallen to this.
_CORRELATION_AT_RANGE = 0.05

# Both kinds of structure reach their practical range within this many scales.
_MAX_RANGE_IN_SCALES = 5


class KernelParameter(NamedTuple):
    """The label of one parameter of a kernel."""

    name: str  # "nugget", or one of `Structure.PARAMETERS`
    structure: int | None = None  # which of the kernel's structures it belongs to


NUGGET = KernelParameter("nugget")


@dataclass(frozen=True, kw_only=True)
class Structure:
    """One term of the field's covariance."""

    # The fields that are estimated. Each is positive, and is searched for on the log scale. A new
    # one also needs a case in `derivative`, and limits in `fisher_scoring`.
    PARAMETERS: ClassVar[tuple[str, ...]] = ("variance", "scale")

    variance: float
    scale: float  # in metres
    smooth: bool = False

    @property
    def kind(self) -> str:
        return "Matern 3/2" if self.smooth else "exponential"

    def covariance(self, distance: np.ndarray) -> np.ndarray:
        """variance exp(-t), times (1 + t) if the structure is smooth."""
        t, covariance = self._exponential(distance)
        if self.smooth:
            t += 1
            covariance *= t
        return covariance

    def derivative(self, name: str, distance: np.ndarray) -> np.ndarray:
        """The derivative of the covariance in the logarithm of the parameter with this name.

        For the variance it is the covariance itself. For the scale, dt / d log(scale) = -t, so it
        is variance t exp(-t) for a rough structure, and variance t^2 exp(-t) for a smooth one.
        """
        if name == "variance":
            return self.covariance(distance)
        assert name == "scale"
        t, derivative = self._exponential(distance)
        if self.smooth:
            t *= t
        derivative *= t
        return derivative

    def derivative_at_zero(self, name: str) -> float:
        """`derivative` at the distance zero, where the covariance is the variance."""
        return self.variance if name == "variance" else 0.0

    def _exponential(self, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """t and variance exp(-t), as new arrays that the caller may overwrite."""
        t = np.minimum(distance / self.scale, _MAX_SCALES)
        exponent = np.log(self.variance) - t
        return t, np.exp(exponent, out=exponent)


@dataclass(frozen=True)
class Kernel:
    """A nugget and a field. With no structures, the residuals are independent."""

    nugget: float
    structures: tuple[Structure, ...] = ()

    def covariance(self, distance: np.ndarray) -> np.ndarray:
        """C(d), which is the covariance of two different rows and so leaves out the nugget."""
        if not self.structures:
            return np.zeros(distance.shape)
        first, *others = self.structures
        total = first.covariance(distance)
        for structure in others:
            total += structure.covariance(distance)
        return total

    def covariance_at(self, distance: float) -> float:
        """C(d) at a single distance."""
        return self.covariance(np.array([distance]))[0]

    @property
    def partial_sill(self) -> float:
        """C(0), the variance of the field."""
        return float(sum(structure.variance for structure in self.structures))

    @property
    def sill(self) -> float:
        """The variance of a residual of precision one."""
        return self.partial_sill + self.nugget

    @property
    def range_m(self) -> float:
        """The practical range: the d at which C(d) / C(0) = 0.05, or zero if there is no field."""
        from scipy.optimize import brentq

        if not self.structures:
            return 0.0

        def excess_correlation(distance: float) -> float:
            return self.covariance_at(distance) / self.partial_sill - _CORRELATION_AT_RANGE

        longest_scale = max(structure.scale for structure in self.structures)
        return float(brentq(excess_correlation, 0, _MAX_RANGE_IN_SCALES * longest_scale))

    def times(self, factor: float) -> Kernel:
        """The kernel with the nugget and every variance multiplied by `factor`."""
        structures = [
            replace(structure, variance=structure.variance * factor)
            for structure in self.structures
        ]
        return Kernel(self.nugget * factor, tuple(structures))

    @property
    def parameters(self) -> dict[KernelParameter, float]:
        """The value of each parameter. Every vector of parameters is in this order."""
        values = {NUGGET: self.nugget}
        for index, structure in enumerate(self.structures):
            for name in Structure.PARAMETERS:
                values[KernelParameter(name, index)] = getattr(structure, name)
        return values

    @property
    def logs(self) -> np.ndarray:
        """The logarithms of the `parameters`."""
        return np.log(list(self.parameters.values()))

    def moved(self, step: np.ndarray) -> Kernel:
        """The kernel whose `logs` are these plus `step`."""
        values = dict(zip(self.parameters, np.exp(self.logs + step).tolist()))
        structures = []
        for index, structure in enumerate(self.structures):
            changes = {name: values[KernelParameter(name, index)] for name in Structure.PARAMETERS}
            structures.append(replace(structure, **changes))
        return Kernel(values[NUGGET], tuple(structures))
