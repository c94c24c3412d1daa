"""What the method ols finds, beyond what every method does."""

from __future__ import annotations

from dataclasses import dataclass

from ..._core.estimate import Details


@dataclass(frozen=True, kw_only=True)
class OLSDetails(Details):
    """The log-likelihood of independent rows, and the BIC that follows from it."""

    llf: float
    bic: float

    def facts(self) -> dict[str, float]:
        return {"llf": self.llf, "bic": self.bic}
