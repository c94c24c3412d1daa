"""What the formula must learn from all the rows of a partitioned frame before any is used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _advice
from .._checks import MAX_COLUMNS
from .._data import dates
from .._data.cluster_keys import cluster_keys
from .._data.columns import columns_of
from .._data.coordinates import Position
from .._data.design import CLUSTERS, Design, Layout
from .._data.fitted_formula import FittedFormula, date_orders, types_of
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
    Events,
    RowsDescription,
    dropped_rows_warning,
    is_binary,
    kept_points,
    placed_rows,
    require_variation,
)
from .._data.layout import lay_out
from .._data.locations import CoordinateEvidence, Locations, locate, review
from .._data.screening import Screen
from .._data.usable_rows import evaluate_all
from .._errors import NeedsMemory, SGPLError, collected, warned_on_failure
from .._messages import message
from .._options import Options
from .._progress import Stages
from .._space.h3 import resolution
from .._space.h3.resolution import Points
from ._tasks import fold

_STAGES = Stages({"reading dates": 0.1, "centring": 0.2, "surveying": 0.7})
# The design's centres and scales are taken from about this many rows.
_SAMPLE = 1000


def require_row_wise(formula: Formula) -> None:
    """Refuse any term that might come out differently for other partitions."""
    for key, factor in formula.factors.items():
        context = {name: formula.context[name] for name in factor.names}
        ufuncs = {name for name in factor.calls if isinstance(_function(name, context), np.ufunc)}
        # A name from the context is the user's own function, whatever it is called.
        known_functions = (ROW_WISE | MOMENTS) - factor.names
        known = not factor.exotic and factor.calls - ufuncs <= known_functions
        uses_arrays = any(isinstance(value, pd.Series | np.ndarray) for value in context.values())
        if not known or factor.nested_moments or uses_arrays:
            raise NeedsMemory(
                message(
                    "On Dask, {key} could differ from one partition to the next. Use center(x) or "
                    "scale(x) for anything that needs the whole column, or {fix}.",
                    key=key,
                    fix=_advice.WHOLE_COLUMN,
                )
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
        """A call such as center(x), which leaves x as it is until its moments have been learnt."""
        if key not in self.state:
            return dates.days(data)
        return stateful_call(self.state)(key, function, data, *args, **kwargs)

    def _locate(self, part: pd.DataFrame) -> Locations:
        if not self.position.holds_shapes:
            return locate(self.position.xy(part), self.crs)
        shapes, _ = self.position.shapes(part)
        return locate(shapes, self.crs)

    def load(
        self, part: pd.DataFrame, stateful: Any = None
    ) -> tuple[Locations, RowFilter, dict[str, Values]]:
        locations = self._locate(part)
        formula = self.formula
        rows = placed_rows(locations)
        data = columns_of(part, formula.columns())
        cluster = formula.roles.cluster
        if cluster is not None:
            clusters = cluster_keys(data[cluster], cluster, rows)[0]
        values = evaluate_all(formula, data, rows, self.state, self._provisional)
        if cluster is not None and values:
            values[CLUSTERS] = Values(clusters[rows.keep])
        if stateful and values:  # again, on exactly the rows that stay
            evaluate(formula, formula.factors, data, rows, self.state, stateful)
        return locations, rows, values

    def usable(self, part: pd.DataFrame, layout: Layout) -> Usable | None:
        with collected([]):  # the survey has given these warnings
            locations, rows, values = self.load(part)
        if not values:
            return None
        lon, lat = kept_points(locations, rows)
        return Usable(
            design=layout.design(values), lon=lon, lat=lat, position=np.flatnonzero(rows.keep)
        )

    def date_orders(self, part: pd.DataFrame) -> _DateOrders:
        return _DateOrders(date_orders(self.formula, columns_of(part, self.formula.columns())))

    def moments(self, part: pd.DataFrame) -> _Calls | None:
        """The moments of the argument of each call such as center(x)."""
        calls = {}

        def record(key: str, function: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
            x = np.asarray(dates.days(data), dtype=float)
            moments = _Moments(n=len(x), mean=float(x.mean()), squares=float(x.var() * len(x)))
            calls[key] = _Call(function, args, kwargs, moments)
            return self._provisional(key, function, data, *args, **kwargs)

        self.load(part, record)
        return _Calls(calls) if calls else None

    def survey(self, part: pd.DataFrame) -> Survey:
        locations, rows, values = self.load(part)
        y = np.asarray(values[self.formula.response].array, float) if values else np.zeros(0)
        data = columns_of(part, self.formula.columns())
        sampled = np.arange(0, len(y), max(1, len(y) // _SAMPLE))
        return Survey(
            formula=self.formula,
            screen=Screen.of(self.formula, data, rows, values),
            types=types_of(data, int(rows.keep.argmax())) if values else {},
            lengths=[len(part)],
            dropped=rows.dropped,
            blamed=rows.blamed,
            evidence=locations.evidence,
            levels={
                key: _Levels(set(factor.used_levels()), factor.declared)
                for key, factor in values.items()
                if factor.levels is not None
            },
            sample={key: factor.take(sampled) for key, factor in values.items()},
            pilot=Located(resolution.pilot(*kept_points(locations, rows))),
            extremes=(y.min(initial=np.inf), y.max(initial=-np.inf)),
            binary=is_binary(y),
            events=Events.of(y),
            outcomes=_outcome_counts(values.get(self.formula.response)),
        )

    def points(
        self, windows: resolution.Windows | None, all_usable: bool, part: pd.DataFrame
    ) -> Located:
        """The points in the windows, or all.

        If all rows are usable, the partition needs only its positions.
        """
        if all_usable:
            locations = self._locate(part)
            lon = locations.lon
            lat = locations.lat
        else:
            locations, rows, _ = self.load(part)
            lon, lat = kept_points(locations, rows)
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
                    f"The dates of {name!r} have the day first in some rows only. Write them in "
                    "one way."
                )
        return _DateOrders(self.orders | other.orders | common)


class _Moments(NamedTuple):
    n: int
    mean: float
    squares: float  # about the mean

    def pooled(self, other: _Moments) -> _Moments:
        """The moments of both sets of values together (Chan, Golub and LeVeque 1983)."""
        n = self.n + other.n
        gap = other.mean - self.mean
        mean = self.mean + gap * other.n / n
        between = gap**2 * self.n * other.n / n
        return _Moments(n, mean, self.squares + other.squares + between)


@dataclass(frozen=True)
class _Call:
    """A call such as scale(x, ddof=0), with the moments of x."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    moments: _Moments


