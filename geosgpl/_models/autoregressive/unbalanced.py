"""Controls that keep the gaps of an unbalanced panel from biasing its spatial lags.

When a place has no row in a period, its neighbours' weights change in that period. Their spatial
lags then jump by an amount that depends on the places' levels, and an effect for each place does
not remove the jump. If the place existed but was not observed, the jump is pure noise, and with
large place effects it drives rho towards zero.

So each lagged column z is split into the level a_i of each place, the level b_t of each period, and
the rest. It gets a control for what the gaps do to the lag of those levels:

    (W_t a)_i + (s_it - max_t s_it) b_t

W_t holds the weights of period t, and s_it is the sum of its row i. A gap changes that sum only if
it leaves an island or if the weights are not row-standardised. The control's coefficient is free.
It is about minus that of the lag if the missing places were not observed, and about zero if they
did not exist. In a balanced panel the effects would absorb the control.

Both a and b are taken about their means. The lag also jumps by a multiple of the overall mean when
a row's sum changes, so s_it is a further control.

If the formula gives each place a trend of its own, as `C(place):year` does, then z also has a part
h_it for those trends. Its lag (W_t h)_i is a control with a coefficient of its own.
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
from .columns import Control, Sweep, lag_name
from .place_trends import PlaceTrends

# A smaller change in a row's sum of weights than this share of the largest sum is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Gaps:
    """A panel that has an effect for each place, and lacks some places in some periods."""

    place: np.ndarray  # of each row, numbered from zero
    period: np.ndarray

    @classmethod
    def of(cls, data: Prepared) -> Gaps | None:
        """None unless the rows are such a panel.

        The places are the levels of the first absorbed effect or category that has at most one
        row for each level in each period.
        """
        if data.periods is None:
            return None
        period = _renumbered(data.design.periods)
        for levels in _groupings(data):
            panel = cls(_renumbered(levels), period)
            if panel._has_no_repeats():
                return panel if panel.missing_share > 0 else None
        return None

    @property
    def n_places(self) -> int:
        return int(self.place.max()) + 1

    @property
    def n_periods(self) -> int:
        return int(self.period.max()) + 1

    @property
    def missing_share(self) -> float:
        return 1 - len(self.place) / (self.n_places * self.n_periods)

    def _has_no_repeats(self) -> bool:
        """Whether each place comes at most once in each period."""
        if self.missing_share < 0:
            return False
        return pd.Index(self.place * self.n_periods + self.period).is_unique

    def controls(
        self, data: Prepared, weights: Weights, lagged: list[int], with_wy: bool
    ) -> list[Control]:
        """A control for each lagged column of X, one for any Wy, and perhaps one for row sums."""
        layout = data.design.layout
        y_column = len(layout.names)
        sources = [*lagged, y_column] if with_wy else lagged

        z = dense(data.design.unswept.plain.matrix()[:, sources])
        trends = PlaceTrends.of(data.design, self.place, self.period)
        if trends is None:
            a, b = self._levels(z)
            less_own_part: Sweep = self._less_place_means
            lags_of_trends = {}
        else:
            a, b, h = trends.split(z)
            less_own_part = trends.residuals
            lags_of_trends = {"gaps in the trends of": weights.lag(h)}
        row_sums = weights.lag(np.ones((len(self.place), 1)))
        lost_weight = row_sums - full_sums(row_sums, self.place)
        lags_of_levels = weights.lag(a[self.place]) + lost_weight * b[self.period]

        controls = []
        for purpose, lags in {"gaps in": lags_of_levels, **lags_of_trends}.items():
            for source, values in zip(sources, less_own_part(lags)[weights.order].T):
                control = Control(
                    name=f"the control for {purpose} {lag_name(layout, source)}",
                    values=values,
                    scale=layout.scale[source],
                    for_wy=source == y_column,
                    for_wx=source != y_column,
                )
                controls.append(control)

        changes = less_own_part(row_sums / np.abs(row_sums).max())
        if np.abs(changes).max() > _ROUNDING:
            control = Control(
                name="the control for row sums",
                values=changes[weights.order, 0],
                scale=layout.response_scale,
                for_wy=True,
                for_wx=True,
            )
            controls.append(control)
        return controls

    def _levels(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's centred effects of place and of period, with a row for each level."""
        codes = np.column_stack([self.place, self.n_places + self.period])
        absorber = Absorber(codes, [self.n_places, self.n_periods], None)
        a, b = np.split(absorber.coefficients(z), [self.n_places])
        return a - a.mean(axis=0), b - b.mean(axis=0)

    def _less_place_means(self, values: np.ndarray) -> np.ndarray:
        means = sum_by(self.place, self.n_places, values) / np.bincount(self.place)[:, None]
        return values - means[self.place]


def full_sums(row_sums: np.ndarray, place: np.ndarray) -> np.ndarray:
    """For each of the (n, 1) sums of weights, the largest that its place has in any period."""
    return pd.DataFrame(row_sums).groupby(place).transform("max").to_numpy()


def _groupings(data: Prepared) -> list[np.ndarray]:
    """The codes of each absorbed effect, and then those of each category that is a term."""
    design = data.design
    groupings = list(design.arrays[EFFECTS].T) if data.model.effects else []
    for term in design.layout.terms:
        if len(term.factors) == 1 and term.factors[0] in design.layout.levels:
            groupings.append(design.arrays[term.factors[0]])
    return groupings


def _renumbered(codes: np.ndarray) -> np.ndarray:
    """The same groups, numbered from zero with none empty."""
    new_numbers = np.cumsum(np.bincount(codes) > 0) - 1
    return new_numbers[codes]
