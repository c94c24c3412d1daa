"""Where the rows to be predicted stand among the fitted rows.

A new row with the label and the place of a fitted row replaces that row, so that changes to it
spill over. Any other new row takes the lags of its neighbours among the fitted rows, and changes
nothing for them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._data.frame import Placed, Prepared
from ..._errors import SGPLError, distance, warn
from ..._messages import message
from ..._space import neighbours, sphere
from ..._space.weights import Weights

_NO_ROW = -1
# Two points within this many metres are at the same place.
_SAME_PLACE_M = 1.0
# A row is unchanged if its X beta moved by no more than this share of the largest X beta.
_UNCHANGED = 1e-9
# If more than this share of the added rows lie at or beside fitted ones, they were probably meant
# to replace them.
_MOSTLY = 0.9
# A new row is far outside the data if its nearest fitted row is this many longest links away.
_FAR = 2


@dataclass(frozen=True, kw_only=True)
class Arrangement:
    """The role of each new row. One that neither replaces a row nor is added has no prediction."""

    fitted_row: np.ndarray  # the position of the fitted row that it replaces, or _NO_ROW
    is_added: np.ndarray
    # From values at the fitted rows to their spatial lags at the added rows, if there are any.
    lag_at_added: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def is_replacement(self) -> np.ndarray:
        return self.fitted_row != _NO_ROW


@dataclass(frozen=True, kw_only=True)
class FittedPlaces:
    """The labels, places, periods and neighbours of the fitted rows."""

    data: Prepared
    weights: Weights
    knows_islands: bool  # whether the model has a level for rows with no neighbours

    @classmethod
    def of(cls, data: Prepared, weights: Weights, knows_islands: bool) -> FittedPlaces:
        if not data.has_shapes:
            # The coordinates say all that is needed about points.
            data = replace(data, geometry=None)
        return cls(data=data, weights=weights, knows_islands=knows_islands)

    def arrange(
        self, new: pd.DataFrame, new_X_beta: np.ndarray, fitted_X_beta: np.ndarray
    ) -> Arrangement:
        """`new_X_beta` has a value for each new row, which is NaN if the row cannot be used."""
        data = self.data
        is_usable = ~np.isnan(new_X_beta)
        namesake = np.where(is_usable, self._with_same_label(new), _NO_ROW)
        periods = None
        if data.periods is not None:
            periods = data.periods.of_new(new)
            namesake = np.where(data.design.periods[namesake] == periods, namesake, _NO_ROW)

        if not hasattr(new, "geometry"):
            _require_unchanged(namesake, new_X_beta, fitted_X_beta)
            return Arrangement(fitted_row=namesake, is_added=np.zeros(len(new), bool))

        place = data.place(new)
        is_usable &= ~np.isnan(place.lon)
        fitted_row = np.where(self._is_at_same_place(place, namesake), namesake, _NO_ROW)
        is_added = is_usable & (fitted_row == _NO_ROW)
        if not is_added.any():
            return Arrangement(fitted_row=fitted_row, is_added=is_added)

        added = place.among(is_added)
        if periods is not None:
            fitted_row[is_added] = self._with_same_place_and_period(added, periods[is_added])
            _require_one_row_each(fitted_row, is_usable)
            return Arrangement(fitted_row=fitted_row, is_added=np.zeros(len(new), bool))

        self._warn_about_added(added, namesake[is_added])
        lag = neighbours.lag_at(self.weights, data, added, self.knows_islands)
        return Arrangement(fitted_row=fitted_row, is_added=is_added, lag_at_added=lag)

    def _with_same_label(self, new: pd.DataFrame) -> np.ndarray:
        """For each new row, the fitted row that has its label, or _NO_ROW."""
        data = self.data
        if new.index.equals(data.index):
            return np.where(data.keep, np.cumsum(data.keep) - 1, _NO_ROW)
        labels = data.labels(slice(None))
        are_unique = labels.is_unique and new.index.is_unique
        if not are_unique or labels.nlevels != new.index.nlevels:
            return np.full(len(new), _NO_ROW)
        return labels.get_indexer(new.index)

    def _is_at_same_place(self, place: Placed, namesake: np.ndarray) -> np.ndarray:
        """Whether each new row lies where the fitted row with its label does."""
        comparable = np.flatnonzero((namesake != _NO_ROW) & ~np.isnan(place.lon))
        fitted = namesake[comparable]
        new_points = sphere.unit_vectors(place.lon[comparable], place.lat[comparable])
        fitted_points = sphere.unit_vectors(self.data.lon[fitted], self.data.lat[fitted])
        metres = sphere.metres(np.linalg.norm(new_points - fitted_points, axis=1))

        is_same = np.zeros(len(namesake), bool)
        is_same[comparable] = metres <= _SAME_PLACE_M
        return is_same

    def _with_same_place_and_period(self, place: Placed, periods: np.ndarray) -> np.ndarray:
        """For each point, the only fitted row at its place and in its period, or _NO_ROW."""
        data = self.data
        # With the period as a fourth coordinate, rows of different periods are far apart.
        fitted = np.column_stack([sphere.unit_vectors(data.lon, data.lat), data.design.periods])
        wanted = np.column_stack([sphere.unit_vectors(place.lon, place.lat), periods])
        chords, nearest = sphere.tree(sphere.jittered(fitted)).query(wanted, 2)
        first_is_here, second_is_here = (sphere.metres(chords) <= _SAME_PLACE_M).T
        return np.where(first_is_here & ~second_is_here, nearest[:, 0], _NO_ROW)

    def _warn_about_added(self, added: Placed, namesake: np.ndarray) -> None:
        """Warn of rows that look like the fitted ones renumbered, or that are far from them all."""
        data = self.data
        tree = sphere.tree(sphere.unit_vectors(data.lon, data.lat))
        chords, nearest = tree.query(sphere.unit_vectors(added.lon, added.lat))
        metres = sphere.metres(chords)

        looks_fitted = (metres <= _SAME_PLACE_M) | (nearest == namesake)
        if np.mean(looks_fitted) > _MOSTLY:
            warn(
                f"The rows ({len(metres):,}) lie at or beside fitted ones, but differ in label or "
                "geometry. They were taken as new, so changes to them do not spill over. For a "
                "scenario, keep the index and the geometry."
            )

        # The other kinds of neighbours have warnings of their own.
        option, _ = self.weights.rule
        if option != "k":
            return
        order = self.weights.order
        starts, ends = self.weights.matrix.nonzero()
        longest_link = sphere.distances(data.lon[order], data.lat[order], starts, ends).max()
        n_far = np.count_nonzero(metres > _FAR * longest_link)
        if n_far:
            warn(
                f"Some new rows ({n_far:,}) are far outside the fitted data, up to "
                f"{distance(metres.max())}, yet took the lags of the nearest fitted rows. Check "
                "their coordinates."
            )


def _require_unchanged(
    namesake: np.ndarray, new_X_beta: np.ndarray, fitted_X_beta: np.ndarray
) -> None:
    """With no geometry, a label is trusted only if the row is as it was fitted.

    Otherwise the labels could be those of a table that was renumbered.
    """
    change = np.abs(new_X_beta - fitted_X_beta[namesake])
    is_changed = (namesake == _NO_ROW) | (change > _UNCHANGED * np.abs(fitted_X_beta).max())
    if (is_changed & ~np.isnan(new_X_beta)).any():
        raise SGPLError(
            "With spatial lags, new or changed rows need their geometry, to find their neighbours. "
            "Pass a GeoDataFrame."
        )


def _require_one_row_each(fitted_row: np.ndarray, is_usable: np.ndarray) -> None:
    """In a panel, every usable new row must replace a fitted row of its own."""
    replaced = fitted_row[fitted_row != _NO_ROW]
    if len(np.unique(replaced)) < len(replaced):
        raise SGPLError(
            "Some new rows have the same place and period. Predict one scenario at a time."
        )
    n_unmatched = np.count_nonzero(is_usable & (fitted_row == _NO_ROW))
    if n_unmatched:
        problem = (
            "With {option:time=} and spatial lags, only fitted rows can be predicted, and "
            "{count:,} of these are not. For a scenario, change the values of fitted rows, and "
            "keep their period and geometry."
        )
        raise SGPLError(message(problem, count=n_unmatched))
