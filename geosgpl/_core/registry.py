"""The one look-up from a method's name to the method. Each is loaded when it is first asked for."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .._checks import one_of
from .._errors import SGPLError
from .._options import COMMON, SPECS

if TYPE_CHECKING:
    from .method import Method

# Each is a module of `_methods` with an instance named METHOD. Saved QGIS models hold positions here: add at the end.
NAMES = (
    "pairs",
    "blocks",
    "kdtree",
    "ml",
    "ols",
    "kriging",
)


def lookup(name: str) -> Method[Any]:
    return import_module(f"..._methods.{one_of('method', name, NAMES)}", __name__).METHOD


def owners(option: str) -> list[str]:
    """The methods that list an option as their own."""
    return [name for name in NAMES if option in lookup(name).options]


def choose(
    name: str | None, given: Mapping[str, Any], preferred: str | None = None, effects: bool = False
) -> Method[Any]:
    """The method asked for. If none is, the first; or the one that has models, if a model is asked for.

    With a `preferred` one it is that, or else the first that takes every option given, and any `effects`.
    """
    if name is None and preferred is not None:
        able = (name for name in (preferred, *NAMES) if given.keys() <= {*COMMON, *lookup(name).options})
        name = next((name for name in able if lookup(name).absorbs or not effects), preferred)
    elif name is None:
        name = NAMES[0] if given.get("model") is None else owners("model")[0]
    elif name not in NAMES and name in SPECS["model"].choices:
        raise SGPLError(f"{name!r} is a model, not a method. Pass model={name!r}.")
    return lookup(name)
