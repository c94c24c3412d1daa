"""The kernel that maximises a weighted sample of Vecchia's conditionals, by Fisher scoring (Guinness 2021).

Rows that share a place are split exactly into their mean, which enters the conditionals, and their deviations from
it, which are noise alone. With weights u, conditional variances d and surprises z of the sampled places,

    -2 log L = sum u (log d + z^2) + repeats log(nugget) + deviations' deviations / nugget,

where the coefficients and a common factor of the variances are profiled out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import _matrices
from ..._progress import tick
from ..._space.h3 import grid
from ..._types import Matrix
from . import conditionals
from .conditionals import Batch
from .kernels import Kernel, Part
from .places import Places

CONDITIONALS = 6000
LEAST_SHARE = (
    1e-6  # of the sill in any one variance. Without it, rows at one place can make K singular.
)
_MOST_STEPS = 40
_LONGEST_STEP = 2.0  # in the logarithm of a parameter
_SETTLED = 0.02  # a gain in -2 log L that moves no parameter by a sixth of its standard error
_SECOND_PART = 12.0  # the gain that a second part must bring


def chosen(places: Places, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Places and their weights. Early ones are few but alone show long distances, so chances fall as 1 / sqrt(rank)."""
    count = len(places)
    if count <= CONDITIONALS:
        return places.ranked, np.ones(count)
    # With ranks up to `certain` all taken, the expected number is 2 sqrt(certain count) - certain.
    certain = (np.sqrt(count) - np.sqrt(count - CONDITIONALS)) ** 2
    chance = np.minimum(1.0, np.sqrt(certain / np.arange(1, count + 1)))
    taken = grid.scramble(np.arange(count, dtype=np.uint64), seed + 1) / 2.0**64 <= chance
    weights = 1 / chance[taken]
    return places.ranked[taken], weights * count / weights.sum()


@dataclass(frozen=True, kw_only=True)
class Trial:
    """The likelihood at one kernel, whose variances have been scaled to fit best."""

    kernel: Kernel
    loss: float  # -2 log L, up to a constant
    v: np.ndarray  # minus beta, then 1
    factors: list[np.ndarray]
    whiteners: list[np.ndarray]
    variance: float  # by which the kernel of those factors was multiplied


@dataclass(frozen=True, kw_only=True)
class Solution:
    kernel: Kernel
    cov: np.ndarray  # of its logs
    conditionals: int
    converged: bool


