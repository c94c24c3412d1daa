"""What a kriging fit finds, beyond its estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._core.estimate import Details
from ..._core.fit import Fit
from .field import Field


@dataclass(frozen=True, kw_only=True)
class WithField(Details):
    """The details of any method that fits the covariance of the residuals by distance."""

    field: Field


@dataclass(frozen=True, kw_only=True)
class KrigingDetails(WithField):
    n_conditionals: int  # in the sample that gave the kernel; zero if no dependence was found
    llf: float
    range_determined: bool

    def facts(self) -> dict[str, Any]:
        components = [
            {"kind": structure.kind, "variance": structure.variance, "scale_m": structure.scale}
            for structure in self.field.kernel.structures
        ]
        return {
            "components": components,
            "range_determined": self.range_determined,
            "locations": len(self.field.places),
            "conditionals": self.n_conditionals,
            "llf": self.llf,
        }


def field_of(fit: Fit[Any]) -> Field:
    """A kriging fit's field. For any other fit, one is fitted to its residuals, and is kept."""
    if isinstance(fit.details, WithField):
        return fit.details.field
    return fit.remembered("field", lambda: Field.fitted_to(fit.data, fit.resid, fit.options.seed))
