"""Checks of single arguments, and the limits on what may be asked."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from . import _memory
from ._errors import SGPLError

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


def whole(name: str, value: Any, low: int, high: float = math.inf, also: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"from {low} to {high:,}" if high < math.inf else f"of {low} or more"
        raise SGPLError(f"{name} must be a whole number {span}{also}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        span = f"between {low} and {high}" if high < math.inf else f"above {low}"
        raise SGPLError(f"{name} must be a number {span}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SGPLError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def whole_seed(seed: Any) -> int:
    """Any accepted seed as an integer, so that every fit can be recorded and repeated."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**53))
    return whole("seed", seed, 0, also=", None or a NumPy Generator")


def check_draws(runs: int, pairs: int) -> None:
    if runs * pairs > MAX_DRAWS:
        raise SGPLError(
            f"{runs:,} runs of {pairs:,} pairs are over the limit of {MAX_DRAWS:,} pairs in all. "
            'Lower runs or n_pairs, or use every row with method="blocks".'
        )


def check_runs(runs: int, columns: int) -> None:
    if runs * columns**2 > MAX_RUN_ENTRIES:
        raise SGPLError(
            f"{runs:,} runs of {columns} columns are over the limit of {MAX_RUN_ENTRIES:,} for runs times columns "
            'squared. Lower runs, or use method="blocks".'
        )
    _memory.require(16 * runs * columns**2, f"{runs:,} runs of {columns} columns", "Lower runs.")
