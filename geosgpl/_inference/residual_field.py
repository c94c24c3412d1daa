"""The covariance that a spatial field, fitted to the residuals, implies for the scores.

With few places, clusters are too small to hold the dependence, and too few to show how far it
reaches. A model can see further. This one takes the mean working residual of each small cell g as

    r_g = x_g' delta + f(s_g) + noise_g,    cov(f(s), f(t)) = tau^2 phi K(|s - t| / scale),

where the noise has the variance tau^2 (1 - phi) in a cell of typical weight. The kernel K, its
scale and the field's share phi are poorly known from few places. So the covariance is averaged over
a grid of them, with weights from the restricted likelihood. That is a posterior mean, in the manner
of Handcock and Stein (1993).
"""

from __future__ import annotations

import itertools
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
MIN_CELLS = 10  # fewer cannot tell a field from noise
SCALES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # as shares of the widest distance between cells
FIELD_SHARES = (0.3, 0.65, 0.95)  # phi
PRIOR_OF_NO_FIELD = 0.5
_NEGLIGIBLE = 1e-9  # a share of the greatest weight, or of a direction's variation


@dataclass(frozen=True, kw_only=True)
class ImpliedCovariance:
    """Roots of covariances of the total score, in the coordinates of a `Basis`.

    They leave out whatever varies inside a cell, which a sandwich does see.
    """

    total: np.ndarray
    # The products of cells in different clusters, where those add to the variance.
    between_clusters: np.ndarray
    probability: float  # that there is a field at all


@dataclass(frozen=True, kw_only=True)
class _Cells:
    cells: np.ndarray
    # (cells, p): the change in each cell's score as its residuals all rise by one.
    loadings: np.ndarray
    noise: np.ndarray  # the variance of each mean residual, relative to a typical cell's
    columns: np.ndarray  # the regressors x_g, and then the mean residual r_g

    @classmethod
    def of(cls, scores: Scores, basis: Basis, constant: np.ndarray) -> _Cells:
        while len(scores.clusters) > MAX_CELLS:
            scores = scores.at(scores.resolution - 1)
        loadings = scores.information.times(constant)
        weights = loadings @ constant
        used = weights > _NEGLIGIBLE * weights.max()
        weights = weights[used]
        loadings = loadings[used] @ basis.whiten.T
        mean_residuals = scores.sums[used, : len(constant)] @ constant / weights

        # The regressors are the directions that vary most between cells. There are at most half
        # as many as cells, which leaves the rest for the field.
        root_weights = np.sqrt(weights)[:, None]
        directions, lengths, _ = np.linalg.svd(loadings / root_weights, full_matrices=False)
        count = min(np.count_nonzero(lengths**2 > _NEGLIGIBLE), len(weights) // 2)
        return cls(
            cells=scores.clusters[used],
            loadings=loadings,
            noise=np.median(weights) / weights,
            columns=np.column_stack([directions[:, :count] / root_weights, mean_residuals]),
        )

    def candidates(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The covariances of the mean residuals over tau^2, and their prior. The first is noise."""
        points = in_metres(*grid.centres(self.cells))
        distances = cdist(points, points)
        noise = np.diag(self.noise)
        covariances = []
        weights = []
        for scale in SCALES:
            steps = distances / (scale * distances.max())
            exponential = np.exp(-steps)
            matern = (1 + 2 * steps) * exponential**2  # 3/2, with the same mean reach
            for K, phi in itertools.product((exponential, matern), FIELD_SHARES):
                covariances.append(phi * K + (1 - phi) * noise)
                # Long scales are hard to rule out, and would inflate every intercept. So the prior
                # halves as the scale doubles.
                weights.append(1 / scale)
        prior_of_fields = (1 - PRIOR_OF_NO_FIELD) * np.array(weights) / sum(weights)
        return [noise, *covariances], np.append(PRIOR_OF_NO_FIELD, prior_of_fields)

    def restricted_likelihood(self, C: np.ndarray) -> tuple[float, float]:
        """The log-likelihood of cov(r) = tau^2 C, apart from a constant, and the best tau^2.

            l = -log|C| / 2 - log|X' C^-1 X| / 2 - (df / 2) log(Q),    tau^2 = Q / df

        Q is the sum of squared residuals of generalised least squares. With C = L L', the diagonal
        of the QR factor of L^-1 [X r] gives both the second determinant and the root of Q.
        """
        L = cholesky(C, lower=True, check_finite=False)
        whitened = solve_triangular(L, self.columns, lower=True, check_finite=False)
        *of_regressors, root_of_Q = np.abs(np.diag(np.linalg.qr(whitened, mode="r")))
        df = len(L) - len(of_regressors)
        half_log_determinants = np.log(np.diag(L)).sum() + np.log(of_regressors).sum()
        return -half_log_determinants - df * np.log(root_of_Q), root_of_Q**2 / df


def implied_covariance(
    scores: Scores, basis: Basis, constant: np.ndarray, resolution: int
) -> ImpliedCovariance | None:
    """For clusters at this resolution; None if the cells' means cannot show a field.

    A working row times `constant` is what a rise of one in the field adds to its residual.
    """
    if not constant.any():
        return None
    cells = _Cells.of(scores, basis, constant)
    mean_residuals = cells.columns[:, -1]
    if len(cells.cells) < MIN_CELLS or not mean_residuals.any():
        return None

    covariances, prior = cells.candidates()
    fits = [cells.restricted_likelihood(C) for C in covariances]
    log_likelihoods, tau_squared = np.array(fits).T
    posterior = prior * np.exp(log_likelihoods - log_likelihoods.max())
    posterior /= posterior.sum()
    mean_covariance = sum(weight * C for weight, C in zip(posterior * tau_squared, covariances))

    cluster = grid.parents(cells.cells, min(resolution, grid.resolution_of(cells.cells)))
    in_different_clusters = cluster[:, None] != cluster
    between = cells.loadings.T @ (mean_covariance * in_different_clusters) @ cells.loadings
    values, vectors = np.linalg.eigh(between)
    return ImpliedCovariance(
        total=square_root(cells.loadings.T @ mean_covariance @ cells.loadings),
        between_clusters=vectors * np.sqrt(np.maximum(values, 0)),
        probability=float(1 - posterior[0]),
    )
