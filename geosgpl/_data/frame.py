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
from .fitted_formula import FittedFormula, date_orders, learn
from .formula.factors import RowFilter, State
from .formula.parsing import Formula, parse
from .locations import (
    Coordinates,
    Locations,
    Plane,
    active_geometry,
    earth_crs,
    is_undefined,
    locate,
    review,
    stated_crs,
)
from .periods import Periods
from .screening import Screen, label_warnings
from .special_columns import Roles
from .usable_rows import evaluate_all

_DEFAULTS = Options()
HELD_OUT = "a place in the fold"  # the cause of dropping a row in cross-validation


@dataclass(frozen=True)
class Events:
    """How many rows have a response other than zero, and how many have one below 1.

    Those of partitions add up.
    """

    nonzero: int
    below_one: int

    @classmethod
    def of(cls, y: np.ndarray) -> Events:
        return cls(int(np.count_nonzero(y != 0)), int(np.count_nonzero(y < 1)))

    def __add__(self, other: Events) -> Events:
        return Events(self.nonzero + other.nonzero, self.below_one + other.below_one)


@dataclass(frozen=True, kw_only=True)
class RowsDescription:
    """What is known of a fit's rows, wherever they are."""

    model: FittedFormula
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
                message(
                    "{what} needs a CRS, and the data has no CRS. Name the one that it is in: "
                    "{fix}.",
                    what=what,
                    fix=_advice.SET_CRS,
                )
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
class Prepared(RowsDescription):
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
        if isinstance(self.crs, Plane) and not is_undefined(geometry.crs):
            raise SGPLError(
                message(
                    "The new rows have a CRS, and the fitted data had no CRS. Use {fix}, and fit "
                    "again.",
                    fix=_advice.SET_FITTED_CRS,
                )
            )
        crs = self.crs if isinstance(self.crs, Plane) else earth_crs(stated_crs(geometry))
        locations = locate(np.asarray(geometry.array), crs)
        for warning in review(locations.evidence, crs):
            warn(warning)
        nowhere = np.count_nonzero(np.isnan(locations.lon))
        if nowhere:
            warn(
                f"Of {len(new):,} rows, these have no prediction: {nowhere:,} with no usable "
                "geometry."
            )
        if self.shapes is not None and not isinstance(self.crs, Plane):
            geometry = geometry.to_crs(self.crs)
        return Placed(locations.lon, locations.lat, np.asarray(geometry.array))

    def on_index(self, values: np.ndarray) -> pd.Series:
        """Values of the usable rows on the frame's index, with NaN for the others."""
        out = np.full(len(self.keep), np.nan)
        out[self.keep] = values
        return pd.Series(out, index=self.index.copy(deep=True))


def placed_rows(locations: Locations) -> RowFilter:
    rows = RowFilter(len(locations.lon))
    rows.drop(locations.absent, "null or empty geometry")
    rows.drop(np.isnan(locations.lon), "points that fail to project")
    return rows


def kept_points(locations: Locations, rows: RowFilter) -> tuple[np.ndarray, np.ndarray]:
    if rows.dropped:
        return locations.lon[rows.keep], locations.lat[rows.keep]
    return locations.lon, locations.lat


def causes(dropped: Mapping[str, int], blamed: Collection[tuple[str, str]] = ()) -> str:
    """How many rows were dropped for each cause, and in which columns."""

    def in_columns(cause: str) -> str:
        columns = sorted(column for why, column in blamed if why == cause)
        return f" in {listing(columns)}" if columns else ""

    return "; ".join(
        f"{count:,} with {cause}{in_columns(cause)}" for cause, count in dropped.items()
    )


