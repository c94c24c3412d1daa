"""Whether the scores of adjacent H3 clusters are correlated, which a sandwich assumes they are not.

Take one direction's scores s_g, scaled so that sum_g s_g^2 = 1. Over the pairs of adjacent cells,

    excess = sum s_g s_h - (its expectation),    noise = sqrt(sum (s_g s_h)^2).

Twice the excess is the variance that the sandwich omits, as a share of what it includes.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from .._space.h3 import grid
from .basis import Basis
from .scores import Scores

# The share of a variance that may lie between clusters before it matters.
MAX_OMITTED_VARIANCE = 0.15
FALSE_ALARM_RATE = 0.02
_ROUNDING = 1e-8  # of the longest axis of the scores


def adjacent_pairs(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each two cells that touch."""
    around = grid.neighbours(cells, cells, 1)
    first, side = np.nonzero(around < np.arange(len(cells))[:, None])
    return first, around[first, side]


def are_correlated(
    scores: Scores, basis: Basis, constant: np.ndarray, supported: np.ndarray
) -> bool:
    """Whether adjacent cells covary in some direction by enough to matter, and beyond chance.

    Only the `supported` directions of the basis, which enough clusters determine, are tested.
    """
    s = _scores_to_test(scores, basis, constant, supported)
    g, h = adjacent_pairs(scores.clusters)
    if not len(g) or not s.size:
        return False
    n_cells, n_directions = s.shape
    products = s[g] * s[h]
    expected = -len(g) / (n_cells * (n_cells - 1))  # since the scores sum to zero
    excess = products.sum(axis=0) - expected
    noise = np.sqrt(np.square(products).sum(axis=0))

    large = 2 * excess > MAX_OMITTED_VARIANCE
    critical_value = -ndtri(FALSE_ALARM_RATE / n_directions)  # Bonferroni
    significant = excess > critical_value * noise
    return bool(np.any(large & significant))


def _scores_to_test(
    scores: Scores, basis: Basis, constant: np.ndarray, supported: np.ndarray
) -> np.ndarray:
    """(G, directions): the scores along directions that no coding changes, each of unit length.

    Those are the principal axes of the sandwich, the level of the response, and the parameters of
    the correlation.
    """
    p = len(constant)
    coordinates = scores.sums[:, :p] @ basis.whiten.T @ supported
    axes, lengths, _ = np.linalg.svd(coordinates, full_matrices=False)
    level = coordinates @ (constant @ basis.lower @ supported)
    of_coefficients = np.column_stack([axes * lengths, level])
    nonzero = np.linalg.norm(of_coefficients, axis=0) > _ROUNDING * lengths.max(initial=0)

    of_correlation = scores.sums[:, p:]
    of_correlation = of_correlation[:, of_correlation.any(axis=0)]
    columns = np.hstack([of_coefficients[:, nonzero], of_correlation])
    return columns / np.linalg.norm(columns, axis=0)
