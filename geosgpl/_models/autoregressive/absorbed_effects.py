"""What absorbed fixed effects change in a spatial likelihood (Lee and Yu 2010).

Sweeping out the effects leaves fewer independent contrasts than rows, and the likelihood is that
of the contrasts. With N places, T periods and effects of both, there are (N - 1)(T - 1) of them,
and the log-determinant is

    (T - 1) (log|I - a W_N| - log(1 - a)),

where W_N holds the weights of one period. The second term takes out the eigenvalue of 1 that
belongs to the mean of a period, which row-standardised weights leave as it is.

The code maximises the likelihood of NT - T rows, whose log-determinant is T times that bracket.
Multiplying by `Within.share`, which is then (T - 1) / T, gives Lee and Yu's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._data.design import EFFECTS
from ..._data.effects import is_nested
from ..._data.frame import Prepared
from ..._space.weights import Weights
from .columns import Sweep


@dataclass(frozen=True, kw_only=True)
class Within:
    """The within transformation of some rows. With no fixed effects it changes nothing."""

    n_rows: int
    n_free: int  # the number of independent contrasts
    unit_eigenvalues: int = 0  # how many eigenvalues of 1 go with the means of the periods
    sweep: Sweep | None = None  # for rows in the weights' order

    @classmethod
    def of(cls, data: Prepared, weights: Weights) -> Within:
        n = len(data.lon)
        effects = data.model.effects
        if effects is None:
            return cls(n_rows=n, n_free=n)

        keeps_means = weights.standardised and not weights.has_islands
        if keeps_means and _has_period_effects(data):
            unit_eigenvalues = _count_levels(data.design.periods)
        else:
            unit_eigenvalues = 0
        absorber = effects.absorber(data.design).take(weights.order)
        return cls(
            n_rows=n,
            n_free=n - data.design.layout.absorbed,
            unit_eigenvalues=unit_eigenvalues,
            sweep=absorber.sweep_scaled,
        )

    @property
    def n_in_likelihood(self) -> int:
        """The n of the likelihood that is maximised."""
        return self.n_rows - self.unit_eigenvalues

    @property
    def share(self) -> float:
        """The factor from that log-likelihood to the log-likelihood of the contrasts."""
        return self.n_free / self.n_in_likelihood


def trace_PW(data: Prepared, weights: Weights) -> float:
    """About tr(PW), where P is the projection on the fixed effects.

    Independent disturbances leave swept residuals e for which e'We / sigma2 has the mean -tr(PW).
    For one effect, P averages within each level. So tr(PW) is the sum of the weights of the links
    inside a level, each divided by the level's number of rows. Several effects overlap, so each
    counts by its degrees of freedom as a share of its levels.
    """
    effects = data.model.effects
    if effects is None:
        return 0.0
    links = weights.matrix.tocoo()
    levels_by_effect = data.design.arrays[EFFECTS][weights.order].T
    total = 0.0
    for df, levels in zip(effects.df, levels_by_effect):
        level_sizes = np.bincount(levels)
        level_of_link = levels[links.row]
        is_inside = level_of_link == levels[links.col]
        trace = (links.data[is_inside] / level_sizes[level_of_link[is_inside]]).sum()
        total += df * trace / np.count_nonzero(level_sizes)
    return float(total)


def sweeping_first_is_exact(data: Prepared) -> bool:
    """Whether a model with lam loses nothing when the effects are swept out before it is fitted.

    That holds in a balanced panel with no row weights, whose effects are of places or periods.
    """
    if data.model.effects is None:
        return True
    if data.periods is None or data.design.layout.roles.weights is not None:
        return False

    periods = data.design.periods
    _, places = np.unique(data.lon + 1j * data.lat, return_inverse=True)
    is_balanced = len(periods) == _count_levels(places) * _count_levels(periods)
    if not is_balanced:
        return False
    for levels in data.design.arrays[EFFECTS].T:
        if not (_same_groups(levels, periods) or _same_groups(levels, places)):
            return False
    return True


def _has_period_effects(data: Prepared) -> bool:
    if data.periods is None:
        return False
    design = data.design
    return any(_same_groups(levels, design.periods) for levels in design.arrays[EFFECTS].T)


def _same_groups(first: np.ndarray, second: np.ndarray) -> bool:
    return is_nested(first, second) and is_nested(second, first)


def _count_levels(codes: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(codes)))
