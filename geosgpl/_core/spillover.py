"""The trend of a model with spatial lags, in which a row's terms reach its neighbours.

    trend = (I - rho W)^-1 (X beta + W X theta)

It uses no observed response, so it is what the model expects of a row before that is seen.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import SGPLError, warn
from .._estimators.resolvent import Resolvent
from .._prepare.frame import Placed, Prepared, causes
from .._spatial import neighbours, sphere
from .._spatial.weights import Weights

_SAME_PLACE_M = 1.0


@dataclass(frozen=True, kw_only=True)
class Spillover:
    data: Prepared
    weights: Weights
    beta: np.ndarray  # both in the user's units, with an entry for each column of X
    theta: np.ndarray
    rho: float

    def _parts(self, frame: pd.DataFrame | None = None) -> tuple[np.ndarray, np.ndarray]:
        """X beta and X theta, for the fitted rows or for a frame's."""
        design, model = self.data.design, self.data.model
        scaled = [model.layout.scaled(values) for values in (self.beta, self.theta)]
        if frame is None:
            own, lent = (design.response - design.residuals(values) for values in scaled)
        else:
            (own, kept), (lent, _) = (model.trend(frame, values) for values in scaled)
            if kept.dropped:
                warn(f"Some of the {len(frame):,} rows have no prediction: {causes(kept.dropped)}.")
        return own, lent if self.theta.any() else np.zeros(len(lent))

    def _spread(self, own: np.ndarray, lent: np.ndarray) -> np.ndarray:
        total, order = own + self.weights.lag(lent), self.weights.order
        if self.rho:
            total[order] = Resolvent(self.weights.matrix, self.rho).solve(total[order])
        return total

    def fitted(self) -> np.ndarray:
        return self._spread(*self._parts())

    def _fitted_rows(self, new: pd.DataFrame) -> np.ndarray:
        """For each new row, the fitted row with its label, or -1."""
        data = self.data
        if new.index.equals(data.index):
            return np.where(data.keep, np.cumsum(data.keep) - 1, -1)
        labels = data.labels(slice(None))
        if not (labels.is_unique and new.index.is_unique and labels.nlevels == new.index.nlevels):
            return np.full(len(new), -1)
        return labels.get_indexer(new.index)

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
                    f"Some new rows ({far:,}) are far outside the fitted data, up to {metres.max():,.0f} m, yet took "
                    "the lags of the nearest fitted rows. Check their coordinates."
                )

    def predict(self, new: pd.DataFrame) -> pd.Series:
        """A row with the label and place of a fitted one takes its place, so that changes to it spill over.

        Any other row gets the lags of its neighbours among the fitted rows, and changes nothing for them.
        """
        if not isinstance(new, pd.DataFrame):
            raise SGPLError(f"predict needs a DataFrame or GeoDataFrame, not {type(new).__name__}.")
        data, row, (own, lent) = self.data, self._fitted_rows(new), self._parts(new)
        all_own, all_lent = self._parts()
        if not hasattr(new, "geometry"):
            outside, place = np.zeros(len(new), bool), None
            changed = (row < 0) | (np.abs(own - all_own[row]) > 1e-9 * np.abs(all_own).max())
            if (changed & ~np.isnan(own)).any():  # labels alone could be those of a table that was renumbered
                raise SGPLError(
                    "With spatial lags, new or changed rows need their geometry, to find their neighbours. Pass a "
                    "GeoDataFrame."
                )
        else:
            place = data.place(new)
            at = np.flatnonzero((row >= 0) & ~np.isnan(place.lon))
            here, there = (
                sphere.unit_vectors(place.lon[at], place.lat[at]),
                sphere.unit_vectors(data.lon[row[at]], data.lat[row[at]]),
            )
            same = np.zeros(len(new), bool)
            same[at] = sphere.metres(np.linalg.norm(here - there, axis=1)) <= _SAME_PLACE_M
            outside = ~same & ~np.isnan(place.lon + own)
            if outside.any():
                self._review(place, outside, row)
            row = np.where(same, row, -1)
        inside, out = (row >= 0) & ~np.isnan(own), np.full(len(new), np.nan)
        all_own[row[inside]], all_lent[row[inside]] = own[inside], lent[inside]
        trend = self._spread(all_own, all_lent)
        out[inside] = trend[row[inside]]
        if place is not None and outside.any():
            places = place.lon[outside], place.lat[outside], place.shapes[outside]
            out[outside] = own[outside] + neighbours.lag_at(self.weights, data, all_lent + self.rho * trend, *places)
        return pd.Series(out, index=new.index)
