"""Standard errors of effects, such as impacts, that are linear in beta and theta given rho.

The standard error of an effect is its spread over the normal distribution of the estimates. Other
programs simulate that. Here the spread given rho has a closed form, which leaves a Gauss-Hermite
quadrature over rho. If rho is precise, the answer is that of the delta method.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._inference.covariance import Covariance
from .likelihood import Interval

_NODES = 7
# Two nodes are enough if rho's standard error is at most this share of its distance from the
# upper bound.
_PRECISE = 0.01
_NODES_IF_PRECISE = 2
# The impacts are infinite at the edge of rho's range, so the nodes stop this far towards it.
_TOWARDS_BOUND = 0.85


class EffectEstimates(NamedTuple):
    estimate: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Quadrature:
    """Gauss-Hermite nodes for the normal distribution of the estimate of rho."""

    position: int | None  # of rho among the parameters, or None if the model lacks it
    rho: np.ndarray  # the estimate, and then the value at each node
    nodes: np.ndarray  # in standard errors from the estimate
    weights: np.ndarray  # which add up to 1

    @classmethod
    def without_rho(cls) -> Quadrature:
        return cls(position=None, rho=np.zeros(2), nodes=np.zeros(1), weights=np.ones(1))

    @classmethod
    def of(cls, position: int, rho: float, standard_error: float, bounds: Interval) -> Quadrature:
        if standard_error > _PRECISE * (bounds.high - rho):
            nodes, weights = hermegauss(_NODES)
        else:
            nodes, weights = hermegauss(_NODES_IF_PRECISE)
        lowest = rho + _TOWARDS_BOUND * (bounds.low - rho)
        highest = rho + _TOWARDS_BOUND * (bounds.high - rho)
        at_nodes = np.clip(rho + standard_error * nodes, lowest, highest)
        return cls(
            position=position,
            rho=np.append(rho, at_nodes),
            nodes=nodes,
            weights=weights / weights.sum(),
        )

    def effects(
        self, contrasts: np.ndarray, values: np.ndarray, covariance: Covariance
    ) -> EffectEstimates:
        """Estimates of the effects c(rho)'b, where b holds all the parameters.

        `contrasts` has c at each value in `self.rho`, so it is (1 + nodes, effects, parameters).
        `values` is the estimate of b. By the law of total variance,

            var(c'b) = E[var(c'b | rho)] + var(E[c'b | rho]).
        """
        at_estimate = contrasts[0]
        at_nodes = contrasts[1:]
        estimates = at_estimate @ values
        if self.position is None:
            standard_errors = np.sqrt(covariance.variances(at_estimate))
            df = covariance.degrees_of_freedom(at_estimate)
            return EffectEstimates(estimates, standard_errors, df)

        # With cov(b) = L L', split L into the part that moves with rho and the part that is left.
        L = covariance.root
        rho_standard_error = covariance.standard_errors[self.position]
        direction = L[self.position] / rho_standard_error
        shift_of_b = L @ direction  # in the mean of b, when rho is one standard error higher
        L_given_rho = L - np.outer(shift_of_b, direction)

        # The next two are (nodes, effects).
        b_given_rho = values + np.outer(self.nodes, shift_of_b)
        means_given_rho = np.einsum("nep,np->ne", at_nodes, b_given_rho)
        variances_given_rho = np.square(at_nodes @ L_given_rho).sum(axis=2)
        means = self.weights @ means_given_rho
        variances = self.weights @ (variances_given_rho + (means_given_rho - means) ** 2)

        # The degrees of freedom are those of the linear approximation to an effect. Its slope in
        # rho is that of a regression on the nodes.
        slopes = (self.weights * self.nodes) @ (at_nodes @ values) / rho_standard_error
        gradients = at_estimate.copy()
        gradients[:, self.position] = slopes
        df = covariance.degrees_of_freedom(gradients)
        return EffectEstimates(estimates, np.sqrt(variances), df)
