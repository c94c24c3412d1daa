"""What a fit of a spatial autoregressive model finds, beyond its estimates."""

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
    """Of a method that has spatial weights."""

    weights: Weights


@dataclass(frozen=True, kw_only=True)
class WithModel(WithNeighbours):
    """Of a method that fits one of the spatial autoregressive models."""

    model: str
    lagged: list[int]  # the design's columns that have a spatial lag
    has_controls: bool  # for the gaps of an unbalanced panel


@dataclass(frozen=True, kw_only=True)
class Findings(WithModel):
    coefficients: dict[str, float]
    spillover: Spillover | None  # if the model has a spatial lag of anything
    lam: float
    impacts: pd.DataFrame
    log_determinant: str  # how it was found
    llf: float
    aic: float
    bic: float
    lr_stat: float
    lr_df: int

    @property
    def lr_pvalue(self) -> float:
        return float(special.chdtrc(self.lr_df, self.lr_stat)) if self.lr_df else 1.0

    def facts(self) -> dict[str, Any]:
        names = ("log_determinant", "llf", "aic", "lr_stat", "lr_pvalue", "bic", "model")
        table = with_nulls(self.impacts).to_dict("index")
        return {
            "weights": self.weights.label,
            **{name: getattr(self, name) for name in names},
            "impacts": table,
        }

    def filtered(self, resid: np.ndarray) -> np.ndarray:
        if self.spillover is not None:
            resid = resid - self.spillover.rho * self.weights.lag(resid)
        return resid - self.lam * self.weights.lag(resid)
