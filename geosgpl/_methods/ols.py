"""Ordinary least squares: no spatial model, but by default standard errors that allow for spatial dependence.

beta = (X'X)^-1 X'y. A row's influence on it is (X'X)^-1 x e, which the sandwich sums within clusters.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import _threads
from .._core.estimate import Details, Estimate, variance_of
from .._core.fit import Fit
from .._core.method import Line, Method
from .._core.robust import point_scores, robust_errors, scores_resolution
from .._core.rows import Rows
from .._core.standard_errors import classical_errors
from .._estimators import glm, gram
from .._estimators.covariance import Scores, influence_map
from .._options import OF_FAMILIES, Options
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


def _moves(fit: gram.LeastSquares, design: Design, part: slice) -> list[np.ndarray]:
    """Each row's influence and leverage."""
    z = design.matrix(part)
    moved = z @ influence_map(design, fit.bread)
    return [moved * (z @ fit.v)[:, None], moved**2]


def _scores(fit: gram.LeastSquares, resolution: int, design: Design, lon: np.ndarray, lat: np.ndarray) -> Scores:
    def work(part: slice) -> Scores:
        (influence, leverage), cells = _moves(fit, design, part), grid.index(lon[part], lat[part], resolution)
        return Scores.of(cells, resolution, influence=influence, leverage=leverage, sizes=np.ones(len(cells)))

    return Scores.merge(_threads.stream(work, _threads.slices(len(design), design.chunk)))


def _by_site(fit: gram.LeastSquares, design: Design, sites: np.ndarray, member: np.ndarray) -> Scores:
    parts = _threads.slices(len(design), design.chunk)
    influence, leverage = gram.sums_into(len(sites), partial(_moves, fit, design), member, parts)
    return Scores(clusters=sites, influence=influence, leverage=leverage, sizes=np.bincount(member).astype(float))


def _weighted_sums(scaled: np.ndarray, design: Design) -> np.ndarray:
    """The products of one, the response and the residual."""
    z = np.array([np.ones(len(design)), design.response - design.layout.shift[-1], design.residuals(scaled)])
    return z * design.weights @ z.T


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


class OLS(Method[Likelihood]):
    name = "ols"
    title = "Ordinary least squares"
    about = "least squares, with spatially clustered errors"
    options = (*OF_FAMILIES, "time")
    result = OLSResult
    on_dask = True

    def needs_crs(self, options: Options) -> bool:
        return options.cov_type != "model"

    def estimate(self, rows: Rows, options: Options) -> Estimate[Likelihood]:
        layout, n = rows.layout, rows.nobs - rows.layout.absorbed
        with stage(0.0, 0.3, "cross-products"):
            settled = glm.ordinary(rows.over_designs, layout, n)
        total, family = settled.last.kept, layout.roles.family
        found = gram.ols(total, n)
        if options.cov_type == "model":
            errors = classical_errors(layout, found)
        elif options.cov_type == "conley":
            data = rows.in_memory("cov_type='conley'")
            with stage(0.3, 0.9, "standard errors"):
                scores = point_scores(
                    data.lon, data.lat, options, partial(_by_site, found, data.design.at(settled.point))
                )
                errors = robust_errors(scores, layout, options, lambda: total, n, data)
        else:
            with stage(0.3, 0.4, "choosing clusters"):
                resolution = scores_resolution(rows, options)
            with stage(0.4, 0.9, "standard errors"):
                scores = rows.total(glm.at(settled.point, partial(_scores, found, resolution)))
            errors = robust_errors(scores, layout, options, lambda: total, n, rows.local)
        llf = gram.log_likelihood(found.squares * layout.response_scale**2, n) if family is None else 0.0
        if family is not None or layout.roles.weights is not None:
            llf += rows.over_designs(partial(glm.log_likelihood, found.beta, found.variance))
        parameters = len(layout.names) + (family is None or family.dispersed)
        return Estimate(
            scaled=found.beta,
            spatial=[],
            variance=variance_of(layout, found.variance, "sigma2", "Residual variance"),
            errors=errors,
            details=Likelihood(llf=llf, bic=float(parameters * np.log(n) - 2 * llf)),
            warnings=settled.warnings,
        )

    def compared_as(self, fit: Fit[Likelihood]) -> str:
        return "ols"

    def rsquared(self, fit: Fit[Likelihood]) -> float:
        """1 - SSR / TSS, with any weights. With no constant the total is about zero, as in statsmodels."""
        if fit.family is not None:
            return super().rsquared(fit)
        sums = fit.rows.over_designs(partial(_weighted_sums, fit.estimate.scaled))
        (weight, y, e), (_, yy, _), (_, _, ee) = sums
        layout = fit.rows.layout
        if layout.constant.any() or layout.absorbed or e**2 < 1e-20 * ee * weight:  # terms may add up to a constant
            return float(1 - ee / (yy - y**2 / weight))
        return float(1 - ee / yy)

    def label(self, fit: Fit[Likelihood]) -> str:
        return "GLM" if fit.family else "OLS" if fit.options.weights is None else "WLS"

    def statistics(self, fit: Fit[Likelihood]) -> dict[str, float]:
        return fit.details.facts()

    def heading(self, fit: Fit[Likelihood]) -> str:
        if fit.family is not None:
            return "Generalised linear model"
        return self.title if fit.options.weights is None else "Weighted least squares"

    def lines(self, fit: Fit[Likelihood]) -> list[Line]:
        return [("Log-likelihood", f"{fit.details.llf:,.2f}"), ("BIC", f"{fit.details.bic:,.2f}")]

    def advice(self, fit: Fit[Likelihood]) -> list[str]:
        if fit.estimate.errors.sandwich:
            return []
        return ["These errors take the rows as independent. Where nearby residuals are alike, they are too small."]


METHOD = OLS()
