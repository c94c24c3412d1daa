"""A fit's trend at new rows, and how the error of the estimates moves it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._data.design import EFFECTS, Design, Scaling
from .._data.fitted_formula import Model
from .._data.frame import causes
from .._inference.covariance import Covariance
from .._types import Matrix


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """A row's slopes are the contrast, in the parameters of `covariance`, that gives the error of its trend."""

    slopes: Callable[
        [np.ndarray], Matrix
    ]  # of the new rows at these positions, which must have a trend
    fitted_slopes: Callable[[np.ndarray], Matrix]
    covariance: Covariance
    of_effects: np.ndarray | float = (
        0.0  # what fixed effects add to each new row's, over the variance of an error
    )


@dataclass(frozen=True, kw_only=True)
class Trend:
    values: np.ndarray  # on the scale of the link; NaN where there is none
    dropped: str  # why not, in words
    uncertainty: Callable[[Covariance], Uncertainty]  # given the covariance of the estimates


class Predictor(ABC):
    @property
    def has_intervals(self) -> bool:
        return True

    @abstractmethod
    def at(self, new: pd.DataFrame) -> Trend:
        """The trend of the rows of a frame."""


def on_scaled_columns(layout: Scaling, changes: np.ndarray) -> np.ndarray:
    """Takes a row of Z to the change in its trend, for each column of changes to the user's coefficients."""
    scaled = layout.response_scale * np.linalg.solve(layout.unscale, changes)
    return np.vstack([scaled, np.zeros(scaled.shape[1])])


def for_scaled_rows(layout: Scaling, covariance: Covariance) -> Covariance:
    """The covariance for which a row of Z is the contrast that gives its trend."""
    return covariance.mapped(on_scaled_columns(layout, np.eye(len(layout.names))))


@dataclass(frozen=True, kw_only=True)
class Linear(Predictor):
    """X beta, with any offset, exposure and fixed effects."""

    model: Model
    scaled: np.ndarray
    fitted: Design | None  # if it is in memory

    def at(self, new: pd.DataFrame) -> Trend:
        design, rows = self.model.replay(new)
        values, position = np.full(len(new), np.nan), np.cumsum(rows.keep) - 1
        if design is not None:
            values[rows.keep] = (
                design.linear(self.scaled)
                if design.layout.roles.family
                else design.means(self.scaled)
            )

        def uncertainty(covariance: Covariance) -> Uncertainty:
            of_effects = np.zeros(len(new))
            if design is not None and self.model.effects is not None:
                of_effects[rows.keep] = self.model.effects.variance(design.arrays[EFFECTS])
            return Uncertainty(
                of_effects=of_effects,
                slopes=lambda chosen: _slopes(design, position[chosen]),
                fitted_slopes=lambda chosen: _slopes(self.fitted, chosen),
                covariance=for_scaled_rows(self.model.layout, covariance),
            )

        return Trend(
            values=values, dropped=causes(rows.dropped, rows.blamed), uncertainty=uncertainty
        )


def _slopes(design: Design | None, rows: np.ndarray) -> Matrix:
    assert design is not None
    return design.plain.matrix(rows)
