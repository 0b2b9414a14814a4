"""The limit of memory, read from made-up /proc and /sys trees."""

import mmap
import os

import pytest

from sk_stibpalm._runtime import memory as _memory

resource = pytest.importorskip("resource")
PHYSICAL = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
GROUPS, MOUNTS = "proc/self/cgroup", "proc/self/mountinfo"
TREES = {
    "no cgroups": ({}, PHYSICAL),
    "v2, unlimited": ({GROUPS: "0::/", f"{V2}/memory.max": "max"}, PHYSICAL),
    "v1, unlimited": ({f"{V1}/memory.limit_in_bytes": 2**63 - 4096}, PHYSICAL),
    "v2 container": ({GROUPS: "0::/", f"{V2}/memory.max": 5000}, 5000),
    "v2 job, limited above its own group": (
        {
            GROUPS: "0::/slurm/job:1/step",
            f"{V2}/slurm/memory.max": 9000,
            f"{V2}/slurm/job:1/memory.max": 7000,
            f"{V2}/slurm/job:1/step/memory.max": "max",
            f"{V2}/slurm/other/memory.max": 10,
        },
        7000,
    ),
    "v1 job": (
        {
            GROUPS: "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
            f"{V1}/job/memory.limit_in_bytes": 6000,
            f"{V1}/other/memory.limit_in_bytes": 10,
        },
        6000,
    ),
    "v1, part of the tree mounted elsewhere": (
        {
            GROUPS: "4:cpu,memory:/docker/a\\x2db/inner",
            MOUNTS: "1 0 8:1 / / rw - ext4 /dev/sda rw\n"
            "2 1 0:9 /docker/a\\134x2db /my\\040groups rw shared:7 - cgroup cgroup rw,cpu,memory",
            "my groups/memory.limit_in_bytes": 8000,
            "my groups/inner/memory.limit_in_bytes": 4000,
        },
        4000,
    ),
}


@pytest.fixture
def limit_with(tmp_path, monkeypatch):
    def measure(files, address_space=resource.RLIM_INFINITY):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        monkeypatch.setattr(_memory, "_ROOT", tmp_path)
        monkeypatch.setattr(resource, "getrlimit", lambda _: (address_space, -1))
        return _memory.memory_limit()

    return measure


@pytest.mark.parametrize(("files", "expected"), TREES.values(), ids=TREES)
def test_the_tightest_cgroup_holds(limit_with, files, expected):
    assert limit_with(files) == expected


def test_the_address_space_counts_what_is_mapped_now(limit_with):
    for mapped, free in [(30, 70), (90, 10), (120, 0)]:
        files = {"proc/self/statm": f"{mapped} 5 3 1 0 2 0"}
        assert limit_with(files, 100 * mmap.PAGESIZE) == free * mmap.PAGESIZE


def test_a_system_that_does_not_tell_refuses_nothing(limit_with, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert limit_with({}) >= 1 << 40
