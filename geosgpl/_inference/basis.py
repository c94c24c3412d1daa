"""Coordinates for the scores in which the design is orthonormal.

Recoding the terms, by other reference levels, origins, units or order, only rotates these
coordinates. So a choice that is made from eigenvalues and eigenvectors here does not depend on the
coding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._matrices import normalised
from .degrees_of_freedom import LEAST_SUPPORT
from .information import Information


@dataclass(frozen=True, kw_only=True)
class Basis:
    """For total information I = LL', a score s has the coordinates L^-1 s."""

    lower: np.ndarray  # L
    whiten: np.ndarray  # L^-1

    @classmethod
    def of(cls, information: Information) -> Basis:
        unit, size = normalised(information.total())
        lower = np.linalg.cholesky(unit)
        return cls(lower=size[:, None] * lower, whiten=np.linalg.inv(lower) / size)

    def split_by_support(self, information: Information) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal columns for the directions that too few clusters determine, and for the rest.

        In these coordinates a sandwich should have the identity as its expectation, but fitting the
        coefficients takes sum_g I_g^2 from that. For a direction that m clusters share equally the
        loss is 1 / m, so one cluster alone shows none of its variance.
        """
        squares = information.sum_of_squares(self.whiten.T @ self.whiten)
        losses, directions = np.linalg.eigh(self.whiten @ squares @ self.whiten.T)
        unsupported = losses > 1 / LEAST_SUPPORT
        return directions[:, unsupported], directions[:, ~unsupported]
