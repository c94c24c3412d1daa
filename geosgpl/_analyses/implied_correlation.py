"""What a spatial error model implies for paired rows, by simulating its errors u = (I - lambda W)^-1 e."""

from __future__ import annotations

from functools import partial

import numpy as np

from .. import _threads
from .._models.autoregressive import resolvent
from .._models.pairwise.details import WithPairCorrelation
from .._progress import tick
from .._space.weights import Weights
from .._types import Sparse

_BATCH, _MOST_BATCHES = 8, 4
_TOLERANCE = 1e-3


def _by_series(w: Sparse, reaches: list[float], rows: np.ndarray, e: np.ndarray) -> np.ndarray:
    """(reaches, rows, columns): the sums of (reach W)^j e, which share the powers of W."""
    terms = resolvent.terms_needed(max(reaches, key=abs), _TOLERANCE)
    power = np.ascontiguousarray(e, np.float32)
    sums = np.array([power.take(rows, axis=0)] * len(reaches))
    for j in range(1, terms + 1):
        power = w @ power
        at_rows = power.take(rows, axis=0)
        for total, reach in zip(sums, reaches):
            total += np.float32(reach**j) * at_rows
        tick(j / terms)
    return sums


def _is_stable(lam: float, weights: Weights, bound: float) -> bool:
    if abs(lam) * bound < 1 or weights.standardised:
        return True
    return max(lam * end for end in resolvent.extreme_eigenvalues(weights.matrix)) < 1


def moments(
    lams: list[float], weights: Weights, paired: WithPairCorrelation
) -> list[tuple[float, float] | None]:
    """For each lambda, the pair correlation and the variance of u over that of e; None if there are no such errors."""
    w, rng = weights.matrix, np.random.default_rng(0)
    n, place, bound = w.shape[0], np.argsort(weights.order), resolvent.radius_bound(w)
    rows, ends = np.unique(place[np.array(paired.paired_rows(rng))], return_inverse=True)
    stable = [lam for lam in dict.fromkeys(lams) if _is_stable(lam, weights, bound)]
    solvers = {
        lam: resolvent.factorise(w, lam) for lam in stable if abs(lam) * bound > 0.9 or n < 50_000
    }
    rest = [lam for lam in stable if lam not in solvers]
    series = (
        partial(_by_series, (w / bound).astype(np.float32), [lam * bound for lam in rest], rows)
        if rest
        else None
    )
    sums = {lam: np.zeros(2) for lam in stable}
    batches = int(
        np.clip(1_000_000 // n, 1, _MOST_BATCHES)
    )  # large data averages over its own rows
    for _ in range(batches):
        e = rng.normal(size=(n, _BATCH))
        found = {lam: solver.solve(e)[rows] for lam, solver in solvers.items()}
        if series is not None:
            found |= dict(
                zip(
                    rest,
                    np.concatenate(_threads.each(series, np.hsplit(e, 2)), axis=2, dtype=float),
                )
            )
        for lam, u in found.items():
            a, b = u[ends.reshape(2, -1)]
            sums[lam] += np.mean(a * b), (np.mean(a * a) + np.mean(b * b)) / 2
    return [
        (sums[lam][0] / sums[lam][1], sums[lam][1] / batches) if lam in sums else None
        for lam in lams
    ]
