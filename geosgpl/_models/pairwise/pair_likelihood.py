"""The pairwise likelihood (Arbia 2014), with any number of regressors.

The two residuals of a pair are bivariate normal, with the variance sigma2 and the correlation rho,
and different pairs are independent. Let Za and Zb hold the first and the second rows of m pairs,
from Z = [X y] with its p + 1 columns. With v = (-beta, 1), the residuals are Za v and Zb v, and

    -2 log L = 2 m log(2 pi sigma2) + m log(1 - rho^2) + v'(A - rho B)v / (sigma2 (1 - rho^2))

where A = Za'Za + Zb'Zb and B = Za'Zb + Zb'Za.

The code works with the pairs' sums S = Za + Zb and differences D = Za - Zb, so that nothing
cancels as rho nears 1. Their cross-products are P = S'S = A + B and Q = D'D = A - B.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import _threads
from ..._data.design import Design
from ..._matrices import cross, inverse
from ..linear.gram import independent, least_squares, quadratic
from .sampling import Draws

MAX_ITERATIONS = 500
# A run has converged once an update changes rho by no more than this.
_RHO_TOLERANCE = 1e-11
# The likelihood is not defined at a correlation of exactly 1 or -1.
_MAX_RHO = 1 - 1e-9
# Runs are solved together, in batches whose arrays hold about this many numbers each.
_NUMBERS_PER_BATCH = 400_000


@dataclass(frozen=True)
class PairProducts:
    """P = S'S and Q = D'D for one set of pairs, each (p + 1, p + 1). Those of two sets add up."""

    P: np.ndarray
    Q: np.ndarray

    def __add__(self, other: PairProducts) -> PairProducts:
        return PairProducts(self.P + other.P, self.Q + other.Q)

    @property
    def A(self) -> np.ndarray:
        """The Gram matrix of all the rows in the pairs."""
        return (self.P + self.Q) / 2


@dataclass(frozen=True, kw_only=True)
class PairSolution:
    """The estimates of each run, with NaN for a run that cannot be solved.

    The solution for pooled pairs has a single run.
    """

    v: np.ndarray  # (runs, p + 1): minus beta, then 1
    rho: np.ndarray  # (runs,)
    squares: np.ndarray  # (runs,): v'Av, the sum of the squared residuals
    converged: np.ndarray  # (runs,)
    bread: np.ndarray  # (runs, p, p): the inverse of the block of M that belongs to X

    @property
    def beta(self) -> np.ndarray:
        return -self.v[:, :-1]

    def variance(self, n_pairs: np.ndarray | int) -> np.ndarray:
        """sigma2 = v'Av / (2 m) for each run, given its number of pairs m.

        `pairs_method.py` reports the mean over the runs, corrected for any absorbed effects.
        """
        return self.squares / (2 * n_pairs)

    @classmethod
    def concatenate(cls, batches: list[PairSolution]) -> PairSolution:
        return cls(
            v=np.concatenate([batch.v for batch in batches]),
            rho=np.concatenate([batch.rho for batch in batches]),
            squares=np.concatenate([batch.squares for batch in batches]),
            converged=np.concatenate([batch.converged for batch in batches]),
            bread=np.concatenate([batch.bread for batch in batches]),
        )


def solve(
    P: np.ndarray, Q: np.ndarray, solvable: np.ndarray, lone_products: np.ndarray | None = None
) -> PairSolution:
    """Maximise the pairwise likelihood of each run. This is the pairs update.

    Starting from rho = 0, two steps are repeated until rho stops changing:

    1. Given rho, beta minimises v'Mv, and so solves the normal equations of M = A - rho B.
    2. Given beta, rho = v'Bv / v'Av = (v'Pv - v'Qv) / (v'Pv + v'Qv).

    For the residuals ea and eb of the pairs, v'Av = sum(ea^2 + eb^2) and v'Bv = 2 sum(ea eb). The
    normal equations of step 1 are M_XX beta = M_Xy.

    Step 2 is the maximum over rho and sigma2 together. The sum and the difference of a pair's
    residuals are independent, with the variances 2 sigma2 (1 + rho) and 2 sigma2 (1 - rho), whose
    estimates are v'Pv / m and v'Qv / m. The same two equations give sigma2 = v'Av / (2 m).

    P and Q are (runs, p + 1, p + 1), and `solvable` is a mask of the runs to solve. `lone_products`
    is Z'Z for any rows that enter without a partner, which take part in step 1 only.
    """
    runs, width, _ = P.shape
    v = np.full((runs, width), np.nan)
    rho = np.where(solvable, 0.0, np.nan)
    squares = np.full(runs, np.nan)

    active = np.flatnonzero(solvable)  # the runs whose rho is still changing
    for _ in range(MAX_ITERATIONS):
        if len(active) == 0:
            break
        P_active = P[active]
        Q_active = Q[active]

        # Step 1.
        M = _A_minus_rho_B(P_active, Q_active, rho[active], lone_products)
        new_v = least_squares(M)

        # Step 2.
        vPv = quadratic(P_active, new_v)
        vQv = quadratic(Q_active, new_v)
        new_rho = np.clip((vPv - vQv) / (vPv + vQv), -_MAX_RHO, _MAX_RHO)

        still_changing = np.abs(new_rho - rho[active]) > _RHO_TOLERANCE
        v[active] = new_v
        rho[active] = new_rho
        squares[active] = (vPv + vQv) / 2
        active = active[still_changing]

    converged = solvable.copy()
    converged[active] = False

    M = _A_minus_rho_B(P[solvable], Q[solvable], rho[solvable], lone_products)
    bread = np.zeros((runs, width - 1, width - 1))
    bread[solvable] = inverse(M[:, :-1, :-1])
    return PairSolution(v=v, rho=rho, squares=squares, converged=converged, bread=bread)


def _A_minus_rho_B(
    P: np.ndarray, Q: np.ndarray, rho: np.ndarray, lone_products: np.ndarray | None
) -> np.ndarray:
    """M = A - rho B = (1 - rho) / 2 P + (1 + rho) / 2 Q, for each run.

    A row with no partner adds e^2 / sigma2 to -2 log L, so such rows add (1 - rho^2) Z'Z to M.
    """
    rho = rho[:, None, None]
    M = (1 - rho) / 2 * P + (1 + rho) / 2 * Q
    if lone_products is not None:
        M += (1 - rho**2) * lone_products
    return M


def each_run(design: Design, draws: Draws) -> tuple[PairSolution, PairProducts]:
    """Solve every run on its own. Also give the products of all the runs' pairs together."""

    def solve_batch(runs: slice) -> tuple[PairSolution, PairProducts]:
        S, D, _ = sums_and_differences(design, draws, runs)
        P = S @ S.transpose(0, 2, 1)
        Q = D @ D.transpose(0, 2, 1)
        solvable = _solvable(P, Q, draws.sizes[runs])
        return solve(P, Q, solvable), PairProducts(P.sum(axis=0), Q.sum(axis=0))

    solutions = []
    zeros = np.zeros((design.width, design.width))
    all_pairs = PairProducts(zeros, zeros)
    for solution, products in _threads.stream(solve_batch, batches_of_runs(design, draws)):
        solutions.append(solution)
        all_pairs += products
    return PairSolution.concatenate(solutions), all_pairs


