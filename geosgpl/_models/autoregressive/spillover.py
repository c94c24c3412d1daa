"""The trend of a model with spatial lags, in which a row's terms reach its neighbours.

    trend = (I - rho W)^-1 (X beta + W X theta)

The trend uses no observed response, so it is what the model expects of a row before that is seen.
Any fixed effects and controls count as part of X beta.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import _memory, _threads
from ..._core.predictor import Predictor, Trend, Uncertainty, on_scaled_columns
from ..._data.design import EFFECTS, Design
from ..._data.fitted_formula import FittedFormula
from ..._data.frame import causes
from ..._inference.covariance import Covariance
from ..._space.weights import Weights
from .new_rows import Arrangement, FittedPlaces
from .quadrature import Quadrature
from .resolvent import Resolvent

# Intervals hold about seven floats at once for each row and parameter.
_BYTES_FOR_A_ROW_AND_PARAMETER = 56


class _Terms(NamedTuple):
    """X beta and X theta. Each is (rows, m), for m values of beta and theta."""

    X_beta: np.ndarray
    X_theta: np.ndarray


class _Trends(NamedTuple):
    """The trends of the new rows and of the fitted rows. Each is (rows, m)."""

    new: np.ndarray
    fitted: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Spillover(Predictor):
    """Predicts from a model with rho or theta. All rows are in the order of the data."""

    model: FittedFormula  # which builds the design of new rows
    design: Design  # of the fitted rows, whose terms reach the new ones
    weights: Weights
    places: FittedPlaces
    beta: np.ndarray  # (p,), in the user's units
    theta: np.ndarray  # (p,), with zero for a column that has no lag
    rho: float
    lagged: list[int]  # the columns whose theta was estimated
    quadrature: Quadrature  # over rho, for the standard errors of mean effects
    control_terms: np.ndarray | float  # (n, 1): what the controls of an unbalanced panel add

    @property
    def has_intervals(self) -> bool:
        return self.model.effects is None

    def fitted(self) -> np.ndarray:
        """(n,): the trend of the fitted rows."""
        X_beta, X_theta = self._estimated_terms(self.design)
        return self._reduced_form(X_beta + self.control_terms, X_theta)[:, 0]

    def mean_weights(self, rho: float) -> np.ndarray:
        """(n, 2): what one more unit of a row's X beta, and of its X theta, adds to the mean trend.

        With S = (I - rho W)^-1, the columns are S'1 / n and W'S'1 / n.
        """
        W = self.weights.matrix
        n = W.shape[0]
        of_X_beta = np.full(n, 1 / n)
        if rho:
            of_X_beta = Resolvent(W, rho).solve(of_X_beta, transposed=True)
        of_X_theta = W.T @ of_X_beta

        in_data_order = np.empty((n, 2))
        in_data_order[self.weights.order] = np.column_stack([of_X_beta, of_X_theta])
        return in_data_order

    def at(self, new: pd.DataFrame) -> Trend:
        design, rows = self.model.replay(new)
        fitted_terms = self._estimated_terms(self.design)
        new_terms = _blank_terms(len(new), 1)
        if design is not None:
            _put(new_terms, rows.keep, self._estimated_terms(design))

        arrangement = self.places.arrange(new, new_terms.X_beta[:, 0], fitted_terms.X_beta[:, 0])
        trends = self._trends(
            arrangement, new_terms, fitted_terms, added_to_X_beta=self.control_terms
        )

        def uncertainty(covariance: Covariance) -> Uncertainty:
            gradients = self._gradients(
                design, rows.keep, arrangement, trends.fitted, len(covariance)
            )
            return Uncertainty(
                slopes=gradients.new.__getitem__,
                fitted_slopes=gradients.fitted.__getitem__,
                covariance=covariance,
            )

        dropped = causes(rows.dropped, rows.blamed)
        return Trend(values=trends.new[:, 0], dropped=dropped, uncertainty=uncertainty)

    def _gradients(
        self,
        design: Design | None,
        is_kept: np.ndarray,
        arrangement: Arrangement,
        fitted_trend: np.ndarray,
        n_parameters: int,
    ) -> _Trends:
        """The derivatives of the trends, with a column for each parameter.

        The trend is linear in beta and theta, so its derivative in one of them is the trend with
        that one at 1 and the others at 0. Its derivative in rho is (I - rho W)^-1 W trend, which
        is the same formula with the trend in place of X theta.
        """
        n_rows = len(is_kept) + len(fitted_trend)
        _memory.require(
            _BYTES_FOR_A_ROW_AND_PARAMETER * n_parameters * n_rows,
            f"Intervals with spatial lags and {n_parameters} coefficients",
            "Predict without them.",
        )
        p = len(self.beta)
        identity = np.eye(n_parameters)
        d_beta = identity[:p]
        d_theta = np.zeros((p, n_parameters))
        d_theta[self.lagged] = identity[p : p + len(self.lagged)]
        from_rho: np.ndarray | float = 0.0
        if self.quadrature.position is not None:
            from_rho = fitted_trend * identity[self.quadrature.position]

        fitted_terms = _terms(self.design, d_beta, d_theta)
        new_terms = _blank_terms(len(is_kept), n_parameters)
        if design is not None:
            _put(new_terms, is_kept, _terms(design, d_beta, d_theta))
        return self._trends(arrangement, new_terms, fitted_terms, added_to_X_theta=from_rho)

    def _trends(
        self,
        arrangement: Arrangement,
        new: _Terms,
        fitted: _Terms,
        added_to_X_beta: np.ndarray | float = 0.0,
        added_to_X_theta: np.ndarray | float = 0.0,
    ) -> _Trends:
        """The trends once some new rows have replaced fitted ones, which overwrites `fitted`.

        An added row has the trend x'beta + w'(X theta + rho trend), where w holds its weights on
        the fitted rows.
        """
        is_replacement = arrangement.is_replacement
        replaced = arrangement.fitted_row[is_replacement]
        fitted.X_beta[replaced] = new.X_beta[is_replacement]
        fitted.X_theta[replaced] = new.X_theta[is_replacement]

        X_beta = fitted.X_beta + added_to_X_beta
        X_theta = fitted.X_theta + added_to_X_theta
        fitted_trend = self._reduced_form(X_beta, X_theta)

        new_trend = np.full(new.X_beta.shape, np.nan)
        new_trend[is_replacement] = fitted_trend[replaced]
        if arrangement.lag_at_added is not None:
            from_neighbours = arrangement.lag_at_added(X_theta + self.rho * fitted_trend)
            new_trend[arrangement.is_added] = new.X_beta[arrangement.is_added] + from_neighbours
        return _Trends(new=new_trend, fitted=fitted_trend)

    def _reduced_form(self, X_beta: np.ndarray, X_theta: np.ndarray) -> np.ndarray:
        """(I - rho W)^-1 (X beta + W X theta), over the fitted rows."""
        trend = X_beta + self.weights.lag(X_theta)
        if self.rho:
            order = self.weights.order
            trend[order] = Resolvent(self.weights.matrix, self.rho).solve(trend[order])
        return trend

    def _estimated_terms(self, design: Design) -> _Terms:
        """The terms of some rows at the estimates, with any fixed effects added to X beta."""
        X_beta, X_theta = _terms(design, self.beta[:, None], self.theta[:, None])
        if design.layout.absorbed:
            X_beta += self._fixed_effects[design.arrays[EFFECTS]].sum(axis=1)
        return _Terms(X_beta, X_theta)

    @cached_property
    def _fixed_effects(self) -> np.ndarray:
        """(levels, 1): the least squares fit of the effects to y - X beta - W (X theta + rho y)."""
        effects = self.model.effects
        assert effects is not None
        y = self.design.response[:, None]
        X_beta, X_theta = _terms(self.design, self.beta[:, None], self.theta[:, None])
        remainder = y - X_beta - self.control_terms - self.weights.lag(X_theta + self.rho * y)
        return effects.absorber(self.design).coefficients(remainder)


def _terms(design: Design, beta: np.ndarray, theta: np.ndarray) -> _Terms:
    """X beta and X theta, where beta and theta are each (p, m) and in the user's units."""
    design = design.unswept
    coefficients = np.hstack([beta, theta])
    on_scaled = on_scaled_columns(design.layout, coefficients)

    def products_of(rows: slice) -> np.ndarray:
        return design.matrix(rows) @ on_scaled

    products = np.vstack(_threads.each(products_of, _threads.slices(len(design), design.chunk)))
    if design.layout.absorbed:
        # There is no intercept to take back the centring of the columns.
        products += design.layout.shift[:-1] @ coefficients
    X_beta, X_theta = np.hsplit(products, 2)
    return _Terms(X_beta, X_theta)


def _blank_terms(n_rows: int, m: int) -> _Terms:
    return _Terms(np.full((n_rows, m), np.nan), np.full((n_rows, m), np.nan))


def _put(target: _Terms, rows: np.ndarray, source: _Terms) -> None:
    target.X_beta[rows] = source.X_beta
    target.X_theta[rows] = source.X_theta
