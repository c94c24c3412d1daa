"""Average direct, indirect and total impacts (LeSage and Pace 2009).

Let S = (I - rho W)^-1 and G = W S, so that S = I + rho G. For a term with the coefficients beta
and theta, entry (i, j) of

    S (beta I + theta W) = beta (I + rho G) + theta G

is the effect on row i of one more unit in row j. The direct impact is the mean of its diagonal,
and the total impact is the mean of its row sums:

    direct   = beta (1 + rho tr(G) / n) + theta tr(G) / n
    total    = beta (1 + rho 1'G1 / n)  + theta 1'G1 / n
    indirect = total - direct

If every row of W sums to 1, as for row-standardised weights with no island, then
1'G1 / n = 1 / (1 - rho) and total = (beta + theta) / (1 - rho).

LeSage and Pace write S_r(W) for S (beta I + theta W).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Sparse
from .resolvent import Resolvent

KINDS = ("direct", "indirect", "total")

# Row sums count as equal if they differ by no more than this share of the largest.
_ROUNDING = 1e-12


class TermPositions(NamedTuple):
    """Where a term's coefficients are among the parameters."""

    beta: int
    theta: int | None  # None if the term has no spatial lag


def contrasts(
    W: Sparse,
    rhos: np.ndarray,
    trace_G: Callable[[float], float],
    terms: Sequence[TermPositions],
    n_parameters: int,
) -> np.ndarray:
    """What multiplies each parameter in each impact, at each value of rho.

    The shape is (len(rhos), len(terms) * len(KINDS), n_parameters), with the impacts of one term
    next to each other.
    """
    n = W.shape[0]
    row_sums = np.asarray(W.sum(axis=1)).ravel()
    multipliers = np.zeros((len(rhos), len(terms), len(KINDS), n_parameters))

    for i, rho in enumerate(rhos):
        # `Maximiser.trace_G_near` is the log-determinant's own slope at the estimate of rho, and
        # an approximation at the quadrature's other nodes.
        mean_diagonal = trace_G(rho) / n
        mean_row_sum = _mean_row_sum_of_G(W, row_sums, rho)
        of_beta = _by_kind(direct=1 + rho * mean_diagonal, total=1 + rho * mean_row_sum)
        of_theta = _by_kind(direct=mean_diagonal, total=mean_row_sum)
        for j, term in enumerate(terms):
            multipliers[i, j, :, term.beta] = of_beta
            if term.theta is not None:
                multipliers[i, j, :, term.theta] = of_theta

    return multipliers.reshape(len(rhos), -1, n_parameters)


def _by_kind(direct: float, total: float) -> list[float]:
    """In the order of `KINDS`."""
    indirect = total - direct
    return [direct, indirect, total]


def _mean_row_sum_of_G(W: Sparse, row_sums: np.ndarray, rho: float) -> float:
    """1'G1 / n, where G1 = S W1 and W1 is `row_sums`.

    If every row of W has the same sum s, then every row of G has the sum s / (1 - rho s).
    """
    if np.ptp(row_sums) <= _ROUNDING * np.abs(row_sums).max():
        s = row_sums[0]
        return s / (1 - rho * s)
    if rho == 0:
        return row_sums.mean()
    return Resolvent(W, rho).solve(row_sums).mean()
