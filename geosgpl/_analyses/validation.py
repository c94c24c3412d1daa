"""Cross-validation: how well a method and a formula predict rows that they have not seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from .._checks import MAX_FOLDS, number, whole
from .._core.method import Method
from .._data.frame import Prepared, context_columns
from .._errors import (
    SGPLError,
    collected,
    listing,
    warn,
    warn_once_for_each_kind,
    warned_on_failure,
)
from .._messages import message
from .._models import fitting, prediction, registry
from .._models.option_checks import parse_options
from .._options import Options
from .._progress import Stages, one_of_several, reporting
from .._quiet import filters_protected
from .folds import at_random, by_cell

_WHOLE_CALL = Stages({"preparing": 0.05, "folds": 0.95})
_ONE_FOLD = Stages({"fitting a fold": 0.6, "predicting a fold": 0.4})

_UNEVEN = 2  # the largest fold over the smallest, from which a plain mean of the scores misleads


@dataclass(frozen=True, kw_only=True)
class _Outcome:
    """What one fold gave."""

    scores: dict[str, float]
    warnings: list[str]
    unscored_rows: int  # whose level of some category no other fold has
    terms_lacking: set[str]  # those categories


@dataclass(frozen=True, kw_only=True)
class _Task:
    """What all the folds share."""

    frame: gpd.GeoDataFrame
    data: Prepared  # the usable rows of the whole frame
    fold_of_row: np.ndarray  # for every row of the frame
    method: Method[Any]
    options: Options
    spatial: bool | None
    alpha: float

    def outcome(self, fold: int) -> _Outcome:
        held_out = self.fold_of_row[self.data.keep] == fold
        predictable, terms_lacking = _predictable(self.data, held_out)
        if not predictable.any():
            cause = ""
            if terms_lacking:
                cause = f", since the others lack its levels of {listing(terms_lacking)}"
            raise SGPLError(
                f"Fold {fold} has no row that can be predicted{cause}. Use fewer folds, or smaller "
                "cells."
            )
        try:
            scores, fold_warnings = self._scored(fold, predictable)
        except SGPLError as refusal:
            problem = message("Without fold {fold}: {refusal}", fold=fold, refusal=refusal)
            raise SGPLError(problem) from None
        return _Outcome(
            scores=scores,
            warnings=fold_warnings,
            unscored_rows=int(np.sum(held_out & ~predictable)),
            terms_lacking=terms_lacking,
        )

    def _scored(self, fold: int, predictable: np.ndarray) -> tuple[dict[str, float], list[str]]:
        """One fold's scores and warnings. `predictable` marks the rows of `data` to predict."""
        formula = self.data.model.formula.text
        needs_crs = self.method.needs_crs(self.options)
        held_out = self.fold_of_row == fold
        issued: list[str] = []
        with warned_on_failure(issued), collected(issued), filters_protected():
            with _ONE_FOLD["fitting a fold"]:
                rows, options = fitting.in_memory(
                    self.frame, formula, self.options, needs_crs, held_out
                )
                fit = fitting.estimated(self.method, options, rows)
            with _ONE_FOLD["predicting a fold"]:
                new = self.frame.iloc[np.flatnonzero(self.data.keep)[predictable]]
                predictions = prediction.as_table(fit, new, self.spatial, None, self.alpha)

        observed = self.data.design.response[predictable]
        scores = _scores(observed, predictions, intervals_are_for_rows=fit.family is None)
        return scores, [*fit.estimate.warnings, *issued]


def cross_validate(
    frame: gpd.GeoDataFrame,
    formula: str,
    name: str | None,
    given: Mapping[str, Any],
    *,
    folds: int,
    resolution: int | None,
    spatial: bool | None,
    alpha: float,
) -> pd.DataFrame:
    method = registry.choose(name, given)
    options = parse_options(method, given)
    folds = whole("folds", folds, 2, MAX_FOLDS)
    alpha = number("alpha", alpha, 0, 1)
    if resolution is not None:
        resolution = whole("block_resolution", resolution, 0, 15, " or None")
    # Arrays in the context become columns, so that they are split with the rows.
    frame = frame.assign(**context_columns(frame, options.context or {}))

    with reporting(options.progress):
        with _WHOLE_CALL["preparing"]:
            rows, _ = fitting.in_memory(frame, formula, options, method.needs_crs(options))
            if resolution is None:
                fold_of_row = at_random(len(frame), folds, options.seed)
            else:
                fold_of_row = by_cell(frame, rows.data, folds, resolution, options.seed)
        for warning in rows.data.warnings:
            warn(warning)

        task = _Task(
            frame=frame,
            data=rows.data,
            fold_of_row=fold_of_row,
            method=method,
            options=replace(options, missing="drop"),
            spatial=spatial,
            alpha=alpha,
        )
        outcomes = []
        with _WHOLE_CALL["folds"]:
            for fold in range(folds):
                with one_of_several(fold, folds, f"fold {fold}"):
                    outcomes.append(task.outcome(fold))

    table = pd.DataFrame([outcome.scores for outcome in outcomes]).rename_axis("fold")
    _warn_of_unscored_rows(outcomes)
    warn_once_for_each_kind([outcome.warnings for outcome in outcomes], "fold")
    _warn_of_uneven_folds(table["n"])
    return table


def _predictable(data: Prepared, held_out: np.ndarray) -> tuple[np.ndarray, set[str]]:
    """The held-out rows whose levels the others have too, and the terms that rule some out."""
    predictable = held_out.copy()
    terms_lacking = set()
    for key in data.design.layout.levels:
        codes = data.design.arrays[key]
        seen = np.isin(codes, codes[~held_out])
        predictable &= seen
        if not seen.all():
            terms_lacking.add(key)
    return predictable, terms_lacking


def _scores(
    observed: np.ndarray, predictions: pd.DataFrame, intervals_are_for_rows: bool
) -> dict[str, float]:
    # A row whose fixed effect was not fitted has no prediction, and has had its warning.
    predicted = predictions["fit"].notna().to_numpy()
    if not predicted.any():
        raise SGPLError(
            "No row of the fold has fixed effects that the others have. Use random folds, or "
            "absorb less."
        )
    observed = observed[predicted]
    predictions = predictions[predicted]
    residuals = observed - predictions["fit"].to_numpy()

    coverage = np.nan
    if intervals_are_for_rows and predictions["ci_low"].notna().any():
        above_low = observed >= predictions["ci_low"].to_numpy()
        below_high = observed <= predictions["ci_high"].to_numpy()
        coverage = np.mean(above_low & below_high)
    return {
        "n": len(residuals),
        "rmse": np.sqrt(np.mean(residuals**2)),
        "mae": np.abs(residuals).mean(),
        "coverage": coverage,
    }


def _warn_of_unscored_rows(outcomes: list[_Outcome]) -> None:
    count = sum(outcome.unscored_rows for outcome in outcomes)
    terms = {term for outcome in outcomes for term in outcome.terms_lacking}
    if count:
        warn(
            f"Some rows ({count:,}) were not scored, since no other fold has their level of "
            f"{listing(sorted(terms))}."
        )


def _warn_of_uneven_folds(sizes: pd.Series) -> None:
    if sizes.max() > _UNEVEN * sizes.min():
        warn(
            f"The folds hold from {sizes.min():,} to {sizes.max():,} rows, so weigh their scores "
            "by n. A higher block_resolution gives folds of a size."
        )
