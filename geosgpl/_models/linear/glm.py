"""Any family by repeated Gaussian fits (Nelder and Wedderburn 1972; Liang and Zeger 1986).

`Design.at` scales each row by d / s, where d = dmu / deta and s is the standard deviation, and takes as the response
(eta - offset) d / s + (y - mu) / s. Least squares on that is a step of the ordinary GLM. A solver with a correlation
in pairs or cells makes it a step of the estimating equation with those as its groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from ... import _matrices, _threads
from ..._data.design import Design, Layout
from ..._errors import SGPLError
from ..._progress import stage
from . import gram, separation

T = TypeVar("T")
Total = Callable[
    [Callable[[Design], Any]], Any
]  # sums a function of a design over the parts of some rows

MOST_STEPS = 100
_SETTLED = 1e-6  # standard errors in a last step
_HALVINGS = 4
_ROUGH = 0.01  # a move in a scaled coefficient that is too short for separation, and leaves an error of its square
_RUNAWAY = 1000  # in a scaled coefficient, and so about the same in the linear predictor


@dataclass(frozen=True, kw_only=True)
class Step(Generic[T]):
    """One Gaussian fit, and what it keeps for its caller."""

    beta: np.ndarray
    bread: np.ndarray
    variance: float
    kept: T


@dataclass(frozen=True, kw_only=True)
class Settled(Generic[T]):
    point: np.ndarray | None  # that the last step started from
    last: Step[T]
    converged: bool = True

    @property
    def warnings(self) -> list[str]:
        if self.converged:
            return []
        return [
            f"The fit did not converge in {MOST_STEPS} iterations, so do not rely on its numbers. Look for extreme "
            "values and for rare categories, or use fewer terms."
        ]


def _apply(work: Callable[..., T], point: np.ndarray | None, design: Design, *rest: Any) -> T:
    return work(design.at(point), *rest)


def at(point: np.ndarray | None, work: Callable[..., T]) -> Callable[..., T]:
    """`work`, whose first argument is a design, on the working rows at these coefficients."""
    return partial(_apply, work, point)


def _tried(
    step: Callable[[np.ndarray | None], Step[T]], point: np.ndarray
) -> tuple[Step[T] | None, float]:
    """The step, and the square of its length in the metric of the information."""
    try:
        with np.errstate(all="ignore"):
            found = step(point)
            unit, size = _matrices.normalised(found.bread)
            move = (found.beta - point) / size
            length = float(move @ np.linalg.solve(unit, move))
    except (np.linalg.LinAlgError, FloatingPointError):
        return None, np.inf
    return (found, abs(length)) if np.isfinite(length) else (None, np.inf)


def _uphill(gain: Callable[[np.ndarray], float], point: np.ndarray, move: np.ndarray) -> float:
    """The longest of a move's halves, quarters and so on that loses nothing."""
    with np.errstate(all="ignore"):
        now = gain(point)
        return next(
            (0.5**j for j in range(30) if gain(point + 0.5**j * move) >= now - 1e-12 * abs(now)),
            0.5**30,
        )


def iterate(
    layout: Layout,
    step: Callable[[np.ndarray | None], Step[T]],
    start: np.ndarray | None,
    watch: Callable[[np.ndarray], None] | None = None,
    gain: Callable[[np.ndarray], float] | None = None,
    enough: float = 0.0,
) -> Settled[T]:
    """Step to the fixed point, which a Gaussian model reaches at once.

    `watch` sees moves that stay long. `gain` is what the steps maximise, if anything is. A move shorter than
    `enough` ends it early.
    """
    family = layout.roles.family
    with stage(0.0, 1.0 if family is None else 0.25, "solving"):
        point, last, length = start, step(start), np.inf
    if family is None:
        return Settled(point=None, last=last)
    for count in range(1, MOST_STEPS):
        move = last.beta if point is None else last.beta - point
        longest = np.abs(move).max()
        if (point is not None and longest < enough) or (
            length < _SETTLED**2 * last.variance and longest < 1e-5
        ):
            return Settled(point=point, last=last)
        with stage(1 - 0.75**count, 1 - 0.75 ** (count + 1), "iterating"):
            if watch is not None and count > 5 and longest > _ROUGH:
                watch(move)
            if point is not None and longest > family.longest_step:
                move = move * family.longest_step / longest
            trial = last.beta if point is None else point + move
            found, after = _tried(step, trial)
            # A step that leaves a longer one to take may have overshot, and so may any in a fit that drags on.
            if (
                point is not None
                and gain is not None
                and longest > 1e-3
                and (after > length / 2 or count > 10)
            ):
                if (share := _uphill(gain, point, move)) < 1:
                    found, after = _tried(step, trial := point + share * move)
            elif point is not None:
                for halving in range(1, _HALVINGS + 1):
                    if after < 2 * length:
                        break
                    found, after = _tried(step, trial := point + move / 2**halving)
        if found is None:
            break
        point, last, length = trial, found, after
    if not (np.abs(last.beta).max() < _RUNAWAY and 0 < last.variance < np.inf):
        raise SGPLError(
            "The fit diverged, so there are no estimates. Look for extreme values, weights or offsets, and for rare "
            'categories. method="ols" is the steadiest.'
        )
    return Settled(point=point, last=last, converged=False)


def ordinary(total: Total, layout: Layout, n: int, as_start: bool = False) -> Settled[np.ndarray]:
    """The fit that takes n rows as independent. It keeps Z'Z, and is rough if it is to serve `as_start`."""

    def step(point: np.ndarray | None) -> Step[np.ndarray]:
        products = total(at(point, gram.gram))
        if point is None:
            gram.check(products, layout.names, n, response=layout.roles.family is None)
        found = gram.ols(products, n)
        return Step(beta=found.beta, bread=found.bread, variance=found.variance, kept=products)

    found = iterate(
        layout,
        step,
        None,
        partial(separation.refuse, total, layout),
        lambda scaled: total(partial(log_likelihood, scaled, 1.0)),
        _ROUGH if as_start else 0.0,
    )
    if found.converged or found.last.variance < 1e-12:
        gram.check(found.last.kept, layout.names, n)
    return found


def log_likelihood(scaled: np.ndarray, dispersion: float, design: Design) -> float:
    """Of independent rows. For the Gaussian it is only what the weights add."""
    roles = design.layout.roles

    def work(part: slice) -> float:
        some = design.take(part)
        weights = some.weights
        if roles.family is None:
            return float(np.log(weights).sum() / 2)
        return float(
            roles.family.log_density(some.response, some.linear(scaled), weights, dispersion).sum()
        )

    return _threads.total(work, _threads.slices(len(design), design.chunk))
