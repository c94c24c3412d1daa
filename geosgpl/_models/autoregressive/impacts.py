"""Average direct, indirect and total impacts (LeSage and Pace 2009), and their errors.

With S = (I - rho W)^-1, a term's effects on every row are the matrix S (beta I + theta W). Its direct impact is the
mean of the diagonal, its total the mean row sum, and its indirect the difference.

The errors are the impacts' spread over the estimates' normal distribution. They are linear in beta and theta, so that
needs only a quadrature over rho, where other programs simulate. If rho is precise it equals the delta method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._inference.covariance import Covariance
from ..._types import Sparse
from .resolvent import Resolvent

_SPLIT = np.array(
    [[1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]]
)  # from (direct, total) to (direct, indirect, total)
_PRECISE = 0.01  # a standard error of rho below this share of its distance from the bound needs only two nodes
_TOWARDS_BOUND = 0.85  # the impacts are infinite at the edge of rho's range, so the nodes stop this far towards it


@dataclass(frozen=True, kw_only=True)
class Quadrature:
    """Gauss-Hermite nodes for the normal distribution of rho's estimate."""

    position: int | None  # of rho among the parameters; None if the model lacks it
    rho: np.ndarray  # the estimate, and then the value at each node
    nodes: np.ndarray  # in standard errors from the estimate
    weights: np.ndarray

    @classmethod
    def without_rho(cls) -> Quadrature:
        return cls(position=None, rho=np.zeros(2), nodes=np.zeros(1), weights=np.ones(1))

    @classmethod
    def of(
        cls, position: int, rho: float, standard_error: float, bounds: tuple[float, float]
    ) -> Quadrature:
        nodes, weights = hermegauss(7 if standard_error > _PRECISE * (bounds[1] - rho) else 2)
        low, high = (rho + _TOWARDS_BOUND * (bound - rho) for bound in bounds)
        values = np.clip(rho + standard_error * nodes, low, high)
        return cls(
            position=position,
            rho=np.append(rho, values),
            nodes=nodes,
            weights=weights / weights.sum(),
        )

    def effects(
        self, contrasts: np.ndarray, values: np.ndarray, covariance: Covariance
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimates, standard errors and degrees of freedom of effects that are linear once rho is given.

        `contrasts` is (values of rho, effects, parameters), and `values` are the parameters' estimates.
        """
        at_estimate, at_nodes = contrasts[0], contrasts[1:]
        if self.position is None:
            variances = covariance.variances(at_estimate)
            return (
                at_estimate @ values,
                np.sqrt(variances),
                covariance.degrees_of_freedom(at_estimate),
            )

        # Split the parameters' error into what moves with rho, and what is left given rho.
        rho_error = covariance.standard_errors[self.position]
        direction = covariance.root[self.position] / rho_error
        with_rho = covariance.root @ direction
        given_rho = covariance.root - np.outer(with_rho, direction)

        means = np.einsum("nep,np->ne", at_nodes, values + np.outer(self.nodes, with_rho))
        within = np.square(at_nodes @ given_rho).sum(axis=2)
        variances = self.weights @ (within + (means - self.weights @ means) ** 2)

        gradients = at_estimate.copy()
        gradients[:, self.position] = (self.weights * self.nodes) @ (at_nodes @ values) / rho_error
        return at_estimate @ values, np.sqrt(variances), covariance.degrees_of_freedom(gradients)


def multipliers(w: Sparse, rho: np.ndarray, trace: Callable[[float], float]) -> np.ndarray:
    """(values of rho, 3, 2): what multiplies a term's beta and theta in its direct, indirect and total impact.

    `trace` gives tr(G) near the estimate, for G = W S.
    """
    n, sums = w.shape[0], np.asarray(w.sum(axis=1)).ravel()
    even = (
        np.ptp(sums) <= 1e-12 * np.abs(sums).max()
    )  # as for row-standardised weights with no island

    def at(a: float) -> np.ndarray:
        if even:
            mean_row_sum = sums[0] / (1 - a * sums[0])
        else:
            mean_row_sum = (Resolvent(w, a).solve(sums) if a else sums).mean()
        lags = np.array([trace(a) / n, mean_row_sum])  # of G
        return _SPLIT @ np.column_stack([1 + a * lags, lags])  # S = I + a G

    return np.array([at(a) for a in rho])
