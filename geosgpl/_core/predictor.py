"""A fit's trend at new rows, and how the uncertainty of the estimates carries over to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._data.design import EFFECTS, Scaling
from .._data.fitted_formula import FittedFormula
from .._data.frame import causes
from .._inference.covariance import Covariance
from .._types import Matrix

# From the positions of some rows to their (rows, parameters) slopes.
Slopes = Callable[[np.ndarray], Matrix]


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """What the variance of a trend is computed from.

    A row's slopes are the derivatives of its trend in the parameters of `covariance`. With that
    covariance V, the trend has the variance slopes V slopes'.
    """

    # The slopes of the new rows. Only rows that have a trend may be asked for.
    slopes: Slopes

    # The slopes of the fitted rows, which kriging needs. None means that they are the rows of the
    # fit's own Z, which a predictor does not hold.
    fitted_slopes: Slopes | None = None

    covariance: Covariance

    # The variance that estimated fixed effects add to each new row's trend, as a multiple of the
    # variance of one residual.
    effects_variance: np.ndarray | float = 0.0


@dataclass(frozen=True, kw_only=True)
class Trend:
    """The trend of some new rows."""

    values: np.ndarray  # on the scale of the link, and NaN for a row that has none
    dropped: str  # why those rows have none, in words
    uncertainty: Callable[[Covariance], Uncertainty]  # given the covariance of the estimates


class Predictor(ABC):
    """Gives the trend of new rows. It may be sent to Dask, so it holds only what it needs."""

    @property
    def has_intervals(self) -> bool:
        """Whether its trends have an `uncertainty`."""
        return True

    @abstractmethod
    def at(self, new: pd.DataFrame) -> Trend:
        """The trend of the rows of a frame."""


def on_scaled_columns(layout: Scaling, changes: np.ndarray) -> np.ndarray:
    """The (p + 1, m) matrix that takes a row of Z to the changes in its trend.

    Each column of the (p, m) `changes` is a change in the user's coefficients. The last row of the
    result is zero, since the last column of Z is the response.
    """
    scaled = layout.response_scale * np.linalg.solve(layout.unscale, changes)
    return np.vstack([scaled, np.zeros(scaled.shape[1])])


def for_scaled_rows(layout: Scaling, covariance: Covariance) -> Covariance:
    """The covariance in the parameters for which a row's slopes are its row of Z."""
    each_coefficient = np.eye(len(layout.names))
    return covariance.mapped(on_scaled_columns(layout, each_coefficient))


@dataclass(frozen=True, kw_only=True)
class LinearPredictor(Predictor):
    """X beta, with any offset, exposure and fixed effects. It holds none of the fitted rows."""

    model: FittedFormula
    scaled: np.ndarray  # (p,): the coefficients of the scaled columns

    def at(self, new: pd.DataFrame) -> Trend:
        design, rows = self.model.replay(new)  # the design is None if no row is usable
        values = np.full(len(new), np.nan)
        if design is not None:
            if design.layout.roles.family:
                values[rows.keep] = design.linear(self.scaled)
            else:
                values[rows.keep] = design.means(self.scaled)
        row_in_design = np.cumsum(rows.keep) - 1

        def slopes(positions: np.ndarray) -> Matrix:
            assert design is not None
            return design.plain.matrix(row_in_design[positions])

        def uncertainty(covariance: Covariance) -> Uncertainty:
            effects_variance = np.zeros(len(new))
            if design is not None and self.model.effects is not None:
                effects_variance[rows.keep] = self.model.effects.variance(design.arrays[EFFECTS])
            return Uncertainty(
                slopes=slopes,
                covariance=for_scaled_rows(self.model.layout, covariance),
                effects_variance=effects_variance,
            )

        dropped = causes(rows.dropped, rows.blamed)
        return Trend(values=values, dropped=dropped, uncertainty=uncertainty)
