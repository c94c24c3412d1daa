"""Confidence and prediction intervals for new rows.

The variance of a prediction has two parts, which are taken to be independent:

    trend_variance    from the uncertainty of the estimates, on trend_df degrees of freedom;
    other_variance    the rest: that of estimated fixed effects, any kriging variance, and in a
                      prediction interval the new row's own noise.

The interval is

    prediction +- t(1 - alpha / 2, df) sqrt(total),  where total = trend_variance + other_variance.

The degrees of freedom are Satterthwaite's with the other variance taken as known,

    df = trend_df (total / trend_variance)^2,

but if there is any other variance they are at most the fit's residual degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._checks import one_of
from .._core.fit import Fit
from .._errors import SGPLError
from .._inference.covariance import MAX_DF, Covariance
from .._messages import message

KINDS = ("prediction", "confidence")

# From this many degrees of freedom on, a t quantile is within 0.02% of the normal's.
_NEARLY_NORMAL_DF = 10_000

# For more rows than this, t quantiles are interpolated between this many exact ones.
_EXACT_QUANTILES = 4000


class Predictions(NamedTuple):
    """Predictions with their intervals. The fields are the columns that the user gets."""

    fit: np.ndarray
    se_fit: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray


@dataclass(frozen=True, kw_only=True)
class PredictionInterval:
    """All that an interval needs apart from the new rows."""

    includes_noise: bool  # true for a new observation, and false for its mean
    alpha: float
    covariance: Covariance  # of the estimates
    residual_df: float

    # About its trend, a response of weight w has the variance fixed_noise + weighted_noise / w.
    fixed_noise: float
    weighted_noise: float

    @classmethod
    def of(cls, fit: Fit[Any], kind: str, alpha: float) -> PredictionInterval:
        """Refuses a kind of interval that this fit does not have."""
        includes_noise = one_of("interval", kind, KINDS) == "prediction"
        if not fit.method.predictor(fit).has_intervals:
            problem = (
                "A model with both spatial lags and absorbed effects has no intervals. Leave out "
                "{option:interval=}."
            )
            raise SGPLError(message(problem))
        if includes_noise and fit.family is not None:
            problem = (
                "With {option:family={family!r}} there are intervals for the mean alone. Use "
                "{option:interval='confidence'}."
            )
            raise SGPLError(message(problem, family=fit.family.name))
        fixed_noise, weighted_noise = fit.method.residual_variance(fit)
        return cls(
            includes_noise=includes_noise,
            alpha=alpha,
            covariance=fit.covariance,
            residual_df=fit.residual_df,
            fixed_noise=fixed_noise,
            weighted_noise=weighted_noise,
        )

    def noise_variance(self, weights: np.ndarray | float = 1.0) -> np.ndarray | float:
        """The variance of a response with these weights about its trend."""
        return self.fixed_noise + self.weighted_noise / weights

    def needs_trend_df(self, trend_variance: np.ndarray, other_variance: np.ndarray) -> np.ndarray:
        """Whether trend_df, which is costly, could change each row's interval.

        With the trend's share of the total, and a trend_df of one or more, df is at least
        1 / share^2. So trend_df does not matter if that reaches the residual degrees of freedom,
        or a number at which the t distribution is nearly normal.
        """
        total = trend_variance + other_variance
        share = np.divide(trend_variance, total, out=np.zeros(len(total)), where=trend_variance > 0)
        return share**2 * min(self.residual_df, _NEARLY_NORMAL_DF) > 1

    def around(
        self,
        values: np.ndarray,
        trend_variance: np.ndarray,
        trend_df: np.ndarray,
        other_variance: np.ndarray,
    ) -> Predictions:
        """values +- t(1 - alpha / 2, df) sqrt(total), with the df at the top of this module."""
        total = trend_variance + other_variance
        with np.errstate(divide="ignore", invalid="ignore"):
            df = trend_df * (total / trend_variance) ** 2
        # Where df is NaN, as it is for a row with no prediction, fmin gives the upper limit.
        df = np.fmin(df, np.where(other_variance > 0, self.residual_df, MAX_DF))

        standard_errors = np.sqrt(total)
        half_widths = _t_quantiles(df, self.alpha) * standard_errors
        return Predictions(
            fit=values,
            se_fit=standard_errors,
            ci_low=values - half_widths,
            ci_high=values + half_widths,
        )


def _t_quantiles(df: np.ndarray, alpha: float) -> np.ndarray:
    """t(1 - alpha / 2, df) for each df.

    Exact quantiles are slow. Their logarithm is smooth in 1 / df, so it is interpolated in that.
    """
    least_inverse = 1 / df.max(initial=1)
    greatest_inverse = 1 / df.min(initial=MAX_DF)
    grid = np.unique(np.linspace(least_inverse, greatest_inverse, _EXACT_QUANTILES))
    if len(df) <= len(grid):
        return -stdtrit(df, alpha / 2)
    log_quantiles = np.log(-stdtrit(1 / grid, alpha / 2))
    return np.exp(np.interp(1 / df, grid, log_quantiles))
