"""Running one function over all partitions and merging the answers, on any scheduler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback

from .. import _threads
from .._progress import tick

_FAN_IN = 8  # answers that one task merges


def on_one_thread(work: Callable[..., Any], *args: Any) -> Any:
    """Dask supplies the parallelism, so the work itself stays on one thread."""
    with _threads.single():
        return work(*args)


def on_partition(part: Any, work: Callable[[Any], Any]) -> Any:
    """`on_one_thread`, in the argument order of map_partitions."""
    return on_one_thread(work, part)


def _merge(*answers: Any) -> Any:
    present = [answer for answer in answers if answer is not None]
    return on_one_thread(reduce, add, present) if present else None


def _nothing(answer: Any) -> None:
    """Marks a partition as done without keeping its answer alive."""


def _on_cluster(client: Any, total: Any, leaves: list[Any]) -> Any:
    from distributed import as_completed

    marking = [dask.delayed(_nothing)(leaf) for leaf in leaves]
    *marks, answer = client.compute([*marking, total], optimize_graph=False)
    try:
        for done, mark in enumerate(as_completed(marks, loop=client.loop), 1):
            if mark.status == "error":
                mark.result()
            tick(done / len(marks))
        return answer.result()
    finally:
        client.cancel([*marks, answer])


def fold(parts: Sequence[Any], work: Callable[..., Any], *each: Sequence[Any]) -> Any:
    """The sum of work(part, ...) in the order of the partitions.

    The answers are merged in a tree, so that the driver receives only one.

    Partitions with nothing to say return None.
    """
    level = leaves = [dask.delayed(on_one_thread)(work, *args) for args in zip(parts, *each)]
    while len(level) > 1:
        level = [
            dask.delayed(_merge)(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
        ]
    client = getattr(get_scheduler(), "__self__", None)
    if hasattr(client, "scheduler_info"):
        return _on_cluster(client, level[0], leaves)

    def after(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        n_tasks = sum(len(state[kind]) for kind in ("finished", "running", "ready", "waiting"))
        tick(len(state["finished"]) / n_tasks)

    with Callback(posttask=after):
        return level[0].compute(optimize_graph=False)
