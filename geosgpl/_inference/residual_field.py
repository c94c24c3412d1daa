"""The covariance that a spatial field, fitted to the residuals, implies for the scores.

With few places, clusters are too small to hold the dependence, and too few to show how far it reaches. A model can see
further. This one takes the mean working residual of each small cell g as

    r_g = x_g' delta + f(s_g) + noise_g,    cov(f(s), f(t)) = tau^2 phi K(|s - t| / scale),

where the noise has the variance tau^2 (1 - phi) in a cell of typical weight. The kernel K, its scale and the field's
share phi are poorly known from few places. So the covariance is averaged over a grid of them, with weights from the
restricted likelihood: a posterior mean, in the manner of Handcock and Stein (1993).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from .._matrices import square_root
from .._space.h3 import grid
from .._space.sphere import in_metres
from .basis import Basis
from .scores import Scores

MAX_CELLS = 200  # the fit takes the cube of their number, so beyond this the cells are made coarser
MIN_CELLS = 10
SCALES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # as shares of the widest distance between cells
# The prior halves as the scale doubles. Long scales are hard to rule out, and would inflate every intercept.
SCALE_PRIOR = tuple(1 / scale for scale in SCALES)
FIELD_SHARES = (0.3, 0.65, 0.95)
PRIOR_OF_NO_FIELD = 0.5
_NEGLIGIBLE = 1e-9  # a share of the greatest weight, or of a direction's variation


@dataclass(frozen=True, kw_only=True)
class ImpliedCovariance:
    """Roots of covariances of the total score, in the coordinates of a `Basis`.

    They leave out whatever varies inside a cell, which a sandwich does see.
    """

    total: np.ndarray
    between_clusters: (
        np.ndarray
    )  # the products of cells in different clusters, where those add to the variance
    probability: float  # that there is a field at all


@dataclass(frozen=True, kw_only=True)
class _Cells:
    cells: np.ndarray
    loadings: (
        np.ndarray
    )  # (cells, p): the change in each cell's score as its residuals all rise by one
    noise: np.ndarray  # the variance of each mean residual, relative to a typical cell's
    columns: np.ndarray  # the regressors x_g, and then the mean residual r_g

    @classmethod
    def of(cls, scores: Scores, basis: Basis, constant: np.ndarray) -> _Cells:
        while len(scores.clusters) > MAX_CELLS:
            scores = scores.at(scores.resolution - 1)
        loadings = scores.information.times(constant)
        weights = loadings @ constant
        used = weights > _NEGLIGIBLE * weights.max()
        weights, loadings = weights[used], loadings[used] @ basis.whiten.T
        mean_residuals = scores.sums[used, : len(constant)] @ constant / weights

        # The regressors are the directions that vary most between cells. Half of the cells are left for the field.
        root_weights = np.sqrt(weights)[:, None]
        directions, lengths, _ = np.linalg.svd(loadings / root_weights, full_matrices=False)
        count = min(np.count_nonzero(lengths**2 > _NEGLIGIBLE), len(weights) // 2)
        return cls(
            cells=scores.clusters[used],
            loadings=loadings,
            noise=np.median(weights) / weights,
            columns=np.column_stack([directions[:, :count] / root_weights, mean_residuals]),
        )

    def correlations(self) -> Iterator[np.ndarray]:
        """K for each scale: exponential, and then Matern 3/2 with the same mean reach."""
        points = in_metres(*grid.centres(self.cells))
        distances = cdist(points, points)
        for scale in SCALES:
            steps = distances / (scale * distances.max())
            decay = np.exp(-steps)
            yield decay
            yield (1 + 2 * steps) * decay**2

    def restricted_likelihood(self, covariance: np.ndarray) -> tuple[float, float]:
        """The log-likelihood apart from a constant, and the best tau^2, for a covariance of the mean residuals."""
        lower = cholesky(covariance, lower=True, check_finite=False)
        whitened = solve_triangular(lower, self.columns, lower=True, check_finite=False)
        *of_regressors, residual_length = np.abs(np.diag(np.linalg.qr(whitened, mode="r")))
        df = len(lower) - len(of_regressors)
        log_determinants = np.log(np.diag(lower)).sum() + np.log(of_regressors).sum()
        return -log_determinants - df * np.log(residual_length), residual_length**2 / df


def implied_covariance(
    scores: Scores, basis: Basis, constant: np.ndarray, resolution: int
) -> ImpliedCovariance | None:
    """For clusters at this resolution; None if the cells' means cannot show a field.

    A working row times `constant` is what a rise of one in the field adds to its residual.
    """
    if not constant.any():
        return None
    cells = _Cells.of(scores, basis, constant)
    if len(cells.cells) < MIN_CELLS or not cells.columns[:, -1].any():
        return None

    noise = np.diag(cells.noise)
    covariances = [noise]
    for correlation in cells.correlations():
        covariances += [share * correlation + (1 - share) * noise for share in FIELD_SHARES]
    of_fields = np.repeat(SCALE_PRIOR, (len(covariances) - 1) // len(SCALES))
    prior = np.append(PRIOR_OF_NO_FIELD, (1 - PRIOR_OF_NO_FIELD) * of_fields / of_fields.sum())

    log_likelihoods, variances = np.array(
        [cells.restricted_likelihood(matrix) for matrix in covariances]
    ).T
    posterior = prior * np.exp(log_likelihoods - log_likelihoods.max())
    posterior /= posterior.sum()
    mean_covariance = sum(
        weight * matrix for weight, matrix in zip(posterior * variances, covariances)
    )

    cluster = grid.parents(cells.cells, min(resolution, grid.resolution_of(cells.cells)))
    between = cells.loadings.T @ (mean_covariance * (cluster[:, None] != cluster)) @ cells.loadings
    values, vectors = np.linalg.eigh(between)
    return ImpliedCovariance(
        total=square_root(cells.loadings.T @ mean_covariance @ cells.loadings),
        between_clusters=vectors * np.sqrt(np.maximum(values, 0)),
        probability=float(1 - posterior[0]),
    )
