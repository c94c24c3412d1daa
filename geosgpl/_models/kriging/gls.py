"""Generalised least squares under a fitted kernel, which is least squares on the whitened rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import _threads
from ..._progress import Stages
from ..linear import gram
from . import kernel_choice, vecchia
from .fisher_scoring import KernelEstimate
from .kernels import Kernel
from .places import GroupedRows, Places
from .whitening import Whitened

# Each place is conditioned on this many of the nearest earlier places.
NEIGHBOURS = 12

# With fewer places than this, no field is fitted.
_MIN_PLACES = 3

_STAGES = Stages(
    {"least squares": 0.02, "finding neighbours": 0.48, "covariance": 0.1, "whitening": 0.4}
)


@dataclass(frozen=True, kw_only=True)
class GLSFit:
    """The coefficients and the kernel, in the units of Z."""

    kernel: Kernel  # with no structures if no dependence was found
    search: KernelEstimate | None  # which gave the kernel up to a factor; None for no dependence
    least_squares: gram.LeastSquares  # of the whitened rows
    whitened: Whitened
    llf: float

    @property
    def places(self) -> Places:
        return self.whitened.rows.places


def fit(rows: GroupedRows, seed: int) -> GLSFit:
    """Estimate the kernel from a sample of the conditionals, and the coefficients from them all.

    The result is that of OLS unless the field improves BIC. The field counts as two parameters, so
    it must raise the log-likelihood by log(n).
    """
    places = rows.places
    within = rows.within_products()
    with _STAGES["least squares"]:
        no_neighbours = np.zeros((len(places), 0), np.int32)
        independent = _given_kernel(rows, no_neighbours, within, search=None)
    if len(places) < _MIN_PLACES:
        return independent

    with _STAGES["finding neighbours"]:
        neighbours = places.nearest_earlier(min(NEIGHBOURS, len(places) - 1))
    with _STAGES["covariance"], _threads.one_blas_thread:
        search = kernel_choice.best_kernel(
            vecchia.Sample.of(places, neighbours, rows.means, within, seed)
        )
    with _STAGES["whitening"]:
        dependent = _given_kernel(rows, neighbours, within, search)

    if dependent.llf - independent.llf > np.log(places.n_rows):
        return dependent
    return independent


def _given_kernel(
    rows: GroupedRows, neighbours: np.ndarray, within: np.ndarray, search: KernelEstimate | None
) -> GLSFit:
    """beta = (X'S^-1 X)^-1 X'S^-1 y, where S is the covariance of all rows under the kernel.

    A factor of the whole kernel is estimated again, as the variance of the whitened residuals. The
    log-likelihood is that of the whitened rows, less log|S| / 2. It is the maximum over that
    factor, and so divides the squares by n, whereas the reported kernel divides them by n - p. The
    knots may move the intercept afterwards, which leaves the log-likelihood as it is.
    """
    kernel = Kernel(nugget=1.0) if search is None else search.kernel
    n = rows.places.n_rows
    whitened = Whitened.of(rows, neighbours, kernel)
    least_squares = gram.ols(whitened.products(within), n)
    return GLSFit(
        kernel=kernel.times(least_squares.variance),
        search=search,
        least_squares=least_squares,
        whitened=whitened,
        llf=gram.log_likelihood(least_squares.squares, n) - whitened.log_determinant / 2,
    )
