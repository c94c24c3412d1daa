"""The scores of the likelihood, from which the robust covariances are built."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import _threads
from ..._inference.membership import Membership
from ..._inference.scores import Scores
from ..._types import Matrix, Sparse
from .information import ScaledEstimates

# The rows are taken in pieces of about this many entries of V, but of no fewer rows than this.
_ENTRIES_IN_A_PIECE = 200_000
_FEWEST_ROWS_IN_A_PIECE = 2048


def cluster_scores(
    V: Matrix, W: Sparse, estimates: ScaledEstimates, membership: Membership
) -> Scores:
    """The scores times sigma2, summed by cluster.

    With B = I - lam W, u = V v and e = B u, the scores of row i times sigma2 are

        beta, theta:  e_i (B [X, WX])_i
        rho:          e_i (B W y)_i - e_i^2 tr(G_rho) / n
        lam:          e_i (W u)_i   - e_i^2 tr(G_lam) / n

    The last terms share out the slope of the log-determinant, since e_i^2 averages sigma2.
    """
    v = estimates.v
    lam = estimates.lam

    def scores_of(rows: slice) -> Scores:
        if lam is None:
            BV = V[rows]
            e = BV @ v
            e_times_Wu = None
        else:
            WV = W[rows] @ V
            BV = V[rows] - lam * WV
            e = BV @ v
            e_times_Wu = e * (WV @ v)

        clusters = membership.take(rows).occupied()
        regressors = BV[:, :-1]
        scores = Scores.of(clusters, regressors, e, correlation=e_times_Wu)
        squares_by_cluster = np.bincount(clusters.member, e * e)
        trace_terms = np.outer(squares_by_cluster, estimates.mean_diagonal_G)
        return replace(scores, sums=scores.sums - trace_terms)

    piece = max(_FEWEST_ROWS_IN_A_PIECE, _ENTRIES_IN_A_PIECE // len(v))
    return Scores.merge(_threads.stream(scores_of, _threads.slices(W.shape[0], piece)))
