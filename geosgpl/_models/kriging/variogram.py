"""The semivariance of the residuals by distance, beside the model's."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._checks import MAX_BINS, number, whole
from ..._core.fit import Fit
from ..._errors import SGPLError
from ..._space import sphere
from .details import field_of
from .field import Field
from .places import random_order

# Every pair has one of this many random rows, the centres. With no more rows, all pairs count.
_CENTRES = 2000

# With more rows, each centre is paired with about this many.
_PARTNERS_PER_CENTRE = 1000

# This many rows are used to judge what share of all rows is within reach of a centre.
_PILOT_ROWS = 20 * _CENTRES

# By default the bands reach this many ranges, but not beyond a third of the area's width.
_DEFAULT_RANGES = 2
_WIDTH_IN_REACHES = 3

# The number of points on the model's curve in a plot.
_CURVE_POINTS = 200


class _Pairs(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    chords: np.ndarray  # on the unit sphere


def _sample_pairs(points: np.ndarray, max_chord: float, seed: int) -> _Pairs:
    """A sample of the pairs of unit vectors within a chord, with each as likely as any other.

    The rows are put in a random order. The first are the centres, and each centre is paired with
    the later rows among the first `n_partners`.
    """
    rank = np.argsort(random_order(len(points), seed))
    centres = np.flatnonzero(rank < _CENTRES)
    centre_tree = sphere.tree(points[centres])

    n_partners = len(points)
    if len(points) > _CENTRES:
        pilot_tree = sphere.tree(points[rank < _PILOT_ROWS])
        pilot_pairs = centre_tree.count_neighbors(pilot_tree, max_chord)
        wanted_pairs = _CENTRES * _PARTNERS_PER_CENTRE
        n_partners = max(_CENTRES, int(wanted_pairs * pilot_tree.n / pilot_pairs))
    partners = np.flatnonzero(rank < n_partners)

    partner_tree = sphere.tree(points[partners])
    links = centre_tree.sparse_distance_matrix(partner_tree, max_chord, output_type="ndarray")
    a = centres[links["i"]]
    b = partners[links["j"]]
    in_order = rank[a] < rank[b]
    return _Pairs(a[in_order], b[in_order], links["v"][in_order])


def _default_max_distance(field: Field) -> float:
    by_width = field.places.width_m / _WIDTH_IN_REACHES
    if not field.kernel.structures:
        return by_width
    return min(by_width, _DEFAULT_RANGES * field.kernel.range_m)


def variogram(fit: Fit[Any], bins: int, max_distance: float | None) -> pd.DataFrame:
    """A row for each band of distance that holds a pair.

    Over the pairs (a, b) of a band, with the residuals e and the chords d,

        semivariance = mean (e_a - e_b)^2 / 2
        model = sill - mean C(d).

    The table's `attrs` hold what its plot needs of the model.
    """
    data = fit.rows.in_memory("A variogram")
    field = field_of(fit)
    kernel = field.kernel
    order = field.places.order

    bins = whole("bins", bins, 1, MAX_BINS)
    if max_distance is None:
        max_distance = _default_max_distance(field)
    half_circumference = np.pi * sphere.EARTH_RADIUS_M
    max_distance = min(number("max_distance", max_distance, 0), half_circumference)

    points = sphere.jitter_repeats(sphere.unit_vectors(data.lon[order], data.lat[order]))
    a, b, chords = _sample_pairs(points, sphere.chord(max_distance), fit.options.seed)
    if len(a) == 0:
        raise SGPLError(
            f"No two rows are within {max_distance:,g} m of each other. Raise max_distance, which "
            "is in metres."
        )

    e = fit.resid[order]
    metres = sphere.metres(chords)
    band = np.minimum((metres / max_distance * bins).astype(np.intp), bins - 1)
    counts = np.bincount(band)
    occupied = counts > 0

    def mean_by_band(values: np.ndarray) -> np.ndarray:
        return np.bincount(band, values)[occupied] / counts[occupied]

    table = pd.DataFrame(
        {
            "distance_m": mean_by_band(metres),
            "n_pairs": counts[occupied],
            "semivariance": mean_by_band((e[a] - e[b]) ** 2) / 2,
            "model": kernel.sill - mean_by_band(kernel.covariance(chords * sphere.EARTH_RADIUS_M)),
        }
    )

    # The curve's points are closest together near the origin, where it bends most.
    curve_distances = np.linspace(0, 1, _CURVE_POINTS) ** 2 * table["distance_m"].max()
    curve_values = kernel.sill - kernel.covariance(curve_distances)
    table.attrs["range_m"] = kernel.range_m
    table.attrs["sill"] = kernel.sill
    table.attrs["curve"] = [curve_distances.tolist(), curve_values.tolist()]
    return table
