"""From rows to a finished fit. Every entrance comes through here."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError, warned_on_failure
from .._options import Options
from .._prepare.frame import prepare
from .._prepare.locations import Coordinates
from .._progress import reporting, stage
from .._spatial import neighbours
from . import calibration, events, registry
from .fit import Fit
from .method import Method
from .rows import InMemory, Rows


def run(method: Method[Any], options: Options, load: Callable[[], tuple[Rows, Options]]) -> Fit[Any]:
    """Fit the rows that `load` gives, with the options that it gives."""
    start = time.perf_counter()
    with reporting(options.progress):
        with stage(0.0, 0.1, "preparing"):
            rows, options = load()
        with stage(0.1, 1.0, "fitting"), warned_on_failure(rows.about.warnings):
            found = estimated(method, options, rows)
    return replace(found, seconds=time.perf_counter() - start)


def estimated(method: Method[Any], options: Options, rows: Rows) -> Fit[Any]:
    # Callbacks and the user's own objects would tie the result to things that can change.
    options = method.settled(replace(options, progress=None, context=None), rows)
    if rows.about.model.effects and not method.absorbs:
        able = " or ".join(f"method={name!r}" for name in registry.NAMES if registry.lookup(name).absorbs)
        raise SGPLError(
            f"method={method.name!r} cannot absorb the effects after |. Write them as C(name), or use {able}."
        )
    with stage(0.0, 0.98, "fitting"):
        found = method.estimate(rows, options)
    if found.spatial:
        found = replace(found, warnings=found.warnings + calibration.warnings(rows, found.scaled))
    found = replace(found, warnings=found.warnings + events.warnings(rows))
    return Fit(method=method, options=options, rows=rows, estimate=found)


def in_memory(
    frame: pd.DataFrame,
    formula: str,
    options: Options,
    needs_crs: bool,
    held_out: np.ndarray | None = None,
    points: Coordinates | None = None,
) -> tuple[InMemory, Options]:
    """A frame's usable rows, and the options with any `w` aligned to them."""
    data = prepare(frame, formula, options, needs_crs, held_out, points)
    if options.w is not None:
        options = replace(options, w=neighbours.build(data, options.k, None, options.w, frame))
    return InMemory(data), options


def fit(
    frame: pd.DataFrame, formula: str, method: Method[Any], options: Options, points: Coordinates | None = None
) -> Fit[Any]:
    return run(method, options, lambda: in_memory(frame, formula, options, method.needs_crs(options), points=points))
