"""Predictions for new rows: the trend alone, or the trend plus the kriged residuals.

This module finds the predictions and their variances. `intervals` turns those into intervals.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _threads
from .._checks import number
from .._core.fit import Fit
from .._core.predictor import Predictor, Trend
from .._data.columns import column_names, columns_of
from .._data.families import Family
from .._data.fitted_formula import FittedFormula
from .._errors import SGPLError, warn
from .._messages import message
from .._progress import Stages
from .intervals import PredictionInterval, Predictions
from .kriging.details import field_of

COLUMNS = list(Predictions._fields)

# The slopes of one task have about this many entries, unless that would be fewer than so many rows.
_ENTRIES_PER_TASK = 500_000
_MIN_ROWS_PER_TASK = 1024

_TREND_STAGES = Stages({"trend": 0.1, "intervals": 0.9})
_SPATIAL_STAGES = Stages({"trend": 0.1, "covariance": 0.2, "kriging": 0.7})


def predict(
    fit: Fit[Any],
    new: pd.DataFrame,
    spatial: bool | None = None,
    kind: str | None = None,
    alpha: float = 0.05,
) -> pd.Series | pd.DataFrame:
    """A Series of predictions, or with a `kind` of interval a frame with the `COLUMNS`."""
    alpha = number("alpha", alpha, 0, 1)
    model = fit.rows.about.model
    predictor = fit.method.predictor(fit)
    interval = None if kind is None else PredictionInterval.of(fit, kind, alpha)
    spatial = is_spatial(fit, spatial)
    if spatial:
        _require_one_field(fit)

    if not isinstance(new, pd.DataFrame):
        work = partial(_predict_partition, model, predictor, interval)
        return fit.rows.lazily(work, new, COLUMNS if interval else None)
    if spatial and not hasattr(new, "geometry"):
        problem = (
            "The new rows have no geometry, which a spatial prediction needs. Pass a GeoDataFrame, "
            "or for the trend alone {option:spatial=False}."
        )
        raise SGPLError(message(problem))

    stages = _SPATIAL_STAGES if spatial else _TREND_STAGES
    with stages["trend"]:
        trend = predictor.at(new)
    if trend.dropped:
        problem = "Of {count:,} rows, these have no prediction: {causes}."
        warn(message(problem, count=len(new), causes=trend.dropped))
    if not spatial:
        with stages["intervals"]:
            return _on_index(_trend_alone(model, new, trend, interval), new)

    with stages["covariance"]:
        placed = fit.data.place(new)
        _warn_about_field(fit, placed.lon, placed.lat)
    with stages["kriging"]:
        return _on_index(_trend_plus_field(fit, trend, placed.lon, placed.lat, interval), new)


def as_table(
    fit: Fit[Any], new: pd.DataFrame, spatial: bool | None, kind: str | None, alpha: float
) -> pd.DataFrame:
    """`predict`, but always with the `COLUMNS`.

    The default is a prediction interval, or with a family a confidence interval. If the fit has
    neither, the columns of the interval are NaN.
    """
    if kind is None and not fit.method.predictor(fit).has_intervals:
        return pd.DataFrame({"fit": predict(fit, new, spatial)}).reindex(columns=COLUMNS)
    default_kind = "prediction" if fit.family is None else "confidence"
    return predict(fit, new, spatial, kind or default_kind, alpha)


def is_spatial(fit: Fit[Any], spatial: bool | None) -> bool:
    """The user's `spatial`, checked, or else the default of the fit's method."""
    if spatial is None:
        return fit.method.predicts_spatially
    if not isinstance(spatial, bool | np.bool_ | int):
        raise SGPLError(f"spatial must be True or False, not {spatial!r}.")
    return bool(spatial)


def _require_one_field(fit: Fit[Any]) -> None:
    """Refuse to krige residuals that are not one Gaussian field, in memory and on the Earth."""
    options = fit.options
    obstacle: str | None = None
    if fit.family is not None:
        obstacle = message("{option:family={family!r}}", family=options.family)
    elif options.weights is not None:
        obstacle = "weights"
    elif options.time is not None:
        obstacle = "periods"
    if obstacle is not None:
        problem = (
            "{option:spatial=True} is for a Gaussian fit with no weights or periods, and this one "
            "has {obstacle}. Leave it out for the trend."
        )
        raise SGPLError(message(problem, obstacle=obstacle))
    request = message("{option:spatial=True}")
    fit.rows.in_memory(request).require_crs(request)


def _on_index(predictions: np.ndarray | Predictions, new: pd.DataFrame) -> pd.Series | pd.DataFrame:
    if isinstance(predictions, Predictions):
        return pd.DataFrame(np.column_stack(predictions), new.index, COLUMNS)
    return pd.Series(predictions, new.index)


def _predict_partition(
    model: FittedFormula,
    predictor: Predictor,
    interval: PredictionInterval | None,
    partition: pd.DataFrame,
) -> pd.Series | pd.DataFrame:
    """What a Dask worker runs."""
    trend = predictor.at(partition)
    return _on_index(_trend_alone(model, partition, trend, interval), partition)


def _trend_alone(
    model: FittedFormula, new: pd.DataFrame, trend: Trend, interval: PredictionInterval | None
) -> np.ndarray | Predictions:
    """The trend on the response's scale, with any interval.

    For the covariance V of the estimates,

        trend_variance = slopes V slopes'
        other_variance = the fixed effects' variance + in a prediction interval, the row's noise.
    """
    family = model.formula.roles.family
    if interval is None:
        return trend.values if family is None else family.mean(trend.values)

    trend_variance = np.full(len(new), np.nan)
    trend_df = np.full(len(new), np.inf)
    other_variance = np.zeros(len(new))
    if interval.includes_noise:
        other_variance += interval.noise_variance(_weights(model, new))

    usable = np.flatnonzero(~np.isnan(trend.values))
    if len(usable):
        uncertainty = trend.uncertainty(interval.covariance)
        covariance = uncertainty.covariance
        other_variance += interval.noise_variance() * uncertainty.effects_variance

        def fill(part: slice) -> None:
            rows = usable[part]
            slopes = uncertainty.slopes(rows)
            trend_variance[rows] = covariance.variances(slopes)
            needs_df = interval.needs_trend_df(trend_variance[rows], other_variance[rows])
            needed = np.flatnonzero(needs_df)
            if len(needed):
                trend_df[rows[needed]] = covariance.degrees_of_freedom(slopes[needed])

        rows_per_task = max(_MIN_ROWS_PER_TASK, _ENTRIES_PER_TASK // len(covariance))
        _threads.each(fill, _threads.slices(len(usable), rows_per_task))

    predictions = interval.around(trend.values, trend_variance, trend_df, other_variance)
    return predictions if family is None else _as_means(predictions, family)


def _weights(model: FittedFormula, new: pd.DataFrame) -> np.ndarray | float:
    """The weight of each new row, which is NaN if it is zero or missing."""
    name = model.formula.roles.weights
    if name is None:
        return 1.0
    if name not in column_names(new):
        problem = (
            "A prediction interval depends on the row's weight, and the new rows have no column "
            "{name!r}. Add it, or use {option:interval='confidence'}."
        )
        raise SGPLError(message(problem, name=name))

    weights = np.full(len(new), np.nan)
    design, rows = model.replay(new, weighted=True)
    if design is not None:
        weights[rows.keep] = np.where(design.weights > 0, design.weights, np.nan)

    column = columns_of(new, [name])[name]
    n_lacking = int(column.fillna(0).eq(0).sum())
    if n_lacking:
        warn(
            f"Some rows ({n_lacking:,}) have no prediction interval, since their weight is zero or "
            "missing."
        )
    return weights


def _as_means(on_link_scale: Predictions, family: Family) -> Predictions:
    """Predictions on the response's scale.

    The ends of an interval are transformed, so they stay among the possible means. The standard
    error is by the delta method.
    """
    return Predictions(
        fit=family.mean(on_link_scale.fit),
        se_fit=family.slope(on_link_scale.fit) * on_link_scale.se_fit,
        ci_low=family.mean(on_link_scale.ci_low),
        ci_high=family.mean(on_link_scale.ci_high),
    )


def _warn_about_field(fit: Fit[Any], lon: np.ndarray, lat: np.ndarray) -> None:
    """Give the field's warnings that the fit has not given, and warn of rows far from the data."""
    field = field_of(fit)
    for warning in field.warnings:
        if warning not in fit.warnings:
            warn(warning)
    n_far = np.count_nonzero(field.is_far_outside(lon, lat))
    if n_far:
        warn(
            f"Some new rows ({n_far:,}) are far outside the fitted data, and got its trend. Check "
            "their coordinates."
        )


