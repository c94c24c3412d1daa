"""Running one function over all partitions and merging the answers, on any scheduler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from .. import _threads
from .._errors import collected, warn_once_for_each_kind
from .._progress import tick
from .._quiet import filters_protected

_FAN_IN = 8  # answers that one task merges


def on_one_thread(work: Callable[..., Any], *args: Any) -> Any:
    """Dask supplies the parallelism, so the work itself stays on one thread."""
    with _threads.single(), filters_protected():
        return work(*args)


def on_partition(part: Any, work: Callable[[Any], Any]) -> Any:
    """`on_one_thread`, in the argument order of map_partitions."""
    return on_one_thread(work, part)


@dataclass(frozen=True)
class _Answer:
    """What some partitions gave. Their warnings travel with it, since a worker may be elsewhere."""

    value: Any
    warnings: list[list[str]]  # for each partition


def _leaf(work: Callable[..., Any], *args: Any) -> _Answer:
    issued: list[str] = []
    with collected(issued):
        value = on_one_thread(work, *args)
    return _Answer(value, [issued])


def _merge(*answers: _Answer) -> _Answer:
    present = [answer.value for answer in answers if answer.value is not None]
    value = on_one_thread(reduce, add, present) if present else None
    return _Answer(value, [issued for answer in answers for issued in answer.warnings])


def _nothing(answer: Any) -> None:
    """Marks a partition as done without keeping its answer alive."""


def _on_cluster(client: Any, total: Any, leaves: list[Any]) -> _Answer:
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


def _on_this_machine(total: Any) -> _Answer:
    def after(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        n_tasks = sum(len(state[kind]) for kind in ("finished", "running", "ready", "waiting"))
        tick(len(state["finished"]) / n_tasks)

    with ExitStack() as stack:
        stack.enter_context(Callback(posttask=after))
        settings = {}
        threaded = get_scheduler(collections=[total]) is dask.threaded.get
        if threaded and dask.config.get("pool", None) is None:
            # After a failure, Dask's own pool would leave tasks running, and they could disturb
            # the warning filters once those had been restored. This pool is waited for.
            pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
            stack.callback(pool.shutdown, cancel_futures=True)
            settings["pool"] = pool
        return total.compute(optimize_graph=False, **settings)


def fold(parts: Sequence[Any], work: Callable[..., Any], *each: Sequence[Any]) -> Any:
    """The sum of work(part, ...) in the order of the partitions.

    The answers are merged in a tree, so that the driver receives only one.

    Partitions with nothing to say return None.
    """
    level = leaves = [dask.delayed(_leaf)(work, *args) for args in zip(parts, *each)]
    while len(level) > 1:
        level = [
            dask.delayed(_merge)(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
        ]
    client = getattr(get_scheduler(), "__self__", None)
    with filters_protected():
        if hasattr(client, "scheduler_info"):
            answer = _on_cluster(client, level[0], leaves)
        else:
            answer = _on_this_machine(level[0])
    warn_once_for_each_kind(answer.warnings, "partition")
    return answer.value