def _solvable(P: np.ndarray, Q: np.ndarray, n_pairs: np.ndarray) -> np.ndarray:
    """A mask of the runs that have enough pairs, and whose rows have full rank."""
    twice_A = P + Q
    width = P.shape[-1]
    # With hardly more pairs than columns, the differences can be fitted almost exactly.
    enough_pairs = n_pairs > width + 1
    no_empty_column = np.einsum("rii->ri", twice_A).all(axis=1)
    solvable = enough_pairs & no_empty_column
    solvable[solvable] = independent(twice_A[solvable])
    return solvable


def batches_of_runs(design: Design, draws: Draws) -> list[slice]:
    """The runs in batches that are small enough to hold their S, D, P and Q at once."""
    longest_run = int(draws.sizes.max())
    numbers_per_run = design.width * max(design.width, longest_run)
    return _threads.slices(len(draws.sizes), _NUMBERS_PER_BATCH // numbers_per_run)


def sums_and_differences(
    design: Design, draws: Draws, runs: slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """S' and D' for each of these runs, as (runs, p + 1, pairs in the longest run).

    Shorter runs are padded with zeros. The third array, of shape (runs, pairs in the longest run),
    is the mask of the entries that are real pairs.
    """
    sizes = draws.sizes[runs]
    is_pair = np.arange(sizes.max()) < sizes[:, None]
    # Each padded entry repeats the pair before it, and is set to zero below.
    pairs = draws.span(runs).start + np.cumsum(is_pair) - 1

    shape = (design.width, *is_pair.shape)
    Za = design.dense(draws.a[pairs]).T.reshape(shape)
    Zb = design.dense(draws.b[pairs]).T.reshape(shape)
    S = Za + Zb
    D = np.subtract(Za, Zb, out=Za)
    S *= is_pair
    D *= is_pair
    return S.transpose(1, 0, 2), D.transpose(1, 0, 2), is_pair


def pooled_products(design: Design, a: np.ndarray, b: np.ndarray) -> PairProducts:
    """P and Q for the pairs of rows (a, b), taken as one set."""

    def of_chunk(chunk: slice) -> PairProducts:
        Za = design.matrix(a[chunk])
        Zb = design.matrix(b[chunk])
        return PairProducts(P=cross(Za + Zb), Q=cross(Za - Zb))

    return _threads.total(of_chunk, _threads.slices(len(a), design.chunk))


def solve_pooled(products: PairProducts, lone_products: np.ndarray) -> PairSolution:
    """`solve` for one set of pairs, and for the rows without a partner whose Z'Z is given."""
    return solve(products.P[None], products.Q[None], np.ones(1, bool), lone_products)
