"""The limits that containers and batch systems set."""

import os

import pytest

from multiproc import machine

GB = 2**30
LAYOUTS = {
    "version 2, nested": {
        "proc/self/cgroup": "0::/slurm/job7/step0\n",
        "sys/fs/cgroup/slurm/job7/step0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job7/step0/cpu.max": "max 100000\n",
        "sys/fs/cgroup/slurm/job7/memory.max": f"{GB}\n",
        "sys/fs/cgroup/slurm/job7/cpu.max": "250000 100000\n",
        "sys/fs/cgroup/slurm/memory.max": f"{2 * GB}\n",
    },
    "version 1, nested": {
        "proc/self/cgroup": "5:memory:/jobs/7\n4:cpu,cpuacct:/jobs/7\n1:name=systemd:/\n",
        "sys/fs/cgroup/memory/jobs/7/memory.limit_in_bytes": f"{GB}\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
        "sys/fs/cgroup/cpu,cpuacct/jobs/7/cpu.cfs_quota_us": "-1\n",
        "sys/fs/cgroup/cpu,cpuacct/jobs/7/cpu.cfs_period_us": "100000\n",
        "sys/fs/cgroup/cpu,cpuacct/jobs/cpu.cfs_quota_us": "300000\n",
        "sys/fs/cgroup/cpu,cpuacct/jobs/cpu.cfs_period_us": "100000\n",
    },
    "a container that sees only its own": {
        "proc/self/cgroup": "0::/docker/abc\n",
        "sys/fs/cgroup/memory.max": f"{GB}\n",
        "sys/fs/cgroup/cpu.max": "300000 100000\n",
    },
}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_counts(root, layout):
    for name, text in LAYOUTS[layout].items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    assert (machine.memory_limit(), machine.available_cores()) == (GB, 3)


def test_without_cgroups_the_machine_is_the_limit(root):
    assert machine.available_cores() == 64
    assert machine.memory_limit() == machine.psutil.virtual_memory().total


@pytest.mark.parametrize(("platform", "allowed"), [("win32", 61), ("linux", 128)])
def test_windows_allows_61_workers(monkeypatch, platform, allowed):
    monkeypatch.setattr(machine.sys, "platform", platform)
    assert machine.allowed_processes(128) == allowed
