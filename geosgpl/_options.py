"""The one table of a fit's options. Python, the command line and the QGIS dialog all read it.

The longer explanations that ``help()`` shows are in `_option_help`.
"""

from __future__ import annotations

import inspect
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np

from ._checks import MAX_K_RING, MAX_NEIGHBOURS, MAX_RUNS, number, one_of, whole, whole_seed
from ._errors import SGPLError, suggest
from ._messages import advice, joined, message
from ._option_help import ENTRIES
from ._progress import Callback
from ._types import UserWeights

F = TypeVar("F", bound=Callable[..., Any])

_FAMILIES = ("gaussian", "binomial", "probit", "poisson", "gamma")
_MODELS = ("error", "lag", "durbin", "durbin_error", "slx", "sac", "ols", "auto")
_FINEST_H3_RESOLUTION = 15
# The command line takes either word for None.
_WORDS_FOR_ALL = {"all": None, "none": None}
_OR_NONE = advice(" or None", shell=", or all")
# An option's explanation is wrapped at this column, to match the docstrings that it goes into.
_HELP_WIDTH = 92


@dataclass(frozen=True, kw_only=True)
class Spec:
    """The values that an option takes. An option with no `kind` is for Python alone."""

    help: str
    kind: Literal["whole", "number", "choice", "text"] | None = None
    low: int = 0
    high: float = math.inf
    choices: tuple[str, ...] = ()
    # Further values, by their spelling on the command line.
    words: Mapping[str, str | None] = field(default_factory=dict)
    # A check to use in place of that of its kind. It returns the value to use.
    check: Callable[[Any], Any] | None = None

    def checked(self, name: str, value: object) -> Any:
        """The value in the form that the package uses, or an exception if it is not allowed."""
        if self.check is not None:
            return self.check(value)
        if self.kind in (None, "text"):
            return value
        if isinstance(value, str | None) and value in self.words.values():
            return value
        if self.kind == "choice":
            return one_of(name, value, self.choices)
        if self.kind == "number":
            return number(name, value, self.low, self.high)
        return whole(name, value, self.low, self.high, also=self._further_values())

    def _further_values(self) -> str:
        """The values that are not numbers, worded to follow "must be a whole number"."""
        distinct = dict.fromkeys(self.words.values())
        return joined("", [_OR_NONE if value is None else f' or "{value}"' for value in distinct])


def _option(default: object, help: str, **spec: Any) -> Any:
    """A field of `Options`. The keywords are those of `Spec`."""
    return field(default=default, metadata={"spec": Spec(help=help, **spec)})


def _column_option(name: str, help: str) -> Any:
    """A field of `Options` that names a column."""
    return _option(None, help, kind="text", check=partial(_checked_column, name))


def _resolution_option(help: str) -> Any:
    """A field of `Options` that is an H3 resolution, and is automatic by default."""
    return _option("auto", help, kind="whole", high=_FINEST_H3_RESOLUTION, words={"auto": "auto"})


def _checked_column(option: str, value: object) -> str:
    if isinstance(value, str):
        return value
    problem = f"{option} must be the name of a column, not of the type {type(value).__name__}."
    is_libpysal_weights = hasattr(value, "neighbors")
    if option == "weights" and is_libpysal_weights:
        problem += message(" For neighbours use {option:w=}.")
    raise SGPLError(problem)


def _checked_lagged(value: object) -> str | list[str]:
    terms: list[Any] = [value]
    if isinstance(value, Iterable) and not isinstance(value, str):
        terms = list(value)
    all_are_names = all(isinstance(term, str) and term.strip() for term in terms)
    if not terms or not all_are_names:
        raise SGPLError(
            f"lagged must name terms of the formula, as in 'area + age', not {value!r}."
        )
    return value if isinstance(value, str) else terms


def _checked_family(value: object) -> str:
    if isinstance(value, str) and value.lower() in ("logit", "logistic"):
        problem = "family must be one of {families}. The logit is {option:family='binomial'}."
        raise SGPLError(message(problem, families=", ".join(map(repr, _FAMILIES))))
    return one_of("family", value, _FAMILIES)


def _checked_context(value: object) -> Mapping[str, Any] | None:
    if value is None or isinstance(value, Mapping):
        return value
    raise SGPLError('context must be a dict of names, such as context={"cutoff": 3}.')


def _checked_progress(value: object) -> bool | Callback | None:
    if value is None or isinstance(value, bool) or callable(value):
        return value
    raise SGPLError("progress must be None, True, False or a function of (fraction, stage).")


