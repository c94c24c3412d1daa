"""Keeping Python's warning filters sound while several threads run.

`warnings.catch_warnings` saves the state of the whole process and later puts it back. If two
threads overlap, the last to leave restores the other's temporary state for good. So the package
uses `silenced` in its place. But pandas, SciPy and Dask call `catch_warnings` all the time, and
`filters_protected` undoes what their overlaps leave behind.
"""

from __future__ import annotations

import re
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_ANY_TEXT = re.compile("")
_NO_TEXT = re.compile("(?!)")
# What `catch_warnings` replaces. Recording replaces the last two.
_STATE = ("filters", "showwarning", "_showwarnmsg_impl")


class _PatternOfOneThread(threading.local):
    """A filter's pattern, which matches nothing except in a thread that sets its own `match`.

    Matching must run no Python code. If it did, another thread could take over and free the list
    of filters that the interpreter is searching.
    """

    match = _NO_TEXT.match
    pattern = _NO_TEXT.pattern

    def __reduce__(self) -> tuple[Any, ...]:
        """Some libraries send the filters to their worker processes."""
        return re.compile, (self.pattern,)


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Ignore the warnings of these categories that this thread issues."""
    pattern: Any = _PatternOfOneThread()
    pattern.match = _ANY_TEXT.match
    filters: Any = warnings.filters
    added = [("ignore", pattern, category, None, 0) for category in categories]
    filters[:0] = added
    try:
        yield
    finally:
        # Another thread's `catch_warnings` may have copied the filters. Those copies now match
        # nothing.
        del pattern.match
        for entry in added:
            with suppress(ValueError):  # the filters were reset meanwhile
                filters.remove(entry)


def _is_silence(entry: tuple[Any, ...]) -> bool:
    return isinstance(entry[1], _PatternOfOneThread)


class _Protection:
    """The state of `warnings` from before any of the threads that are now at work began."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.depths: Counter[int] = Counter()  # by thread
        self.saved: dict[str, Any] = {}
        self.entries: list[Any] = []  # of the saved list of filters
        self.overlapped = False

    def enter(self, thread: int) -> None:
        with self.lock:
            if not self.depths:
                self.saved = {name: getattr(warnings, name) for name in _STATE}
                self.entries = list(warnings.filters)
                self.overlapped = False
            self.depths[thread] += 1
            if len(self.depths) > 1:
                self.overlapped = True

    def leave(self, thread: int) -> None:
        with self.lock:
            alone = len(self.depths) == 1
            if alone and self.overlapped:
                self._restore()
            self.depths[thread] -= 1
            if not self.depths[thread]:
                del self.depths[thread]

    def _restore(self) -> None:
        # Once one thread has put the original list back, another's temporary filter goes into it.
        # So its entries are restored too, apart from those that `silenced` adds and removes.
        filters = self.saved["filters"]
        entries = [entry for entry in filters if _is_silence(entry)]
        entries += [entry for entry in self.entries if not _is_silence(entry)]
        in_place = all(getattr(warnings, name) is value for name, value in self.saved.items())
        if in_place and filters == entries:
            return
        filters[:] = entries
        for name, value in self.saved.items():
            setattr(warnings, name, value)
        # Python would otherwise count a warning that was swallowed as one that it has shown.
        warnings._filters_mutated()  # type: ignore[attr-defined]


_PROTECTION = _Protection()


@contextmanager
def filters_protected() -> Iterator[None]:
    """Enclose work that may run beside other such work, and may call `catch_warnings`.

    If threads did overlap, the last to leave restores what the first one found. Work that ran
    alone changes nothing.
    """
    thread = threading.get_ident()
    _PROTECTION.enter(thread)
    try:
        yield
    finally:
        _PROTECTION.leave(thread)
