"""The method ols: least squares, or with a family the ordinary GLM.

It has no spatial model, but by default its standard errors allow for spatial dependence. They are
a sandwich whose bread is (X'X)^-1, and whose meat comes from the scores x e summed within clusters.
With weights or a family, X and e are those of the working rows, which `glm` describes.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ... import _matrices
from ..._core import clustering
from ..._core.estimate import Estimate, variance_of
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Rows
from ..._data.design import Design, Layout
from ..._inference import pipeline
from ..._inference.covariance import Component
from ..._inference.scores import Scores
from ..._messages import message
from ..._options import OF_FAMILIES, Options
from ..._progress import Stages
from . import glm, gram, scores
from .description import OLSDescription
from .details import OLSDetails

_STAGES = Stages({"cross-products": 0.3, "standard errors": 0.7})
_SCORE_STAGES = Stages({"choosing clusters": 0.2, "standard errors": 0.8})

# The residuals sum to zero if their squared mean is below this share of their mean square.
_ZERO_MEAN = 1e-20


class OLS(Method[OLSDetails]):
    name = "ols"
    about = "least squares, with spatially clustered errors"
    options = (*OF_FAMILIES, "time")
    on_dask = True

    def needs_crs(self, options: Options) -> bool:
        return options.cov_type != "model" and options.cluster is None

    def estimate(self, rows: Rows, options: Options) -> Estimate[OLSDetails]:
        layout = rows.layout
        n = rows.nobs - layout.absorbed  # each absorbed effect uses up one row
        with _STAGES["cross-products"]:
            fixed_point = glm.ordinary(rows.over_designs, layout, n)
        fit = gram.ols(fixed_point.last.extra, n)

        sources = pipeline.Sources(
            scores=partial(_scores, fit, fixed_point.point, rows, options),
            bread=fit.bread,
            constant=layout.constant,
            model_based=partial(_classical, layout, fit, as_floor=options.cov_type != "model"),
            unscale=layout.unscale,
            names=layout.names,
        )
        with _STAGES["standard errors"]:
            covariance = pipeline.covariance(sources, rows, options)

        return Estimate(
            scaled=fit.beta,
            spatial=[],
            variance=variance_of(layout, fit.variance, "sigma2", "Residual variance"),
            covariance=covariance,
            details=_likelihood_and_bic(fit, rows, n),
            warnings=fixed_point.warnings,
        )

    def rsquared(self, fit: Fit[OLSDetails]) -> float:
        """1 - SSR / TSS, with any weights.

        As in statsmodels, TSS is taken about the mean if the model has a constant, and otherwise
        about zero.
        """
        if fit.family is not None:
            return super().rsquared(fit)
        sums = fit.rows.over_designs(partial(_weighted_products, fit.estimate.scaled))
        total_weight, response_sum, residual_sum = sums[0]
        _, response_squares, residual_squares = np.diag(sums)

        # Terms can add up to a constant that the layout does not know of.
        residuals_sum_to_zero = residual_sum**2 < _ZERO_MEAN * residual_squares * total_weight
        layout = fit.rows.layout
        total_squares = response_squares
        if layout.constant.any() or layout.absorbed or residuals_sum_to_zero:
            total_squares = response_squares - response_sum**2 / total_weight
        return float(1 - residual_squares / total_squares)

    def describe(self, fit: Fit[OLSDetails]) -> OLSDescription:
        return OLSDescription(fit)


def _scores(
    fit: gram.LeastSquares, point: np.ndarray | None, rows: Rows, options: Options
) -> Scores:
    """The scores in the clusters that the options ask for, with a family's rows at `point`."""
    if options.cluster is not None:
        return rows.over_designs(glm.at(point, partial(scores.by_column, fit)))

    if options.cutoff is not None:
        data = rows.in_memory(message("{option:cov_type='conley'}"))
        membership = clustering.of_rows(data, slice(None), options)
        with _SCORE_STAGES["standard errors"]:
            return scores.by_cluster(fit, data.design.at(point), membership.take)

    with _SCORE_STAGES["choosing clusters"]:
        rule = clustering.for_points(rows, options)
    with _SCORE_STAGES["standard errors"]:
        return rows.total(glm.at(point, partial(scores.by_cell, fit, rule)))


def _classical(layout: Layout, fit: gram.LeastSquares, as_floor: bool) -> Component:
    """The covariance for independent rows, dispersion * (X'X)^-1.

    The binomial and the Poisson have a dispersion of 1. But when the covariance serves `as_floor`
    under a sandwich it must allow for overdispersion, and so takes the estimate.
    """
    family = layout.roles.family
    if family is None:
        return Component(_matrices.square_root(fit.cov), fit.df)
    cov = fit.cov if family.dispersed or as_floor else fit.bread
    return Component(_matrices.square_root(cov), np.inf)


def _likelihood_and_bic(fit: gram.LeastSquares, rows: Rows, n: int) -> OLSDetails:
    """BIC = k log(n) - 2 log L, where k counts the coefficients and any variance."""
    layout = rows.layout
    family = layout.roles.family

    llf = 0.0
    if family is None:
        llf += gram.log_likelihood(fit.squares * layout.response_scale**2, n)
    if family is not None or layout.roles.weights is not None:
        llf += rows.over_designs(partial(glm.log_likelihood, fit.beta, dispersion=fit.variance))

    k = len(layout.names)
    if family is None or family.dispersed:
        k += 1
    return OLSDetails(llf=llf, bic=float(k * np.log(n) - 2 * llf))


def _weighted_products(scaled: np.ndarray, design: Design) -> np.ndarray:
    """The (3, 3) weighted cross-products of a column of ones, the response and the residuals."""
    response = design.response - design.layout.shift[-1]
    columns = np.array([np.ones(len(design)), response, design.residuals(scaled)])
    return (columns * design.weights) @ columns.T
