"""Spread array work over threads. NumPy, SciPy, Shapely, pyproj and h3ronpy all release the GIL."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar

from ._errors import collected, warn
from ._progress import tick
from ._quiet import filters_protected

T = TypeVar("T")
R = TypeVar("R")

CHUNK = 1 << 15
_single: ContextVar[bool] = ContextVar("geosgpl_single_thread", default=False)


def count() -> int:
    if _single.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


@contextmanager
def single() -> Iterator[None]:
    """Stay on this thread, where a scheduler already keeps the cores busy."""
    token = _single.set(True)
    try:
        yield
    finally:
        _single.reset(token)


def slices(n: int, size: int = CHUNK) -> list[slice]:
    """Even pieces of at most `size`, which never depend on the number of cores."""
    pieces = max(1, -(-n // max(size, 1)))
    return [slice(i * n // pieces, (i + 1) * n // pieces) for i in range(pieces)]


class _OneBlasThread:
    """While any of our pools runs, NumPy's own threads would only fight it for the cores."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: Any = None

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController

        with self.lock:
            if not self.users:
                self.controller = self.controller or ThreadpoolController()
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def _on_pool(pool: ThreadPoolExecutor, work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`pool.map`, with the warnings of each piece issued in order by the calling thread."""

    def piece(item: T, issued: list[str]) -> R:
        with collected(issued), filters_protected():
            return work(item)

    issued_by_piece: list[list[str]] = [[] for _ in items]
    results = pool.map(piece, items, issued_by_piece)
    for issued in issued_by_piece:
        try:
            result = next(results)
        finally:
            for warning in issued:
                warn(warning)
        yield result


def stream(work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Results in order, with progress. An interrupt abandons the pieces not yet begun."""
    threads = min(count(), len(items))
    with ExitStack() as stack:
        run: Any = map
        if threads > 1:
            stack.enter_context(one_blas_thread)
            pool = ThreadPoolExecutor(threads, initializer=_single.set, initargs=(True,))
            stack.callback(pool.shutdown, cancel_futures=True)
            run = partial(_on_pool, pool)
        for done, result in enumerate(run(work, items), 1):
            tick(done / len(items))
            yield result


def total(work: Callable[[T], R], items: Sequence[T]) -> R:
    """The results added up in order, so that rounding does not depend on the threads."""
    return reduce(add, stream(work, items))


def each(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    return list(stream(work, items))
