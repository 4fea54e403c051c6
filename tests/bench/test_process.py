import importlib
import os
import sys

import pytest
from torch_geometric.data import Data

from scv_torch._native import core
from scv_torch.bench import allocator, process, suites
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import WrongResult
from scv_torch.bench.results import Report

GRAPH = Graph("tiny", True, lambda: Data(num_nodes=7))
needs_glibc = pytest.mark.skipif(bool(allocator.obstacle()), reason=allocator.obstacle())

# A module of its own, because a child cannot import this one.
PROBES = """
import os, resource, torch
from scv_torch._native import core
from scv_torch.bench.race import WrongResult

def page_faults(graph, options):
    counts = []
    for _ in range(12):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        torch.ones(2**24)
        counts.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    yield min(counts)

def wrong(graph, options):
    print("noise")
    yield graph.load().num_nodes, options.budget, torch.get_num_threads()
    raise WrongResult("it differs")

def instruction_sets(graph, options):
    yield core.instruction_set()
    yield torch.backends.cpu.get_cpu_capability()
    yield os.environ["FBGEMM_ENABLE_INSTRUCTIONS"]

def killed(graph, options):
    yield os.kill(os.getpid(), 9)
"""


@pytest.fixture
def probes(tmp_path, monkeypatch):
    (tmp_path / "bench_probes.py").write_text(PROBES)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("bench_probes")
    del sys.modules["bench_probes"]


def page_faults(probes, recycled):
    # Always in a child: even by default, glibc reuses the gaps that earlier tests left in our heap.
    variables = {**allocator.variables(recycled), "CHILD": "1"}
    (count,) = process.run(probes.page_faults, GRAPH, Options(), variables)
    return count


@needs_glibc
def test_recycling_spares_the_page_faults_and_ends_with_its_run(probes):
    # A new mapping of 64 MB takes 32 faults even in huge pages.
    assert page_faults(probes, recycled=True) < 32 <= page_faults(probes, recycled=False)


@needs_glibc
def test_the_default_allocator_is_restored_if_the_user_has_changed_it(probes, monkeypatch):
    monkeypatch.setenv("MALLOC_MMAP_MAX_", "0")
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", str(2**34))
    assert allocator.variables(recycled=False) != os.environ
    assert page_faults(probes, recycled=False) >= 32


@pytest.mark.parametrize(
    ("name", "value"), [("LD_PRELOAD", "libjemalloc.so"), ("GLIBC_TUNABLES", "glibc.malloc.x=1")]
)
@needs_glibc
def test_the_report_says_when_recycling_could_not_be_arranged(name, value, monkeypatch):
    monkeypatch.setenv(name, value)
    assert f"could not be arranged, because {name}" in allocator.describe(True, False)
    assert allocator.variables(recycled=True) == os.environ


def test_a_child_gets_the_job_and_returns_its_cases_and_its_error(probes, set_threads):
    set_threads(3)
    cases = process.run(probes.wrong, GRAPH, Options(budget=9), {**os.environ, "CHILD": "1"})
    assert next(cases) == (7, 9, 3)
    with pytest.raises(WrongResult, match="it differs"):
        next(cases)


def test_a_killed_child_is_an_error(probes):
    with pytest.raises(ChildProcessError, match="tiny was killed by signal 9"):
        list(process.run(probes.killed, GRAPH, Options(), {**os.environ, "CHILD": "1"}))


@pytest.mark.skipif("avx2" not in core.instruction_sets(), reason="needs AVX2")
def test_both_sides_are_held_to_the_instruction_set(probes):
    suite, report = suites.Suite(probes.instruction_sets, (), ()), Report("test", {})
    seen = list(suites.run(suite, [GRAPH], Options(instruction_set="avx2"), report))
    assert seen == ["avx2", "AVX2", "AVX2"]
    assert report.environment["instruction_set"] == "avx2"
