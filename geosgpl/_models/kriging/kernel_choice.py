"""Whether the field is exponential, Matern 3/2 or their sum, and where each search starts."""

from __future__ import annotations

from dataclasses import replace
from operator import attrgetter

import numpy as np

from . import fisher_scoring, vecchia
from .fisher_scoring import KernelEstimate, StepBounds
from .kernels import NUGGET, Kernel, KernelParameter, Structure
from .vecchia import Sample, VecchiaLikelihood

# A second structure is kept if it lowers the loss by this much. It is tried if a score test
# predicts a quarter of that. Both are multiplied by the sample's variance inflation.
_SECOND_STRUCTURE_GAIN = 12.0
_PROMISING_GAIN = _SECOND_STRUCTURE_GAIN / 4

# The first search starts from the best of this many scales. They run from the spacing of the places
# to the width of the study area divided by `_WIDTH_IN_STARTING_SCALES`.
_STARTING_SCALES = 3
_WIDTH_IN_STARTING_SCALES = 5

# The same for the scales at which a second structure is tested.
_CANDIDATE_SCALES = 5
_WIDTH_IN_CANDIDATE_SCALES = 4

# The bounds of the score test's step. It reads the steps of the nugget and the variance as relative
# changes, which cannot be below -1. The candidate's step is a multiple of the candidate.
_VARIANCE_STEP = StepBounds(-1, 3)
_OTHER_STEP = StepBounds(-3, 3)
_CANDIDATE_STEP = StepBounds(0, 10)

# In a start with two structures, the nugget and the first variance keep at least this share.
_MIN_KEPT_SHARE = 0.1

_by_loss = attrgetter("loss")


def best_kernel(sample: Sample) -> KernelEstimate:
    """An exponential with a nugget, unless the likelihood clearly prefers another kernel.

    If a score test finds that a smooth structure would help, one is fitted alone, and the better of
    the two single structures is kept. The other kind is then added if it gains enough.
    """
    single, estimate = fisher_scoring.maximise(sample, _exponential_start(sample))
    start = _start_with_both(sample, single)
    if start is None:
        return estimate

    smooth, smooth_estimate = fisher_scoring.maximise(sample, _smooth_start(sample, single.kernel))
    if smooth.loss < single.loss:
        single = smooth
        estimate = smooth_estimate
        start = _start_with_both(sample, single)
        if start is None:
            return estimate

    both, both_estimate = fisher_scoring.maximise(sample, start)
    if single.loss - both.loss > _SECOND_STRUCTURE_GAIN * sample.variance_inflation:
        return both_estimate
    return estimate


def _exponential_start(sample: Sample) -> VecchiaLikelihood:
    """The best of a few exponentials whose nugget is half of the sill."""
    shortest = sample.spacing_m
    longest = max(sample.width_m / _WIDTH_IN_STARTING_SCALES, shortest)
    kernels = [
        Kernel(0.5, (Structure(variance=0.5, scale=scale),))
        for scale in np.geomspace(shortest, longest, _STARTING_SCALES)
    ]
    return min((vecchia.profiled_likelihood(sample, kernel) for kernel in kernels), key=_by_loss)


def _smooth_start(sample: Sample, exponential: Kernel) -> VecchiaLikelihood:
    """A smooth kernel of the same sill, under which neighbours are about as alike.

    Its scale is at most half of the exponential's. It falls less between neighbours, so half of
    the exponential's fall over that distance goes to the nugget.
    """
    (rough,) = exponential.structures
    scale = np.sqrt(rough.scale * min(rough.scale / 4, sample.spacing_m * 2))
    fall = exponential.partial_sill - exponential.covariance_at(sample.spacing_m)
    nugget = exponential.nugget + fall / 2
    smooth = Structure(variance=exponential.sill - nugget, scale=scale, smooth=True)
    return vecchia.profiled_likelihood(sample, Kernel(nugget, (smooth,)))


def _start_with_both(sample: Sample, single: VecchiaLikelihood) -> VecchiaLikelihood | None:
    """A start with two structures, or None if a score test says that a second would not help.

    The candidates are structures of the other kind, at several scales. The test of each is the
    predicted gain of one scoring step in which some of the candidate may be added.
    """
    kernel = single.kernel
    (first,) = kernel.structures
    shortest = min(sample.spacing_m / 2, first.scale)
    longest = sample.width_m / _WIDTH_IN_CANDIDATE_SCALES
    candidates = tuple(
        Structure(variance=first.variance, scale=scale, smooth=not first.smooth)
        for scale in np.geomspace(shortest, longest, _CANDIDATE_SCALES)
    )
    all_derivatives = vecchia.derivatives(sample, single, candidates)

    first_variance = KernelParameter("variance", 0)
    bounds = {}
    for parameter, bound in fisher_scoring.step_bounds(sample, kernel).items():
        is_variance = parameter in (NUGGET, first_variance)
        bounds[parameter] = bound.within(*(_VARIANCE_STEP if is_variance else _OTHER_STEP))

    starts = []
    for index, candidate in enumerate(candidates, start=len(kernel.structures)):
        multiple = KernelParameter("variance", index)
        derivatives = all_derivatives.among([*kernel.parameters, multiple])
        step = fisher_scoring.scoring_step(derivatives, bounds | {multiple: _CANDIDATE_STEP})
        gain = fisher_scoring.predicted_gain(derivatives, step)
        steps = dict(zip(derivatives.parameters, step))
        if steps[multiple] > 0 and gain > _PROMISING_GAIN * sample.variance_inflation:
            nugget = kernel.nugget * max(1 + steps[NUGGET], _MIN_KEPT_SHARE)
            variance = first.variance * max(1 + steps[first_variance], _MIN_KEPT_SHARE)
            structures = (
                replace(first, variance=variance),
                replace(candidate, variance=candidate.variance * steps[multiple]),
            )
            starts.append(vecchia.profiled_likelihood(sample, Kernel(nugget, structures)))
    return min(starts, key=_by_loss, default=None)
