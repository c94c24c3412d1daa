"""The one table of a fit's options. Python, the command line and the QGIS dialog all read it."""

from __future__ import annotations

import inspect
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np

from ._checks import MAX_K_RING, MAX_NEIGHBOURS, MAX_RUNS, number, one_of, whole, whole_seed
from ._errors import SGPLError, suggest
from ._progress import Callback
from ._types import UserWeights

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True, kw_only=True)
class Spec:
    """The values that an option takes. One with no `kind` is for Python alone."""

    help: str
    kind: Literal["whole", "number", "choice", "text"] | None = None
    low: int = 0
    high: float = math.inf
    choices: tuple[str, ...] = ()
    words: Mapping[str, Any] = field(
        default_factory=dict
    )  # further values, by their spelling on the command line
    check: Callable[[Any], Any] | None = None  # in place of the check of its kind

    def checked(self, name: str, value: Any) -> Any:
        if self.check is not None:
            return self.check(value)
        others = list(dict.fromkeys(self.words.values()))
        if self.kind in (None, "text") or (isinstance(value, str | None) and value in others):
            return value
        if self.kind == "choice":
            return one_of(name, value, self.choices)
        if self.kind == "number":
            return number(name, value, self.low, self.high)
        return whole(
            name,
            value,
            self.low,
            self.high,
            "".join(f" or {other!r}".replace("'", '"') for other in others),
        )


def _option(default: Any, help: str, **spec: Any) -> Any:
    return field(default=default, metadata={"spec": Spec(help=help, **spec)})


def _context(value: Any) -> Any:
    if not isinstance(value, Mapping | None):
        raise SGPLError('context must be a dict of names, such as context={"cutoff": 3}.')
    return value


def _progress(value: Any) -> Any:
    if not (isinstance(value, bool | None) or callable(value)):
        raise SGPLError("progress must be None, True, False or a function of (fraction, stage).")
    return value


def _lagged(value: Any) -> Any:
    terms = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not (terms and all(isinstance(term, str) and term.strip() for term in terms)):
        raise SGPLError(
            f"lagged must name terms of the formula, as in 'area + age', not {value!r}."
        )
    return value if isinstance(value, str) else terms


def _column(option: str) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if not isinstance(value, str):
            also = (
                " For neighbours use w=."
                if option == "weights" and hasattr(value, "neighbors")
                else ""
            )
            raise SGPLError(
                f"{option} must be the name of a column, not of the type {type(value).__name__}.{also}"
            )
        return value

    return check


_FAMILIES = ("gaussian", "binomial", "probit", "poisson", "gamma")


def _family(value: Any) -> Any:
    if isinstance(value, str) and value.lower() in ("logit", "logistic"):
        raise SGPLError(
            f"family must be one of {', '.join(map(repr, _FAMILIES))}. The logit is family='binomial'."
        )
    return one_of("family", value, _FAMILIES)


_MODELS = ("error", "lag", "durbin", "durbin_error", "slx", "sac", "ols", "auto")
_H3: dict[str, Any] = {"kind": "whole", "high": 15, "words": {"auto": "auto"}}
_ALL = {"all": None, "none": None}


@dataclass(frozen=True, kw_only=True)
class Options:
    """A fit's options once they are checked. A method says which of them it takes, beyond `COMMON`."""

    resolution: int | Literal["auto"] = _option(
        "auto", "H3 resolution of the cells, 0 to 15", **_H3
    )
    k_ring: int = _option(
        1, "Rings of cells kept clear round a chosen cell", kind="whole", high=MAX_K_RING
    )
    min_points: int = _option(2, "Fewest rows in a candidate cell", kind="whole", low=2)
    n_pairs: int | None = _option(1000, "Pairs wanted in a run", kind="whole", low=1, words=_ALL)
    runs: int = _option(100, "Runs of sampled pairs to average", kind="whole", low=1, high=MAX_RUNS)
    radius: float | None = _option(
        None, "Longest pair, or farthest neighbour, in metres", kind="number"
    )
    k: int = _option(5, "Number of nearest neighbours", kind="whole", low=1, high=MAX_NEIGHBOURS)
    w: Any = _option(
        None,
        "Neighbours in place of k: queen, rook, or the path of a .gal or .gwt file",
        kind="text",
    )
    model: str | None = _option(
        None,
        "Spatial model, by default error; auto takes that of the lowest BIC",
        kind="choice",
        choices=_MODELS,
    )
    lagged: str | list[str] | None = _option(
        None,
        "Terms that get a spatial lag, joined by +; by default the numeric ones",
        kind="text",
        check=_lagged,
    )
    logdet: str = _option(
        "auto",
        "Whether the log-determinant may be approximated on large data",
        kind="choice",
        choices=("auto", "exact"),
    )
    family: str = _option(
        "gaussian", "Distribution of the response", kind="choice", choices=_FAMILIES, check=_family
    )
    exposure: str | None = _option(
        None,
        "Column that a count is proportional to, such as population",
        kind="text",
        check=_column("exposure"),
    )
    offset: str | None = _option(
        None, "Column added to the linear predictor", kind="text", check=_column("offset")
    )
    weights: str | None = _option(
        None,
        "Column of each row's precision; for a share, its number of trials",
        kind="text",
        check=_column("weights"),
    )
    time: str | None = _option(
        None,
        "Column of periods, inside which pairs, cells and neighbours stay",
        kind="text",
        check=_column("time"),
    )
    cov_type: str | None = _option(
        None, "Kind of standard errors", kind="choice", choices=("cluster", "model", "conley")
    )
    cutoff: float | None = _option(
        None, "Metres beyond which Conley errors take rows as independent", kind="number"
    )
    kernel: str = _option(
        "bartlett", "Kernel of Conley errors", kind="choice", choices=("bartlett", "uniform")
    )
    cluster_resolution: int | Literal["auto"] = _option(
        "auto", "H3 resolution of the errors' clusters", **_H3
    )
    cluster: str | None = _option(
        None,
        "Column whose values are the clusters of the standard errors",
        kind="text",
        check=_column("cluster"),
    )
    seed: int = _option(
        0, "Random seed", kind="whole", words={"none": None, "all": None}, check=whole_seed
    )
    missing: str = _option(
        "drop", "What to do with unusable rows", kind="choice", choices=("drop", "raise")
    )
    context: Mapping[str, Any] | None = _option(
        None, "Further names that the formula may use", check=_context
    )
    progress: bool | Callback | None = _option(
        None,
        "Whether to show a bar, by default on long work; or a function of (fraction, stage)",
        check=_progress,
    )


