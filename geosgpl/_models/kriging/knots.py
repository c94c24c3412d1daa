"""What a few hundred places, the knots, say about long distances when they are taken exactly.

With a nugget, a dozen neighbours do not screen off the other places. The whitened rows then stay
slightly correlated over long distances. That matters for any column that is smooth in space, and
most of all for the intercept: its standard error would be half of what it should be, and its
estimate would lean towards wherever the data is dense.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from ... import _matrices, _threads
from .gls import GLSFit

# The knots are this many of the first places in the random order.
_KNOTS = 400

# A range below this share of the area's width is within the reach of the clusters, and is too
# short for the knots to see.
_MIN_RANGE_IN_WIDTHS = 1 / 50

# The level from the knots is used while its variance is at most this many times that of the level
# from all rows.
_MAX_VARIANCE_RATIO = 2.0

# This share of the sill is added to the diagonal of the field's covariance, so that it factors.
_JITTER = 1e-8

# The covariances with the knots are computed for this many places at a time.
_PLACES_AT_ONCE = 256


@dataclass(frozen=True, kw_only=True)
class Level:
    """The GLS mean of the residuals at the knots, by which the intercept is moved."""

    shift: float
    standard_error: float
    centre: np.ndarray  # (p,): the mean of X with the same weights


def are_needed(fit: GLSFit) -> bool:
    """Whether the field reaches far enough for the knots to matter."""
    return fit.kernel.range_m > _MIN_RANGE_IN_WIDTHS * fit.places.width_m


class Knots:
    """The knots of one fit, with the exact covariance of the field among them."""

    def __init__(self, fit: GLSFit) -> None:
        self.fit = fit
        self.indices = fit.places.ranked[:_KNOTS]
        self.points = fit.places.points[self.indices]
        self.field_cov = fit.kernel.covariance(cdist(self.points, self.points))

    def long_range_root(self) -> np.ndarray:
        """(p, knots): a root of the coefficients' covariance under the field that knots predict.

        The places' means enter the coefficients with the weights A = G'G X (X'K^-1 X)^-1, where X
        in the first factor is by place. Let C = L L' be the field's covariance among the knots, and
        k its (knots, places) covariance with all places. The field that the knots predict has the
        covariance k'C^-1 k, so the coefficients have A'k'C^-1 k A, whose root is (L^-1 k A)'.
        """
        fit = self.fit

        def k_times_weights(part: slice) -> np.ndarray:
            used, weights = fit.whitened.inverse_times_means(part)
            products = []
            for piece in _threads.slices(len(used), _PLACES_AT_ONCE):
                k = fit.kernel.covariance(cdist(self.points, fit.places.points[used[piece]]))
                products.append(k @ weights[piece])
            return np.sum(products, axis=0)

        k_GG_Z = _threads.total(k_times_weights, fit.whitened.parts)
        k_A = k_GG_Z[:, :-1] @ fit.least_squares.bread
        jitter = _JITTER * fit.kernel.sill * np.eye(len(self.indices))
        L = np.linalg.cholesky(self.field_cov + jitter)
        return solve_triangular(L, k_A, lower=True).T

    def level(self, long_range_root: np.ndarray) -> Level | None:
        """The level from the knots, or None if the level from all rows should stand.

        With the covariance S of the knots' means, the GLS mean has weights in proportion to S^-1 1,
        and the variance 1 / (1'S^-1 1). It is used if the rows claim to know the trend at the
        knots' centre better than the long-range covariance allows, and the knots do about as well.
        """
        fit = self.fit
        noise = fit.kernel.nugget / fit.places.precisions[self.indices]
        S = self.field_cov + np.diag(noise)
        weights = cho_solve(cho_factor(S), np.ones(len(noise)))
        mean_z = weights @ _matrices.dense(fit.whitened.rows.means[self.indices]) / weights.sum()
        centre = mean_z[:-1]

        knots_variance = 1 / weights.sum()
        claimed_variance = centre @ fit.least_squares.cov @ centre
        long_range_variance = np.square(centre @ long_range_root).sum()
        if long_range_variance <= claimed_variance:
            return None
        if knots_variance > _MAX_VARIANCE_RATIO * long_range_variance:
            return None
        return Level(
            shift=float(mean_z @ fit.least_squares.v),
            standard_error=float(np.sqrt(knots_variance)),
            centre=centre,
        )