@dataclass(frozen=True, kw_only=True)
class Options:
    """A fit's options once they are checked. A method says which it takes, beyond `COMMON`."""

    # Cells and pairs.
    resolution: int | Literal["auto"] = _resolution_option("H3 resolution of the cells, 0 to 15")
    k_ring: int = _option(
        1, "Rings of cells kept clear round a chosen cell", kind="whole", high=MAX_K_RING
    )
    min_points: int = _option(2, "Fewest rows in a candidate cell", kind="whole", low=2)
    n_pairs: int | None = _option(
        1000, "Pairs wanted in a run", kind="whole", low=1, words=_WORDS_FOR_ALL
    )
    runs: int = _option(100, "Runs of sampled pairs to average", kind="whole", low=1, high=MAX_RUNS)

    # Neighbours and spatial models.
    radius: float | None = _option(
        None, "Longest pair, or farthest neighbour, in metres", kind="number"
    )
    k: int = _option(5, "Number of nearest neighbours", kind="whole", low=1, high=MAX_NEIGHBOURS)
    # What the user passed, until the fit replaces it with weights that are aligned to its rows.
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
        check=_checked_lagged,
    )
    logdet: str = _option(
        "auto",
        "Whether the log-determinant may be approximated on large data",
        kind="choice",
        choices=("auto", "exact"),
    )

    # The response, and columns with a special role.
    family: str = _option(
        "gaussian",
        "Distribution of the response",
        kind="choice",
        choices=_FAMILIES,
        check=_checked_family,
    )
    exposure: str | None = _column_option(
        "exposure", "Column that a count is proportional to, such as population"
    )
    offset: str | None = _column_option("offset", "Column added to the linear predictor")
    weights: str | None = _column_option(
        "weights", "Column of each row's precision; for a share, its number of trials"
    )
    time: str | None = _column_option(
        "time", "Column of periods, inside which pairs, cells and neighbours stay"
    )

    # Standard errors.
    cov_type: str | None = _option(
        None, "Kind of standard errors", kind="choice", choices=("cluster", "model", "conley")
    )
    cutoff: float | None = _option(
        None, "Metres beyond which Conley errors take rows as independent", kind="number"
    )
    kernel: str = _option(
        "bartlett", "Kernel of Conley errors", kind="choice", choices=("bartlett", "uniform")
    )
    cluster_resolution: int | Literal["auto"] = _resolution_option(
        "H3 resolution of the errors' clusters"
    )
    cluster: str | None = _column_option(
        "cluster", "Column whose values are the clusters of the standard errors"
    )

    # The rest.
    seed: int = _option(
        0, "Random seed", kind="whole", words={"none": None, "all": None}, check=whole_seed
    )
    missing: str = _option(
        "drop", "What to do with unusable rows", kind="choice", choices=("drop", "raise")
    )
    context: Mapping[str, Any] | None = _option(
        None, "Further names that the formula may use", check=_checked_context
    )
    progress: bool | Callback | None = _option(
        None,
        "Whether to show a bar, by default on long work; or a function of (fraction, stage)",
        check=_checked_progress,
    )


SPECS: dict[str, Spec] = {option.name: option.metadata["spec"] for option in fields(Options)}
# The options of a method that fits families.
OF_FAMILIES = ("family", "exposure", "offset", "weights")
# The options that every method takes.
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


def _names_in(options: type) -> list[str]:
    """The options of one of those typed dictionaries, in the order of the table."""
    return [name for name in SPECS if name in options.__annotations__]


def only(options: type, given: Mapping[str, object], command: str) -> None:
    """Refuse any option that is not among the `options` of a command other than fit."""
    allowed = _names_in(options)
    for name in given:
        if name in allowed:
            continue
        belongs_to_fit = name in SPECS or name == "method"
        if belongs_to_fit:
            mentions = [message("{option:{name}}", name=option) for option in allowed]
            hint: str = "It takes " + joined(", ", mentions) + "."
        else:
            hint = suggest(name, allowed)
        raise SGPLError(f"{command} has no option {name!r}. " + hint)


def one_kind_of_neighbours(given: Mapping[str, object]) -> None:
    """Refuse more than one of the options that say who the neighbours are."""
    passed = [name for name in ("k", "radius", "w") if given.get(name) is not None]
    if len(passed) > 1:
        problem = (
            "Both {option:{first}} and {option:{second}} say who the neighbours are. "
            "Pass only one of them."
        )
        raise SGPLError(message(problem, first=passed[0], second=passed[1]))


def spelt_out(options: type) -> Callable[[F], F]:
    """Put each of `options` in a function's signature and docstring, for help() and completion.

    In the docstring they replace the line ``**options``. The function itself still takes them as
    ``**options``, so that it can tell an option that was passed from one that was left out.
    """
    names = _names_in(options)

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        parameters = [
            parameter
            for parameter in signature.parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD
        ]
        parameters += [_parameter(name, options) for name in names]
        spelt_signature = signature.replace(parameters=parameters)
        function.__signature__ = spelt_signature  # type: ignore[attr-defined]

        has_methods = "method" in signature.parameters
        entries = [_documented(name, has_methods) for name in names]
        docstring = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = docstring.replace("**options", "\n".join(entries))
        return function

    return decorate


def _parameter(name: str, options: type) -> inspect.Parameter:
    """An option as a keyword of a signature."""
    annotation = options.__annotations__[name].__forward_arg__  # as it is written above
    default = getattr(Options, name)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _documented(name: str, has_methods: bool) -> str:
    """An option as an entry under Parameters, in a NumPy docstring."""
    entry = ENTRIES[name]
    default = getattr(Options, name)
    if default is None:
        heading = f"{name} : {entry.type}, optional"
    elif isinstance(default, str):
        heading = f'{name} : {entry.type}, default "{default}"'
    else:
        heading = f"{name} : {entry.type}, default {default}"

    paragraphs = [f"{SPECS[name].help}.", *entry.explanation.splitlines()]
    if has_methods:
        paragraphs.append(f"Methods: {', '.join(entry.methods) or 'all'}.")
    indent = "    "
    wrapper = textwrap.TextWrapper(_HELP_WIDTH, initial_indent=indent, subsequent_indent=indent)
    return "\n".join([heading, *map(wrapper.fill, paragraphs)])
