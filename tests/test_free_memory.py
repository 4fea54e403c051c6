import resource

import psutil
import pytest

from scv_torch import _free_memory as free_memory
from scv_torch.bench.environment import memory_shortfall

MB = 10**6


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def machine(groups, root, system, files):
        mount = f"36 32 0:33 {root} {tmp_path / 'fs'} rw shared:1 - {system}\n"
        files = {"cgroup": groups, "mountinfo": mount} | {f"fs/{n}": t for n, t in files.items()}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        monkeypatch.setattr(free_memory, "_PROC", tmp_path)

    return machine


def test_the_limit_of_a_cgroup_above_ours_counts(machine):
    files = {
        "job/step/memory.max": "max",
        "job/memory.max": 90 * MB,
        "job/memory.current": 70 * MB,
        "job/memory.stat": f"anon 1\nactive_file {10 * MB}\ninactive_file {20 * MB}\n",
        "other/memory.max": 1,
    }
    machine("0::/job/step\n", "/", "cgroup2 cgroup2 rw", files)
    assert free_memory.free_bytes() == 50 * MB
    assert memory_shortfall(30 * MB) == ""
    assert memory_shortfall(60 * MB) == "needs about 60 MB of memory"


@pytest.mark.parametrize("level", ["job", "job/step"])
@pytest.mark.parametrize(
    ("hard", "high", "free"),
    [
        ("max", 80 * MB, 10 * MB),
        (90 * MB, 80 * MB, 10 * MB),
        (90 * MB, 95 * MB, 20 * MB),
        (90 * MB, "max", 20 * MB),
        ("max", 60 * MB, 0),
    ],
)
def test_the_lower_of_a_cgroups_two_limits_counts(level, hard, high, free, machine):
    files = {"max": hard, "high": high, "current": 70 * MB, "stat": "anon 1\n"}
    files = {f"{level}/memory.{name}": text for name, text in files.items()}
    machine("0::/job/step\n", "/", "cgroup2 cgroup2 rw", files)
    assert free_memory.free_bytes() == free


@pytest.mark.parametrize(("root", "folder"), [("/", "box/"), ("/box", "")])
def test_cgroup_v1_on_a_host_and_in_a_container(root, folder, machine):
    files = {
        f"{folder}memory.limit_in_bytes": 90 * MB,
        f"{folder}memory.usage_in_bytes": 70 * MB,
        f"{folder}memory.stat": f"inactive_file 1\ntotal_inactive_file {5 * MB}\n",
    }
    machine("3:cpu:/\n2:blkio,memory:/box\n0::/\n", root, "cgroup cgroup rw,blkio,memory", files)
    assert free_memory.free_bytes() == 25 * MB


def test_the_limit_on_address_space_counts(monkeypatch):
    limits = {resource.RLIMIT_AS: psutil.Process().memory_info().vms + 200 * MB}
    monkeypatch.setattr(resource, "getrlimit", lambda n: [limits.get(n, resource.RLIM_INFINITY)])
    assert 150 * MB < free_memory.free_bytes() < 250 * MB
