"""Silencing another library's warnings in one thread, without disturbing the other threads.

`warnings.catch_warnings` saves the filters of the whole process and later puts them back. If two
threads overlap, the last to leave restores the other's temporary filters for good. So the package
adds one filter that it never removes, and that matches only inside `silenced`.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CATEGORIES: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class _MatchesSilenced(type):
    """Python applies a filter if the warning's class is a subclass of the filter's category."""

    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _CATEGORIES.get())


class SilencedInThisThread(Warning, metaclass=_MatchesSilenced):
    """The category of the filter. No warning of this class is ever issued."""


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Ignore the warnings of these categories that this thread issues."""
    # This moves the filter ahead of any that were added since, and does not repeat it.
    warnings.simplefilter("ignore", SilencedInThisThread)
    token = _CATEGORIES.set(_CATEGORIES.get() + categories)
    try:
        yield
    finally:
        _CATEGORIES.reset(token)
