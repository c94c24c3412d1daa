"""What every method returns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from .._data.design import Layout
from .._inference.covariance import Covariance


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """A parameter other than a coefficient."""

    name: str  # in the record and the tables
    label: str  # in print
    value: float
    bounds: tuple[float, float] = (-math.inf, math.inf)  # which its interval does not pass
    # A positive parameter, such as a variance, has no test of zero, and its interval is computed on
    # the log scale.
    positive: bool = False
    has_standard_error: bool = True

    def interval(self, standard_error: float, half_width: float) -> tuple[float, float]:
        """The confidence interval, given its half-width on the parameter's own scale."""
        if math.isnan(half_width):
            return math.nan, math.nan
        low = self.value - half_width
        high = self.value + half_width
        if not self.positive:
            lowest, highest = self.bounds
            return max(low, lowest), min(high, highest)
        # A value that may be zero has no useful logarithm. The choice of scale must not depend on
        # the level of confidence, or a wider interval might not hold a narrower one.
        if standard_error >= self.value:
            return max(low, 0.0), high
        with np.errstate(over="ignore"):
            factor = float(np.exp(half_width / self.value))
        return self.value / factor, self.value * factor


def variance_of(layout: Layout, scaled: float, name: str, label: str) -> Parameter:
    """The variance in the response's units, which for a family is the dispersion."""
    if layout.roles.family is not None:
        name = "dispersion"
        label = "Dispersion"
    return Parameter(name=name, label=label, value=float(scaled * layout.response_scale**2))


@dataclass(frozen=True, kw_only=True)
class Details(ABC):
    """What one method found, beyond what all do."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """The part of it that JSON can hold."""

    def filtered(self, resid: np.ndarray) -> np.ndarray:
        """The residuals without the dependence between neighbours that a model accounts for."""
        return resid


D = TypeVar("D", bound=Details)


@dataclass(frozen=True, kw_only=True)
class Estimate(Generic[D]):
    scaled: np.ndarray  # (p,): the coefficients, on the design's scaled columns
    spatial: list[Parameter]  # in the order that `covariance` has them, after the coefficients
    variance: Parameter  # in the response's units
    covariance: Covariance
    details: D
    lagged: list[int] = field(default_factory=list)  # the design's columns with a spatial lag
    mc_error: np.ndarray | None = None  # laid out as the covariance, if the method samples
    model_based: Covariance | None = None  # only for a comparison to print beside robust ones
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def standard_errors(self) -> np.ndarray:
        """Of the coefficients and then the spatial parameters, with NaN for one that has none."""
        coefficients = len(self.covariance) - len(self.spatial)
        known = [True] * coefficients + [parameter.has_standard_error for parameter in self.spatial]
        return np.where(known, self.covariance.standard_errors, np.nan)

    def value(self, name: str) -> float:
        """A spatial parameter, by its name."""
        return next(parameter.value for parameter in self.spatial if parameter.name == name)

    def standard_error(self, name: str) -> float:
        """The standard error of a spatial parameter."""
        names = [parameter.name for parameter in self.spatial]
        return float(self.standard_errors[names.index(name) - len(names)])
