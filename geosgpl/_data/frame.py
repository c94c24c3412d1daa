"""The one preparation step that every method shares."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from .. import _advice
from .._errors import SGPLError, listing, warn, warned_on_failure
from .._messages import Code, message
from .._options import Options
from .._types import Selection
from .cluster_keys import cluster_keys
from .columns import column_names, columns_of, fresh, index_names
from .design import CLUSTERS, PERIODS, Design
from .effects import Groupings, absorb, absorbed_margins
from .fitted_formula import Model, date_orders, learn
from .formula.factors import RowFilter, State
from .formula.parsing import Formula, parse
from .locations import Coordinates, Locations, Plane, active_geometry, earth_crs, locate, review
from .periods import Periods
from .screening import Screen, of_labels
from .special_columns import Roles
from .usable_rows import evaluate_all

_DEFAULTS = Options()
DROPPED = "Dropped "  # how the warning about dropped rows begins
HELD_OUT = "a place in the fold"  # the cause of dropping a row in cross-validation


@dataclass(frozen=True)
class Events:
    """How many rows have a response other than zero, and how many have one below 1. Those of partitions add up."""

    nonzero: int
    below_one: int

    @classmethod
    def of(cls, y: np.ndarray) -> Events:
        return cls(int(np.count_nonzero(y != 0)), int(np.count_nonzero(y < 1)))

    def __add__(self, other: Events) -> Events:
        return Events(self.nonzero + other.nonzero, self.below_one + other.below_one)


@dataclass(frozen=True, kw_only=True)
class Description:
    """What is known of a fit's rows, wherever they are."""

    model: Model
    crs: pyproj.CRS | Plane
    dropped: dict[str, int]  # by cause
    blamed: set[tuple[str, str]]  # causes, each with a column or term that had it
    warnings: list[str]
    binary_response: bool  # whether it is always 0 or 1
    events: Events
    source: dict[str, Any] | None = None  # the file that they were read from

    def require_crs(self, what: str) -> None:
        if isinstance(self.crs, Plane):
            raise SGPLError(
                f"{what} needs a CRS, and the data has no CRS. Name the one that it is in: {_advice.SET_CRS}."
            )


@dataclass(frozen=True)
class Placed:
    """New rows' positions, NaN where there is none."""

    lon: np.ndarray
    lat: np.ndarray
    shapes: np.ndarray  # in the fit's CRS, if that has shapes

    def among(self, rows: np.ndarray) -> Placed:
        return Placed(self.lon[rows], self.lat[rows], self.shapes[rows])


@dataclass(frozen=True, kw_only=True)
class Prepared(Description):
    """A private copy of the usable rows."""

    design: Design
    lon: np.ndarray
    lat: np.ndarray
    index: pd.Index  # of the whole frame
    keep: np.ndarray
    geometry: gpd.array.GeometryArray | None = None  # of the rows, unless they came as coordinates
    has_shapes: bool = False  # whether some are more than points
    periods: Periods | None = None

    @property
    def shapes(self) -> np.ndarray | None:
        """The rows' geometries, unless they are all points."""
        return np.asarray(self.geometry) if self.has_shapes else None

    def among(self, rows: np.ndarray) -> Prepared:
        """Some of the rows, as a cross-section."""
        return replace(
            self,
            design=self.design.take(rows),
            lon=self.lon[rows],
            lat=self.lat[rows],
            index=self.labels(rows),
            keep=np.ones(len(rows), bool),
            geometry=None if self.geometry is None else self.geometry[rows],
            periods=None,
        )

    @cached_property
    def _kept(self) -> np.ndarray:
        return np.flatnonzero(self.keep)

    def labels(self, rows: Selection) -> pd.Index:
        return self.index[self._kept[rows]]

    def place(self, new: gpd.GeoDataFrame) -> Placed:
        """Where new rows are, with warnings about any that are nowhere or seem misplaced."""
        geometry = active_geometry(new)
        if geometry.crs is not None and isinstance(self.crs, Plane):
            raise SGPLError(
                f"The new rows have a CRS, and the fitted data had no CRS. Fit again after {_advice.SET_CRS}."
            )
        crs = self.crs if isinstance(self.crs, Plane) else earth_crs(geometry.crs)
        where = locate(np.asarray(geometry.array), crs)
        for warning in review(where.evidence, crs):
            warn(warning)
        if nowhere := np.count_nonzero(np.isnan(where.lon)):
            warn(
                f"Of {len(new):,} rows, these have no prediction: {nowhere:,} with no usable geometry."
            )
        if self.shapes is not None and geometry.crs is not None:
            geometry = geometry.to_crs(self.crs)
        return Placed(where.lon, where.lat, np.asarray(geometry.array))

    def on_index(self, values: np.ndarray) -> pd.Series:
        """Values of the usable rows on the frame's index, with NaN for the others."""
        out = np.full(len(self.keep), np.nan)
        out[self.keep] = values
        return pd.Series(out, index=self.index.copy(deep=True))


def placed_rows(where: Locations) -> RowFilter:
    rows = RowFilter(len(where.lon))
    rows.drop(where.absent, "null or empty geometry")
    rows.drop(np.isnan(where.lon), "points that fail to project")
    return rows


def kept_points(where: Locations, rows: RowFilter) -> tuple[np.ndarray, np.ndarray]:
    return (where.lon[rows.keep], where.lat[rows.keep]) if rows.dropped else (where.lon, where.lat)


def causes(dropped: Mapping[str, int], blamed: Collection[tuple[str, str]] = ()) -> str:
    def where(cause: str) -> str:
        columns = sorted(column for why, column in blamed if why == cause)
        return f" in {listing(columns)}" if columns else ""

    return "; ".join(f"{count:,} with {cause}{where(cause)}" for cause, count in dropped.items())


