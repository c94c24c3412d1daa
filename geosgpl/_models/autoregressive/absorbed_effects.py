"""What absorbed effects change in a spatial likelihood (Lee and Yu 2010).

Sweeping them out leaves fewer independent contrasts than rows, and the likelihood is that of those. With N places, T
periods and effects of both, it has (N - 1)(T - 1) of them, and T - 1 times log|I - aW| - log(1 - a). The second term is
for the mean of a period, which row-standardised weights leave as it is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._data.design import EFFECTS
from ..._data.effects import is_nested
from ..._data.frame import Prepared
from ..._space.weights import Weights
from .likelihood import Sweep


@dataclass(frozen=True, kw_only=True)
class Within:
    """In a fit with no effects, it changes nothing."""

    rows: int
    free: int  # independent contrasts
    ones: int = 0  # eigenvalues of 1 that go with the means of periods
    sweep: Sweep | None = None  # for rows in the weights' order

    @classmethod
    def of(cls, data: Prepared, weights: Weights) -> Within:
        n, effects = len(data.lon), data.model.effects
        if effects is None:
            return cls(rows=n, free=n)
        ones = 0
        if data.periods is not None and weights.standardised and not weights.has_islands:
            periods = data.design.periods
            if any(
                is_nested(levels, periods) and is_nested(periods, levels)
                for levels in data.design.arrays[EFFECTS].T
            ):
                ones = int(np.count_nonzero(np.bincount(periods)))
        sweep = effects.absorber(data.design).take(weights.order).sweep_scaled
        return cls(rows=n, free=n - data.design.layout.absorbed, ones=ones, sweep=sweep)

    @property
    def share(self) -> float:
        """What multiplies the likelihood of `rows - ones` rows."""
        return self.free / (self.rows - self.ones)


def linked_inside(data: Prepared, weights: Weights) -> float:
    """About tr(PW), for the projection P on the effects. It is minus the mean of e'We / sigma2 under independence."""
    if data.model.effects is None:
        return 0.0
    links, total = weights.matrix.tocoo(), 0.0
    for df, levels in zip(data.model.effects.df, data.design.arrays[EFFECTS][weights.order].T):
        counts, own = np.bincount(levels), levels[links.row]
        total += (
            df
            * (links.data / counts[own])[own == levels[links.col]].sum()
            / np.count_nonzero(counts)
        )
    return float(total)


def is_exact(data: Prepared) -> bool:
    """Whether sweeping first loses nothing for a model of the errors: in a balanced panel with the usual effects."""
    effects = data.model.effects
    if effects is None or data.periods is None:
        return effects is None
    periods, places = (
        data.design.periods,
        np.unique(data.lon + 1j * data.lat, return_inverse=True)[1],
    )
    balanced = len(periods) == (places.max() + 1) * np.count_nonzero(np.bincount(periods))
    usual = (
        any(is_nested(levels, other) and is_nested(other, levels) for other in (periods, places))
        for levels in data.design.arrays[EFFECTS].T
    )
    return bool(balanced) and data.design.layout.roles.weights is None and all(usual)
