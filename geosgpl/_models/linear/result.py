"""The result that users get from ``method="ols"``."""

from __future__ import annotations

from ..._core.fit import Fit
from ..._results.result import Result
from .method import Likelihood


class OLSResult(Result):
    """The result of ``method="ols"``."""

    _fit: Fit[Likelihood]

    @property
    def sigma2(self) -> float:
        """The variance of the errors: the residuals' sum of squares over the rows less the coefficients."""
        return self._fit.estimate.variance.value

    @property
    def llf(self) -> float:
        """The log-likelihood, if the errors were independent, and normal or of the family."""
        return self._fit.details.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting the coefficients and any variance."""
        return self._fit.details.bic
