"""The one look-up from a method's name to the method."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from .._checks import one_of
from .._core.method import Method
from .._errors import SGPLError
from .._messages import Message, joined, message
from .._options import COMMON, SPECS
from .autoregressive.method import ML
from .kriging.method import Kriging
from .linear.method import OLS
from .pairwise.blocks_method import Blocks
from .pairwise.kdtree_method import KDTree
from .pairwise.pairs_method import Pairs

# The first is the default. Saved QGIS models hold positions in this list, so add at the end.
METHODS: list[Method[Any]] = [
    Pairs(),
    Blocks(),
    KDTree(),
    ML(),
    OLS(),
    Kriging(),
]


def names() -> list[str]:
    return [method.name for method in METHODS]


def lookup(name: str) -> Method[Any]:
    by_name = {method.name: method for method in METHODS}
    return by_name[one_of("method", name, by_name)]


def owners(option: str) -> list[str]:
    """The names of the methods that list an option as their own."""
    return [method.name for method in METHODS if option in method.options]


def alternatives(names: Iterable[str]) -> Message:
    """These methods as advice: "method='pairs' or method='blocks'"."""
    return joined(" or ", [message("{option:method={name!r}}", name=name) for name in names])


def choose(name: str | None, given: Mapping[str, object]) -> Method[Any]:
    """The method asked for. The default is the first, or the one with models if `given` has one."""
    if name is None and given.get("model") is None:
        return METHODS[0]
    if name is None:
        return lookup(owners("model")[0])
    if name not in names() and name in SPECS["model"].choices:
        problem = "{name!r} is a model, not a method. Pass {option:model={name!r}}."
        raise SGPLError(message(problem, name=name))
    return lookup(name)


def choose_to_predict(name: str | None, given: Mapping[str, object], effects: bool) -> Method[Any]:
    """The method asked for. The default is kriging, or else the first that can do what is asked.

    `effects` says whether the formula has fixed effects to absorb.
    """
    if name is not None:
        return choose(name, given)
    preferred = lookup("kriging")
    for method in [preferred, *METHODS]:
        takes_the_options = given.keys() <= {*COMMON, *method.options}
        if takes_the_options and (method.absorbs or not effects):
            return method
    return preferred
