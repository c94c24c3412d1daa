"""The one preparation step that every method shares, and its replay on new rows."""

from __future__ import annotations

import importlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError, listing, suggest
from .design import Design, Layout, lay_out
from .expressions import SAFE
from .factors import Rows, State, Values, arrange, evaluate, evaluate_one, plain, stateful_call
from .formula import Formula, parse
from .locations import Locations, active_geometry, earth_crs, locate, review


@dataclass(frozen=True)
class Model:
    """The formula as it was fitted: enough to build the same columns for new rows."""

    formula: Formula
    layout: Layout
    state: State
    whole_column: list[str] = field(default_factory=list)  # factors whose value in a row depends on other rows
    lost: list[str] = field(default_factory=list)  # context that could not be pickled

    def __getstate__(self) -> dict[str, Any]:
        kept, modules, lost = {}, {}, list(self.lost)
        for name, value in self.formula.context.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
                continue
            try:
                pickle.dumps(value)
                kept[name] = value
            except (pickle.PicklingError, AttributeError, TypeError):
                lost.append(name)
        return vars(self) | {"formula": replace(self.formula, context=kept), "lost": lost, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["formula"].context.update({k: importlib.import_module(m) for k, m in state.pop("modules").items()})
        vars(self).update(state)

    def trend(self, frame: pd.DataFrame, scaled: np.ndarray) -> tuple[np.ndarray, Rows]:
        """X beta for every row of `frame`, NaN where it cannot be computed."""
        if self.lost:
            raise SGPLError(f"{listing(self.lost)} from context could not be pickled. Fit again to predict.")
        if self.whole_column:
            raise SGPLError(
                f"{listing(self.whole_column)} depends on the whole column, so it would mean something else on "
                "new rows. Fit with center() or scale(), or compute the column yourself for both frames."
            )
        keys = self.formula.predictors
        rows, out = Rows(len(frame)), np.full(len(frame), np.nan)
        values = evaluate(self.formula, keys, columns_of(frame, self.formula.columns(keys)), rows, dict(self.state))
        for key, value in values.items():
            if (value.levels is None) == (key in self.layout.levels):
                kinds = ("a category", "numbers") if value.levels is None else ("numbers", "text")
                raise SGPLError(f"{key} was {kinds[0]} in the fit, but is {kinds[1]} in the new rows. Convert it.")
        if rows.keep.any():
            centre = self.layout.shift[-1]
            values[self.formula.response] = Values(np.full(np.count_nonzero(rows.keep), centre))
            out[rows.keep] = centre - self.layout.design(values).residuals(scaled)
        return out, rows


@dataclass(frozen=True)
class Prepared:
    """A private copy of the usable rows."""

    model: Model
    design: Design
    lon: np.ndarray
    lat: np.ndarray
    index: pd.Index  # of the whole frame
    keep: np.ndarray
    crs: Any
    dropped: dict[str, int]
    warnings: list[str]
    source: dict[str, Any] | None = None  # the file that the frame was read from

    def labels(self, rows: Any) -> pd.Index:
        return self.index[np.flatnonzero(self.keep)[rows]]


def column_names(frame: Any) -> list[str]:
    return [str(name) for name in frame.columns]


def columns_of(frame: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    labels = dict(zip(column_names(frame), frame.columns))
    for name in names:
        if name not in labels:
            raise SGPLError(f"The formula uses {name!r}, but there is no such column. {suggest(name, labels)}")
        if getattr(getattr(frame[labels[name]], "dtype", None), "name", "") == "geometry":
            raise SGPLError(f"{name!r} is a geometry column. Put a number from it, such as gdf.area, in a column.")
    return {name: plain(frame[labels[name]], name) for name in names}


def placed_rows(where: Locations) -> Rows:
    rows = Rows(len(where.lon))
    rows.drop(where.absent, "null or empty geometry")
    rows.drop(np.isnan(where.lon), "points that fail to project")
    return rows


def causes(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} with {cause}" for cause, count in dropped.items())


def account(dropped: Mapping[str, int], total: int, missing: str) -> list[str]:
    """The one warning about dropped rows, or the error if they may not be dropped."""
    lost = sum(dropped.values())
    if lost == total:
        why = f"Of {total:,} rows there are {causes(dropped)}" if total else "The frame is empty"
        raise SGPLError(f"No rows are left to fit. {why}. Check the data, any filter, and the formula.")
    if lost and missing == "raise":
        raise SGPLError(
            f'{lost:,} of {total:,} rows cannot be used: {causes(dropped)}. Mend them, or pass missing="drop".'
        )
    return [f"Dropped {lost:,} of {total:,} rows: {causes(dropped)}."] if lost else []


def require_variation(formula: Formula, spread: float) -> None:
    if not spread:
        raise SGPLError(f"The response {formula.response} is constant in the rows used. Choose one that varies.")


def _context_columns(frame: pd.DataFrame, context: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Arrays in `context` with a value for each row, which lose rows along with the frame's columns."""
    found = {}
    for name, value in context.items():
        if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(frame),) and name not in frame:
            if isinstance(value, pd.Series) and not value.index.equals(frame.index):
                if not (value.index.is_unique and frame.index.isin(value.index).all()):
                    raise SGPLError(f"context[{name!r}] has another index than the frame. Make it a column.")
                value = value.reindex(frame.index)
            found[name] = pd.Series(value)
    return found


def _whole_column(
    formula: Formula, data: Mapping[str, pd.Series], values: dict[str, Values], state: State
) -> list[str]:
    """Find terms such as I(x - x.mean()) by computing them again on a few of the rows."""
    found = []
    for key in formula.predictors:
        if formula.factors[key].only(SAFE):
            continue
        n = len(values[key].array)
        few = np.arange(n // 3, n, max(2, n // 20))
        try:
            subset = {name: plain(data[name].iloc[few], name) for name in formula.factors[key].columns}
            again, before = (evaluate_one(formula, key, subset, len(few), stateful_call(state)), values[key].take(few))
            if before.levels is not None:
                again = again.recoded(key, before.levels)
            same = np.allclose(again.array, before.array, rtol=1e-9, atol=0)
        except Exception:  # the user's code, which may need all its rows
            same = False
        if not same:
            found.append(key)
    return found


def prepare(frame: Any, text: str, context: Mapping[str, Any] | None = None, missing: str = "drop") -> Prepared:
    geometry = active_geometry(frame)
    crs = earth_crs(geometry.crs)
    extra = _context_columns(frame, context or {})
    formula = parse(text, [*column_names(frame), *extra], context)
    data = columns_of(frame, [name for name in formula.columns() if name not in extra])
    data |= {name: plain(extra[name], name) for name in formula.columns() if name in extra}
    where = locate(np.asarray(geometry.array), crs)
    warnings = review(where.evidence, crs)
    rows = placed_rows(where)
    state: State = {}
    values = evaluate(formula, formula.factors, data, rows, state)
    warnings += account(rows.dropped, len(frame), missing)
    require_variation(formula, float(np.ptp(values[formula.response].array)))
    levels = {k: arrange(v.used_levels(), v.declared) for k, v in values.items() if v.levels is not None}
    layout = lay_out(formula, values, levels)
    plain_terms = all(formula.factors[key].only(SAFE) for key in formula.predictors)
    model = Model(
        formula, layout, state, [] if plain_terms else _whole_column(formula, rows.select(data), values, state)
    )
    lon, lat = (where.lon[rows.keep], where.lat[rows.keep]) if rows.dropped else (where.lon, where.lat)
    index, source = frame.index.copy(deep=True), frame.attrs.get("geosgpl_source")
    return Prepared(model, layout.design(values), lon, lat, index, rows.keep, crs, dict(rows.dropped), warnings, source)
