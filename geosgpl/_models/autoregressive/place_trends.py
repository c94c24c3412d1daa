"""Least squares on a level and a trend for each place of a panel.

A trend is any factor that depends on the period alone and that the formula interacts with the
places, as in `C(place):year` or `C(place):C(season)`. `unbalanced` needs these fits for its
controls.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth
from scipy.sparse.linalg import lsmr

from ..._data.design import Design

# LSMR stops when the normal equations hold to this relative accuracy.
_TOLERANCE = 1e-12
# In exact arithmetic it needs at most one step for each column. Rounding can take a few more.
_STEPS_PER_COLUMN = 10


@dataclass(frozen=True, kw_only=True)
class PlaceTrends:
    """The fit z_it = a_i + b_t + h_it, where h_it = F_t g_i."""

    F: np.ndarray  # (periods, trends), with centred columns
    Q: sp.csr_array  # (n, m): for each place, an orthonormal basis of [1, F] in its rows
    rows_of_places: list[np.ndarray]
    period: np.ndarray  # of each row, numbered from zero

    @classmethod
    def of(cls, design: Design, place: np.ndarray, period: np.ndarray) -> PlaceTrends | None:
        """None if the formula gives the places no trends."""
        trends = _trends(design, place, period)
        if not trends:
            return None
        F = np.column_stack(trends)
        F = F - F.mean(axis=0)
        by_place = np.argsort(place, kind="stable")
        rows_of_places = np.split(by_place, np.cumsum(np.bincount(place))[:-1])
        bases = [orth(_with_ones(F[period[rows]])) for rows in rows_of_places]
        Q = sp.csr_array(sp.block_diag(bases, "csr")[np.argsort(by_place)])
        return cls(F=F, Q=Q, rows_of_places=rows_of_places, period=period)

    def residuals(self, z: np.ndarray) -> np.ndarray:
        """The (n, columns) values, less each place's level and trend."""
        return z - self.Q @ (self.Q.T @ z)

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each column: a for each place, b for each period, and h for each row, all centred."""
        b = self._levels_of_periods(z)
        rest = z - b[self.period]
        fits = [
            np.linalg.lstsq(_with_ones(self.F[self.period[rows]]), rest[rows], rcond=None)[0]
            for rows in self.rows_of_places
        ]
        a = np.array([coefficients[0] for coefficients in fits])
        g = np.array([coefficients[1:] for coefficients in fits])

        # A trend that all the places share belongs to the periods.
        shared = g.mean(axis=0)
        b = b + self.F @ shared
        h = np.empty(z.shape)
        for rows, slopes in zip(self.rows_of_places, g - shared):
            h[rows] = self.F[self.period[rows]] @ slopes
        return a - a.mean(axis=0), b - b.mean(axis=0), h

    def _levels_of_periods(self, z: np.ndarray) -> np.ndarray:
        """The b of one least-squares solution."""
        # These scales give the periods' dummies unit length, as Q's columns have.
        scales = 1 / np.sqrt(np.bincount(self.period))
        dummies = sp.csr_array((scales[self.period], (np.arange(len(z)), self.period)))
        regressors = sp.hstack([self.Q, dummies], "csr")
        most_steps = _STEPS_PER_COLUMN * regressors.shape[1]
        solutions = [
            lsmr(regressors, column, atol=_TOLERANCE, btol=_TOLERANCE, maxiter=most_steps)[0]
            for column in z.T
        ]
        return scales[:, None] * np.column_stack(solutions)[self.Q.shape[1] :]


def _with_ones(columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns)), columns])


def _trends(design: Design, place: np.ndarray, period: np.ndarray) -> list[np.ndarray]:
    """The values in each period of the factors that give the places trends."""
    levels = design.layout.levels
    trends = []
    for term in design.layout.terms:
        others = [key for key in term.factors if not _names_the_places(design, key, place)]
        if (len(term.factors), len(others)) != (2, 1):
            continue
        values = _by_group(design.arrays[others[0]], period)
        if values is None:
            continue
        if others[0] in levels:
            trends.append(np.eye(len(levels[others[0]]))[values])
        else:
            spread = values.std(axis=0)
            trends.append(values / np.where(spread > 0, spread, 1))
    return trends


def _names_the_places(design: Design, key: str, place: np.ndarray) -> bool:
    if key not in design.layout.levels:
        return False
    codes = _by_group(design.arrays[key], place)
    return codes is not None and len(np.unique(codes)) == len(codes)


def _by_group(values: np.ndarray, group: np.ndarray) -> np.ndarray | None:
    """The one value of each group, or None if the values vary inside some group."""
    first_rows = np.unique(group, return_index=True)[1]
    of_groups = values[first_rows]
    return of_groups if np.array_equal(of_groups[group], values) else None
