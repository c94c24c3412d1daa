"""Which columns a model can use, and why a model cannot be fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._errors import SGPLError, listing
from ..._messages import Code, code_of, message
from ..linear import gram
from .absorbed_effects import Within
from .columns import Columns
from .likelihood import CrossProducts
from .models import SpatialModel

# A scaled column has been swept away by the fixed effects if its mean square is below this.
_ABSORBED = 1e-18


@dataclass(frozen=True, kw_only=True)
class Identification:
    """Checks each model against the columns of all the models."""

    columns: Columns
    products: CrossProducts
    within: Within
    lags_were_named: bool  # by the user, in which case none of them may be dropped
    has_regressor: bool  # other than an intercept

    def checked_positions(self, model: SpatialModel) -> list[int]:
        """The positions of the model's columns. Raises SGPLError if it has no unique fit."""
        if model.has_theta and not self.columns.lagged:
            problem = (
                "There is no numeric term to give a spatial lag. Name the terms with "
                "{option:lagged=}."
            )
            raise SGPLError(message(problem))

        positions = self._without_redundant(self.columns.positions(model))
        if model.has_theta and set(positions).isdisjoint(self.columns.lag_positions):
            raise SGPLError(
                "Every spatial lag of a term is collinear with the terms or the fixed effects. Use "
                "other neighbours, or a model without lagged terms."
            )

        names = self.columns.scaling.of(positions).names
        exogenous_names = names[:-1] if model.has_rho else names
        if len(set(exogenous_names)) < len(exogenous_names):
            raise SGPLError(
                "A term of the formula has the name of a spatial lag, which starts with W_. "
                "Rename it."
            )

        self._check_not_absorbed(positions, names)
        self._check_not_collinear(model, positions, names)
        if model.has_rho and model.has_lam and not self.has_regressor:
            raise SGPLError(
                "With no regressor, rho cannot be told from lambda. Add one, or fit a simpler "
                "model."
            )
        return positions

    def _without_redundant(self, positions: list[int]) -> list[int]:
        """These columns, without the optional ones that add nothing to the columns before them.

        In a panel, for example, the lag of a trend over time is the trend itself.
        """
        optional = self._optional_positions()
        absorbed = {position for position in optional if self._is_absorbed(position)}
        kept = [position for position in positions if position not in absorbed]
        while True:
            dependence = gram.first_dependent(self._products_among(kept))
            if dependence is None or kept[dependence.column] not in optional:
                return kept
            del kept[dependence.column]

    def _optional_positions(self) -> set[int]:
        """The controls, and the lags that the user did not ask for by name."""
        columns = self.columns
        optional = set(columns.control_positions)
        for position, source in zip(columns.lag_positions, columns.lagged):
            if not self.lags_were_named or columns.scaling.names[source] == "Intercept":
                optional.add(position)
        return optional

    def _products_among(self, positions: list[int]) -> np.ndarray:
        return self.products.plain[np.ix_(positions, positions)]

    def _is_absorbed(self, position: int) -> bool:
        return self.products.plain[position, position] < _ABSORBED * self.products.n

    def _check_not_absorbed(self, positions: list[int], names: list[str]) -> None:
        if self.within.sweep is None:
            return
        absorbed = [name for name, position in zip(names, positions) if self._is_absorbed(position)]
        if absorbed:
            problem = (
                "The fixed effects absorb {absorbed}. Use other neighbours, or name the terms with "
                "{option:lagged=}."
            )
            raise SGPLError(message(problem, absorbed=listing(absorbed)))

    def _check_not_collinear(
        self, model: SpatialModel, positions: list[int], names: list[str]
    ) -> None:
        try:
            gram.check(self._products_among(positions), names, self.within.n_free)
        except SGPLError as refusal:
            is_collinear = code_of(refusal) is Code.COLLINEAR_COLUMN
            if not (model.has_theta and is_collinear and self._a_lag_is_collinear(positions)):
                raise
            problem = "{refusal} To leave out a term's lag, name the others with {option:lagged=}."
            raise SGPLError(message(problem, refusal=refusal)) from None

    def _a_lag_is_collinear(self, positions: list[int]) -> bool:
        """Whether the first linear dependence among these columns involves WX or Wy."""
        dependence = gram.first_dependent(self._products_among(positions))
        assert dependence is not None
        involved = {positions[column] for column in (dependence.column, *dependence.partners)}

        lags = set(self.columns.lag_positions)
        if self.columns.has_wy:
            lags.add(self.columns.wy_position)
        return not involved.isdisjoint(lags)
