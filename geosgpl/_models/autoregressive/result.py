"""The results that users get from ``method="ml"``."""

from __future__ import annotations

import pandas as pd

from ..._core.fit import Fit
from ..._results.result import Result
from .details import MLDetails
from .models import MODELS


class MLResult(Result):
    """The result of ``method="ml"``, which fits a special case of the model

    ``y = rho W y + X beta + W X theta + u``, where ``u = lam W u + e``.

    It has ``rho`` and ``lam`` only if the fitted model does.
    """

    _fit: Fit[MLDetails]

    @property
    def model(self) -> str:
        """The name of the model that was fitted, which for ``model="auto"`` is the one chosen."""
        return self._fit.details.model

    @property
    def sigma2(self) -> float:
        """The variance of the innovations e."""
        return self._fit.estimate.variance.value

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.details.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients and rho but not lambda, as spreg does.

        To rank models, use `bic`.
        """
        return self._fit.details.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting every parameter. The lowest is best."""
        return self._fit.details.bic

    @property
    def lr_stat(self) -> float:
        """The likelihood-ratio statistic against OLS."""
        return self._fit.details.lr_stat

    @property
    def lr_pvalue(self) -> float:
        """The p-value of the likelihood-ratio test against OLS."""
        return self._fit.details.lr_pvalue

    def impacts(self) -> pd.DataFrame:
        """The mean effect on the response of one more unit of each term.

        With a spatial lag, a change in one row also reaches other rows, so a coefficient is not
        an effect. The direct impact is the effect on the row itself, the indirect impact is the
        sum of the effects on all other rows, and the total impact is both together.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient of the formula but the intercept. The columns ``direct``,
            ``indirect`` and ``total`` are each followed by a standard error and a p-value, whose
            names end in ``_se`` and ``_p``. The standard errors allow for the uncertainty in rho.

        Examples
        --------
        >>> lag = gdf.sgpl.fit("y ~ x", model="lag")
        >>> lag.impacts().columns[:4].tolist()
        ['direct', 'direct_se', 'direct_p', 'indirect']
        """
        return self._fit.details.impacts.copy()


class ErrorResult(MLResult):
    """The result of a model whose disturbances are spatially autoregressive."""

    @property
    def lam(self) -> float:
        """Lambda, the coefficient of the disturbance's spatial lag."""
        return self._fit.estimate.value("lam")

    @property
    def lam_se(self) -> float:
        """The standard error of lambda."""
        return self._fit.estimate.standard_error("lam")


class LagResult(MLResult):
    """The result of a model with a spatial lag of the response."""

    @property
    def rho(self) -> float:
        """Rho, the coefficient of the response's spatial lag."""
        return self._fit.estimate.value("rho")

    @property
    def rho_se(self) -> float:
        """The standard error of rho."""
        return self._fit.estimate.standard_error("rho")


class SACResult(LagResult, ErrorResult):
    """The result of the SAC model, which has both rho and lambda."""


def ml_result(fit: Fit[MLDetails]) -> MLResult:
    """The result with the attributes of the model that was fitted."""
    model = MODELS[fit.details.model]
    if model.has_rho and model.has_lam:
        return SACResult(fit)
    if model.has_rho:
        return LagResult(fit)
    if model.has_lam:
        return ErrorResult(fit)
    return MLResult(fit)
