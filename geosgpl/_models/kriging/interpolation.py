"""Simple kriging of the field at new points, from a bounded number of the fitted places.

Let K be the covariance of those places' mean residuals, c their covariance with the field at the
point, and X their mean rows. The variance of a prediction at a point with the row x0 is the sum of

    C(0) - c'K^-1 c                           from this module,
    (x0 - X'K^-1 c)' V (x0 - X'K^-1 c)        from `Field.at` in `field.py`,
    the nugget, for a new observation         from `_models/prediction.py`.

V is the covariance that the fit reports for its coefficients, which by default is a sandwich.
`_models/intervals.py` adds up the three.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._space import sphere
from . import conditionals
from .conditionals import Batch
from .kernels import Kernel
from .places import ABSENT, Places

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

# Every point is kriged from this many of the nearest places.
NEAREST = 30

# A point in a gap also gets this many neighbours from each of up to `_MAX_LAYERS` random subsets of
# the places. Each subset is at least `_MIN_THINNING` times smaller than the one before.
_NEAREST_IN_LAYER = 16
_MAX_LAYERS = 4
_MIN_THINNING = 4.0

# A point is in a gap if the mean of the unit directions to its nearest places is longer than this,
# since they then lie to one side of it.
_ONE_SIDED = 0.4

# Keeps the direction finite for a point that lies on a place.
_MIN_DISTANCE_M = 1e-9


@dataclass(frozen=True, kw_only=True)
class KrigingWeights:
    weights: sp.csr_array  # (points, places): on the places' mean residuals
    variance: np.ndarray  # (points,): the kriging variance of the field, which has no nugget


class _Layer(NamedTuple):
    """A random subset of the places, with its KD-tree."""

    places: np.ndarray
    tree: cKDTree


def _thinned_layers(places: Places) -> list[_Layer]:
    """Ever smaller subsets. For large data the last has twice the places that a point takes."""
    count = len(places)
    if count <= NEAREST:
        return []
    total_thinning = count / (2 * _NEAREST_IN_LAYER)
    thinning = max(_MIN_THINNING, total_thinning ** (1 / _MAX_LAYERS))
    layers = []
    for depth in range(1, _MAX_LAYERS + 1):
        size = int(count / thinning**depth)
        if size >= _NEAREST_IN_LAYER:
            subset = np.sort(places.ranked[:size])
            layers.append(_Layer(subset, sphere.tree(places.points[subset])))
    return layers


class Interpolator:
    """Chooses the neighbours of new points, and solves their kriging equations.

    Among the data, the nearest places screen off the rest. In a gap they all lie on its nearest
    side, so thinned layers of the places add neighbours from the other sides.
    """

    def __init__(self, places: Places, kernel: Kernel) -> None:
        self.places = places
        self.kernel = kernel
        self.tree = sphere.tree(places.points)
        self.layers = _thinned_layers(places)

    def at(self, points: np.ndarray) -> KrigingWeights:
        """The weights for (count, 3) points in metres."""
        count = len(points)
        if not self.kernel.structures or count == 0:
            no_weights = sp.csr_array((count, len(self.places)))
            return KrigingWeights(weights=no_weights, variance=np.zeros(count))

        m = min(NEAREST, len(self.places))
        distances, nearest = self.tree.query(points, np.arange(1, m + 1))
        directions = self.places.points[nearest] - points[:, None]
        directions /= np.maximum(distances, _MIN_DISTANCE_M)[..., None]
        in_gap = np.linalg.norm(directions.mean(axis=1), axis=1) > _ONE_SIDED
        if not self.layers or not in_gap.any():
            return self._krige(points, nearest)

        among_data = self._krige(points[~in_gap], nearest[~in_gap])
        more_neighbours = self._with_layers(points[in_gap], nearest[in_gap])
        in_gaps = self._krige(points[in_gap], more_neighbours)

        weights = sp.csr_array(sp.vstack([among_data.weights, in_gaps.weights], format="csr"))
        variance = np.append(among_data.variance, in_gaps.variance)
        stacked_order = np.argsort(in_gap, kind="stable")
        original_order = np.argsort(stacked_order)
        return KrigingWeights(weights=weights[original_order], variance=variance[original_order])

    def _krige(self, points: np.ndarray, neighbours: np.ndarray) -> KrigingWeights:
        """Simple kriging of each point from its row of the (count, m) neighbours.

        Let K_near be the covariance of the neighbours' means, with their noise, and k their
        covariance with the field at the point. In terms of w from `conditionals`,

            weights  = K_near^-1 k           = -w_near / w_last
            variance = C(0) - k'K_near^-1 k  = 1 / w_last^2.
        """
        count, m = neighbours.shape
        w = np.empty((m + 1, count))
        for part in conditionals.batches(count, m):
            batch = Batch.of_points(self.places, points[part], neighbours[part])
            w[:, part] = conditionals.last_row_of_inverse(batch.cholesky(self.kernel))
        w_near = w[:-1]
        w_last = w[-1]
        weights = conditionals.as_matrix((-w_near / w_last).T, neighbours, len(self.places))
        return KrigingWeights(weights=weights, variance=w_last**-2)

    def _with_layers(self, points: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """The nearest places and those from each layer, once each, padded with `ABSENT`."""
        tables = [nearest]
        for layer in self.layers:
            _, in_layer = layer.tree.query(points, _NEAREST_IN_LAYER)
            tables.append(layer.places[in_layer])
        neighbours = np.sort(np.hstack(tables), axis=1)
        is_repeat = neighbours[:, 1:] == neighbours[:, :-1]
        neighbours[:, 1:][is_repeat] = ABSENT

        # Sorting puts the absent ones first, where the columns that no point needs are cut off.
        neighbours.sort(axis=1)
        most_present = (neighbours != ABSENT).sum(axis=1).max()
        return neighbours[:, -most_present:]
