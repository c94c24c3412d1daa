"""Preparing a partitioned frame: what the formula must learn from all the rows before any is used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _advice
from .._checks import MAX_COLUMNS
from .._data import dates
from .._data.cluster_keys import cluster_keys
from .._data.columns import columns_of
from .._data.coordinates import Position
from .._data.design import CLUSTERS, Design, Layout
from .._data.fitted_formula import Model, date_orders, types_of
from .._data.formula.expressions import MOMENTS, ROW_WISE
from .._data.formula.factors import (
    RowFilter,
    State,
    Values,
    arrange,
    evaluate,
    stateful_call,
    too_many_levels,
)
from .._data.formula.parsing import Formula, moment_state
from .._data.frame import (
    Description,
    Events,
    account,
    is_binary,
    kept_points,
    placed_rows,
    require_variation,
)
from .._data.layout import lay_out
from .._data.locations import Locations, locate, review
from .._data.screening import Screen
from .._data.usable_rows import evaluate_all
from .._errors import NeedsMemory, SGPLError, warned_on_failure
from .._options import Options
from .._progress import stage
from .._space.h3 import resolution
from .._space.h3.resolution import Points
from ._tasks import fold

_SAMPLE = 1000


def require_row_wise(formula: Formula) -> None:
    """Refuse any term that might come out differently for other partitions."""
    for key, factor in formula.factors.items():
        context = {name: formula.context[name] for name in factor.names}
        ufuncs = {name for name in factor.calls if isinstance(_function(name, context), np.ufunc)}
        known = not factor.exotic and factor.calls - ufuncs <= (ROW_WISE | MOMENTS) - factor.names
        if (
            not known
            or factor.nested_moments
            or any(isinstance(v, pd.Series | np.ndarray) for v in context.values())
        ):
            raise NeedsMemory(
                f"On Dask, {key} could differ from one partition to the next. Use center(x) or scale(x) for "
                f"anything that needs the whole column, or {_advice.WHOLE_COLUMN}."
            )


def _function(name: str, context: Mapping[str, Any]) -> Any:
    return context.get(name) or getattr(np, name.removeprefix("np."), None)


@dataclass(frozen=True, kw_only=True)
class Usable:
    """The usable rows of a partition."""

    design: Design
    lon: np.ndarray
    lat: np.ndarray
    position: np.ndarray  # in the partition


@dataclass(frozen=True)
class Reader:
    """Turns a partition into positions and factor values."""

    formula: Formula
    position: Position
    crs: Any
    state: State = field(default_factory=dict)

    def _provisional(self, key: str, function: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        return (
            stateful_call(self.state)(key, function, data, *args, **kwargs)
            if key in self.state
            else dates.days(data)
        )

    def _locate(self, part: pd.DataFrame) -> Locations:
        position = self.position
        return locate(
            position.shapes(part)[0] if position.holds_shapes else position.xy(part), self.crs
        )

    def load(
        self, part: pd.DataFrame, stateful: Any = None
    ) -> tuple[Locations, RowFilter, dict[str, Values]]:
        where, formula = self._locate(part), self.formula
        rows, data = placed_rows(where), columns_of(part, formula.columns())
        if (cluster := formula.roles.cluster) is not None:
            clusters = cluster_keys(data[cluster], cluster, rows)[0]
        values = evaluate_all(formula, data, rows, self.state, self._provisional)
        if cluster is not None and values:
            values[CLUSTERS] = Values(clusters[rows.keep])
        if stateful and values:  # again, on exactly the rows that stay
            evaluate(formula, formula.factors, data, rows, self.state, stateful)
        return where, rows, values

    def usable(self, part: pd.DataFrame, layout: Layout) -> Usable | None:
        where, rows, values = self.load(part)
        if not values:
            return None
        lon, lat = kept_points(where, rows)
        return Usable(
            design=layout.design(values), lon=lon, lat=lat, position=np.flatnonzero(rows.keep)
        )

    def date_orders(self, part: pd.DataFrame) -> _DateOrders:
        return _DateOrders(date_orders(self.formula, columns_of(part, self.formula.columns())))

    def moments(self, part: pd.DataFrame) -> _Moments | None:
        found = {}

        def record(key: str, function: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
            x = np.asarray(dates.days(data), dtype=float)
            found[key] = (
                (function, args, kwargs),
                (len(x), float(x.mean()), float(x.var() * len(x))),
            )
            return self._provisional(key, function, data, *args, **kwargs)

        self.load(part, record)
        return _Moments(found) if found else None

    def survey(self, part: pd.DataFrame) -> Survey:
        where, rows, values = self.load(part)
        y = np.asarray(values[self.formula.response].array, float) if values else np.zeros(0)
        data = columns_of(part, self.formula.columns())
        return Survey(
            formula=self.formula,
            screen=Screen.of(self.formula, data, rows, values),
            types=types_of(data, int(rows.keep.argmax())) if values else {},
            lengths=[len(part)],
            dropped=rows.dropped,
            blamed=rows.blamed,
            evidence=where.evidence,
            levels={
                k: (set(v.used_levels()), v.declared)
                for k, v in values.items()
                if v.levels is not None
            },
            sample={
                k: v.take(np.arange(0, len(y), max(1, len(y) // _SAMPLE)))
                for k, v in values.items()
            },
            pilot=Located(resolution.pilot(*kept_points(where, rows))),
            extremes=(y.min(initial=np.inf), y.max(initial=-np.inf)),
            binary=is_binary(y),
            events=Events.of(y),
            outcomes=_outcome_counts(values.get(self.formula.response)),
        )

    def points(
        self, windows: resolution.Windows | None, all_usable: bool, part: pd.DataFrame
    ) -> Located:
        """If all rows are usable, the partition needs only its positions."""
        if all_usable:
            where = self._locate(part)
            lon, lat = where.lon, where.lat
        else:
            where, rows, _ = self.load(part)
            lon, lat = kept_points(where, rows)
        return Located(windows.select(lon, lat) if windows else (lon, lat))


def _outcome_counts(response: Values | None) -> Counter[Any]:
    if response is None or response.levels is None:
        return Counter()
    return Counter(dict(zip(response.levels, np.bincount(response.array).tolist())))


@dataclass(frozen=True)
class Located:
    points: Points

    def __add__(self, other: Located) -> Located:
        return Located(resolution.distinct(*map(np.append, self.points, other.points)))


@dataclass(frozen=True)
class _DateOrders:
    orders: dict[str, dates.Orders]

    def __add__(self, other: _DateOrders) -> _DateOrders:
        common = {
            name: self.orders[name] & other.orders[name]
            for name in self.orders.keys() & other.orders.keys()
        }
        for name, orders in common.items():
            if not orders:
                raise SGPLError(
                    f"The dates of {name!r} have the day first in some rows only. Write them in one way."
                )
        return _DateOrders(self.orders | other.orders | common)


@dataclass(frozen=True)
class _Moments:
    calls: dict[
        str, tuple[Any, tuple[int, float, float]]
    ]  # the call; its count, mean and sum of squares

    def __add__(self, other: _Moments) -> _Moments:
        merged = {}
        for key, (call, (n, mean, squares)) in self.calls.items():
            m, centre, more = other.calls[key][1]
            gap = centre - mean
            merged[key] = (
                call,
                (n + m, mean + gap * m / (n + m), squares + more + gap**2 * n * m / (n + m)),
            )
        return _Moments(merged)


@dataclass(frozen=True, kw_only=True)
class Survey:
    formula: Formula
    screen: Screen
    types: dict[str, Any]
    lengths: list[int]
    dropped: Counter[str]
    blamed: set[tuple[str, str]]
    evidence: np.ndarray
    levels: dict[str, tuple[set[Any], list[Any] | None]]  # those in use, and their declared order
    sample: dict[str, Values]  # a few rows, to centre and scale by
    pilot: Located
    extremes: tuple[float, float]  # of the response
    binary: bool
    events: Events
    outcomes: Counter[Any]  # the rows with each, if the response names its outcomes

    def __add__(self, other: Survey) -> Survey:
        levels = self.levels | other.levels
        for key in self.levels.keys() & other.levels.keys():
            (mine, order), (theirs, their_order) = self.levels[key], other.levels[key]
            levels[key] = mine | theirs, order if order == their_order else None
            if len(levels[key][0]) > MAX_COLUMNS + 1:
                raise too_many_levels(self.formula.factors[key], levels[key][0])
        if self.sample and other.sample and (odd := self.levels.keys() ^ other.levels.keys()):
            raise SGPLError(
                f"{min(odd)} is text in some partitions and numbers in others. Give it one type."
            )

        def size(sample: dict[str, Values]) -> int:
            return min(_SAMPLE, max((len(values.array) for values in sample.values()), default=0))

        return Survey(
            formula=self.formula,
            screen=self.screen + other.screen,
            types=self.types or other.types,
            lengths=self.lengths + other.lengths,
            dropped=self.dropped + other.dropped,
            blamed=self.blamed | other.blamed,
            evidence=self.evidence + other.evidence,
            levels=levels,
            sample=max(self.sample, other.sample, key=size),
            pilot=Located(resolution.pilot(*(self.pilot + other.pilot).points)),
            extremes=(
                min(self.extremes[0], other.extremes[0]),
                max(self.extremes[1], other.extremes[1]),
            ),
            binary=self.binary and other.binary,
            events=self.events + other.events,
            outcomes=self.outcomes + other.outcomes,
        )

    @property
    def nobs(self) -> int:
        return sum(self.lengths) - sum(self.dropped.values())


def prepare(
    parts: Sequence[Any], reader: Reader, options: Options, meta: pd.DataFrame
) -> tuple[Reader, Survey, Description]:
    """The reader with all that it learnt, the survey, and what it says of the rows."""
    formula = reader.formula
    if any(column.dtype.kind in "OU" for column in columns_of(meta, formula.dated()).values()):
        with stage(0.0, 0.1, "reading dates"):
            formula = replace(formula, date_orders=fold(parts, reader.date_orders).orders)
        reader = replace(reader, formula=formula)
    for _ in range(max(factor.moment_depth for factor in formula.factors.values())):
        with stage(0.0, 0.3, "centring"):
            moments = fold(parts, reader.moments)
        if moments:
            reader = replace(
                reader, state={k: moment_state(m, *call) for k, (call, m) in moments.calls.items()}
            )
    with stage(0.0, 1.0, "surveying"):
        found: Survey = fold(parts, reader.survey)
    warnings = review(found.evidence, reader.crs)
    with warned_on_failure(warnings):
        warnings += found.screen.warnings(formula)
        warnings += account(found.dropped, found.blamed, sum(found.lengths), options.missing)
        outcomes = found.levels.get(formula.response)  # whose codes are each partition's own
        require_variation(formula, *((1, len(outcomes[0])) if outcomes else found.extremes))
        layout = lay_out(
            formula, found.sample, {key: arrange(*levels) for key, levels in found.levels.items()}
        )
    events = found.events
    if layout.outcomes:
        failure, success = layout.outcomes
        events = Events(nonzero=found.outcomes[success], below_one=found.outcomes[failure])
    model = Model(formula=formula, layout=layout, state=reader.state, types=found.types)
    return (
        reader,
        found,
        Description(
            model=model,
            crs=reader.crs,
            dropped=dict(found.dropped),
            blamed=found.blamed,
            warnings=warnings,
            binary_response=found.binary,
            events=events,
        ),
    )
