"""Kriging weights at new points, from a bounded number of the fitted places."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._space import sphere
from . import conditionals
from .kernels import Kernel
from .places import Places

NEAREST = 30
_FROM_LAYER = 16
_LAYERS = 4
_LOPSIDED = 0.4  # the length of the mean direction to the nearest, above which they lie to one side


@dataclass(frozen=True, kw_only=True)
class Kriged:
    weights: sp.csr_array  # (points, places), on the places' mean residuals
    variance: np.ndarray  # of the field at each point, given those; without the nugget


class Interpolator:
    """Among the data, the nearest places screen off the rest. In a gap they all lie on its nearest shore, so ever
    thinner random layers of the places add neighbours from the other shores.
    """

    def __init__(self, places: Places, kernel: Kernel) -> None:
        self.places, self.kernel, self.index = places, kernel, sphere.tree(places.points)
        thinning = max(4.0, (len(places) / (2 * _FROM_LAYER)) ** (1 / _LAYERS))
        sizes = (
            [int(len(places) / thinning**j) for j in range(1, _LAYERS + 1)]
            if len(places) > NEAREST
            else []
        )
        layers = [np.sort(places.ranked[:size]) for size in sizes if size >= _FROM_LAYER]
        self.layers = [(members, sphere.tree(places.points[members])) for members in layers]

    def _widened(self, points: np.ndarray, near: np.ndarray) -> np.ndarray:
        more = [members[index.query(points, _FROM_LAYER)[1]] for members, index in self.layers]
        near = np.sort(np.hstack([near, *more]), axis=1)
        near[:, 1:][near[:, 1:] == near[:, :-1]] = -1
        return np.sort(near, axis=1)[:, -(near >= 0).sum(axis=1).max() :]

    def _given(self, points: np.ndarray, near: np.ndarray) -> Kriged:
        w = np.empty((near.shape[1] + 1, len(points)))
        for part in conditionals.batches(*near.shape):
            batch = conditionals.Batch.of(self.places, near[part], points[part], 0.0)
            w[:, part] = conditionals.whitener(batch.factor(self.kernel))
        weights = conditionals.as_matrix((-w[:-1] / w[-1]).T, near, len(self.places))
        return Kriged(weights=weights, variance=w[-1] ** -2)

    def at(self, points: np.ndarray) -> Kriged:
        """For (count, 3) points in metres."""
        if not (self.kernel.parts and len(points)):
            return Kriged(
                weights=sp.csr_array((len(points), len(self.places))),
                variance=np.zeros(len(points)),
            )
        distance, near = self.index.query(points, np.arange(1, min(NEAREST, len(self.places)) + 1))
        toward = (self.places.points[near] - points[:, None]) / np.maximum(distance, 1e-9)[
            ..., None
        ]
        aside = np.linalg.norm(toward.mean(axis=1), axis=1) > _LOPSIDED
        if not (self.layers and aside.any()):
            return self._given(points, near)
        among = self._given(points[~aside], near[~aside])
        beside = self._given(points[aside], self._widened(points[aside], near[aside]))
        back = np.argsort(np.argsort(aside, kind="stable"))
        return Kriged(
            weights=sp.csr_array(sp.vstack([among.weights, beside.weights], format="csr"))[back],
            variance=np.append(among.variance, beside.variance)[back],
        )
