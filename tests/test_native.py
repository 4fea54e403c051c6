import subprocess
import sys

import psutil
import pytest
import torch

from scv_torch import SCVTensor, _pool
from scv_torch._native import core, share


def test_a_missing_extension_is_a_clear_error():
    code = "import sys; sys.modules['scv_torch._core'] = None; import scv_torch"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "compiled core could not be loaded" in result.stderr
    assert "pip install" in result.stderr


@pytest.mark.parametrize("width", [4, 64, 1024])
def test_a_result_is_an_ordinary_tensor(width):
    adj, x = SCVTensor.from_edge_index(torch.arange(3000).repeat(2, 1)), torch.randn(3000, width)
    for _ in range(2):
        with torch.profiler.profile(profile_memory=True) as profile:
            out = adj @ x
        assert max(event.cpu_memory_usage for event in profile.events()) == x.nbytes
        assert torch.equal(torch.cat([x, x], out=out.resize_(0)), x.repeat(2, 1))
        assert out.untyped_storage().resize_(0).nbytes() == 0


def test_a_single_large_result_leaves_no_memory_behind(monkeypatch):
    monkeypatch.setattr(_pool, "_current", None)  # An earlier test's pool may know this size.
    adj = SCVTensor.from_edge_index(torch.arange(100).repeat(2, 1), size=(100_000, 100))
    adj @ torch.ones(100, 16)  # Each thread's first allocation maps an arena.
    before = psutil.Process().memory_info().vms
    assert (adj @ torch.ones(100, 512)).nbytes > 200e6
    assert psutil.Process().memory_info().vms - before < 20e6


def test_the_core_checks_shapes_itself():
    index = torch.tensor([0, 4])
    rows = core.RowSorted(core.copy_edges(share(index), share(index), 5, 5, 1), 1)
    layout = core.GroupedLayout(rows, None, 1, 0, True, 1, 1)
    with pytest.raises(ValueError, match="right has the wrong number of rows"):
        core.sampled_product(
            layout, *map(share, (torch.ones(5, 3), torch.ones(4, 3), torch.ones(2, 1))), 1
        )


def test_an_instruction_set_that_the_cpu_lacks_is_refused():
    with pytest.raises(ValueError, match="this CPU runs"):
        core.select_instruction_set("mmx")
