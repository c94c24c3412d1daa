"""Checks of single arguments, and the limits on what may be asked."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from . import _memory
from ._errors import SGPLError
from ._messages import Message, advice, message

MAX_FORMULA_LENGTH = 10_000
MAX_NESTING = 20
MAX_INTERACTION = 8
MAX_COLUMNS = 500
MAX_SPLINE_DEGREE = 30
MAX_TEXT = 255
MAX_K_RING = 30
MAX_RUNS = 100_000
MAX_DRAWS = 50_000_000
MAX_RUN_ENTRIES = 100_000_000
MAX_NEIGHBOURS = 200
MAX_LINKS = 50_000_000
MAX_SURFACE_CELLS = 1_000_000
MAX_BINS = 1000
MAX_FOLDS = 100


# Names that are no English words, so that a message about one is about the option itself.
_SPELT_AS_OPTIONS = {
    "k_ring",
    "min_points",
    "n_pairs",
    "cluster_resolution",
    "cov_type",
    "ml_limit",
}
_OTHER_SEEDS = advice(", None or a NumPy Generator", shell=", or none")
_BYTES_FOR_EACH_RUN_ENTRY = 16  # two matrices of doubles


def _named(name: str) -> Message:
    if name in _SPELT_AS_OPTIONS:
        return message("{option:{name}}", name=name)
    return message("{name}", name=name)


def whole(name: str, value: Any, low: int, high: float = math.inf, also: str = "") -> int:
    """The value as an integer within these limits. `also` names any other allowed values."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not low <= int(value) <= high:
        span = f"from {low} to {high:,}" if high < math.inf else f"of {low} or more"
        raise SGPLError(
            _named(name) + f" must be a whole number {span}" + also + f", not {value!r}."
        )
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        span = f"between {low} and {high}" if high < math.inf else f"above {low}"
        raise SGPLError(f"{name} must be a number {span}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        allowed = ", ".join(repr(choice) for choice in choices)
        raise SGPLError(_named(name) + f" must be one of {allowed}, not {value!r}.")
    return value


def whole_seed(seed: Any) -> int:
    """Any accepted seed as an integer, so that every fit can be recorded and repeated."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**53))
    return whole("seed", seed, 0, also=_OTHER_SEEDS)


def check_draws(runs: int, pairs: int) -> None:
    if runs * pairs > MAX_DRAWS:
        problem = (
            "{runs:,} runs of {pairs:,} pairs are over the limit of {limit:,} pairs in all. Lower "
            'runs or {option:n_pairs}, or use every row with {option:method="blocks"}.'
        )
        raise SGPLError(message(problem, runs=runs, pairs=pairs, limit=MAX_DRAWS))


def check_runs(runs: int, columns: int) -> None:
    what = f"{runs:,} runs of {columns} columns"
    entries = runs * columns**2
    if entries > MAX_RUN_ENTRIES:
        problem = (
            "{what} are over the limit of {limit:,} for runs times columns squared. Lower runs, or "
            'use {option:method="blocks"}.'
        )
        raise SGPLError(message(problem, what=what, limit=MAX_RUN_ENTRIES))
    _memory.require(_BYTES_FOR_EACH_RUN_ENTRY * entries, what, "Lower runs.")
