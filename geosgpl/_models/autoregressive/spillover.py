"""The trend of a model with spatial lags, in which a row's terms reach its neighbours.

    trend = (I - rho W)^-1 (X beta + W X theta)

It uses no observed response, so it is what the model expects of a row before that is seen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ... import _memory, _threads
from ..._core.predictor import Predictor, Trend, Uncertainty, on_scaled_columns
from ..._data.design import EFFECTS, Design
from ..._data.frame import Placed, Prepared, causes
from ..._errors import SGPLError, distance, warn
from ..._inference.covariance import Covariance
from ..._space import neighbours, sphere
from ..._space.weights import Weights
from .impacts import Quadrature
from .resolvent import Resolvent

_SAME_PLACE_M = 1.0


@dataclass(frozen=True, kw_only=True)
class _Arrangement:
    """Where new rows stand among the fitted ones."""

    row: np.ndarray  # the fitted row that each stands in for, or -1
    outside: np.ndarray  # whether it takes the lags of fitted rows without being one
    lag: Callable[[np.ndarray], np.ndarray] | None  # at those


@dataclass(frozen=True, kw_only=True)
class Spillover(Predictor):
    data: Prepared
    weights: Weights
    beta: np.ndarray  # both in the user's units, with an entry for each column of X
    theta: np.ndarray
    rho: float
    lagged: list[int]  # the columns whose theta was estimated
    quadrature: Quadrature  # over rho, for the standard errors of mean effects
    control_terms: (
        np.ndarray | float
    )  # what the controls of an unbalanced panel add to each fitted row
    knows_islands: bool  # whether the model has a level for rows with no neighbours

    def _parts(self, design: Design, beta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(2, rows, m): X beta and X theta, for m columns of each."""
        both, design = np.hstack([beta, theta]), design.unswept
        on_z = on_scaled_columns(design.layout, both)
        found = np.vstack(
            _threads.each(
                lambda s: design.matrix(s) @ on_z, _threads.slices(len(design), design.chunk)
            )
        )
        if design.layout.absorbed:  # there is no intercept to take back the centring
            found += design.layout.shift[:-1] @ both
        return np.array(np.hsplit(found, 2))

    @property
    def _controls(self) -> np.ndarray:
        return np.reshape(self.control_terms, (-1, 1))

    @cached_property
    def _effects(self) -> np.ndarray:
        """(levels, 1): the fixed effects, which are part of what a row has of its own."""
        design, effects = self.data.design, self.data.model.effects
        assert effects is not None
        (own, lent), y = (
            self._parts(design, self.beta[:, None], self.theta[:, None]),
            design.response[:, None],
        )
        return effects.absorber(design).coefficients(
            y - own - self._controls - self.weights.lag(lent + self.rho * y)
        )

    def _estimated(self, design: Design) -> np.ndarray:
        """`_parts` at the estimates, with any effects."""
        found = self._parts(design, self.beta[:, None], self.theta[:, None])
        if design.layout.absorbed:
            found[0] += self._effects[design.arrays[EFFECTS]].sum(axis=1)
        return found

    def _spread(self, own: np.ndarray, lent: np.ndarray) -> np.ndarray:
        total, order = own + self.weights.lag(lent), self.weights.order
        if self.rho:
            total[order] = Resolvent(self.weights.matrix, self.rho).solve(total[order])
        return total

    @property
    def has_intervals(self) -> bool:
        return self.data.model.effects is None

    def fitted(self) -> np.ndarray:
        own, lent = self._estimated(self.data.design)
        return self._spread(own + self._controls, lent)[:, 0]

    def mean_weights(self, rho: float) -> np.ndarray:
        """(rows, 2): what one more unit of a row's X beta, and of its X theta, adds to the mean trend of all rows."""
        matrix, n = self.weights.matrix, len(self.data.lon)
        own = np.full(n, 1 / n)
        if rho:
            own = Resolvent(matrix, rho).solve(own, transposed=True)
        found = np.empty((n, 2))
        found[self.weights.order] = np.column_stack([own, matrix.T @ own])
        return found

    def _fitted_rows(self, new: pd.DataFrame) -> np.ndarray:
        """For each new row, the fitted row with its label, or -1."""
        data = self.data
        if new.index.equals(data.index):
            return np.where(data.keep, np.cumsum(data.keep) - 1, -1)
        labels = data.labels(slice(None))
        if not (labels.is_unique and new.index.is_unique and labels.nlevels == new.index.nlevels):
            return np.full(len(new), -1)
        return labels.get_indexer(new.index)

    def _in_period(self, lon: np.ndarray, lat: np.ndarray, period: np.ndarray) -> np.ndarray:
        """For each point, the one fitted row at its place and in its period, or -1."""
        data = self.data
        fitted = sphere.jittered(
            np.column_stack([sphere.unit_vectors(data.lon, data.lat), data.design.periods])
        )
        chord, nearest = sphere.tree(fitted).query(
            np.column_stack([sphere.unit_vectors(lon, lat), period]), 2
        )
        here = sphere.metres(chord) <= _SAME_PLACE_M
        return np.where(here[:, 0] & ~here[:, 1], nearest[:, 0], -1)

    def _review(self, place: Placed, outside: np.ndarray, row: np.ndarray) -> None:
        """Warn of new rows that look like the fitted ones renumbered, or that are far from them all."""
        data, links = self.data, self.weights.matrix
        fitted = sphere.tree(sphere.unit_vectors(data.lon, data.lat))
        chord, nearest = fitted.query(sphere.unit_vectors(place.lon[outside], place.lat[outside]))
        metres = sphere.metres(chord)
        if np.mean((metres <= _SAME_PLACE_M) | (nearest == row[outside])) > 0.9:
            warn(
                f"The rows ({len(metres):,}) lie at or beside fitted ones, but differ in label or geometry. They were "
                "taken as new, so changes to them do not spill over. For a scenario, keep the index and the geometry."
            )
        if self.weights.rule[0] == "k":  # the other kinds of neighbours have warnings of their own
            order = self.weights.order
            longest = sphere.distances(data.lon[order], data.lat[order], *links.nonzero()).max()
            if far := np.count_nonzero(metres > 2 * longest):
                warn(
                    f"Some new rows ({far:,}) are far outside the fitted data, up to {distance(metres.max())}, yet "
                    "took the lags of the nearest fitted rows. Check their coordinates."
                )

    def _arrange(self, new: pd.DataFrame, own: np.ndarray) -> _Arrangement:
        """A row with the label and place of a fitted one takes its place, so that changes to it spill over.

        Any other row gets the lags of its neighbours among the fitted rows, and changes nothing for them.
        """
        data, row = self.data, np.where(np.isnan(own), -1, self._fitted_rows(new))
        if data.periods is not None:
            period = data.periods.of_new(new)
            row = np.where(data.design.periods[row] == period, row, -1)
        if not hasattr(new, "geometry"):
            was = self._estimated(data.design)[0, :, 0]
            changed = (row < 0) | (np.abs(own - was[row]) > 1e-9 * np.abs(was).max())
            if (
                changed & ~np.isnan(own)
            ).any():  # labels alone could be those of a table that was renumbered
                raise SGPLError(
                    "With spatial lags, new or changed rows need their geometry, to find their neighbours. Pass a "
                    "GeoDataFrame."
                )
            return _Arrangement(row=row, outside=np.zeros(len(new), bool), lag=None)
        place = data.place(new)
        at, same = np.flatnonzero((row >= 0) & ~np.isnan(place.lon)), np.zeros(len(new), bool)
        here = sphere.unit_vectors(place.lon[at], place.lat[at])
        there = sphere.unit_vectors(data.lon[row[at]], data.lat[row[at]])
        same[at] = sphere.metres(np.linalg.norm(here - there, axis=1)) <= _SAME_PLACE_M
        if data.periods is not None and len(
            lost := np.flatnonzero(~same & ~np.isnan(place.lon + own))
        ):
            row[lost] = self._in_period(place.lon[lost], place.lat[lost], period[lost])
            same[lost] = row[lost] >= 0
            if len(np.unique(row[same])) < same.sum():
                raise SGPLError(
                    "Some new rows have the same place and period. Predict one scenario at a time."
                )
        outside, lag = ~same & ~np.isnan(place.lon + own), None
        if outside.any() and data.periods is not None:
            raise SGPLError(
                f"With time= and spatial lags, only fitted rows can be predicted, and {outside.sum():,} of these are "
                "not. For a scenario, change the values of fitted rows, and keep their period and geometry."
            )
        if outside.any():
            self._review(place, outside, row)
            lag = neighbours.lag_at(self.weights, data, place.among(outside), self.knows_islands)
        return _Arrangement(row=np.where(same, row, -1), outside=outside, lag=lag)

    def _reach(
        self,
        where: _Arrangement,
        parts: np.ndarray,
        fitted_parts: np.ndarray,
        also_own: np.ndarray | float = 0.0,
        also_lent: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The trends of the new rows and of all the fitted ones, from the `_parts` of each."""
        inside, out = where.row >= 0, np.full(parts.shape[1:], np.nan)
        fitted_parts[:, where.row[inside]] = parts[:, inside]
        own, lent = fitted_parts[0] + also_own, fitted_parts[1] + also_lent
        trend = self._spread(own, lent)
        out[inside] = trend[where.row[inside]]
        if where.lag is not None:
            out[where.outside] = parts[0, where.outside] + where.lag(lent + self.rho * trend)
        return out, trend

    def at(self, new: pd.DataFrame) -> Trend:
        design, rows = self.data.model.replay(new)

        def parts(of: Callable[[Design], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            fitted = of(self.data.design)
            found = np.full((2, len(new), fitted.shape[2]), np.nan)
            if design is not None:
                found[:, rows.keep] = of(design)
            return found, fitted

        own = parts(self._estimated)
        where = self._arrange(new, own[0][0, :, 0])
        values, trend = self._reach(where, *own, also_own=self._controls)

        def uncertainty(covariance: Covariance) -> Uncertainty:
            """The trend is linear in beta and theta, and its slope in rho is what W times the trend spreads to."""
            count, width = len(self.beta), len(covariance)
            need = 56 * width * (len(new) + len(trend))
            _memory.require(
                need,
                f"Intervals with spatial lags and {width} coefficients",
                "Predict without them.",
            )
            unit = np.eye(width)  # a change of one in each parameter in turn
            theta = np.zeros((count, width))
            theta[self.lagged] = unit[count : count + len(self.lagged)]
            by_rho = (
                0.0 if self.quadrature.position is None else trend * unit[self.quadrature.position]
            )
            by_coefficients = parts(partial(self._parts, beta=unit[:count], theta=theta))
            slopes, fitted_slopes = self._reach(where, *by_coefficients, also_lent=by_rho)
            return Uncertainty(
                slopes=slopes.__getitem__,
                fitted_slopes=fitted_slopes.__getitem__,
                covariance=covariance,
            )

        return Trend(
            values=values[:, 0], dropped=causes(rows.dropped, rows.blamed), uncertainty=uncertainty
        )
