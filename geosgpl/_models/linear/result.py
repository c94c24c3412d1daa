"""The result that users get from ``method="ols"``."""

from __future__ import annotations

from ..._core.fit import Fit
from ..._results.result import Result
from .details import OLSDetails


class OLSResult(Result):
    """The result of ``method="ols"``: least squares, or with a family the ordinary GLM.

    It has everything that `Result` has, and also `sigma2`, `llf` and `bic`.
    """

    _fit: Fit[OLSDetails]

    @property
    def sigma2(self) -> float:
        """The residual variance: the sum of squared residuals over their degrees of freedom."""
        return self._fit.estimate.variance.value

    @property
    def llf(self) -> float:
        """The log-likelihood of the fit, taking the rows as independent."""
        return self._fit.details.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting the coefficients and any variance."""
        return self._fit.details.bic
