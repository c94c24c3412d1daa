"""From rows to a finished fit. Every entrance comes through here."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import calibration, dependence_check, events
from .._core.fit import Fit
from .._core.method import Method
from .._core.rows import InMemory, Rows
from .._data.frame import prepare
from .._data.locations import Coordinates
from .._errors import SGPLError, collected, warned_on_failure
from .._messages import message
from .._options import Options
from .._progress import Stages, reporting
from .._quiet import filters_protected
from .._space import neighbours
from . import registry

_WHOLE_CALL = Stages({"preparing": 0.1, "fitting": 0.9})
_FITTING = Stages({"fitting": 0.98, "checking": 0.02})


def fit(
    frame: pd.DataFrame,
    formula: str,
    method: Method[Any],
    options: Options,
    points: Coordinates | None = None,
) -> Fit[Any]:
    """Fit a frame in memory. `points` stand in for its geometries, if they are given."""

    def load() -> tuple[Rows, Options]:
        return in_memory(frame, formula, options, method.needs_crs(options), points=points)

    return run(method, options, load)


def run(
    method: Method[Any], options: Options, load: Callable[[], tuple[Rows, Options]]
) -> Fit[Any]:
    """Fit the rows that `load` gives, with the options that it gives, and time the whole call."""
    start = time.perf_counter()
    issued: list[str] = []
    with (
        warned_on_failure(issued),
        collected(issued),
        filters_protected(),
        reporting(options.progress),
    ):
        with _WHOLE_CALL["preparing"]:
            rows, options = load()
        with _WHOLE_CALL["fitting"], warned_on_failure(rows.about.warnings):
            finished = estimated(method, options, rows)
    distinct = tuple(dict.fromkeys(issued))  # each pass over the rows may say the same
    return replace(finished, seconds=time.perf_counter() - start, issued=distinct)


@filters_protected()
def in_memory(
    frame: pd.DataFrame,
    formula: str,
    options: Options,
    needs_crs: bool,
    held_out: np.ndarray | None = None,
    points: Coordinates | None = None,
) -> tuple[InMemory, Options]:
    """A frame's usable rows, and the options with any `w` aligned to those rows."""
    data = prepare(frame, formula, options, needs_crs, held_out, points)
    if options.w is not None:
        weights = neighbours.build(data, options.k, None, options.w, frame)
        options = replace(options, w=weights)
    return InMemory(data), options


@filters_protected()
def estimated(method: Method[Any], options: Options, rows: Rows) -> Fit[Any]:
    """Fit rows that are already prepared."""
    # Callbacks and the user's own objects would tie the result to things that can change.
    options = replace(options, progress=None, context=None)
    options = method.with_defaults(options, rows)
    if rows.about.model.effects and not method.absorbs:
        able = registry.alternatives(other.name for other in registry.METHODS if other.absorbs)
        problem = (
            "{option:method={method!r}} cannot absorb the effects after |. Write them as C(name), "
            "or use {able}."
        )
        raise SGPLError(message(problem, method=method.name, able=able))

    with _FITTING["fitting"]:
        estimate = method.estimate(rows, options)

    unchecked = Fit(method=method, options=options, rows=rows, estimate=estimate)

    warnings = list(estimate.warnings)
    if estimate.spatial:
        warnings += calibration.warnings(rows, estimate.scaled)
    warnings += events.warnings(rows)
    warnings += dependence_check.warnings(unchecked)
    return replace(unchecked, estimate=replace(estimate, warnings=warnings))
