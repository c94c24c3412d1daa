"""The package's error and warning, and helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import inspect
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any

LONG_M = 10_000  # from here on a distance is given in kilometres
_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)

_FIGURE = r"""['"]?(?<!\w)[-+]?\d+(?:[.,:/-]\d+)*(?:e[-+]?\d+)?['"]?"""
_FIGURES = rf"{_FIGURE}(?:(?:,| and) {_FIGURE})*(?: more)?"
_EXAMPLE = r"""such as (?:'[^']*'|"[^"]*")"""
# What may differ between two warnings of one kind. The names of columns and terms may not.
_PARTICULARS = re.compile(f"{_EXAMPLE}|{_FIGURES}")


class SGPLError(ValueError):
    """Input that geosgpl cannot use. The message names the cause and the fix."""

    __module__ = "geosgpl"


class NeedsMemory(SGPLError):
    """What cannot be done a partition at a time."""


class SGPLWarning(UserWarning):
    """The fit finished, but something about it needs the analyst's attention."""

    __module__ = "geosgpl"


def _show_in_console() -> None:
    """QGIS sends warnings to its log, where a user of its console does not see them."""
    to_log = warnings.showwarning
    if getattr(to_log, "__module__", None) != "qgis.utils":
        return

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if category is not SGPLWarning:
            to_log(message, category, *rest, **named)
        elif sys.stderr is not None:
            print(f"SGPLWarning: {message}", file=sys.stderr)

    warnings.showwarning = show


@contextmanager
def collected(messages: list[str]) -> Iterator[None]:
    """Put this thread's warnings in a list. Python's own way would take those of every thread."""
    token = _COLLECTED.set(messages)
    try:
        yield
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue an SGPLWarning that points at the first line outside this package."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    _show_in_console()
    warnings.warn(message, SGPLWarning, stacklevel=level)


@contextmanager
def warned_on_failure(messages: list[str]) -> Iterator[None]:
    """If the work fails, issue the warnings that its result would have had. One may be why."""
    try:
        yield
    except Exception:
        for message in messages:
            warn(message)
        raise


def warn_once_for_each_kind(by_piece: Sequence[Sequence[str]], piece: str) -> None:
    """Issue the warnings of several pieces of work, each of which is called a `piece`.

    Warnings of different pieces that differ only in their figures and examples are given once.
    """
    kinds: dict[tuple[str, int], dict[int, str]] = {}
    for number, messages in enumerate(by_piece):
        seen: Counter[str] = Counter()  # two warnings of one piece are about two things
        for message in dict.fromkeys(messages):
            wording = _PARTICULARS.sub("#", message)
            kinds.setdefault((wording, seen[wording]), {})[number] = message
            seen[wording] += 1
    for by_number in kinds.values():
        first = min(by_number)
        where = f"In {len(by_number)} of {len(by_piece)} {piece}s, first in {piece} {first}: "
        warn(where + by_number[first])


def listing(items: Iterable[object], most: int = 6) -> str:
    texts = [repr(str(item)) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def distance(metres: float) -> str:
    if metres >= LONG_M:
        decimals = 1 if metres < 10 * LONG_M else 0
        kilometres = f"{metres / 1000:,.{decimals}f}".removesuffix(".0")
        return f"{kilometres} km"
    return f"{metres:,.0f} m" if metres >= 10 else f"{metres:.2g} m"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence offering the nearest known name, or listing them when none is near."""
    by_case = {str(k).lower(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).lower(), by_case, n=1, cutoff=0.55)
    if close:
        return f"Did you mean {by_case[close[0]]!r}?"
    return f"Choose from {listing(by_case.values(), 25)}." if by_case else ""


def how_to_install(package: str, extra: str | None = None) -> str:
    plugin = sys.modules.get("geosgpl_plugin.requirements")
    if plugin:  # QGIS has a place of its own for packages
        return f"This needs {package}. {plugin.instructions()}:\n{plugin.command(package)}"
    text = f"This needs {package}. Install it with `python -m pip install {package}`"
    if extra:
        text += f', or run `python -m pip install ".[{extra}]"` in the geosgpl folder'
    return text + "."


def optional(module: str, extra: str | None = None) -> ModuleType:
    """Import a dependency that may be absent, with the install command in the error."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(how_to_install(module.split(".")[0], extra)) from error
