"""What a few hundred places, taken exactly, say about long distances.

With a nugget, a dozen neighbours do not screen off the rest. Whitened rows then stay slightly correlated over long
distances, which matters for any column that is smooth in space, and for the intercept most: its errors would be
half what they should be, and it would lean towards wherever the data is dense.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from ... import _matrices, _threads
from .gls import Solution

KNOTS = 400
_NEGLIGIBLE = (
    1 / 50
)  # a range below this share of the area's width is within the clusters' reach, and not the knots'
_AS_GOOD = 2.0  # times the variance of the level from all rows, at which that from the knots is still preferred


@dataclass(frozen=True, kw_only=True)
class Level:
    """The GLS mean of the residuals at the knots, which moves the intercept."""

    shift: float
    centre: np.ndarray  # (p,): the mean of X with the same weights
    error: float


class Knots:
    def __init__(self, found: Solution) -> None:
        self.found, self.places = found, found.whitened.split.places
        self.own = self.places.ranked[:KNOTS]
        self.points = self.places.points[self.own]
        self.field = found.kernel.at(cdist(self.points, self.points))

    @classmethod
    def of(cls, found: Solution) -> Knots | None:
        return (
            cls(found)
            if found.kernel.range_m > _NEGLIGIBLE * found.whitened.split.places.width_m
            else None
        )

    def long_range_root(self) -> np.ndarray:
        """A root of the coefficients' covariance under the part of the field that the knots predict.

        The coefficients are A'y. With k the covariance between knots and places, this is A'k' K^-1 k A.
        """
        whitened, kernel = self.found.whitened, self.found.kernel

        def work(part: slice) -> np.ndarray:
            members, weights = whitened.transposed(part)
            pieces = _threads.slices(len(members), 256)
            return np.sum(
                [
                    kernel.at(cdist(self.points, self.places.points[members[s]])) @ weights[s]
                    for s in pieces
                ],
                0,
            )

        reached = _threads.total(work, whitened.parts)[:, :-1] @ self.found.fit.bread
        lower = np.linalg.cholesky(self.field + 1e-8 * kernel.sill * np.eye(len(self.own)))
        return solve_triangular(lower, reached, lower=True).T

    def level(self, root: np.ndarray) -> Level | None:
        """None unless that long-range root shows that the rows claim too much, and the knots do about as well."""
        found, noise = self.found, self.found.kernel.nugget / self.places.counts[self.own]
        weights = cho_solve(cho_factor(self.field + np.diag(noise)), np.ones(len(noise)))
        mean = weights @ _matrices.dense(found.whitened.split.means[self.own]) / weights.sum()
        centre, variance = mean[:-1], 1 / weights.sum()
        real = np.square(centre @ root).sum()
        if real <= centre @ found.fit.cov @ centre or variance > _AS_GOOD * real:
            return None
        return Level(shift=float(mean @ found.fit.v), centre=centre, error=float(np.sqrt(variance)))
