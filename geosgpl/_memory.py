"""Refusing work that would not fit in memory, before any of it is allocated."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ._errors import SGPLError

_ALWAYS_FITS = 200_000_000  # bytes, below which it is not worth asking the system
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class _Version(NamedTuple):
    """Where a version of Linux's control groups keeps its figures. They include descendants."""

    controller: str  # its name in the membership file, and its folder. Version 2 has neither.
    limit: str
    usage: str
    # The entries of memory.stat for the file cache, which the kernel drops when memory is needed.
    # Shared memory cannot be dropped, and is in neither entry.
    cache: tuple[str, str]


_VERSIONS = (
    _Version(
        controller="memory",
        limit="memory.limit_in_bytes",
        usage="memory.usage_in_bytes",
        cache=("total_active_file", "total_inactive_file"),
    ),
    _Version(
        controller="",
        limit="memory.max",
        usage="memory.current",
        cache=("active_file", "inactive_file"),
    ),
)


def _own_group(version: _Version) -> PurePosixPath:
    """The path of this process's control group below the top one."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if version.controller in controllers.split(","):
                return PurePosixPath(path.lstrip("/"))
    return PurePosixPath()


def _group_folders(version: _Version) -> list[Path]:
    """The folders of this process's control group and of all its ancestors that can be seen."""
    top = _CGROUPS / version.controller
    names = _own_group(version).parts
    if ".." in names:  # the group is outside the part of the tree that is mounted
        return [top]
    # A container may have its own group mounted as the top, while the path starts at the host's.
    while names and not os.path.isdir(top.joinpath(*names)):
        names = names[1:]
    return [top.joinpath(*names[:depth]) for depth in range(len(names) + 1)]


def _number(file: Path) -> int | None:
    """None if there is no such file, or if it says "max"."""
    try:
        return int(file.read_text(encoding="ascii"))
    except (OSError, ValueError):
        return None


def _statistics(folder: Path) -> dict[str, int]:
    try:
        lines = (folder / "memory.stat").read_text(encoding="ascii").splitlines()
        return {name: int(value) for name, value in map(str.split, lines)}
    except (OSError, ValueError):
        return {}


def _free_in_group(folder: Path, version: _Version) -> int | None:
    """The bytes left under one control group's limit, or None if it has no limit."""
    limit = _number(folder / version.limit)
    if limit is None:
        return None
    statistics = _statistics(folder)
    # Version 1 also tells the lowest limit of the ancestors, which a container cannot see.
    limit = min(limit, statistics.get("hierarchical_memory_limit", limit))
    usage = _number(folder / version.usage) or 0
    cache = sum(statistics.get(name, 0) for name in version.cache)
    used = max(usage - cache, 0)
    return max(limit - used, 0)


def free_bytes() -> int:
    """The least that the machine, any control group or the process's own limit leaves free."""
    import psutil

    amounts = [psutil.virtual_memory().available]
    for version in _VERSIONS:
        for folder in _group_folders(version):
            free = _free_in_group(folder, version)
            if free is not None:
                amounts.append(free)
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        amounts.append(max(cap - process.memory_info().vms, 0))
    return min(amounts)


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
