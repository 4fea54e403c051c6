"""`install()` in a fresh process."""

import os
import platform
import sys

import pytest
import torch
from command import finished, output_of, run, written

import scv_torch


def test_importing_the_package_installs_nothing():
    assert not hasattr(torch.nn.Module, "_scv")
    assert not any("extensions" in each and "packages" in each for each in sys.path)
    with pytest.raises(TypeError, match="True or False"):
        scv_torch.install(torch.nn.Identity())


LATE = """
import torch, torch_geometric.typing
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.typing import SparseTensor as Early
from torch_geometric.utils import coalesce

conv, x, edges = GCNConv(32, 32), torch.randn(2000, 32), torch.randint(2000, (2, 30000))
edges, usual = coalesce(edges), coalesce
expected = conv(x, edges)
assert not torch_geometric.typing.WITH_TORCH_SPARSE

import scv_torch
scv_torch.install()
entry = vars(GCNConv)["forward"]
scv_torch.install()
assert vars(GCNConv)["forward"] is entry and coalesce.__wrapped__ is usual

import torch_sparse
adj = ToSparseTensor()(Data(edge_index=edges, num_nodes=2000)).adj_t
assert type(adj) is torch_sparse.SparseTensor is Early
torch.testing.assert_close(torch.jit.script(conv)(x, edges), expected)
for graph in (adj, edges):
    torch.testing.assert_close(conv(x, graph), expected)
    assert "fused" in scv_torch.summary(conv)
torch.save((conv, x, edges, expected), "plain.pt")
"""
WITHOUT_US = """
import sys, torch
sys.modules["scv_torch"] = None
conv, x, edges, expected = torch.load("plain.pt", weights_only=False)
assert torch.equal(conv(x, edges), expected)
"""


def test_it_may_come_after_pyg_and_the_model_whose_pickle_then_opens_without_us(tmp_path):
    output_of(sys.executable, written(tmp_path, LATE), cwd=tmp_path)
    output_of(sys.executable, "-c", WITHOUT_US, cwd=tmp_path)


def test_a_real_package_is_left_alone_and_a_broken_one_is_replaced_with_one_warning(tmp_path):
    written(tmp_path, "IS_REAL = True", "torch_scatter/__init__.py")
    written(tmp_path, "raise OSError('undefined symbol: _ZN2at')", "torch_sparse/__init__.py")
    text = """
    import torch_geometric.typing as pyg, torch_scatter, torch_sparse
    assert torch_scatter.IS_REAL and pyg.WITH_TORCH_SPARSE
    assert torch_sparse.SparseTensor.eye(3).nnz() == 3
    """
    result = run("--no-convert", written(tmp_path, text))
    (warning,) = (line for line in result.stderr.splitlines() if "Warning" in line)
    assert result.returncode == 0 and "torch_sparse" in warning and "undefined symbol" in warning


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_freed_memory_is_recycled_until_the_machine_runs_short(tmp_path):
    text = """
    import psutil, resource, time, torch, scv_torch
    from scv_torch.extensions import memory
    scv_torch.install()

    def faults():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        torch.ones(10_000_000)
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    assert min(faults() for _ in range(20)) < 10
    held, memory.free_bytes = psutil.Process().memory_info().rss, lambda: 0
    torch.nn.Sequential()(None)
    assert psutil.Process().memory_info().rss < held - 30_000_000
    """
    variables = {name: each for name, each in os.environ.items() if "MALLOC" not in name}
    script = written(tmp_path, text)
    output_of(sys.executable, script, env=variables)
    without = finished(sys.executable, script, env=variables | {"SCV_TORCH_DISABLE": "recycling"})
    assert "assert min(faults()" in without.stderr
