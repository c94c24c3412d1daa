"""The options of a fit, their checks, and the limits on what may be asked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from . import _memory
from ._errors import SGPLError, suggest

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

COMMON = ("cluster_resolution", "seed", "missing", "context", "progress")
METHODS = {
    "pairs": ("resolution", "k_ring", "min_points", "n_pairs", "runs"),
    "blocks": ("resolution", "cov_type"),
    "kdtree": ("radius", "cov_type"),
    "ml": ("k", "w", "cov_type"),
}


@dataclass(frozen=True)
class Options:
    method: str = "pairs"
    resolution: Any = "auto"
    k_ring: int = 1
    min_points: int = 2
    n_pairs: int | None = 1000
    runs: int = 100
    radius: float | None = None
    k: int = 5
    w: Any = None
    cov_type: str = "cluster"
    cluster_resolution: Any = "auto"
    seed: Any = 0
    missing: str = "drop"
    context: Mapping[str, Any] | None = None
    progress: Any = None

    def recorded(self) -> dict[str, Any]:
        """The options that shaped the estimates, as plain values."""
        record = {name: getattr(self, name) for name in (*METHODS[self.method], "cluster_resolution", "missing")}
        if self.w is not None:
            record.update(k=None, w="user")
        return record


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


def one_of(name: str, value: Any, choices: Any) -> str:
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


def _check_names(method: str, given: Mapping[str, Any]) -> None:
    for name in given:
        if name in COMMON or name in METHODS[method]:
            continue
        owners = [repr(m) for m, names in METHODS.items() if name in names]
        if not owners:
            raise SGPLError(f"There is no option {name!r}. {suggest(name, [f.name for f in fields(Options)])}")
        raise SGPLError(
            f"The option {name} does not belong to method={method!r}. "
            f"Leave it out, or use method={' or '.join(owners)}."
        )
    if "k" in given and given.get("w") is not None:
        raise SGPLError("Both k and w say who the neighbours are. Pass only one of them.")


def parse_options(method: str = "pairs", /, **given: Any) -> Options:
    """Check what the user passed, and fill in the defaults."""
    _check_names(one_of("method", method, METHODS), given)
    clustered = method != "ml" or isinstance(given.get("cluster_resolution"), Integral)
    values = vars(Options(method, cov_type="cluster" if clustered else "model")) | given
    for name in ("resolution", "cluster_resolution"):
        if not (isinstance(values[name], str) and values[name] == "auto"):
            values[name] = whole(name, values[name], 0, 15, ' or "auto"')
    for name, low, high in (
        ("k_ring", 0, MAX_K_RING),
        ("min_points", 2, math.inf),
        ("runs", 1, MAX_RUNS),
        ("k", 1, MAX_NEIGHBOURS),
    ):
        values[name] = whole(name, values[name], low, high)
    if values["n_pairs"] is not None:
        values["n_pairs"] = whole("n_pairs", values["n_pairs"], 1, also=" or None")
        check_draws(values["runs"], values["n_pairs"])
    if values["radius"] is not None:
        values["radius"] = number("radius (in metres)", values["radius"], 0)
    one_of("missing", values["missing"], ("drop", "raise"))
    one_of("cov_type", values["cov_type"], ("cluster", "model"))
    if values["cov_type"] == "model" and values["cluster_resolution"] != "auto":
        raise SGPLError("cluster_resolution has no effect on model-based errors. Leave one of the two out.")
    if not isinstance(values["context"], Mapping | None):
        raise SGPLError('context must be a dict of names, such as context={"cutoff": 3}.')
    if not (isinstance(values["progress"], bool | None) or callable(values["progress"])):
        raise SGPLError("progress must be None, True, False or a function of (fraction, stage).")
    values["seed"] = whole_seed(values["seed"])
    return Options(**values)
