"""The package's error and warning, and helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class SGPLError(ValueError):
    """Input that geosgpl cannot use. The message names the cause and the fix."""

    __module__ = "geosgpl"


class NeedsMemory(SGPLError):
    """What cannot be done a partition at a time."""


class SGPLWarning(UserWarning):
    """The fit finished, but something about it needs the analyst's attention."""

    __module__ = "geosgpl"


def warn(message: str) -> None:
    """Issue an SGPLWarning that points at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SGPLWarning, stacklevel=level)


@contextmanager
def warned_on_failure(messages: list[str]) -> Iterator[None]:
    """Issue warnings that would have come with the result if there is none, since one may be the cause."""
    try:
        yield
    except SGPLError:
        for message in messages:
            warn(message)
        raise


def listing(items: Iterable[object], most: int = 6) -> str:
    texts = [repr(str(item)) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence offering the nearest known name, or listing them when none is near."""
    by_case = {str(k).lower(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).lower(), by_case, n=1, cutoff=0.55)
    if close:
        return f"Did you mean {by_case[close[0]]!r}?"
    return f"Choose from {listing(by_case.values(), 25)}." if by_case else ""


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, with the install command in the error."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `python -m pip install {package}`, "
            f'or run `python -m pip install ".[{extra}]"` in the geosgpl folder.'
        ) from error
