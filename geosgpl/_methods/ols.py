"""Ordinary least squares: no spatial model, but by default standard errors that allow for spatial dependence.

beta = (X'X)^-1 X'y. A row's influence on it is (X'X)^-1 x e, which the sandwich sums within clusters.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import _threads
from .._core.estimate import Details, Estimate, Parameter
from .._core.fit import Fit
from .._core.method import Line, Method
from .._core.rows import Rows
from .._core.standard_errors import cluster_errors, model_errors, scores_resolution
from .._estimators import gram
from .._estimators.covariance import Scores, influence_map
from .._options import Options
from .._prepare.design import Design
from .._progress import stage
from .._results.result import Result
from .._spatial import grid


@dataclass(frozen=True, kw_only=True)
class Likelihood(Details):
    llf: float
    bic: float

    def facts(self) -> dict[str, Any]:
        return {"llf": self.llf, "bic": self.bic}


def _products(design: Design, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return gram.gram(design)


def _scores(fit: gram.LeastSquares, resolution: int, design: Design, lon: np.ndarray, lat: np.ndarray) -> Scores:
    to_influence = influence_map(design, fit.bread)

    def work(part: slice) -> Scores:
        z, cells = design.matrix(part), grid.index(lon[part], lat[part], resolution)
        moved = z @ to_influence
        influence = moved * (z @ fit.v)[:, None]
        return Scores.of(cells, resolution, influence=influence, leverage=moved**2, sizes=np.ones(len(cells)))

    return Scores.merge(_threads.stream(work, _threads.slices(len(design), design.chunk)))


class OLSResult(Result):
    """The result of ``method="ols"``."""

    _fit: Fit[Likelihood]

    @property
    def sigma2(self) -> float:
        """The variance of the errors: the residuals' sum of squares over the rows less the coefficients."""
        return self._fit.estimate.variance.value

    @property
    def llf(self) -> float:
        """The log-likelihood, if the errors were independent and normal."""
        return self._fit.details.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting the coefficients and the variance."""
        return self._fit.details.bic


class OLS(Method[Likelihood]):
    name = "ols"
    title = "Ordinary least squares"
    about = "least squares, with spatially clustered errors"
    options = ("cov_type",)
    result = OLSResult
    on_dask = True
    compared_as = "least squares"

    def needs_crs(self, options: Options) -> bool:
        return options.cov_type != "model"

    def estimate(self, rows: Rows, options: Options) -> Estimate[Likelihood]:
        layout, n = rows.layout, rows.nobs
        with stage(0.0, 0.2, "cross-products"):
            total = rows.total(_products)
        gram.check(total, layout.names, n)
        found, units = gram.ols(total, n), layout.response_scale**2
        if options.cov_type == "model":
            errors = model_errors(layout, found.cov, df=found.df)
        else:
            with stage(0.2, 0.3, "choosing clusters"):
                resolution = scores_resolution(rows, options)
            with stage(0.3, 1.0, "standard errors"):
                scores = rows.total(partial(_scores, found, resolution))
            errors = cluster_errors(scores, layout, options, lambda: total, n)
        llf = gram.log_likelihood(found.squares * units, n)
        return Estimate(
            scaled=found.beta,
            spatial=[],
            variance=Parameter(name="sigma2", label="Residual variance", value=float(found.variance * units)),
            errors=errors,
            details=Likelihood(llf=llf, bic=float((len(layout.names) + 1) * np.log(n) - 2 * llf)),
        )

    def lines(self, fit: Fit[Likelihood]) -> list[Line]:
        return [("Log-likelihood", f"{fit.details.llf:,.2f}"), ("BIC", f"{fit.details.bic:,.2f}")]

    def advice(self, fit: Fit[Likelihood]) -> list[str]:
        if fit.estimate.errors.clustered:
            return []
        return ["These errors take the rows as independent. Where nearby residuals are alike, they are too small."]


METHOD = OLS()
