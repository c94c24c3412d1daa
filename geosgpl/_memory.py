"""Refusing work that would not fit in memory, before any of it is allocated."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from ._errors import SGPLError

_ALWAYS_FITS = 200_000_000  # bytes, below which it is not worth asking the system


def free_bytes() -> int:
    import psutil

    limits = [psutil.virtual_memory().available]
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # a container's own cap
            limits.append(int(Path(name).read_text()))
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(max(cap - process.memory_info().vms, 0))
    return min(limits)


def require(need: float, what: str, fix: str) -> None:
    """Raise unless `need` bytes are free."""
    if need <= _ALWAYS_FITS:
        return
    free = free_bytes()
    if need > free:
        problem = (
            f" would need about {need / 1e9:,.1f} GB of memory, over the limit of the "
            f"{free / 1e9:,.1f} GB that is free. "
        )
        raise SGPLError(what + problem + fix)
