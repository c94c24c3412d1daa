"""Least squares on any number of sets of dummies, without building them.

Sweeping out the means of the largest set is exact in one step. The others' coefficients then solve a smaller system,
by conjugate gradients: the limit of alternating projections (Guimaraes and Portugal 2010), reached in fewer steps.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._errors import SGPLError
from .._progress import tick

_TOLERANCE = 1e-12
_MOST_STEPS = 20_000


def _dummies(codes: np.ndarray, levels: int) -> sp.csr_array:
    starts = np.arange(len(codes) + 1) * codes.shape[1]
    return sp.csr_array((np.ones(codes.size), codes.ravel(), starts), shape=(len(codes), levels))


class Absorber:
    def __init__(self, codes: np.ndarray, sizes: list[int], weights: np.ndarray | None) -> None:
        """`codes` is (rows, sets), the largest set first, and numbers the levels of all the sets in one sequence."""
        self.codes, self.sizes, self.weights = codes, sizes, weights
        self.first = _dummies(codes[:, :1], sizes[0])
        self.rest = _dummies(codes[:, 1:] - sizes[0], sum(sizes[1:]))
        self.totals = np.bincount(codes[:, 0], weights, sizes[0])[:, None]

    def take(self, rows: np.ndarray) -> Absorber:
        """For the same rows in another order."""
        return Absorber(
            self.codes[rows], self.sizes, None if self.weights is None else self.weights[rows]
        )

    @cached_property
    def _products(self) -> tuple[sp.csr_array, sp.csr_array]:
        """Of the first set with the rest, and of the rest with themselves."""
        weighted = (
            self.rest
            if self.weights is None
            else sp.csr_array(self.rest.multiply(self.weights[:, None]))
        )
        return sp.csr_array(self.first.T @ weighted), sp.csr_array(self.rest.T @ weighted)

    def _solve_rest(self, target: np.ndarray, size: np.ndarray) -> np.ndarray:
        across, own = self._products
        counts, found, left = own.diagonal()[:, None], np.zeros(target.shape), target.copy()
        direction = left / counts
        energy = (left * direction).sum(axis=0)
        for step in range(_MOST_STEPS):
            moving = energy > _TOLERANCE**2 * size
            if not moving.any():
                return found
            tick(1 - 0.99**step)
            moved = own @ direction - across.T @ (across @ direction / self.totals)
            length = np.divide(
                energy, (direction * moved).sum(axis=0), out=np.zeros(len(size)), where=moving
            )
            found += length * direction
            left -= length * moved
            before, energy = energy, (left * left / counts).sum(axis=0)
            direction = (
                left / counts
                + np.divide(energy, before, out=np.zeros(len(size)), where=moving) * direction
            )
        raise SGPLError(
            f"The fixed effects could not be absorbed in {_MOST_STEPS:,} steps, because few rows link their levels. "
            "Absorb fewer of them."
        )

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        """(levels, m): one of the sets of effects that best fit each column of z."""
        weighted = z if self.weights is None else z * self.weights[:, None]
        sums = self.first.T @ weighted
        if len(self.sizes) == 1:
            return sums / self.totals
        across = self._products[0]
        rest = self._solve_rest(
            self.rest.T @ weighted - across.T @ (sums / self.totals), (weighted * z).sum(axis=0)
        )
        return np.vstack([(sums - across @ rest) / self.totals, rest])

    def sweep(self, z: np.ndarray) -> np.ndarray:
        """The columns less their best fit."""
        return less_effects(z, self.coefficients(z), self.codes)

    def sweep_scaled(self, z: np.ndarray) -> np.ndarray:
        """The same, for rows that were multiplied by the roots of their weights."""
        if self.weights is None:
            return self.sweep(z)
        root = np.sqrt(self.weights)[:, None]
        return root * self.sweep(z / root)


def less_effects(z: np.ndarray, effects: np.ndarray, codes: np.ndarray) -> np.ndarray:
    out = np.array(z, order="C")
    for column in codes.T:
        out -= effects.take(column, axis=0)
    return out