@dataclass(frozen=True)
class _Calls:
    by_text: dict[str, _Call]

    def __add__(self, other: _Calls) -> _Calls:
        merged = {}
        for key, call in self.by_text.items():
            merged[key] = replace(call, moments=call.moments.pooled(other.by_text[key].moments))
        return _Calls(merged)

    def state(self) -> State:
        """What the calls would have learnt from the whole frame."""
        return {
            key: moment_state(call.moments, call.function, call.args, call.kwargs)
            for key, call in self.by_text.items()
        }


class _Levels(NamedTuple):
    used: set[Any]
    declared: list[Any] | None  # the order that the user gave them


@dataclass(frozen=True, kw_only=True)
class Survey:
    """What one pass learns of a partition. The surveys of partitions add up."""

    formula: Formula
    screen: Screen
    types: dict[str, Any]
    lengths: list[int]
    dropped: Counter[str]
    blamed: set[tuple[str, str]]
    evidence: CoordinateEvidence
    levels: dict[str, _Levels]
    sample: dict[str, Values]  # a few rows, to centre and scale by
    pilot: Located
    extremes: tuple[float, float]  # of the response
    binary: bool
    events: Events
    outcomes: Counter[Any]  # the rows with each, if the response names its outcomes

    def __add__(self, other: Survey) -> Survey:
        levels = self.levels | other.levels
        for key in self.levels.keys() & other.levels.keys():
            first = self.levels[key]
            second = other.levels[key]
            used = first.used | second.used
            if len(used) > MAX_COLUMNS + 1:
                raise too_many_levels(self.formula.factors[key], used)
            levels[key] = _Levels(
                used, first.declared if first.declared == second.declared else None
            )
        mixed = self.levels.keys() ^ other.levels.keys()
        if self.sample and other.sample and mixed:
            raise SGPLError(
                f"{min(mixed)} is text in some partitions and numbers in others. Give it one type."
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
) -> tuple[Reader, Survey, RowsDescription]:
    """The reader with all that it learnt, the survey, and what it says of the rows."""
    formula = reader.formula
    if any(column.dtype.kind in "OU" for column in columns_of(meta, formula.dated()).values()):
        with _STAGES["reading dates"]:
            formula = replace(formula, date_orders=fold(parts, reader.date_orders).orders)
        reader = replace(reader, formula=formula)
    for _ in range(max(factor.moment_depth for factor in formula.factors.values())):
        with _STAGES["centring"]:
            calls = fold(parts, reader.moments)
        if calls:
            reader = replace(reader, state=calls.state())
    with _STAGES["surveying"]:
        survey: Survey = fold(parts, reader.survey)

    warnings = review(survey.evidence, reader.crs)
    with warned_on_failure(warnings):
        warnings += survey.screen.warnings(formula)
        total = sum(survey.lengths)
        warnings += dropped_rows_warning(survey.dropped, survey.blamed, total, options.missing)
        if formula.response in survey.levels:
            # Each partition codes named outcomes in its own way, so they are counted instead.
            require_variation(formula, 1, len(survey.levels[formula.response].used))
        else:
            require_variation(formula, *survey.extremes)
        levels = {key: arrange(used, declared) for key, (used, declared) in survey.levels.items()}
        layout = lay_out(formula, survey.sample, levels)

    events = survey.events
    if layout.outcomes:
        failure, success = layout.outcomes
        events = Events(nonzero=survey.outcomes[success], below_one=survey.outcomes[failure])
    description = RowsDescription(
        model=FittedFormula(formula=formula, layout=layout, state=reader.state, types=survey.types),
        crs=reader.crs,
        dropped=dict(survey.dropped),
        blamed=survey.blamed,
        warnings=warnings,
        binary_response=survey.binary,
        events=events,
    )
    return reader, survey, description
