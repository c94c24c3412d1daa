"""The residuals' semivariance, half the mean squared difference of two at a distance, beside the model's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._checks import MAX_BINS, number, whole
from ..._core.fit import Fit
from ..._errors import SGPLError
from ..._space import sphere
from ..._space.h3 import grid
from .details import field_of

_CENTRES = 2000  # up to this many rows, every pair counts
_PARTNERS = 1000  # of each centre, on average


def _pairs(
    points: np.ndarray, chord: float, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sample of the pairs within a chord, in which each is as likely as any other; and their chords."""
    rank = np.argsort(np.argsort(grid.scramble(np.arange(len(points), dtype=np.uint64), seed)))
    centres, count = np.flatnonzero(rank < _CENTRES), len(points)
    index = sphere.tree(points[centres])
    if count > _CENTRES:
        some = sphere.tree(points[rank < 20 * _CENTRES])
        count = max(
            _CENTRES, int(_CENTRES * _PARTNERS * some.n / index.count_neighbors(some, chord))
        )
    partners = np.flatnonzero(rank < count)
    found = index.sparse_distance_matrix(
        sphere.tree(points[partners]), chord, output_type="ndarray"
    )
    a, b = centres[found["i"]], partners[found["j"]]
    once = rank[a] < rank[b]
    return a[once], b[once], found["v"][once]


def variogram(fit: Fit[Any], bins: int, max_distance: float | None) -> pd.DataFrame:
    data, kernel, places = (
        fit.rows.in_memory("A variogram"),
        field_of(fit).kernel,
        field_of(fit).places,
    )
    bins = whole("bins", bins, 1, MAX_BINS)
    if max_distance is None:
        max_distance = min(places.width_m / 3, 2 * kernel.range_m or np.inf)
    reach = min(number("max_distance", max_distance, 0), np.pi * sphere.EARTH_RADIUS_M)
    points = sphere.jitter_repeats(
        sphere.unit_vectors(data.lon[places.order], data.lat[places.order])
    )
    a, b, chord = _pairs(points, sphere.chord(reach), fit.options.seed)
    if not len(a):
        raise SGPLError(
            f"No two rows are within {reach:,g} m of each other. Raise max_distance, which is in metres."
        )
    resid, metres = fit.resid[places.order], sphere.metres(chord)
    band = np.minimum((metres / reach * bins).astype(np.intp), bins - 1)
    counts = np.bincount(band)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(band, values)[counts > 0] / counts[counts > 0]

    table = pd.DataFrame(
        {
            "distance_m": mean(metres),
            "n_pairs": counts[counts > 0],
            "semivariance": mean((resid[a] - resid[b]) ** 2) / 2,
            "model": kernel.sill - mean(kernel.at(chord * sphere.EARTH_RADIUS_M)),
        }
    )
    along = np.linspace(0, 1, 200) ** 2 * table["distance_m"].max()
    curve = np.array([along, kernel.sill - kernel.at(along)])
    table.attrs |= {"range_m": kernel.range_m, "sill": kernel.sill, "curve": curve.tolist()}
    return table
