"""What summaries and tables say about a fit by the method ols."""

from __future__ import annotations

from ..._core.description import Description, Line
from .details import OLSDetails


class OLSDescription(Description[OLSDetails]):
    def heading(self) -> str:
        if self.fit.family is not None:
            return "Generalised linear model"
        if self.fit.options.weights is not None:
            return "Weighted least squares"
        return "Ordinary least squares"

    def label(self) -> str:
        if self.fit.family is not None:
            return "GLM"
        if self.fit.options.weights is not None:
            return "WLS"
        return "OLS"

    def compared_as(self) -> str:
        return "ols"

    def statistics(self) -> dict[str, float]:
        return self.fit.details.facts()

    def lines(self) -> list[Line]:
        details = self.fit.details
        return [("Log-likelihood", f"{details.llf:,.2f}"), ("BIC", f"{details.bic:,.2f}")]

    def notes(self) -> list[str]:
        if self.fit.covariance.sandwich:
            return []
        return [
            "These errors take the rows as independent. Where nearby residuals are alike, they are "
            "too small."
        ]
