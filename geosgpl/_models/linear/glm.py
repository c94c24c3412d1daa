"""Any family by repeated Gaussian fits (Nelder and Wedderburn 1972; Liang and Zeger 1986).

At the current coefficients beta, each row is replaced by its working row s [x', z]. Here z is the
working response and s^2 is the working weight. `Design._working_rows` in `_data/design.py` defines
and computes both, for the design that `Design.at(beta)` returns. This module repeats the steps.

Least squares on the working rows is one step of Fisher scoring for the ordinary GLM. A solver that
allows for a correlation in pairs or cells makes it one step for the generalised estimating
equation with those as its groups. Once beta no longer moves, the residual of a working row is
the Pearson residual.

A `point` is the beta at which the working rows are taken, on the design's scaled columns. None
stands for the start, where each row's mean is set near its own response.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from ... import _matrices, _threads
from ..._data.design import Design, Layout
from ..._errors import SGPLError
from ..._messages import message
from ..._progress import one_of_several, open_ended
from . import gram, separation

T = TypeVar("T")

MAX_ITERATIONS = 100

# The size of a move is the largest change in any scaled coefficient, which is about the change in
# the linear predictor. Its length is measured in standard errors.

# The iteration has converged once the next move is below both of these.
_CONVERGED_LENGTH = 1e-6
_CONVERGED_SIZE = 1e-5
# A move of this size is too small for separation, and leaves beta wrong by about its square.
_ROUGH_SIZE = 0.01
# The first moves are large in any fit, so separation is looked for only after this many.
_ITERATIONS_BEFORE_SEPARATION = 5
# A fit that ends with a scaled coefficient as large as this has diverged.
_DIVERGED_COEFFICIENT = 1000
# Working residuals with less variance than this suggest a perfect fit.
_PERFECT_FIT_VARIANCE = 1e-12

# A move that is no larger than this is not checked against the log-likelihood.
_MIN_LINE_SEARCH_SIZE = 1e-3
# After this many iterations every larger move is checked, whether or not it seems to overshoot.
_ITERATIONS_BEFORE_LINE_SEARCH = 10
# How often a move may be halved: in a line search, and when there is no log-likelihood to search.
_MAX_LINE_SEARCH_HALVINGS = 30
_MAX_BLIND_HALVINGS = 4
# A relative fall in the log-likelihood that is as small as this is put down to rounding.
_LIKELIHOOD_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Step(Generic[T]):
    """One Gaussian fit to the working rows."""

    beta: np.ndarray  # (p,)
    bread: np.ndarray  # (p, p): the covariance of beta is about variance * bread
    variance: float
    extra: T  # whatever else the solver's caller needs from the last step


Solver = Callable[[np.ndarray | None], Step[T]]  # fits the working rows at a point


@dataclass(frozen=True, kw_only=True)
class FixedPoint(Generic[T]):
    """Where the iteration ended."""

    point: np.ndarray | None  # at which the last step took its working rows
    last: Step[T]
    converged: bool = True

    @property
    def warnings(self) -> list[str]:
        if self.converged:
            return []
        return [
            f"The fit did not converge in {MAX_ITERATIONS} iterations, so do not rely on its "
            "numbers. Look for extreme values and for rare categories, or use fewer terms."
        ]


def at(point: np.ndarray | None, work: Callable[..., T]) -> Callable[..., T]:
    """`work`, whose first argument is a design, made to take the working rows at `point`."""
    return partial(_on_working_rows, work, point)  # unlike a closure, this can be pickled for Dask


def _on_working_rows(
    work: Callable[..., T], point: np.ndarray | None, design: Design, *rest: object
) -> T:
    return work(design.at(point), *rest)


def ordinary(
    sum_over_rows: gram.SumOverRows, layout: Layout, n: int, as_start: bool = False
) -> FixedPoint[np.ndarray]:
    """OLS or the ordinary GLM, which take the n rows as independent. A step's `extra` is Z'Z.

    A fit that is only to serve `as_start` of another stops as soon as it is roughly right.
    """
    is_gaussian = layout.roles.family is None

    def solver(point: np.ndarray | None) -> Step[np.ndarray]:
        products = sum_over_rows(at(point, gram.gram))
        if point is None:
            gram.check(products, layout.names, n, response=is_gaussian)
        fit = gram.ols(products, n)
        return Step(beta=fit.beta, bread=fit.bread, variance=fit.variance, extra=products)

    def objective(beta: np.ndarray) -> float:
        return sum_over_rows(partial(log_likelihood, beta, dispersion=1.0))

    fixed_point = iterate(
        layout,
        solver,
        start=None,
        check_separation=partial(separation.check, sum_over_rows, layout),
        objective=objective,
        stop_below=_ROUGH_SIZE if as_start else 0.0,
    )
    if fixed_point.converged or fixed_point.last.variance < _PERFECT_FIT_VARIANCE:
        gram.check(fixed_point.last.extra, layout.names, n)
    return fixed_point


def log_likelihood(beta: np.ndarray, design: Design, *, dispersion: float) -> float:
    """The log-likelihood of independent rows, at these scaled coefficients.

    For the Gaussian it is only the part that the weights add, the sum of log(w) / 2. The rest is
    `gram.log_likelihood`.
    """
    family = design.layout.roles.family

    def of_chunk(chunk: slice) -> float:
        rows = design.take(chunk)
        if family is None:
            return float(np.log(rows.weights).sum() / 2)
        eta = rows.linear(beta)
        return float(family.log_density(rows.response, eta, rows.weights, dispersion).sum())

    return _threads.total(of_chunk, _threads.slices(len(design), design.chunk))


def iterate(
    layout: Layout,
    solver: Solver[T],
    start: np.ndarray | None,
    *,
    check_separation: Callable[[np.ndarray], None] | None = None,
    objective: Callable[[np.ndarray], float] | None = None,
    stop_below: float = 0.0,
) -> FixedPoint[T]:
    """Repeat beta = solver(beta) until beta stops moving. A Gaussian model needs only one step.

    `check_separation` is shown each move that is still large after the first few. `objective` is
    the log-likelihood that the steps maximise, if there is one. A move whose size is under
    `stop_below` ends the iteration early.
    """
    family = layout.roles.family
    if family is None:
        with one_of_several(0, 1, "solving"):
            return FixedPoint(point=None, last=solver(start))

    point = start
    with open_ended(0, 1, "solving"):
        last = solver(point)
    squared_length = np.inf

    for iteration in range(1, MAX_ITERATIONS):
        move = last.beta if point is None else last.beta - point
        size = np.abs(move).max()
        is_short = squared_length < _CONVERGED_LENGTH**2 * last.variance
        converged = is_short and size < _CONVERGED_SIZE
        close_enough = point is not None and size < stop_below
        if converged or close_enough:
            return FixedPoint(point=point, last=last)

        with open_ended(iteration, 1, "iterating"):
            still_moving = iteration > _ITERATIONS_BEFORE_SEPARATION and size > _ROUGH_SIZE
            if check_separation is not None and still_moving:
                check_separation(move)

            if point is None:
                trial = _try(solver, last.beta)
            else:
                if size > family.longest_step:
                    move = move * family.longest_step / size
                trial = _try(solver, point + move)

                # A move that leaves a long one still to make may have overshot, and so may any
                # move in a fit that drags on.
                slow_to_shrink = trial.squared_length > squared_length / 2
                doubtful = slow_to_shrink or iteration > _ITERATIONS_BEFORE_LINE_SEARCH
                if objective is not None and doubtful and size > _MIN_LINE_SEARCH_SIZE:
                    share = _line_search(objective, point, move)
                    if share < 1:
                        trial = _try(solver, point + share * move)
                else:
                    trial = _halve_if_growing(solver, point, move, trial, squared_length)

        if trial.step is None:
            break
        point = trial.point
        last = trial.step
        squared_length = trial.squared_length

    _refuse_divergence(last)
    return FixedPoint(point=point, last=last, converged=False)


@dataclass(frozen=True)
class _Trial(Generic[T]):
    """A point that the iteration might go to, and the step that the solver takes from there."""

    point: np.ndarray
    step: Step[T] | None  # None if the solver failed
    squared_length: float  # of that step; infinite if the solver failed


def _try(solver: Solver[T], point: np.ndarray) -> _Trial[T]:
    """Take a step from `point`, and measure it: squared_length = move' bread^-1 move."""
    failure: _Trial[T] = _Trial(point, None, np.inf)
    try:
        with np.errstate(all="ignore"):
            step = solver(point)
            correlations, scales = _matrices.normalised(step.bread)
            scaled_move = (step.beta - point) / scales
            squared_length = float(scaled_move @ np.linalg.solve(correlations, scaled_move))
    except (np.linalg.LinAlgError, FloatingPointError):
        return failure
    if not np.isfinite(squared_length):
        return failure
    return _Trial(point, step, abs(squared_length))


