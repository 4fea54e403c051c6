import subprocess
import sys

import pytest
import torch

from scv_torch._native import core, empty, share


def test_a_missing_extension_is_a_clear_error():
    code = "import sys; sys.modules['scv_torch._core'] = None; import scv_torch"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "compiled core could not be loaded" in result.stderr
    assert "pip install" in result.stderr


@pytest.mark.parametrize("size", [1 << 18, (1 << 27) + 5])
def test_recycled_memory_is_never_in_two_tensors(size):
    empty(size, dtype=torch.float32)
    view = empty(size, dtype=torch.float32)[:10].fill_(1)
    others = [empty(size, dtype=torch.float32)[:10].fill_(2) for _ in range(3)]
    assert view.tolist() == [1] * 10
    assert len({each.data_ptr() for each in others}) == 3


def test_the_core_checks_shapes_itself():
    index = torch.tensor([0, 4])
    layout = core.RunLayout(core.copy_edges(share(index), share(index), 5, 5, 1), 0, 1, False, 1)
    with pytest.raises(ValueError, match="right has the wrong number of rows"):
        core.sampled_product(
            layout, *map(share, (torch.ones(5, 3), torch.ones(4, 3), torch.ones(2, 1))), 1
        )


def test_an_instruction_set_that_the_cpu_lacks_is_refused():
    with pytest.raises(ValueError, match="this CPU runs"):
        core.select_instruction_set("mmx")
