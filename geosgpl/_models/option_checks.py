"""From the options that a user passed to checked `Options` for one method."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from .._checks import check_draws
from .._core.method import Method
from .._data.families import FAMILIES
from .._errors import SGPLError, suggest
from .._messages import message
from .._options import COMMON, SPECS, Options, one_kind_of_neighbours
from . import registry


def parse_options(method: Method[Any], passed: Mapping[str, Any]) -> Options:
    """Check what the user passed, and fill in the defaults."""
    given = {name: value for name, value in passed.items() if not _says_nothing(name, value)}
    for name in given:
        _check_name(method, name)
    one_kind_of_neighbours(given)

    values: dict[str, Any] = {"cov_type": _implied_cov_type(method, given)}
    for name, value in given.items():
        values[name] = SPECS[name].checked(name, value)
    options = Options(**values)

    if options.n_pairs is not None:
        check_draws(options.runs, options.n_pairs)
    _check_model_based(method, options)
    _check_clusters(options)
    _check_conley(options)
    _check_family(options)
    return method.checked(options, given)


def _says_nothing(name: str, value: object) -> bool:
    """Whether every method accepts this: None where that is the default, or the Gaussian family."""
    if value is None:
        return hasattr(Options, name) and getattr(Options, name) is None
    return name == "family" and isinstance(value, str) and value == Options.family


def _implied_cov_type(method: Method[Any], given: Mapping[str, object]) -> str:
    if "cutoff" in given:
        return "conley"
    if "cluster" in given or isinstance(given.get("cluster_resolution"), Integral):
        return "cluster"
    return method.cov_type


def _check_name(method: Method[Any], name: str) -> None:
    if name not in SPECS:
        raise SGPLError(f"There is no option {name!r}. {suggest(name, ['method', *SPECS])}")
    if name in COMMON or name in method.options:
        return
    owners = registry.owners(name)
    problem = message(
        "The option {option:{name}} does not belong to {option:method={method!r}}. Leave it out, "
        "or use {owners}.",
        name=name,
        method=method.name,
        owners=registry.alternatives(owners),
    )
    if name != "model" and owners == registry.owners("model"):
        problem += message(" Giving {option:model=} does that.")
    raise SGPLError(problem)


def _check_model_based(method: Method[Any], options: Options) -> None:
    if options.cov_type == "model" and not method.has_model_based_covariance:
        problem = (
            "{option:cov_type='model'} does not belong to {option:method={method!r}}, whose runs "
            "share their rows. Leave it out, or use {option:method='blocks'}."
        )
        raise SGPLError(message(problem, method=method.name))


def _check_clusters(options: Options) -> None:
    has_column = options.cluster is not None
    has_resolution = options.cluster_resolution != "auto"
    if options.cov_type != "cluster":
        kind = "model-based" if options.cov_type == "model" else "Conley"
        if has_resolution:
            problem = (
                "{option:cluster_resolution} has no effect on {kind} errors. Leave one of the two "
                "out."
            )
            raise SGPLError(message(problem, kind=kind))
        if has_column:
            problem = (
                "{option:cluster=} has no effect on {kind} errors. Leave out either it or "
                "{option:{other}}."
            )
            other = "cov_type" if options.cutoff is None else "cutoff="
            raise SGPLError(message(problem, kind=kind, other=other))
    if has_column and has_resolution:
        problem = (
            "Both {option:cluster} and {option:cluster_resolution} say what the clusters are. Pass "
            "only one of them."
        )
        raise SGPLError(message(problem))


def _check_conley(options: Options) -> None:
    if options.cov_type == "conley":
        if options.cutoff is None:
            problem = (
                "Conley errors need the metres that the dependence reaches, as in "
                "{option:cutoff=50000}."
            )
            raise SGPLError(message(problem))
    elif options.cutoff is not None or options.kernel != Options.kernel:
        name = "kernel" if options.cutoff is None else "cutoff"
        problem = (
            "The {name} is for Conley errors. Leave it out, or pass {option:cov_type='conley'}."
        )
        raise SGPLError(message(problem, name=name))


def _check_family(options: Options) -> None:
    family = FAMILIES.get(options.family)
    if options.exposure is not None and (family is None or family.binary):
        problem = (
            "An exposure is for counts and amounts, not for {option:family={family!r}}. Use "
            "{option:family='poisson'}, or give a share's number of trials, or a mean's number of "
            "rows, as {option:weights=}."
        )
        raise SGPLError(message(problem, family=options.family))
    if options.offset is not None and family is None:
        raise SGPLError(
            "An offset needs a family other than the Gaussian. Subtract it instead, as in "
            "I(y - offset)."
        )