class Sample:
    def __init__(
        self, places: Places, near: np.ndarray, means: Matrix, within: np.ndarray, seed: int
    ) -> None:
        """`means` has Z by place, and `within` the cross-products of the rows' deviations from those."""
        own, self.weights = chosen(places, seed)
        self.parts = conditionals.batches(len(own), near.shape[1])
        self.batches = [
            Batch.of(places, near[own[s]], places.points[own[s]], 1 / places.counts[own[s]])
            for s in self.parts
        ]
        members = np.column_stack([near[own], own])
        used, at = np.unique(np.maximum(members, 0), return_inverse=True)
        self.members, self.z = np.where(members < 0, -1, at.reshape(members.shape)), means[used]
        self.within, self.repeats, self.n = within, places.repeats, len(places.order)
        # Sampling makes differences in the likelihood this many times as noisy.
        self.noise = float(self.weights @ self.weights / self.weights.sum())
        nearest = np.linalg.norm(places.points[own[1:]] - places.points[near[own[1:], 0]], axis=1)
        self.spacing, self.width = float(np.median(nearest[len(nearest) // 2 :])), places.width_m
        self.shortest, self.longest = float(np.quantile(nearest, 0.05)) / 5, 3 * self.width

    def trial(self, kernel: Kernel) -> Trial:
        factors = [batch.factor(kernel) for batch in self.batches]
        whiteners = [conditionals.whitener(lower) for lower in factors]
        w = np.hstack(whiteners)
        white = (
            conditionals.as_matrix((w * np.sqrt(self.weights)).T, self.members, self.z.shape[0])
            @ self.z
        )
        products = _matrices.cross(_matrices.dense(white)) + self.within / kernel.nugget
        # A rare category can be missing from the sample, and then its coefficient does not matter.
        unit, size = _matrices.normalised(products)
        v = np.append(
            -np.linalg.solve(unit[:-1, :-1] + 1e-12 * np.eye(len(unit) - 1), unit[:-1, -1]), 1.0
        )
        v *= size[-1] / size
        variance = max(float(v @ products @ v), 1e-300) / self.n
        loss = (
            self.n * np.log(variance)
            - 2 * self.weights @ np.log(w[-1])
            + self.repeats * np.log(kernel.nugget)
        )
        return Trial(
            kernel=kernel.times(variance),
            loss=loss,
            v=v,
            factors=factors,
            whiteners=whiteners,
            variance=variance,
        )

    def slopes(
        self, at: Trial, added: tuple[Part, ...] = ()
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loss's gradient and expected curvature, and the gradient's variance.

        The parameters are the kernel's logs, and then the multiples of parts that might be `added`. For a change dK,
        with t = L^-1 dK w and s = L^-1 e, a conditional moves by t_last (1 - s_last^2) - 2 s_last t_near's_near.
        """
        kernel, resid = at.kernel, (self.z @ at.v)[self.members].T / np.sqrt(at.variance)
        count = len(kernel.logs) + len(added)
        scores, curvature = np.empty((count, len(self.weights))), np.zeros((count, count))
        for part, batch, lower, w in zip(self.parts, self.batches, at.factors, at.whiteners):
            moved = [kernel.nugget * batch.noise * w]
            for piece in (*kernel.parts, *added):
                moved.append(
                    conditionals.symmetric_times(piece.at(batch.distance), w) + piece.variance * w
                )
                if len(moved) < len(kernel.logs):
                    moved.append(conditionals.symmetric_times(piece.slope(batch.distance), w))
            solved = conditionals.forward(lower, np.array([*moved, resid[:, part]]))
            t, s = solved[:-1] / at.variance, solved[-1]
            scores[:, part] = t[:, -1] * (1 - s[-1] ** 2) - 2 * s[-1] * np.einsum(
                "ckn,kn->cn", t[:, :-1], s[:-1]
            )
            t[:, -1] /= np.sqrt(2)
            t = (t * np.sqrt(2 * self.weights[part])).reshape(count, -1)
            curvature += t @ t.T
        scores *= self.weights
        gradient, spread = scores.sum(axis=1), scores @ scores.T
        gradient[0] += self.repeats - at.v @ self.within @ at.v / kernel.nugget
        curvature[0, 0] += self.repeats
        spread[0, 0] += 2 * self.repeats
        return gradient, curvature, spread

    def room(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """How far down and up each of the kernel's logs may move."""
        logs = kernel.logs
        low, high = (
            np.full(len(logs), np.log(LEAST_SHARE * kernel.sill)),
            np.full(len(logs), np.inf),
        )
        low[2::2], high[2::2] = np.log(self.shortest), np.log(self.longest)
        return np.minimum(low - logs, 0), np.maximum(high - logs, 1e-12)


def _ridged(curvature: np.ndarray) -> np.ndarray:
    """Invertible, even where a variance has all but vanished or two parameters do the same."""
    return curvature + np.diag(1e-9 * np.diag(curvature) + 1e-6)


def _step(
    gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The scoring step that stays within these limits."""
    from scipy.optimize import lsq_linear

    root = np.linalg.cholesky(_ridged(curvature))
    return lsq_linear(root.T, -np.linalg.solve(root, gradient), (low, high), method="bvls").x


def _climb(sample: Sample, at: Trial) -> tuple[Trial, Solution]:
    reach, converged = _LONGEST_STEP, False
    for _ in range(_MOST_STEPS):
        tick(0.0)
        logs, (gradient, curvature, spread) = at.kernel.logs, sample.slopes(at)
        low, high = sample.room(at.kernel)
        while not converged:
            step = _step(gradient, curvature, np.maximum(low, -reach), np.minimum(high, reach))
            hoped = -gradient @ step - step @ curvature @ step / 2
            converged = hoped < _SETTLED * sample.noise
            if not converged:
                after = sample.trial(at.kernel.with_logs(logs + step))
                gain = at.loss - after.loss
                reach = (
                    np.abs(step).max() / 2.5 if gain < hoped / 4 else min(2 * reach, _LONGEST_STEP)
                )
                if gain > 0:
                    at = after
                    break
        if converged:
            break
    bread = _matrices.inverse(_ridged(curvature))
    found = Solution(
        kernel=at.kernel,
        cov=bread @ spread @ bread,
        conditionals=len(sample.weights),
        converged=converged,
    )
    return at, found


def _with_both(sample: Sample, at: Trial) -> Trial | None:
    """A start for two parts, if a score test at one of several scales says that the other kind of part may help."""
    kernel, (own,) = at.kernel, at.kernel.parts
    scales = np.geomspace(min(sample.spacing / 2, own.scale), sample.width / 4, 5)
    added = tuple(
        Part(variance=own.variance, scale=scale, smooth=not own.smooth) for scale in scales
    )
    gradient, curvature, _ = sample.slopes(at, added)
    low, high = sample.room(kernel)
    low, high = np.append(np.maximum(low, [-1, -1, -3]), 0), np.append(np.minimum(high, 3), 10)
    starts = []
    for j, part in enumerate(added, 3):
        some = [0, 1, 2, j]
        slope, bend = gradient[some], curvature[np.ix_(some, some)]
        step = _step(slope, bend, low, high)
        if step[3] > 0 and -slope @ step - step @ bend @ step / 2 > _SECOND_PART / 4 * sample.noise:
            nugget, variance = np.maximum(1 + step[:2], 0.1) * [kernel.nugget, own.variance]
            parts = replace(own, variance=variance), replace(part, variance=part.variance * step[3])
            starts.append(sample.trial(Kernel(nugget, parts)))
    return min(starts, key=lambda trial: trial.loss, default=None)


def _smoothed(sample: Sample, kernel: Kernel) -> Trial:
    """A start for the smooth part alone: the one that is as alike as this kernel between neighbours."""
    (rough,) = kernel.parts
    scale = np.sqrt(rough.scale * min(rough.scale / 4, sample.spacing * 2))
    nugget = kernel.nugget + (kernel.partial_sill - kernel.at(np.array([sample.spacing]))[0]) / 2
    return sample.trial(
        Kernel(nugget, (Part(variance=kernel.sill - nugget, scale=scale, smooth=True),))
    )


def solve(sample: Sample) -> Solution:
    """An exponential with a nugget; or, if the likelihood is clearly better so, a smooth part in its place or too."""
    scales = np.geomspace(sample.spacing, max(sample.width / 5, sample.spacing), 3)
    starts = (sample.trial(Kernel(0.5, (Part(variance=0.5, scale=scale),))) for scale in scales)
    at, found = _climb(sample, min(starts, key=lambda trial: trial.loss))
    if (start := _with_both(sample, at)) is None:
        return found
    smooth, alone = _climb(sample, _smoothed(sample, at.kernel))
    if smooth.loss < at.loss:
        at, found = smooth, alone
        if (start := _with_both(sample, at)) is None:
            return found
    better, both = _climb(sample, start)
    return both if at.loss - better.loss > _SECOND_PART * sample.noise else found
