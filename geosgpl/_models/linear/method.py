"""Ordinary least squares: no spatial model, but by default standard errors that allow for spatial dependence.

beta = (X'X)^-1 X'y. A row's score is x e, which the sandwich sums within clusters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ... import _matrices, _threads
from ..._core import clustering
from ..._core.description import Description, Line
from ..._core.estimate import Details, Estimate, variance_of
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Rows
from ..._data.design import CLUSTERS, Design, Layout
from ..._inference import pipeline
from ..._inference.covariance import Component
from ..._inference.membership import ByCell, Membership
from ..._inference.scores import Scores
from ..._options import OF_FAMILIES, Options
from ..._progress import stage
from ..._types import Selection
from . import glm, gram

_WIDE = 16  # columns, beyond which it pays to take the rows cluster by cluster, so that a chunk holds few clusters


@dataclass(frozen=True, kw_only=True)
class Likelihood(Details):
    llf: float
    bic: float

    def facts(self) -> dict[str, Any]:
        return {"llf": self.llf, "bic": self.bic}


def _summed(
    fit: gram.LeastSquares, design: Design, membership_of: Callable[[Selection], Membership]
) -> Scores:
    parts: list[Selection] = [*_threads.slices(len(design), design.chunk)]
    if design.width > _WIDE and not design.layout.sparse:
        membership = membership_of(slice(None))
        by_cluster = _matrices.order_by_group(membership.member, len(membership.clusters))
        parts, membership_of = [by_cluster[part] for part in parts], membership.take

    def work(part: Selection) -> Scores:
        z = design.matrix(part)
        return Scores.of(membership_of(part), z[:, :-1], z @ fit.v)

    return Scores.merge(_threads.stream(work, parts))


def _by_cell(
    fit: gram.LeastSquares, rule: ByCell, design: Design, lon: np.ndarray, lat: np.ndarray
) -> Scores:
    return _summed(fit, design, lambda part: rule.of_points(lon[part], lat[part]))


def _by_label(fit: gram.LeastSquares, design: Design) -> Scores:
    return _summed(fit, design, lambda part: Membership.of_labels(design.arrays[CLUSTERS][part]))


def _scores(
    fit: gram.LeastSquares, point: np.ndarray | None, rows: Rows, options: Options
) -> Scores:
    """`point` has the coefficients at which a family's working rows are taken."""
    if options.cluster is not None:
        return rows.over_designs(glm.at(point, partial(_by_label, fit)))
    if options.cutoff is not None:
        data = rows.in_memory("cov_type='conley'")
        membership = clustering.of_rows(data, slice(None), options)
        with stage(0.3, 1.0, "standard errors"):
            return _summed(fit, data.design.at(point), membership.take)
    with stage(0.0, 0.2, "choosing clusters"):
        rule = clustering.for_points(rows, options)
    with stage(0.2, 1.0, "standard errors"):
        return rows.total(glm.at(point, partial(_by_cell, fit, rule)))


def _classical(layout: Layout, fit: gram.LeastSquares, as_floor: bool) -> Component:
    """The covariance for independent rows.

    The binomial and the Poisson have no variance to estimate, but a floor under a sandwich allows for overdispersion.
    """
    family = layout.roles.family
    estimated = family is None or family.dispersed or as_floor
    return Component(
        _matrices.square_root(fit.cov if estimated else fit.bread),
        fit.df if family is None else np.inf,
    )


def _weighted_sums(scaled: np.ndarray, design: Design) -> np.ndarray:
    """The products of one, the response and the residual."""
    z = np.array(
        [np.ones(len(design)), design.response - design.layout.shift[-1], design.residuals(scaled)]
    )
    return z * design.weights @ z.T


class OLS(Method[Likelihood]):
    name = "ols"
    about = "least squares, with spatially clustered errors"
    options = (*OF_FAMILIES, "time")
    on_dask = True

    def needs_crs(self, options: Options) -> bool:
        return options.cov_type != "model" and options.cluster is None

    def estimate(self, rows: Rows, options: Options) -> Estimate[Likelihood]:
        layout, n = rows.layout, rows.nobs - rows.layout.absorbed
        with stage(0.0, 0.3, "cross-products"):
            settled = glm.ordinary(rows.over_designs, layout, n)
        total, family = settled.last.kept, layout.roles.family
        found = gram.ols(total, n)
        sources = pipeline.Sources(
            scores=partial(_scores, found, settled.point, rows, options),
            bread=found.bread,
            constant=layout.constant,
            model_based=partial(_classical, layout, found, as_floor=options.cov_type != "model"),
            unscale=layout.unscale,
            names=layout.names,
        )
        with stage(0.3, 0.9, "standard errors"):
            covariance = pipeline.covariance(sources, rows, options)
        llf = (
            gram.log_likelihood(found.squares * layout.response_scale**2, n)
            if family is None
            else 0.0
        )
        if family is not None or layout.roles.weights is not None:
            llf += rows.over_designs(partial(glm.log_likelihood, found.beta, found.variance))
        parameters = len(layout.names) + (family is None or family.dispersed)
        return Estimate(
            scaled=found.beta,
            spatial=[],
            variance=variance_of(layout, found.variance, "sigma2", "Residual variance"),
            covariance=covariance,
            details=Likelihood(llf=llf, bic=float(parameters * np.log(n) - 2 * llf)),
            warnings=settled.warnings,
        )

    def rsquared(self, fit: Fit[Likelihood]) -> float:
        """1 - SSR / TSS, with any weights. With no constant the total is about zero, as in statsmodels."""
        if fit.family is not None:
            return super().rsquared(fit)
        sums = fit.rows.over_designs(partial(_weighted_sums, fit.estimate.scaled))
        (weight, y, e), (_, yy, _), (_, _, ee) = sums
        layout = fit.rows.layout
        if (
            layout.constant.any() or layout.absorbed or e**2 < 1e-20 * ee * weight
        ):  # terms may add up to a constant
            return float(1 - ee / (yy - y**2 / weight))
        return float(1 - ee / yy)

    def describe(self, fit: Fit[Likelihood]) -> Description[Likelihood]:
        return OLSDescription(fit)


class OLSDescription(Description[Likelihood]):
    def compared_as(self) -> str:
        return "ols"

    def label(self) -> str:
        return "GLM" if self.fit.family else "OLS" if self.fit.options.weights is None else "WLS"

    def statistics(self) -> dict[str, float]:
        return self.fit.details.facts()

    def heading(self) -> str:
        if self.fit.family is not None:
            return "Generalised linear model"
        return (
            "Ordinary least squares"
            if self.fit.options.weights is None
            else "Weighted least squares"
        )

    def lines(self) -> list[Line]:
        return [
            ("Log-likelihood", f"{self.fit.details.llf:,.2f}"),
            ("BIC", f"{self.fit.details.bic:,.2f}"),
        ]

    def notes(self) -> list[str]:
        if self.fit.covariance.sandwich:
            return []
        return [
            "These errors take the rows as independent. Where nearby residuals are alike, they are too small."
        ]
