"""The kernel that maximises Vecchia's likelihood, by Fisher scoring (Guinness 2021).

The search runs on the logarithms of the kernel's parameters. With the gradient g of the loss and
its information I, a step is predicted to lower the loss by

    gain = -g'step - step'I step / 2.

The step that gains most is -I^-1 g. Here each step is also kept within the parameters' limits, and
within a trust region that shrinks when the prediction proves poor.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import _matrices
from ..._progress import tick
from . import vecchia
from .kernels import Kernel, KernelParameter
from .vecchia import Derivatives, Sample, VecchiaLikelihood

_MAX_STEPS = 40

# The search has converged once the predicted gain is below this. Such a step would move no
# parameter by a sixth of its standard error.
_CONVERGED_GAIN = 0.02

# The largest radius of the trust region, in the logarithm of any one parameter.
_MAX_RADIUS = 2.0

# If a step gains less than this share of what was predicted, the radius becomes the step's length
# divided by `_SHRINKAGE`. Otherwise the radius doubles.
_POOR_GAIN = 0.25
_SHRINKAGE = 2.5

# The nugget and each variance keep at least this share of the sill. Otherwise rows at one place
# can make K singular.
_MIN_SHARE_OF_SILL = 1e-6

# The shortest scale is a fifth of the 5% quantile of the distances between neighbours, and the
# longest is three times the width of the study area.
_CLOSE_QUANTILE = 0.05
_CLOSE_DISTANCE_IN_SCALES = 5
_MAX_SCALE_IN_WIDTHS = 3

# The solver needs each upper bound to be strictly above the lower one.
_MIN_UPPER_BOUND = 1e-12

# A ridge keeps the information invertible where a variance has all but vanished, or where two
# parameters have the same effect.
_RELATIVE_RIDGE = 1e-9
_ABSOLUTE_RIDGE = 1e-6


class StepBounds(NamedTuple):
    """How far a step may move the logarithm of one parameter."""

    lower: float
    upper: float

    def within(self, lower: float, upper: float) -> StepBounds:
        return StepBounds(max(self.lower, lower), min(self.upper, upper))


@dataclass(frozen=True, kw_only=True)
class KernelEstimate:
    """The end of a search."""

    kernel: Kernel
    log_cov: np.ndarray  # the covariance of `kernel.logs`
    n_conditionals: int
    converged: bool


def _limits(name: str, sample: Sample, kernel: Kernel) -> tuple[float, float]:
    """The least and the greatest value of a parameter with this name."""
    if name == "scale":
        close_distance = float(np.quantile(sample.nearest_m, _CLOSE_QUANTILE))
        return close_distance / _CLOSE_DISTANCE_IN_SCALES, _MAX_SCALE_IN_WIDTHS * sample.width_m
    assert name in ("nugget", "variance")
    return _MIN_SHARE_OF_SILL * kernel.sill, np.inf


def step_bounds(sample: Sample, kernel: Kernel) -> dict[KernelParameter, StepBounds]:
    """The bounds that keep each parameter within its limits. A step of zero is always allowed."""
    bounds = {}
    for parameter, log_value in zip(kernel.parameters, kernel.logs):
        least, greatest = _limits(parameter.name, sample, kernel)
        lower = min(np.log(least) - log_value, 0)
        upper = max(np.log(greatest) - log_value, _MIN_UPPER_BOUND)
        bounds[parameter] = StepBounds(lower, upper)
    return bounds


def _with_ridge(information: np.ndarray) -> np.ndarray:
    ridge = _RELATIVE_RIDGE * np.diag(information) + _ABSOLUTE_RIDGE
    return information + np.diag(ridge)


def predicted_gain(derivatives: Derivatives, step: np.ndarray) -> float:
    """-g'step - step'I step / 2."""
    return -derivatives.gradient @ step - step @ derivatives.information @ step / 2


def scoring_step(derivatives: Derivatives, bounds: dict[KernelParameter, StepBounds]) -> np.ndarray:
    """The step with the greatest predicted gain within the bounds.

    With I = R R', the gain is a constant less |R'step + R^-1 g|^2 / 2. So this is a bounded least
    squares problem, whose solution is -I^-1 g if no bound is reached.
    """
    from scipy.optimize import lsq_linear

    lower = np.array([bounds[parameter].lower for parameter in derivatives.parameters], float)
    upper = np.array([bounds[parameter].upper for parameter in derivatives.parameters], float)
    R = np.linalg.cholesky(_with_ridge(derivatives.information))
    target = -np.linalg.solve(R, derivatives.gradient)
    return lsq_linear(R.T, target, (lower, upper), method="bvls").x


def maximise(
    sample: Sample, current: VecchiaLikelihood
) -> tuple[VecchiaLikelihood, KernelEstimate]:
    """The highest likelihood that scoring steps reach from the `current` one, and its kernel.

    The covariance of the kernel's logs is the sandwich I^-1 cov(g) I^-1.
    """
    radius = _MAX_RADIUS
    converged = False
    for _ in range(_MAX_STEPS):
        tick(0.0)  # lets the user cancel
        derivatives = vecchia.derivatives(sample, current)
        improved, radius = _improve(sample, current, derivatives, radius)
        if improved is None:
            converged = True
            break
        current = improved

    bread = _matrices.inverse(_with_ridge(derivatives.information))
    estimate = KernelEstimate(
        kernel=current.kernel,
        log_cov=bread @ derivatives.gradient_cov @ bread,
        n_conditionals=len(sample),
        converged=converged,
    )
    return current, estimate


def _improve(
    sample: Sample, current: VecchiaLikelihood, derivatives: Derivatives, radius: float
) -> tuple[VecchiaLikelihood | None, float]:
    """Try ever shorter steps until one lowers the loss.

    Returns the likelihood after that step, or None if no step is predicted to gain enough; and the
    radius for the next step.
    """
    bounds = step_bounds(sample, current.kernel)
    while True:
        trusted = {label: bound.within(-radius, radius) for label, bound in bounds.items()}
        step = scoring_step(derivatives, trusted)
        predicted = predicted_gain(derivatives, step)
        if predicted < _CONVERGED_GAIN * sample.variance_inflation:
            return None, radius

        trial = vecchia.profiled_likelihood(sample, current.kernel.moved(step))
        gain = current.loss - trial.loss
        if not gain >= _POOR_GAIN * predicted:  # a loss of NaN must shrink the radius too
            radius = np.abs(step).max() / _SHRINKAGE
        else:
            radius = min(2 * radius, _MAX_RADIUS)
        if gain > 0:
            return trial, radius
