"""Raising a covariance to a floor, in a way that does not depend on how the terms are coded."""

from __future__ import annotations

import numpy as np

from .._matrices import compact

_ROUNDING = 1e-12  # a share of the largest singular value, below which one is zero
_TIE = 1e-9  # two variances that differ by less than this share are equal


def shortfall(root: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A root of what one covariance lacks, if no contrast is to have less variance than `floor`.

    Two covariances are both diagonal along some common axes. This is the floor's excess along each
    of those, and it has no columns if there is none. Both arguments are roots, and either may be
    singular.
    """
    both = np.hstack([root, floor])
    size = np.maximum(np.linalg.norm(both, axis=1, keepdims=True), np.finfo(float).tiny)
    left, lengths, right = np.linalg.svd(both / size, full_matrices=False)
    kept = lengths > _ROUNDING * lengths.max(initial=0)

    # In the coordinates of `right` the two covariances sum to the identity. So they have the same
    # eigenvectors, and along one where the floor has the share f, the other has 1 - f.
    of_floor = right[kept, root.shape[1] :]
    floor_shares, axes = np.linalg.eigh(of_floor @ of_floor.T)
    excess = 2 * floor_shares - 1
    lacking = excess > _TIE
    addition = axes[:, lacking] * np.sqrt(excess[lacking])

    to_parameters = size * (left[:, kept] * lengths[kept])
    return to_parameters @ addition


def with_added(root: np.ndarray, addition: np.ndarray) -> np.ndarray:
    """A root of the sum of two covariances. The second may cover only the first parameters."""
    if not addition.shape[1]:
        return root
    padded = np.pad(addition, ((0, len(root) - len(addition)), (0, 0)))
    return compact(np.hstack([root, padded]))


def at_least(root: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A root of the larger of two covariances along their common axes.

    `floor` may cover only the first parameters.
    """
    return with_added(root, shortfall(root[: len(floor)], floor))