def _trend_plus_field(
    fit: Fit[Any],
    trend: Trend,
    lon: np.ndarray,
    lat: np.ndarray,
    interval: PredictionInterval | None,
) -> np.ndarray | Predictions:
    """The trend plus the kriged residuals, with any interval.

    `Field.at` gives the trend_variance, and

        other_variance = the kriging variance + in a prediction interval, the nugget.
    """
    field = field_of(fit)
    values = np.full(len(lon), np.nan)
    trend_variance = np.full(len(lon), np.nan)
    trend_df = np.full(len(lon), np.nan)
    other_variance = np.full(len(lon), np.nan)

    usable = np.flatnonzero(~np.isnan(trend.values) & ~np.isnan(lon))
    if len(usable):
        uncertainty = None
        if interval is not None:
            uncertainty = trend.uncertainty(interval.covariance)
            if uncertainty.fitted_slopes is None:
                uncertainty = replace(uncertainty, fitted_slopes=fit.data.design.plain.matrix)
        kriged = field.at(lon[usable], lat[usable], uncertainty, usable)
        values[usable] = trend.values[usable] + kriged.value
        trend_variance[usable] = kriged.trend_variance
        trend_df[usable] = kriged.trend_df
        other_variance[usable] = kriged.kriging_variance

    if interval is None:
        return values
    if interval.includes_noise:
        other_variance += field.kernel.nugget
    return interval.around(values, trend_variance, trend_df, other_variance)
