"""What a fit of a spatial autoregressive model keeps, beyond its estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core.estimate import Details
from ..._formatting import with_nulls
from ..._space.weights import Weights
from .spillover import Spillover


@dataclass(frozen=True, kw_only=True)
class WithNeighbours(Details):
    """The details of any method that has spatial weights."""

    weights: Weights


@dataclass(frozen=True, kw_only=True)
class MLDetails(WithNeighbours):
    """The details of a fit of one of the spatial autoregressive models."""

    model: str
    lagged: list[int]  # the design's columns that have a spatial lag
    has_controls: bool  # for the gaps of an unbalanced panel
    coefficients: dict[str, float]  # beta and theta, in the user's units
    spillover: Spillover | None  # if the model has rho or theta
    lam: float  # zero if the model lacks it
    impacts: pd.DataFrame
    log_determinant: str  # how it was computed, in words
    llf: float
    aic: float
    bic: float
    lr_stat: float  # the likelihood-ratio statistic against OLS
    lr_df: int

    @property
    def lr_pvalue(self) -> float:
        if not self.lr_df:
            return 1.0
        return float(special.chdtrc(self.lr_df, self.lr_stat))

    def facts(self) -> dict[str, Any]:
        return {
            "weights": self.weights.label,
            "log_determinant": self.log_determinant,
            "llf": self.llf,
            "aic": self.aic,
            "lr_stat": self.lr_stat,
            "lr_pvalue": self.lr_pvalue,
            "bic": self.bic,
            "model": self.model,
            "impacts": with_nulls(self.impacts).to_dict("index"),
        }

    def filtered(self, resid: np.ndarray) -> np.ndarray:
        """The innovations e = (I - lam W)(I - rho W) resid, where resid is y less the trend."""
        u = resid
        if self.spillover is not None:
            u = resid - self.spillover.rho * self.weights.lag(resid)
        return u - self.lam * self.weights.lag(u)
