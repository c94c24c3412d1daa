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

from .._types import Sparse
from .resolvent import Resolvent

_SPLIT = np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]])  # from (direct, total) to (direct, indirect, total)


@dataclass(frozen=True, kw_only=True)
class Multipliers:
    """What multiplies beta and theta in each impact, at the estimate of rho and at some values round it."""

    at_estimate: np.ndarray  # (3, 2)
    at_nodes: np.ndarray  # (nodes, 3, 2)
    nodes: np.ndarray  # in standard errors from the estimate
    weights: np.ndarray


def multipliers(
    w: Sparse, rho: float, error: float, trace: Callable[[float], float], bounds: tuple[float, float]
) -> Multipliers:
    """`trace` gives tr(G) near the estimate, for G = W S, and `bounds` are those of rho."""
    n, sums = w.shape[0], np.asarray(w.sum(axis=1)).ravel()
    even = np.ptp(sums) <= 1e-12 * np.abs(sums).max()  # as for row-standardised weights with no island

    def at(a: float) -> np.ndarray:
        spread = sums[0] / (1 - a * sums[0]) if even else (Resolvent(w, a).solve(sums) if a else sums).mean()
        lags = np.array([trace(a) / n, spread])
        return _SPLIT @ np.column_stack([1 + a * lags, lags])  # S = I + a G

    if not error:
        return Multipliers(at_estimate=at(rho), at_nodes=at(rho)[None], nodes=np.zeros(1), weights=np.ones(1))
    nodes, weights = hermegauss(7 if error > 0.01 * (bounds[1] - rho) else 2)
    # The impacts have no bound at the edge of rho's range, so stop short of it.
    low, high = (rho + 0.85 * (bound - rho) for bound in bounds)
    values = np.clip(rho + error * nodes, low, high)
    return Multipliers(
        at_estimate=at(rho), at_nodes=np.array(list(map(at, values))), nodes=nodes, weights=weights / weights.sum()
    )


def of_term(found: Multipliers, values: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The three impacts and their errors, from a term's (beta, theta) and the covariance of those and rho."""
    with_rho = cov[:2, 2] / np.sqrt(cov[2, 2]) if cov[2, 2] else np.zeros(2)
    means = np.einsum("nij,nj->ni", found.at_nodes, values + np.outer(found.nodes, with_rho))
    within = np.einsum("nij,jk,nik->ni", found.at_nodes, cov[:2, :2] - np.outer(with_rho, with_rho), found.at_nodes)
    variance = found.weights @ (within + (means - found.weights @ means) ** 2)
    return found.at_estimate @ values, np.sqrt(np.maximum(variance, 0))
