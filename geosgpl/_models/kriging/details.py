"""What a kriging fit finds, beyond its estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._core.estimate import Details
from ..._core.fit import Fit
from .field import Field


@dataclass(frozen=True, kw_only=True)
class WithField(Details):
    """Of a method that fits the covariance of the errors by distance."""

    field: Field


@dataclass(frozen=True, kw_only=True)
class Process(WithField):
    conditionals: int
    llf: float
    determined: bool  # whether the data pins the range down

    @property
    def kinds(self) -> list[str]:
        return ["Matern 3/2" if part.smooth else "exponential" for part in self.field.kernel.parts]

    def facts(self) -> dict[str, Any]:
        parts = zip(self.kinds, self.field.kernel.parts)
        return {
            "components": [
                {"kind": kind, "variance": part.variance, "scale_m": part.scale}
                for kind, part in parts
            ],
            "range_determined": self.determined,
            "locations": len(self.field.places),
            "conditionals": self.conditionals,
            "llf": self.llf,
        }


def field_of(fit: Fit[Any]) -> Field:
    """A kriging fit's own field, or else one that is fitted to the residuals."""
    if isinstance(fit.details, WithField):
        return fit.details.field
    return fit.remembered(
        "field", lambda: Field.of_residuals(fit.data, fit.resid, fit.options.seed)
    )