def dropped_rows_warning(
    dropped: Mapping[str, int], blamed: Collection[tuple[str, str]], total: int, missing: str
) -> list[str]:
    """The one warning about dropped rows, or the error if they may not be dropped."""
    lost = sum(dropped.values())
    why = causes(dropped, blamed)
    if lost == total:
        why = f"Of {total:,} rows there are {why}" if total else "The frame is empty"
        raise SGPLError(
            f"No rows are left to fit. {why}. Check the data, any filter, and the formula."
        )
    if lost and missing == "raise":
        raise SGPLError(
            message(
                "{lost:,} of {total:,} rows cannot be used: {why}. Mend them, or pass "
                '{option:missing="drop"}.',
                lost=lost,
                total=total,
                why=why,
            )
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
    """Whether every value is 0 or 1. The first few rows settle it for most responses."""
    return all(((part == 0) | (part == 1)).all() for part in (y[:100], y))


def context_columns(frame: pd.DataFrame, context: Mapping[str, Any]) -> dict[str, pd.Series]:
    """The arrays in `context` that have a value for each row, and so count as columns."""
    columns = {}
    for name, value in context.items():
        is_column = isinstance(value, pd.Series | np.ndarray) and value.shape == (len(frame),)
        if not is_column or name in frame:
            continue
        if isinstance(value, pd.Series) and not value.index.equals(frame.index):
            if not (value.index.is_unique and frame.index.isin(value.index).all()):
                raise SGPLError(
                    f"context[{name!r}] has another index than the frame. Make it a column."
                )
            value = value.reindex(frame.index)
        columns[name] = pd.Series(value)
    return columns


def _formula_and_columns(
    frame: pd.DataFrame, text: str, options: Options
) -> tuple[Formula, dict[str, pd.Series]]:
    """The parsed formula, and its columns from the frame, the frame's index and the context."""
    context = options.context or {}
    from_context = context_columns(frame, context)
    from_index = [name for name in index_names(frame) if name not in context]
    names = [*column_names(frame), *from_context, *from_index]
    formula = parse(text, names, options.context).with_roles(Roles.of(options), names)

    data = columns_of(frame, [name for name in formula.columns() if name not in from_context])
    for name in formula.columns():
        if name in from_context:
            data[name] = fresh(from_context[name], name)
    return replace(formula, date_orders=date_orders(formula, data)), data


def _unread_features(frame: pd.DataFrame) -> int:
    """How many features the reader passed over, if the frame is still the whole of its file."""
    source = frame.attrs.get("geosgpl_source")
    if source and source.get("unread") and source["rows"] == len(frame):
        return source["unread"]
    return 0


def prepare(
    frame: pd.DataFrame,
    text: str,
    options: Options = _DEFAULTS,
    needs_crs: bool = True,
    held_out: np.ndarray | None = None,
    points: Coordinates | None = None,
) -> Prepared:
    """Locate the rows, drop those that cannot be used, and build the design of the rest.

    `frame` is a GeoDataFrame, unless its `points` are given. `text` is the formula.
    """
    crs: pyproj.CRS | Plane
    if points is None:
        geometry = active_geometry(frame).array
        stated = stated_crs(geometry)
        if stated is None and not needs_crs:
            crs = Plane.of(np.asarray(geometry))
        else:
            crs = earth_crs(stated)
    else:
        geometry = None
        crs = earth_crs(points.crs)
    formula, data = _formula_and_columns(frame, text, options)
    locations = locate(np.asarray(geometry) if points is None else (points.x, points.y), crs)
    warnings = review(locations.evidence, crs)

    # Each of these steps drops the rows that it cannot use.
    rows = placed_rows(locations)
    if held_out is not None:
        rows.drop(held_out, HELD_OUT)
    time = formula.roles.time
    periods = None if time is None else Periods.of(time, data[time], locations, rows)
    groupings = Groupings(formula.effects, data, rows)
    about_labels = groupings.warnings
    cluster = formula.roles.cluster
    if cluster is not None:
        clusters, labels = cluster_keys(data[cluster], cluster, rows)
        about_labels += label_warnings(cluster, labels)
    data = {name: data[name] for name in formula.columns(formula.factors)}
    state: State = {}
    values = evaluate_all(formula, data, rows, state)
    while groupings.drop_singletons(rows):
        state.clear()
        values = evaluate_all(formula, data, rows, state)

    dropped = dict(rows.dropped)
    unread = _unread_features(frame)
    if unread:
        dropped["features that cannot be read"] = unread

    with warned_on_failure(warnings):
        warnings += Screen.of(formula, data, rows, values).warnings(formula)
        if periods is not None:
            about_labels += periods.warnings(rows.keep)
        warnings += [warning for warning in dict.fromkeys(about_labels) if warning not in warnings]
        warnings += dropped_rows_warning(dropped, rows.blamed, len(frame) + unread, options.missing)
        y = values[formula.response].array
        require_variation(formula, y.min(), y.max())

        effect_levels = groupings.kept(rows.keep)
        margins = absorbed_margins(formula.terms, values, effect_levels)
        formula = replace(formula, absorbed_margins=margins)
        model = learn(formula, data, rows, values, state)
        design = model.layout.design(values)
        if formula.effects:
            design, effects = absorb(design, effect_levels)
            model = replace(model, layout=design.layout, effects=effects)

    if periods is not None:
        design.arrays[PERIODS] = periods.codes[rows.keep]
    if cluster is not None:
        design.arrays[CLUSTERS] = clusters[rows.keep]
    lon, lat = kept_points(locations, rows)
    if geometry is not None:
        geometry = geometry[rows.keep] if rows.dropped else geometry.copy()
    return Prepared(
        model=model,
        crs=crs,
        dropped=dropped,
        blamed=rows.blamed,
        warnings=warnings,
        binary_response=is_binary(y),
        events=Events.of(design.response),
        source=frame.attrs.get("geosgpl_source"),
        design=design,
        periods=periods,
        lon=lon,
        lat=lat,
        index=frame.index.copy(deep=True),
        keep=rows.keep,
        geometry=geometry,
        has_shapes=locations.has_shapes,
    )
