"""The middle of a sandwich: the estimated covariance of the total score."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from .covariance import Sandwich
from .information import Information

_ROUNDING = 1e-10  # a singular value below this is zero, for columns of unit length


@dataclass(frozen=True, kw_only=True)
class Meat:
    root: np.ndarray  # (p + s, p + s or fewer)
    sandwich: Sandwich
    information: Information  # by cluster, or for Conley errors by district
    unsupported: np.ndarray  # directions that too few of those determine: Basis.split_by_support
    # If borders count: the information of the finer cells, and which of their products are summed.
    linked: tuple[Information, sp.csr_array] | None = None
    parts_per_group: float = 1.0  # see Shares
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ScoreBasis:
    """Coordinates in which the scores' own sum of squares is the identity.

    A sum of products between neighbours need not be positive definite. Repairing it in these
    coordinates gives the same answer however the terms are coded.
    """

    coordinates: np.ndarray  # (clusters, rank)
    back: np.ndarray  # (rank, p + s): the scores are `coordinates @ back`

    @classmethod
    def of(cls, sums: np.ndarray) -> ScoreBasis:
        size = np.maximum(np.linalg.norm(sums, axis=0), np.finfo(float).tiny)
        coordinates, lengths, rotation = np.linalg.svd(sums / size, full_matrices=False)
        kept = lengths > _ROUNDING
        back = lengths[kept, None] * rotation[kept] * size
        return cls(np.ascontiguousarray(coordinates[:, kept]), back)

    def root(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """A root of the meat that has these eigenvalues and eigenvectors in these coordinates."""
        return self.back.T @ (vectors * np.sqrt(values))
