"""Controls that keep the gaps of an unbalanced panel from biasing its spatial lags.

When a place has no row in a period, its neighbours' weights change in that period. Their spatial lags then jump by an
amount that depends on the places' levels, and an effect for each place does not remove the jump. If the place existed
but was not observed, the jump is pure noise, and with large place effects it drives rho towards zero.

So each lagged column z gets the control W_t a, where a has the fitted level of z at each place. Its coefficient is
free: about minus that of the lag if missing places were not observed, and about zero if they did not exist. In a
balanced panel the effects would absorb it.

The levels a are taken about their mean. A gap can also change a row's sum of weights, if it leaves an island or the
weights are not row-standardised. The lag then jumps by a multiple of that mean too, so those sums are a further control.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._data.absorbing import Absorber
from ..._data.design import EFFECTS
from ..._data.frame import Prepared
from ..._matrices import dense, sum_by
from ..._space.weights import Weights
from .likelihood import ROW_SUMS

_ROUNDING = 1e-9  # of the largest sum of weights


def _numbered(codes: np.ndarray) -> np.ndarray:
    """The same groups, numbered from zero with none empty."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


@dataclass(frozen=True)
class Gaps:
    """A panel that has an effect for each place, and lacks some places in some periods."""

    place: np.ndarray  # of each row
    period: np.ndarray

    @classmethod
    def of(cls, data: Prepared) -> Gaps | None:
        """The places are the levels of an absorbed effect or a category that has at most one row in each period."""
        if data.periods is None:
            return None
        design, period = data.design, _numbered(data.design.periods)
        groupings = list(design.arrays[EFFECTS].T) if data.model.effects else []
        for term in design.layout.terms:
            if len(term.factors) == 1 and term.factors[0] in design.layout.levels:
                groupings.append(design.arrays[term.factors[0]])
        for levels in map(_numbered, groupings):
            gaps = cls(levels, period)
            if gaps.missing_share >= 0 and pd.Index(levels * gaps.counts[1] + period).is_unique:
                return gaps if gaps.missing_share > 0 else None
        return None

    @property
    def counts(self) -> list[int]:
        """Of places and of periods."""
        return [int(self.place.max()) + 1, int(self.period.max()) + 1]

    @property
    def missing_share(self) -> float:
        places, periods = self.counts
        return 1 - len(self.place) / (places * periods)

    def controls(
        self, data: Prepared, weights: Weights, sources: list[int]
    ) -> dict[int, np.ndarray]:
        """For each of these columns of Z, its control less each place's mean of it, in the weights' order."""
        places = self.counts[0]
        z = dense(data.design.unswept.plain.matrix()[:, sources])
        absorber = Absorber(np.column_stack([self.place, places + self.period]), self.counts, None)
        levels = absorber.coefficients(z)[:places]
        lags = self._less_place_means(weights.lag((levels - levels.mean(axis=0))[self.place]))
        controls = dict(zip(sources, lags[weights.order].T))

        row_sums = weights.lag(np.ones((len(self.place), 1)))
        changes = self._less_place_means(row_sums / np.abs(row_sums).max())
        if np.abs(changes).max() > _ROUNDING:
            controls[ROW_SUMS] = changes[weights.order, 0]
        return controls

    def _less_place_means(self, values: np.ndarray) -> np.ndarray:
        means = sum_by(self.place, self.counts[0], values) / np.bincount(self.place)[:, None]
        return values - means[self.place]
