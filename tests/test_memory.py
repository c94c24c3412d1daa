"""Free memory under Linux's control groups, on folders that imitate them."""

from types import SimpleNamespace

import psutil
import pytest

from geosgpl import SGPLError, _memory

MACHINE = 10**9
NO_LIMIT = {1: 9223372036854771712, 2: "max"}


class Groups:
    def __init__(self, folder, version):
        self.folder = folder
        self.version = version

    def join(self, path):
        lines = {1: f"5:cpu,cpuacct:/other\n4:memory:{path}\n0::/\n", 2: f"0::{path}\n"}
        (self.folder / "membership").write_text(lines[self.version])

    def add(self, path, limit=None, usage=0, **statistics):
        if self.version == 1:
            folder = self.folder / "memory" / path
            files = ("memory.limit_in_bytes", "memory.usage_in_bytes")
            prefix = "total_"
        else:
            folder = self.folder / path
            files = ("memory.max", "memory.current")
            prefix = ""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / files[0]).write_text(f"{limit or NO_LIMIT[self.version]}\n")
        (folder / files[1]).write_text(f"{usage}\n")
        lines = [f"{prefix}{name} {value}\n" for name, value in statistics.items()]
        (folder / "memory.stat").write_text("".join(lines))
        return folder


@pytest.fixture(params=[1, 2])
def groups(request, tmp_path, monkeypatch):
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=MACHINE))
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    return Groups(tmp_path, request.param)


def test_without_control_groups_the_machine_is_the_limit(groups):
    assert _memory.free_bytes() == MACHINE


def test_a_group_without_a_limit_changes_nothing(groups):
    groups.join("/job")
    groups.add("job", usage=500)
    assert _memory.free_bytes() == MACHINE


def test_use_counts_but_the_file_cache_does_not(groups):
    groups.join("/")
    groups.add("", 1000, 900, active_file=100, inactive_file=200, shmem=50)
    assert _memory.free_bytes() == 400


@pytest.mark.parametrize("fullest", ["", "user", "user/job:1"])
def test_the_group_or_ancestor_with_least_left_decides(groups, fullest):
    groups.join("/user/job:1")
    groups.add("user/sibling", 10)
    for path, limit in {"": 3000, "user": 2000, "user/job:1": 1000}.items():
        groups.add(path, limit, limit - 70 if path == fullest else 100)
    assert _memory.free_bytes() == 70


@pytest.mark.parametrize(
    ("path", "free"), [("/docker/abc", 900), ("/docker/abc/job", 400), ("/../job", 900)]
)
def test_a_container_sees_only_part_of_its_path(groups, path, free):
    groups.join(path)
    groups.add("", 1000, 100)
    groups.add("job", 500, 100)
    assert _memory.free_bytes() == free


@pytest.mark.parametrize("groups", [1], indirect=True)
def test_version_1_tells_of_an_ancestor_that_is_hidden(groups):
    folder = groups.add("", usage=100)
    (folder / "memory.stat").write_text("hierarchical_memory_limit 1000\n")
    assert _memory.free_bytes() == 900


def test_unreadable_figures_leave_the_limit_in_force(groups):
    folder = groups.add("", 1000, usage="?")
    (folder / "memory.stat").write_text("not what was expected\n")
    (groups.folder / "membership").write_text("nor this\n")
    assert _memory.free_bytes() == 1000


def test_a_full_container_refuses_work_that_is_below_its_limit(groups):
    groups.add("", MACHINE, MACHINE + 1)
    with pytest.raises(SGPLError, match="the 0.0 GB that is free"):
        _memory.require(MACHINE / 2, "This", "Do less.")
