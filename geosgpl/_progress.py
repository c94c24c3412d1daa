"""Progress of a long call, reported to a bar or a callback from the calling thread."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

Callback = Callable[[float, str], object]
QUIET_SECONDS = 2.0  # a bar that nobody asked for appears only after this long
_STEPS_TO_COME = 3  # a guess, for work whose length is not known


@dataclass(frozen=True)
class _Span:
    report: Callback
    start: float = 0.0
    width: float = 1.0
    label: str = "starting"


_current: ContextVar[_Span | None] = ContextVar("geosgpl_progress", default=None)


class _Bar:
    def __init__(self, delay: float) -> None:
        self.due = time.monotonic() + delay
        self.bar: Any = None

    def __call__(self, fraction: float, label: str) -> None:
        if self.bar is None:
            if time.monotonic() < self.due or fraction == 1 or sys.stderr is None:
                return
            from tqdm import tqdm

            self.bar = tqdm(
                total=100, leave=False, bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}"
            )
        self.bar.set_description_str(label, refresh=False)
        self.bar.update(100 * fraction - self.bar.n)


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def reporting(progress: bool | Callback | None) -> Iterator[None]:
    """Send the progress of the enclosed work where the `progress` option says."""
    bar = _Bar(0.0 if progress else QUIET_SECONDS)
    sink: Callback | None = None
    if callable(progress):
        sink = progress
    elif progress or (progress is None and _watched()):
        sink = bar
    reached = 0.0

    def report(fraction: float, label: str) -> None:
        nonlocal reached
        reached = min(1.0, max(reached, fraction))
        if sink is not None:
            sink(reached, label)

    token = _current.set(_Span(report))
    try:
        yield
        report(1.0, "done")
    finally:
        _current.reset(token)
        if bar.bar is not None:
            bar.bar.close()


@contextmanager
def stage(start: float, stop: float, label: str) -> Iterator[None]:
    """Give the enclosed work the part from `start` to `stop` of the current stage."""
    span = _current.get()
    if span is not None:
        width = span.width * (stop - start)
        span = replace(span, start=span.start + span.width * start, width=width, label=label)
    token = _current.set(span)
    try:
        tick(0.0)
        yield
    finally:
        _current.reset(token)


class Stages:
    """The stages of a long call, in order, each with about its share of the time."""

    def __init__(self, shares: Mapping[str, float]) -> None:
        total = sum(shares.values())
        self._spans: dict[str, tuple[float, float]] = {}
        start = 0.0
        for label, share in shares.items():
            stop = start + share / total
            self._spans[label] = (start, stop)
            start = stop

    def __getitem__(self, label: str) -> AbstractContextManager[None]:
        """Enter the stage of this label, which is what the user sees."""
        start, stop = self._spans[label]
        return stage(start, stop, label)


def one_of_several(done: int, count: int, label: str) -> AbstractContextManager[None]:
    """The stage of one of `count` equal steps, after `done` of them."""
    return stage(done / count, (done + 1) / count, label)


def open_ended(done: int, starting: int, label: str) -> AbstractContextManager[None]:
    """The stage of some further steps, where the number that will follow is not known."""
    after = done + starting
    return stage(done / (done + _STEPS_TO_COME), after / (after + _STEPS_TO_COME), label)


def tick(fraction: float) -> None:
    """Report how much of the current stage is done. A callback that raises cancels the work."""
    span = _current.get()
    if span is not None:
        span.report(span.start + span.width * fraction, span.label)