def _line_search(
    objective: Callable[[np.ndarray], float], point: np.ndarray, move: np.ndarray
) -> float:
    """The largest share of a move, of 1, 1/2, 1/4 and so on, that does not lower the objective."""
    share = 1.0
    with np.errstate(all="ignore"):
        current = objective(point)
        acceptable = current - _LIKELIHOOD_ROUNDING * abs(current)
        for _ in range(_MAX_LINE_SEARCH_HALVINGS):
            if objective(point + share * move) >= acceptable:
                break
            share /= 2
    return share


def _halve_if_growing(
    solver: Solver[T], point: np.ndarray, move: np.ndarray, trial: _Trial[T], squared_length: float
) -> _Trial[T]:
    """Halve a move for as long as the step after it would have twice its `squared_length`."""
    for halvings in range(1, _MAX_BLIND_HALVINGS + 1):
        if trial.squared_length < 2 * squared_length:
            break
        trial = _try(solver, point + move / 2**halvings)
    return trial


def _refuse_divergence(last: Step[T]) -> None:
    """Raise unless the numbers of a fit that did not converge are at least worth showing."""
    is_bounded = np.abs(last.beta).max() < _DIVERGED_COEFFICIENT
    if is_bounded and 0 < last.variance < np.inf:
        return
    problem = (
        "The fit diverged, so there are no estimates. Look for extreme values, weights or offsets, "
        'and for rare categories. {option:method="ols"} is the steadiest.'
    )
    raise SGPLError(message(problem))