SPECS: dict[str, Spec] = {option.name: option.metadata["spec"] for option in fields(Options)}
OF_FAMILIES = ("family", "exposure", "offset", "weights")
COMMON = (
    "cov_type",
    "cutoff",
    "kernel",
    "cluster_resolution",
    "cluster",
    "seed",
    "missing",
    "context",
    "progress",
)


# What a caller may pass, for editors and type checkers. A test keeps these in step with the table.
class _SharedOptions(TypedDict, total=False):
    time: str | None
    seed: int | np.random.Generator | None
    missing: Literal["drop", "raise"]
    context: Mapping[str, Any] | None
    progress: bool | Callback | None


class ScanOptions(_SharedOptions, total=False):
    k_ring: int
    min_points: int
    n_pairs: int | None
    runs: int
    family: Literal["gaussian", "binomial", "probit", "poisson", "gamma"]
    exposure: str | None
    offset: str | None
    weights: str | None


class DiagnoseOptions(_SharedOptions, total=False):
    k: int
    radius: float | None
    w: UserWeights | None
    lagged: str | Sequence[str] | None
    logdet: Literal["auto", "exact"]


class FitOptions(ScanOptions, DiagnoseOptions, total=False):
    resolution: int | Literal["auto"]
    model: Literal["error", "lag", "durbin", "durbin_error", "slx", "sac", "ols", "auto"] | None
    cov_type: Literal["cluster", "model", "conley"] | None
    cutoff: float | None
    kernel: Literal["bartlett", "uniform"]
    cluster_resolution: int | Literal["auto"]
    cluster: str | None


def only(options: type, given: Mapping[str, Any], command: str) -> None:
    """Refuse options that are not among those of a command other than fit."""
    for name in given:
        if name not in options.__annotations__:
            known = [name for name in SPECS if name in options.__annotations__]
            hint = (
                f"It takes {', '.join(known)}."
                if name in (*SPECS, "method")
                else suggest(name, known)
            )
            raise SGPLError(f"{command} has no option {name!r}. {hint}")


def one_kind_of_neighbours(given: Mapping[str, Any]) -> None:
    if len(both := [name for name in ("k", "radius", "w") if given.get(name) is not None]) > 1:
        raise SGPLError(
            f"Both {both[0]} and {both[1]} say who the neighbours are. Pass only one of them."
        )


def spelt_out(options: type) -> Callable[[F], F]:
    """Put each of `options` in a function's signature and docstring, for help() and a notebook's completion.

    The function itself takes ``**options``, so that it can tell an option that was passed from one left out.
    """

    def decorate(function: F) -> F:
        signature, names = (
            inspect.signature(function),
            [name for name in SPECS if name in options.__annotations__],
        )
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        added, lines = [], []
        for name in names:
            default, hint = getattr(Options, name), options.__annotations__[name].__forward_arg__
            added.append(
                inspect.Parameter(
                    name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint
                )
            )
            lines += [
                f"{name} : {hint}, default {default!r}",
                textwrap.indent(SPECS[name].help + ".", "    "),
            ]
        function.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace(
            "**options", "\n".join(lines)
        )
        return function

    return decorate
