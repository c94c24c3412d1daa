"""The scores of the pairwise likelihood, summed by cluster, in the notation of `pair_likelihood`.

A pair with the sum s and the difference d becomes two working rows:

    first  = sqrt(1 - rho) / 2 s + sqrt(1 + rho) / 2 d
    second = sqrt(1 - rho) / 2 s - sqrt(1 + rho) / 2 d

The cross-products of all the working rows are M, so least squares on them gives beta, and a working
row's score is its regressors times its residual. Under the model the two working residuals are
independent, each with the variance sigma2 (1 - rho^2), so they may be put in different clusters.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ... import _threads
from ..._data.design import Design
from ..._inference.information import Information
from ..._inference.membership import Membership
from ..._inference.scores import Scores
from ..._matrices import order_by_group, sum_by
from ..._types import Matrix
from .pair_likelihood import PairSolution, batches_of_runs, sums_and_differences
from .sampling import Draws

# The information only sets floors and degrees of freedom, and the first runs show it well enough.
# It is taken from the batches that start within this many pairs.
_INFORMATION_PAIRS = 10_000


def _working_rows(S: Matrix, D: Matrix, rho: np.ndarray | float) -> tuple[Matrix, Matrix]:
    """The first and the second working rows of some pairs. S and D are overwritten."""
    S *= np.sqrt(1 - rho) / 2
    D *= np.sqrt(1 + rho) / 2
    first = S + D
    second = S
    second -= D
    return first, second


def _influence_on_rho(e_first: np.ndarray, e_second: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each pair's influence on rho = v'Bv / v'Av, given its working residuals and v'Av.

    For the plain residuals ea and eb it is (2 ea eb - rho (ea^2 + eb^2)) / v'Av, whose numerator
    equals 2 e_first e_second.
    """
    return 2 * e_first * e_second / squares


def of_runs(
    design: Design, draws: Draws, solution: PairSolution, first: Membership, second: Membership
) -> Scores:
    """The influence of each cluster on the mean of the runs' estimates of beta and rho.

    `first` and `second` give the clusters of each pair's two rows. Each run has a bread of its own,
    so the working rows are multiplied by it here, and the sandwich needs no further bread.
    """
    n_clusters = len(first.clusters)
    p = design.width - 1

    def of_batch(runs: slice) -> tuple[np.ndarray, list[Information]]:
        span = draws.span(runs)
        S, D, is_pair = sums_and_differences(design, draws, runs)
        unpadded = np.flatnonzero(is_pair)
        working_rows = _working_rows(S, D, solution.rho[runs, None, None])

        sums = np.zeros((n_clusters, p + 1))
        residuals = []
        informations = []
        for Z, membership in zip(working_rows, (first.take(span), second.take(span))):
            e = solution.v[runs, None] @ Z  # (runs, 1, longest run)
            e = e.ravel()[unpadded]  # (pairs,)
            bread_X = solution.bread[runs] @ Z[:, :-1]  # (runs, p, longest run)
            bread_X = bread_X.transpose(1, 0, 2).reshape(p, -1)
            bread_X = bread_X.take(unpadded, axis=1).T  # (pairs, p)

            sums[:, :p] += sum_by(membership.member, n_clusters, bread_X, e)
            residuals.append(e)
            if span.start < _INFORMATION_PAIRS:
                informations.append(Information.of(membership, bread_X, np.zeros(n_clusters)))

        e_first, e_second = residuals
        squares = np.repeat(solution.squares[runs], draws.sizes[runs])
        on_rho = _influence_on_rho(e_first, e_second, squares)
        sums[:, p] = np.bincount(first.member[span], on_rho, n_clusters)
        return sums, informations

    # Each of a pair's two rows counts for half of it.
    first_rows = np.bincount(first.member, minlength=n_clusters)
    second_rows = np.bincount(second.member, minlength=n_clusters)
    sizes = (first_rows + second_rows) / 2

    # The information starts with the sizes of all the pairs, and the batches add only products.
    no_rows = first.take(slice(0))
    information = Information.of(no_rows, np.zeros((0, p)), sizes)
    sums = np.zeros((n_clusters, p + 1))
    for batch_sums, informations in _threads.stream(of_batch, batches_of_runs(design, draws)):
        sums += batch_sums
        for batch_information in informations:
            information += batch_information

    mean_sums = sums / len(draws.sizes)
    return Scores(clusters=first.clusters, sums=mean_sums, sizes=sizes, information=information)


class PooledScores(NamedTuple):
    """The scores of a pooled solution, summed in two ways."""

    by_cluster: Scores
    by_run: np.ndarray  # (runs, p + 1): the score for beta, then the influence on rho


def of_pooled(
    design: Design, draws: Draws, solution: PairSolution, first: Membership, second: Membership
) -> PooledScores:
    """The scores of one solution for all the pairs, given the clusters of each pair's two rows."""
    runs = len(draws.sizes)
    run_of_pair = draws.run
    v = solution.v[0]
    # In this order each chunk holds few clusters.
    order = order_by_group(first.member, len(first.clusters))

    def of_chunk(chunk: slice) -> tuple[Scores, Scores, np.ndarray]:
        pairs = order[chunk]
        Za = design.matrix(draws.a[pairs])
        Zb = design.matrix(draws.b[pairs])
        Z_first, Z_second = _working_rows(Za + Zb, Za - Zb, solution.rho[0])
        X_first = Z_first[:, :-1]
        X_second = Z_second[:, :-1]
        e_first = Z_first @ v
        e_second = Z_second @ v
        on_rho = _influence_on_rho(e_first, e_second, solution.squares[0])

        # Each row counts for half of its pair, and the first carries the influence on rho.
        halves = np.full(len(pairs), 0.5)
        zeros = np.zeros(len(pairs))
        of_first = Scores.of(first.take(pairs), X_first, e_first, correlation=on_rho, sizes=halves)
        of_second = Scores.of(
            second.take(pairs), X_second, e_second, correlation=zeros, sizes=halves
        )

        run = run_of_pair[pairs]
        on_beta = sum_by(run, runs, X_first, e_first) + sum_by(run, runs, X_second, e_second)
        chunk_by_run = np.column_stack([on_beta, np.bincount(run, on_rho, runs)])
        return of_first, of_second, chunk_by_run

    by_run = np.zeros((runs, design.width))

    def scores_of_chunks() -> Iterator[Scores]:
        """Yields them one at a time, so that they are not all in memory, and fills `by_run`."""
        chunks = _threads.slices(len(draws.a), design.chunk)
        for of_first, of_second, chunk_by_run in _threads.stream(of_chunk, chunks):
            by_run[:] += chunk_by_run
            yield of_first
            yield of_second

    by_cluster = Scores.merge(scores_of_chunks())
    return PooledScores(by_cluster, by_run)


def of_lone_rows(design: Design, solution: PairSolution, membership: Membership) -> Scores:
    """The scores of rows that enter without a partner, whose working rows are sqrt(1 - rho^2) z.

    They say nothing about rho, and count for no pair.
    """
    Z = design.matrix() * np.sqrt(1 - solution.rho[0] ** 2)
    residuals = Z @ solution.v[0]
    zeros = np.zeros(len(design))
    return Scores.of(membership, Z[:, :-1], residuals, correlation=zeros, sizes=zeros)