def account(
    dropped: Mapping[str, int], blamed: Collection[tuple[str, str]], total: int, missing: str
) -> list[str]:
    """The one warning about dropped rows, or the error if they may not be dropped."""
    lost, why = sum(dropped.values()), causes(dropped, blamed)
    if lost == total:
        why = f"Of {total:,} rows there are {why}" if total else "The frame is empty"
        raise SGPLError(
            f"No rows are left to fit. {why}. Check the data, any filter, and the formula."
        )
    if lost and missing == "raise":
        raise SGPLError(
            f'{lost:,} of {total:,} rows cannot be used: {why}. Mend them, or pass missing="drop".'
        )
    if not lost:
        return []
    template = "Dropped {lost:,} of {total:,} rows: {why}."
    return [message(template, code=Code.DROPPED_ROWS, lost=lost, total=total, why=why)]


def require_variation(formula: Formula, low: float, high: float) -> None:
    if low == high:
        raise SGPLError(
            f"The response {formula.response} is constant in the rows used. Choose one that varies."
        )


def is_binary(y: np.ndarray) -> bool:
    return all(((part == 0) | (part == 1)).all() for part in (y[:100], y))


def context_columns(frame: pd.DataFrame, context: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Arrays in `context` with a value for each row, which lose rows along with the frame's columns."""
    found = {}
    for name, value in context.items():
        if (
            isinstance(value, pd.Series | np.ndarray)
            and value.shape == (len(frame),)
            and name not in frame
        ):
            if isinstance(value, pd.Series) and not value.index.equals(frame.index):
                if not (value.index.is_unique and frame.index.isin(value.index).all()):
                    raise SGPLError(
                        f"context[{name!r}] has another index than the frame. Make it a column."
                    )
                value = value.reindex(frame.index)
            found[name] = pd.Series(value)
    return found


def prepare(
    frame: pd.DataFrame,
    text: str,
    options: Options = _DEFAULTS,
    needs_crs: bool = True,
    held_out: np.ndarray | None = None,
    points: Coordinates | None = None,
) -> Prepared:
    """`frame` is a GeoDataFrame, unless its `points` are given."""
    crs: pyproj.CRS | Plane
    if points is None:
        geometry = active_geometry(frame).array
        crs = (
            Plane.of(np.asarray(geometry))
            if geometry.crs is None and not needs_crs
            else earth_crs(geometry.crs)
        )
    else:
        geometry, crs = None, earth_crs(points.crs)
    extra = context_columns(frame, options.context or {})
    names = [
        *column_names(frame),
        *extra,
        *(name for name in index_names(frame) if name not in (options.context or {})),
    ]
    formula = parse(text, names, options.context).with_roles(Roles.of(options), names)
    data = columns_of(frame, [name for name in formula.columns() if name not in extra])
    data |= {name: fresh(extra[name], name) for name in formula.columns() if name in extra}
    formula = replace(formula, date_orders=date_orders(formula, data))
    where = locate(np.asarray(geometry) if points is None else (points.x, points.y), crs)
    warnings = review(where.evidence, crs)
    rows = placed_rows(where)
    if held_out is not None:
        rows.drop(held_out, HELD_OUT)
    state: State = {}
    time = formula.roles.time
    periods = None if time is None else Periods.of(time, data[time], where, rows)
    groupings = Groupings(formula.effects, data, rows)
    label_warnings = groupings.warnings
    if (cluster := formula.roles.cluster) is not None:
        clusters, labels = cluster_keys(data[cluster], cluster, rows)
        label_warnings += of_labels(cluster, labels)
    data = {name: data[name] for name in formula.columns(formula.factors)}
    values = evaluate_all(formula, data, rows, state)
    while groupings.drop_singletons(rows):
        state.clear()
        values = evaluate_all(formula, data, rows, state)
    source = frame.attrs.get("geosgpl_source")
    dropped, total = dict(rows.dropped), len(frame)
    if (
        source and source.get("unread") and source["rows"] == len(frame)
    ):  # the frame is still the whole file
        dropped["features that cannot be read"], total = source["unread"], total + source["unread"]
    with warned_on_failure(warnings):
        warnings += Screen.of(formula, data, rows, values).warnings(formula)
        warnings += [
            m
            for m in dict.fromkeys(
                label_warnings + (periods.warnings(rows.keep) if periods else [])
            )
            if m not in warnings
        ]
        warnings += account(dropped, rows.blamed, total, options.missing)
        require_variation(
            formula, values[formula.response].array.min(), values[formula.response].array.max()
        )
        effect_levels = groupings.kept(rows.keep)
        formula = replace(
            formula, absorbed_margins=absorbed_margins(formula.terms, values, effect_levels)
        )
        model = learn(formula, data, rows, values, state)
        design = model.layout.design(values)
        if formula.effects:
            design, effects = absorb(design, effect_levels)
            model = replace(model, layout=design.layout, effects=effects)
    if periods is not None:
        design.arrays[PERIODS] = periods.codes[rows.keep]
    if cluster is not None:
        design.arrays[CLUSTERS] = clusters[rows.keep]
    lon, lat = kept_points(where, rows)
    return Prepared(
        model=model,
        crs=crs,
        dropped=dropped,
        blamed=rows.blamed,
        warnings=warnings,
        binary_response=is_binary(values[formula.response].array),
        events=Events.of(design.response),
        source=source,
        design=design,
        periods=periods,
        lon=lon,
        lat=lat,
        index=frame.index.copy(deep=True),
        keep=rows.keep,
        geometry=None
        if geometry is None
        else geometry[rows.keep]
        if rows.dropped
        else geometry.copy(),
        has_shapes=where.has_shapes,
    )
