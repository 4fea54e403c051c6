import os
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from scv_torch._native import core
from scv_torch.ops import limits

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# install() cannot be undone, so these run in a process of their own: see test_installed.py.
collect_ignore = [] if hasattr(torch.nn.Module, "_scv") else ["extensions/installed"]


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time, and parallel workers have to agree on every test's name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def fast_paths_at_any_size(request, monkeypatch):
    """For tests whose graphs would otherwise be left to PyG."""
    mark = request.node.get_closest_marker("any_size")
    if mark and mark.args != (False,):
        monkeypatch.setattr(limits, "GRAPH_WORK", 0)
        monkeypatch.setattr(limits, "PATH_WORK", {})
        monkeypatch.setattr(limits, "SEGMENT_NUMBERS", 1 << 19)


@pytest.fixture(scope="session")
def reference_dir():
    """The folder of real graphs (data/) and DRAM traces (dram/), which is not in the repository."""
    folder = os.environ.get("SCV_TORCH_REFERENCE")
    if not folder:
        pytest.skip("needs real data: set SCV_TORCH_REFERENCE to a folder with data/ and dram/")
    return Path(folder)


@pytest.fixture(scope="session")
def data_root(reference_dir, tmp_path_factory):
    """A writable copy of the real graphs, because loaders write beside their input."""
    root = tmp_path_factory.mktemp("graphs") / "data"
    shutil.copytree(reference_dir / "data", root, copy_function=shutil.copyfile)
    for folder in [root, *filter(Path.is_dir, root.rglob("*"))]:
        folder.chmod(0o755)
    return root


@pytest.fixture(scope="module", params=core.instruction_sets())
def instruction_set(request):
    """Runs a module's tests on each instruction set that this CPU has."""
    before = core.instruction_set()
    core.select_instruction_set(request.param)
    yield request.param
    core.select_instruction_set(before)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def sizes_from_data():
    """Lets torch 2.6 compile a size that is read from a tensor, as later ones do with fullgraph."""
    if torch.__version__ >= "2.7":
        yield
        return
    with torch._dynamo.config.patch(capture_scalar_outputs=True):
        yield
