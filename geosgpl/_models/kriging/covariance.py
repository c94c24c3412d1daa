"""The covariance of a kriging fit's estimates: the coefficients, the range, sill and nugget."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ... import _matrices
from ..._core import clustering
from ..._core.rows import Rows
from ..._data.design import Layout
from ..._data.frame import Prepared
from ..._inference import floors, pipeline, understated
from ..._inference.covariance import Component, Covariance
from ..._inference.scores import Scores
from ..._options import Options
from ..._progress import Stages
from . import knots
from .gls import GLSFit
from .kernels import Kernel

# The properties of a kernel that a fit reports, in the order of their covariance.
_REPORTED = ("range_m", "sill", "nugget")

# The step of the numerical derivatives, in the logarithm of a parameter.
_DIFFERENCE_STEP = 1e-5

# However poorly the sill is known, it has this many degrees of freedom.
_MIN_SILL_DF = 2

_STAGES = Stages({"long distances": 0.7, "standard errors": 0.3})


@dataclass(frozen=True)
class ReportedKernel:
    """A kernel in the response's units, with the covariance of its range, sill and nugget."""

    kernel: Kernel
    cov: np.ndarray  # (3, 3)

    @classmethod
    def of(cls, fit: GLSFit, response_scale: float) -> ReportedKernel:
        """By the delta method, from the covariance of the kernel's logs, which has no units."""
        kernel = fit.kernel.times(response_scale**2)
        if fit.search is None:
            # The range is zero. The sill and the nugget are both OLS's variance, a chi-squared.
            variance = 2 * kernel.nugget**2 / fit.least_squares.df
            return cls(kernel, block_diag(0.0, np.full((2, 2), variance)))

        values = _reported_values(kernel)
        steps = _DIFFERENCE_STEP * np.eye(len(kernel.parameters))
        changes = [_reported_values(kernel.moved(step)) - values for step in steps]
        jacobian = np.array(changes).T / _DIFFERENCE_STEP
        return cls(kernel, jacobian @ fit.search.log_cov @ jacobian.T)

    def variance(self, name: str) -> float:
        """The variance of the estimate of "range_m", "sill" or "nugget"."""
        position = _REPORTED.index(name)
        return self.cov[position, position]

    @property
    def sill_df(self) -> float:
        """Satterthwaite's degrees of freedom of the sill, 2 sill^2 / var(sill)."""
        return max(2 * self.kernel.sill**2 / self.variance("sill"), _MIN_SILL_DF)


def _reported_values(kernel: Kernel) -> np.ndarray:
    return np.array([getattr(kernel, name) for name in _REPORTED])


def coefficients_and_covariance(
    rows: Rows, fit: GLSFit, options: Options, sill_df: float
) -> tuple[np.ndarray, Covariance]:
    """The scaled coefficients, and the covariance of the coefficients in the user's units.

    The model-based covariance is that of GLS, raised to what the knots imply. It is also a floor
    under a sandwich, since no cluster holds the field's longest distances. The knots may move the
    intercept, which is why the coefficients are returned too.
    """
    layout = rows.layout
    least_squares = fit.least_squares
    model_root = _matrices.square_root(least_squares.cov)
    level = None
    with _STAGES["long distances"]:
        if knots.are_needed(fit):
            exact = knots.Knots(fit)
            long_range_root = exact.long_range_root()
            model_root = floors.at_least(long_range_root, model_root)
            if layout.constant.any():
                level = exact.level(long_range_root)

    sources = pipeline.Sources(
        scores=partial(_scores, rows.in_memory("This"), fit, options),
        bread=least_squares.bread,
        constant=layout.constant,
        model_based=partial(Component, model_root, least_squares.df),
        unscale=layout.unscale,
        names=layout.names,
        floor=Component(model_root, sill_df),
    )
    with _STAGES["standard errors"]:
        if options.cov_type == "model":
            covariance = understated.checked(sources, rows, options)
        else:
            covariance = pipeline.robust(sources, rows, options)

    if level is None:
        return least_squares.beta, covariance
    shifted = least_squares.beta + level.shift * layout.constant
    return shifted, _with_level(covariance, level, layout, sill_df)


def _scores(data: Prepared, fit: GLSFit, options: Options) -> Scores:
    """The scores of the whitened rows, by cluster."""
    places = fit.places
    if options.cluster is not None or not places.repeats:
        membership = clustering.of_rows(data, places.order, options)
    else:
        # These clusters follow from the location, so each place is located only once.
        first_rows = places.order[places.starts]
        membership = clustering.of_rows(data, first_rows, options)
        membership = membership.take(places.place_of_each_row())
    return fit.whitened.scores(fit.least_squares.v, membership)


def _with_level(
    covariance: Covariance, level: knots.Level, layout: Layout, df: float
) -> Covariance:
    """The covariance after the level at the knots' centre has been taken from the knots.

    Let the direction a raise every row's trend by one, and let centre'b be the trend at the knots'
    centre. The coefficients b have become (I - a centre') b + a level, where the level is taken to
    be independent of b.
    """
    a = layout.unscale @ layout.constant
    centre = np.linalg.solve(layout.unscale.T, level.centre)
    without_level = covariance.mapped(np.eye(len(a)) - np.outer(a, centre))
    return without_level.plus(Component(a[:, None] * level.standard_error, df))
