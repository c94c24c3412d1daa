"""Predictions for new rows, with or without what nearby residuals add, and their intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .. import _threads
from .._checks import number, one_of
from .._core.fit import Fit
from .._core.predictor import Predictor, Trend
from .._data.columns import column_names, columns_of
from .._data.families import Family
from .._data.fitted_formula import Model
from .._errors import SGPLError, warn
from .._inference.covariance import MAX_DF, Covariance
from .._progress import stage
from .kriging.details import field_of
from .kriging.field import Field

COLUMNS = ["fit", "se_fit", "ci_low", "ci_high"]
INTERVALS = ("prediction", "confidence")
_NEARLY_NORMAL_DF = 10_000  # from here on a t quantile is within 0.02% of the normal's


@dataclass(frozen=True, kw_only=True)
class Interval:
    """All that an interval needs apart from the rows."""

    of_row: bool  # for a new observation, and not for its mean
    alpha: float
    covariance: Covariance  # of the estimates
    residual_df: float
    noise: tuple[
        float, float
    ]  # the variance of an error about which nothing is known: see Method.residual_variance

    @classmethod
    def of(cls, fit: Fit[Any], kind: str, alpha: float) -> Interval:
        of_row = one_of("interval", kind, INTERVALS) == "prediction"
        if not fit.method.predictor(fit).has_intervals:
            raise SGPLError(
                "A model with both spatial lags and absorbed effects has no intervals. Leave out interval=."
            )
        if of_row and fit.family is not None:
            raise SGPLError(
                f"With family={fit.family.name!r} there are intervals for the mean alone. Use interval='confidence'."
            )
        return cls(
            of_row=of_row,
            alpha=alpha,
            covariance=fit.covariance,
            residual_df=fit.residual_df,
            noise=fit.method.residual_variance(fit),
        )

    def needs_df(self, of_trend: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Whether the trend is enough of each row's variance for its degrees of freedom to move the interval."""
        share = np.divide(of_trend, of_trend + rest, out=np.zeros(len(rest)), where=of_trend > 0)
        return share**2 * min(self.residual_df, _NEARLY_NORMAL_DF) > 1

    def table(
        self, values: np.ndarray, of_trend: np.ndarray, trend_df: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        """`COLUMNS`. The degrees of freedom of a sum of two variances are Satterthwaite's."""
        total = of_trend + rest
        with np.errstate(divide="ignore", invalid="ignore"):
            df = np.fmin(
                trend_df * (total / of_trend) ** 2, np.where(rest > 0, self.residual_df, MAX_DF)
            )
        half = _t_quantiles(df, self.alpha) * np.sqrt(total)
        return np.column_stack([values, np.sqrt(total), values - half, values + half])


def _t_quantiles(df: np.ndarray, alpha: float) -> np.ndarray:
    """The half-width of an interval in standard errors. Quantiles are slow, and their logarithm is smooth in 1 / df."""
    knots = np.unique(np.linspace(1 / df.max(initial=1), 1 / df.min(initial=MAX_DF), 4000))
    if len(df) <= len(knots):
        return -stdtrit(df, alpha / 2)
    return np.exp(np.interp(1 / df, knots, np.log(-stdtrit(1 / knots, alpha / 2))))


def _labelled(values: np.ndarray, new: pd.DataFrame) -> pd.Series | pd.DataFrame:
    return (
        pd.Series(values, new.index)
        if values.ndim == 1
        else pd.DataFrame(values, new.index, COLUMNS)
    )


def _noise(model: Model, new: pd.DataFrame, interval: Interval) -> np.ndarray | float:
    if not interval.of_row:
        return 0.0
    shared, own = interval.noise
    if (name := model.formula.roles.weights) is None:
        return shared + own
    if name not in column_names(new):
        raise SGPLError(
            f"A prediction interval depends on the row's weight, and the new rows have no column {name!r}. Add it, or "
            "use interval='confidence'."
        )
    weights, (design, rows) = np.full(len(new), np.nan), model.replay(new, weighted=True)
    if design is not None:
        weights[rows.keep] = np.where(design.weights > 0, design.weights, np.nan)
    if lacking := int(columns_of(new, [name])[name].fillna(0).eq(0).sum()):
        warn(
            f"Some rows ({lacking:,}) have no prediction interval, since their weight is zero or missing."
        )
    return shared + own / weights


def _as_means(found: np.ndarray, family: Family | None) -> np.ndarray:
    """From the link's scale. The ends of an interval stay inside the possible means."""
    if family is None:
        return found
    means = family.mean(found)
    if found.ndim == 2:
        means[:, 1] = family.slope(found[:, 0]) * found[:, 1]
    return means


def _of_trend(
    model: Model, new: pd.DataFrame, trend: Trend, interval: Interval | None
) -> np.ndarray:
    if interval is None:
        return _as_means(trend.values, model.formula.roles.family)
    known = np.flatnonzero(~np.isnan(trend.values))
    variance = np.full(len(trend.values), np.nan)
    df = np.full(len(trend.values), np.inf)
    rest = _noise(model, new, interval) + np.zeros(len(trend.values))
    if len(known):
        found = trend.uncertainty(interval.covariance)
        rest += sum(interval.noise) * found.of_effects

        def work(part: slice) -> None:
            rows = known[part]
            contrasts = found.slopes(rows)
            variance[rows] = found.covariance.variances(contrasts)
            if len(needed := np.flatnonzero(interval.needs_df(variance[rows], rest[rows]))):
                df[rows[needed]] = found.covariance.degrees_of_freedom(contrasts[needed])

        _threads.each(
            work, _threads.slices(len(known), max(1024, 500_000 // len(found.covariance)))
        )
    return _as_means(interval.table(trend.values, variance, df, rest), model.formula.roles.family)


def _with_field(
    trend: Trend, field: Field, lon: np.ndarray, lat: np.ndarray, interval: Interval | None
) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(trend.values + lon))
    values, of_trend, df, rest = np.full((4, len(lon)), np.nan)
    if len(known):
        found = field.at(
            lon[known],
            lat[known],
            trend.uncertainty(interval.covariance) if interval else None,
            known,
        )
        values[known], of_trend[known], rest[known] = (
            trend.values[known] + found.value,
            found.of_trend,
            found.variance,
        )
        df[known] = found.df
    if interval is None:
        return values
    return interval.table(
        values, of_trend, df, rest + (field.kernel.nugget if interval.of_row else 0.0)
    )


def _of_partition(
    model: Model, predictor: Predictor, interval: Interval | None, part: pd.DataFrame
) -> pd.Series | pd.DataFrame:
    return _labelled(_of_trend(model, part, predictor.at(part), interval), part)


def is_spatial(fit: Fit[Any], asked: bool | None) -> bool:
    if not isinstance(asked, bool | np.bool_ | int | None):
        raise SGPLError(f"spatial must be True or False, not {asked!r}.")
    return fit.method.predicts_spatially if asked is None else bool(asked)


def _require_one_field(fit: Fit[Any]) -> None:
    options = fit.options
    for present, what in (
        (fit.family, f"family={options.family!r}"),
        (options.weights, "weights"),
        (options.time, "periods"),
    ):
        if present is not None:
            raise SGPLError(
                f"spatial=True is for a Gaussian fit with no weights or periods, and this one has {what}. Leave it "
                "out for the trend."
            )


def as_table(
    fit: Fit[Any], new: pd.DataFrame, spatial: bool | None, kind: str | None, alpha: float
) -> pd.DataFrame:
    """`COLUMNS`, by default with the interval that says most of a new row, and with NaN if there is none."""
    if kind is None and not fit.method.predictor(fit).has_intervals:
        return pd.DataFrame({"fit": predict(fit, new, spatial)}).reindex(columns=COLUMNS)
    return predict(
        fit, new, spatial, kind or ("prediction" if fit.family is None else "confidence"), alpha
    )


def predict(
    fit: Fit[Any],
    new: pd.DataFrame,
    spatial: bool | None = None,
    kind: str | None = None,
    alpha: float = 0.05,
) -> pd.Series | pd.DataFrame:
    alpha, model, predictor = (
        number("alpha", alpha, 0, 1),
        fit.rows.about.model,
        fit.method.predictor(fit),
    )
    interval = None if kind is None else Interval.of(fit, kind, alpha)
    if spatial := is_spatial(fit, spatial):
        _require_one_field(fit)
        data = fit.rows.in_memory("spatial=True")
        data.require_crs("spatial=True")
    if not isinstance(new, pd.DataFrame):
        return fit.rows.lazily(
            partial(_of_partition, model, predictor, interval), new, COLUMNS if interval else None
        )
    if spatial and not hasattr(new, "geometry"):
        raise SGPLError(
            "The new rows have no geometry, which a spatial prediction needs. Pass a GeoDataFrame, or for the trend "
            "alone spatial=False."
        )
    with stage(0.0, 0.1, "trend"):
        trend = predictor.at(new)
    if trend.dropped:
        warn(f"Of {len(new):,} rows, these have no prediction: {trend.dropped}.")
    if not spatial:
        with stage(0.1, 1.0, "intervals"):
            return _labelled(_of_trend(model, new, trend, interval), new)
    with stage(0.1, 0.3, "covariance"):
        where, field = data.place(new), field_of(fit)
        for message in (message for message in field.warnings if message not in fit.warnings):
            warn(message)
        if far := np.count_nonzero(field.beyond(where.lon, where.lat)):
            warn(
                f"Some new rows ({far:,}) are far outside the fitted data, and got its trend. Check their coordinates."
            )
    with stage(0.3, 1.0, "kriging"):
        return _labelled(_with_field(trend, field, where.lon, where.lat, interval), new)
