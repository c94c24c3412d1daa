"""Vecchia's (1988) likelihood of a kernel, from a weighted sample of its conditionals.

The density of the places' mean residuals is the product of each one's density given all that come
earlier in a random order. Vecchia's approximation keeps only the nearest of the earlier places.
With w and e as in `conditionals`, a place has the innovation w'e and the conditional variance
1 / w_last^2. The rows' deviations from their places' means are noise alone. So, up to a constant,

    -2 log likelihood = sum u (-2 log w_last + (w'e)^2) + repeats log(nugget) + v'W v / nugget,

which is called the loss. The sum runs over the sampled places, whose weights u add up to the number
of all places. W is `GroupedRows.within_products`, and repeats is the number of rows less the number
of places.

This loss serves the search for the kernel, and has no constant. The coefficients and the
log-likelihood that a fit reports come from `gls.py`, which uses every place's conditional.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import _matrices
from ..._space.h3 import grid
from ..._types import Matrix
from . import conditionals
from .conditionals import Batch
from .kernels import NUGGET, Kernel, KernelParameter, Structure
from .places import Places

# The expected size of the sample, which bounds the cost of fitting the kernel.
CONDITIONALS = 6000

# A rare category can be missing from the sample. This ridge on the normalised cross-products then
# sets its coefficient, which does not matter, to zero.
_RIDGE = 1e-12

# Keeps the logarithm finite if the sample is fitted exactly.
_MIN_SUM_OF_SQUARES = 1e-300


def sample_places(places: Places, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of the sample, in order of rank, and their weights u.

    Early places are few, but only they have distant neighbours. So the place of rank r, counted
    from one, is drawn with the probability min(1, sqrt(certain / r)), and its weight is in inverse
    proportion to that. Of N places, about 2 sqrt(certain N) - certain are then drawn, and `certain`
    makes that number `CONDITIONALS`.
    """
    count = len(places)
    if count <= CONDITIONALS:
        return places.ranked, np.ones(count)
    certain = (np.sqrt(count) - np.sqrt(count - CONDITIONALS)) ** 2
    ranks = np.arange(1, count + 1)
    probabilities = np.minimum(1.0, np.sqrt(certain / ranks))
    uniform = grid.scramble(np.arange(count, dtype=np.uint64), seed + 1) / 2.0**64
    drawn = uniform <= probabilities
    weights = 1 / probabilities[drawn]
    return places.ranked[drawn], weights * count / weights.sum()


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The sampled conditionals, and all else in the loss that does not depend on the kernel."""

    weights: np.ndarray  # (sampled,): u
    members: np.ndarray  # (sampled, m + 1): the members of each conditional, as rows of `means`
    means: Matrix  # (places used, p + 1): the means of Z
    parts: list[slice]  # the conditionals of each batch
    batches: list[Batch]
    within: np.ndarray  # (p + 1, p + 1): W
    repeats: int
    n_rows: int
    nearest_m: np.ndarray  # (sampled - 1,): the distance to the nearest earlier place, by rank
    width_m: float  # of the study area

    @classmethod
    def of(
        cls, places: Places, neighbours: np.ndarray, means: Matrix, within: np.ndarray, seed: int
    ) -> Sample:
        """`neighbours` is (places, m), and `means` is (places, p + 1)."""
        targets, weights = sample_places(places, seed)
        neighbours = neighbours[targets]
        parts = conditionals.batches(*neighbours.shape)
        used, members = conditionals.renumbered(np.column_stack([neighbours, targets]))
        # The first place has no earlier one.
        to_nearest = places.points[targets[1:]] - places.points[neighbours[1:, 0]]
        return cls(
            weights=weights,
            members=members,
            means=means[used],
            parts=parts,
            batches=[Batch.of_places(places, targets[part], neighbours[part]) for part in parts],
            within=within,
            repeats=places.repeats,
            n_rows=places.n_rows,
            nearest_m=np.linalg.norm(to_nearest, axis=1),
            width_m=places.width_m,
        )

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def variance_inflation(self) -> float:
        """sum u^2 / sum u: how many times as noisy the sampling makes a difference in the loss."""
        return float(self.weights @ self.weights / self.weights.sum())

    @property
    def spacing_m(self) -> float:
        """A typical distance between neighbours, from the later half of the sample."""
        later_half = self.nearest_m[len(self.nearest_m) // 2 :]
        return float(np.median(later_half))


@dataclass(frozen=True, kw_only=True)
class VecchiaLikelihood:
    """The loss at the best coefficients and the best multiple of one kernel."""

    loss: float
    v: np.ndarray  # (p + 1,)
    sigma2: float  # the best multiple
    kernel: Kernel  # the given kernel times sigma2
    factors: list[np.ndarray]  # L of each batch, under the given kernel
    last_rows: list[np.ndarray]  # w of each batch, under the given kernel


def profiled_likelihood(sample: Sample, kernel: Kernel) -> VecchiaLikelihood:
    """Profile the coefficients, and a factor sigma2 of the whole kernel, out of the loss.

    Let Z_c be the members' means of Z in one conditional, so that e = Z_c v. The squares in the
    loss are then v'M v / sigma2, where

        M = sum u (w'Z_c)'(w'Z_c) + W / nugget.

    Least squares on M gives v. Over the n rows, sigma2 = v'M v / n, and up to a constant

        loss = n log(sigma2) - 2 sum u log(w_last) + repeats log(nugget).
    """
    u = sample.weights
    n = sample.n_rows
    factors = [batch.cholesky(kernel) for batch in sample.batches]
    last_rows = [conditionals.last_row_of_inverse(L) for L in factors]
    w = np.hstack(last_rows)  # (m + 1, sampled)

    whitening = conditionals.as_matrix((w * np.sqrt(u)).T, sample.members, sample.means.shape[0])
    whitened = _matrices.dense(whitening @ sample.means)  # the rows sqrt(u) w'Z_c
    M = _matrices.cross(whitened) + sample.within / kernel.nugget

    v = _least_squares(M)
    sigma2 = max(float(v @ M @ v), _MIN_SUM_OF_SQUARES) / n
    log_conditional_variances = -2 * u @ np.log(w[-1])
    log_repeat_variances = sample.repeats * np.log(kernel.nugget)
    loss = n * np.log(sigma2) + log_conditional_variances + log_repeat_variances
    return VecchiaLikelihood(
        loss=loss,
        v=v,
        sigma2=sigma2,
        kernel=kernel.times(sigma2),
        factors=factors,
        last_rows=last_rows,
    )


def _least_squares(M: np.ndarray) -> np.ndarray:
    """The v = (-beta, 1) that minimises v'M v."""
    normalised, lengths = _matrices.normalised(M)
    xx = normalised[:-1, :-1]
    xy = normalised[:-1, -1]
    beta = np.linalg.solve(xx + _RIDGE * np.eye(len(xx)), xy)
    return np.append(-beta, 1.0) * (lengths[-1] / lengths)


@dataclass(frozen=True, kw_only=True)
class Derivatives:
    """The derivatives of the loss in k parameters."""

    parameters: list[KernelParameter]
    gradient: np.ndarray  # (k,)
    information: np.ndarray  # (k, k): the expected Hessian, which is twice Fisher's information
    gradient_cov: np.ndarray  # (k, k): the covariance of the gradient, which includes the sampling

    def among(self, parameters: list[KernelParameter]) -> Derivatives:
        """The derivatives in only some of the parameters."""
        kept = [self.parameters.index(parameter) for parameter in parameters]
        return Derivatives(
            parameters=parameters,
            gradient=self.gradient[kept],
            information=self.information[np.ix_(kept, kept)],
            gradient_cov=self.gradient_cov[np.ix_(kept, kept)],
        )


def derivatives(
    sample: Sample, current: VecchiaLikelihood, candidates: tuple[Structure, ...] = ()
) -> Derivatives:
    """The gradient and the information of the loss at `current.kernel` (Guinness 2021).

    The parameters are the logarithms of the kernel's. Each of the `candidates` adds one more: the
    multiple of that structure which is added to the kernel, now zero. Its label is that of a
    variance, with the candidates numbered after the kernel's own structures.

    Let dK be the derivative of a conditional's K in one parameter, and let

        t = L^-1 dK w    and    s = L^-1 e,

    so that s_last is the innovation. The conditional's term in the loss then has the derivative

        score = t_last (1 - s_last^2) - 2 s_last t_near's_near.

    As s is standard normal, for the parameters a and b

        gradient_a = sum u score_a
        information_ab = sum u (t_a,last t_b,last + 2 t_a,near't_b,near)
        gradient_cov_ab = sum u^2 score_a score_b.

    The deviations within places concern only the nugget. They add repeats - v'W v / nugget to its
    gradient, repeats to its information, and 2 repeats to the variance of its gradient.
    """
    kernel = current.kernel
    structures = (*kernel.structures, *candidates)
    parameters = list(kernel.parameters)
    for index in range(len(kernel.structures), len(structures)):
        parameters.append(KernelParameter("variance", index))
    k = len(parameters)
    u = sample.weights

    # The stored L and w belong to the kernel before it was multiplied by sigma2. To make up for
    # that, e is divided by the root of sigma2, and t by sigma2.
    residuals = sample.means @ current.v
    e = residuals[sample.members].T / np.sqrt(current.sigma2)  # (m + 1, sampled)

    scores = np.empty((k, len(sample)))
    information = np.zeros((k, k))
    for part, batch, L, w in zip(sample.parts, sample.batches, current.factors, current.last_rows):
        dK_w = [_dK_times(w, batch, label, kernel.nugget, structures) for label in parameters]
        solved = conditionals.solve_in_place(L, np.array([*dK_w, e[:, part]]))
        t = solved[:-1] / current.sigma2  # (k, m + 1, batch)
        s = solved[-1]  # (m + 1, batch)

        t_last = t[:, -1]
        s_last = s[-1]
        near_products = np.einsum("ckn,kn->cn", t[:, :-1], s[:-1])  # t_near's_near
        scores[:, part] = t_last * (1 - s_last**2) - 2 * s_last * near_products

        # With t_near scaled by sqrt(2 u) and t_last by sqrt(u), the information is a cross-product.
        t[:, -1] /= np.sqrt(2)
        scaled_t = (t * np.sqrt(2 * u[part])).reshape(k, -1)
        information += scaled_t @ scaled_t.T

    weighted_scores = scores * u
    gradient = weighted_scores.sum(axis=1)
    gradient_cov = weighted_scores @ weighted_scores.T

    nugget = parameters.index(NUGGET)
    within_squares = current.v @ sample.within @ current.v
    gradient[nugget] += sample.repeats - within_squares / kernel.nugget
    information[nugget, nugget] += sample.repeats
    gradient_cov[nugget, nugget] += 2 * sample.repeats
    return Derivatives(
        parameters=parameters, gradient=gradient, information=information, gradient_cov=gradient_cov
    )


def _dK_times(
    w: np.ndarray,
    batch: Batch,
    parameter: KernelParameter,
    nugget: float,
    structures: tuple[Structure, ...],
) -> np.ndarray:
    """(m + 1, batch): dK w, where dK is the derivative of K in the logarithm of the parameter."""
    if parameter.structure is None:  # the nugget, which is only on the diagonal
        return nugget * batch.nugget_shares * w
    structure = structures[parameter.structure]
    below_diagonal = structure.derivative(parameter.name, batch.distances)
    diagonal = structure.derivative_at_zero(parameter.name)
    return conditionals.symmetric_times(below_diagonal, diagonal, w)
