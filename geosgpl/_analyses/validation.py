"""Cross-validation: how well a method and a formula predict rows that they have not seen."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from .._checks import MAX_FOLDS, number, whole
from .._core.method import Method
from .._data.frame import Prepared, context_columns
from .._data.locations import locate
from .._errors import SGPLError, SGPLWarning, listing, warn
from .._models import fitting, prediction, registry
from .._models.option_checks import parse_options
from .._options import Options
from .._progress import reporting, stage
from .._space.h3 import grid


def _folds(
    frame: gpd.GeoDataFrame, data: Prepared, folds: int, resolution: int | None, seed: int
) -> np.ndarray:
    """The fold of each of the frame's rows. The formula has no say, so that any two are tried on the same folds."""
    if resolution is None:
        return (
            np.argsort(np.argsort(grid.scramble(np.arange(len(frame), dtype=np.uint64), seed)))
            % folds
        )
    data.require_crs("block_resolution")
    where = locate(np.asarray(frame.geometry.array), data.crs)
    placed, out = ~np.isnan(where.lon), np.full(len(frame), -1)
    cells = grid.index(where.lon[placed], where.lat[placed], resolution)
    cells, cell, counts = np.unique(cells, return_inverse=True, return_counts=True)
    if len(cells) < folds:
        raise SGPLError(
            f"At block_resolution={resolution} there are fewer cells with rows ({len(cells)}) than folds. Raise "
            "it for smaller cells, or lower folds."
        )
    # The fullest cells are dealt first, back and forth, so that the folds are of a size.
    turn = np.argsort(np.lexsort((grid.scramble(cells, seed), -counts))) % (2 * folds)
    out[placed] = np.minimum(turn, 2 * folds - 1 - turn)[cell]
    return out


def _predictable(data: Prepared, held: np.ndarray) -> tuple[np.ndarray, set[str]]:
    """Which held-out rows have only levels that the others have too, and the terms that rule some out."""
    known, terms = held.copy(), set()
    for key in data.design.layout.levels:
        codes = data.design.arrays[key]
        seen = np.isin(codes, codes[~held])
        known &= seen
        terms |= set() if seen.all() else {key}
    return known, terms


def _scored(
    frame: gpd.GeoDataFrame,
    data: Prepared,
    held: np.ndarray,
    known: np.ndarray,
    method: Method[Any],
    options: Options,
    spatial: bool | None,
    alpha: float,
) -> tuple[dict[str, float], list[str]]:
    """One fold's scores and warnings. `held` marks rows of the frame, and `known` those of `data` to predict."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SGPLWarning)
        with stage(0.0, 0.6, "fitting a fold"):
            rows, options = fitting.in_memory(
                frame, data.model.formula.text, options, method.needs_crs(options), held
            )
            fit = fitting.estimated(method, options, rows)
        with stage(0.6, 1.0, "predicting a fold"):
            found = prediction.as_table(
                fit, frame.iloc[np.flatnonzero(data.keep)[known]], spatial, None, alpha
            )
    predicted = (
        found["fit"].notna().to_numpy()
    )  # a row whose fixed effect was not fitted has had its warning
    if not predicted.any():
        raise SGPLError(
            "No row of the fold has fixed effects that the others have. Use random folds, or absorb less."
        )
    observed, found = data.design.response[known][predicted], found[predicted]
    error = observed - found["fit"].to_numpy()
    covered = (found["ci_low"].to_numpy() <= observed) & (observed <= found["ci_high"].to_numpy())
    scores = {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.abs(error).mean(),
        "coverage": np.nan if fit.family or found["ci_low"].isna().all() else covered.mean(),
    }
    return {"n": len(error), **scores}, [*fit.estimate.warnings, *(str(w.message) for w in caught)]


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
    options, folds, alpha = (
        parse_options(method, given),
        whole("folds", folds, 2, MAX_FOLDS),
        number("alpha", alpha, 0, 1),
    )
    resolution = (
        None if resolution is None else whole("block_resolution", resolution, 0, 15, " or None")
    )
    frame = frame.assign(
        **context_columns(frame, options.context or {})
    )  # so that they are split with the rows
    scores, messages, unseen, terms = [], [], 0, set[str]()
    with reporting(options.progress):
        with stage(0.0, 0.05, "preparing"):
            data = fitting.in_memory(frame, formula, options, method.needs_crs(options))[0].data
            fold = _folds(frame, data, folds, resolution, options.seed)
        for message in data.warnings:
            warn(message)
        for i in range(folds):
            held = fold[data.keep] == i
            known, lacking = _predictable(data, held)
            unseen, terms = unseen + int(np.sum(held & ~known)), terms | lacking
            if not known.any():
                because = (
                    f", since the others lack its levels of {listing(lacking)}" if lacking else ""
                )
                raise SGPLError(
                    f"Fold {i} has no row that can be predicted{because}. Use fewer folds, or smaller cells."
                )
            try:
                with stage(0.05 + 0.95 * i / folds, 0.05 + 0.95 * (i + 1) / folds, f"fold {i}"):
                    row, said = _scored(
                        frame,
                        data,
                        fold == i,
                        known,
                        method,
                        replace(options, missing="drop"),
                        spatial,
                        alpha,
                    )
            except SGPLError as error:
                raise SGPLError(f"Without fold {i}: {error}") from None
            scores.append(row)
            messages += [(i, message) for message in said]
    if unseen:
        warn(
            f"Some rows ({unseen:,}) were not scored, since no other fold has their level of {listing(sorted(terms))}."
        )
    _warn_once(messages, folds)
    table = pd.DataFrame(scores).rename_axis("fold")
    if table["n"].max() > 2 * table["n"].min():
        warn(
            f"The folds hold from {table['n'].min():,} to {table['n'].max():,} rows, so weigh their scores by n. "
            "A higher block_resolution gives folds of a size."
        )
    return table


def _warn_once(messages: list[tuple[int, str]], folds: int) -> None:
    """Warnings that differ only in their figures and names are one."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for fold, message in messages:
        kinds.setdefault("".join(filter(str.isalpha, message))[:24], []).append((fold, message))
    for same in kinds.values():
        warn(
            f"In {len({fold for fold, _ in same})} of {folds} folds, first in fold {same[0][0]}: {same[0][1]}"
        )
