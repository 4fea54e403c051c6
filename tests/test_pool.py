import gc
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from scv_torch import _native, _pool
from scv_torch.bench import allocator


@pytest.fixture
def pool(monkeypatch):
    """A pool of its own that has seen 1,000 floats before, and takes results of any size."""
    monkeypatch.setattr(_native, "_LARGE", 0)
    monkeypatch.setattr(_pool, "_current", None)
    pool = _pool.shared_pool()
    result(1000)
    return pool


def result(size):
    return _native.empty(size, dtype=torch.float32)


def identity(tensor):
    return weakref.ref(tensor.untyped_storage())


def test_a_dropped_result_is_reused_and_a_live_one_is_not(pool):
    first = result(1000)
    storage, view = identity(first), first[10:]
    del first
    assert result(1000).untyped_storage() is not storage()
    del view
    again = [result(1000), result(1000)]
    assert any(each.untyped_storage() is storage() for each in again)
    assert again[0].data_ptr() != again[1].data_ptr()


def test_a_smaller_result_reuses_a_storage_without_what_was_in_it(pool):
    result(1000).fill_(7)
    smaller = result(900).fill_(1)
    assert torch.empty(0).set_(smaller.untyped_storage()).tolist() == [1] * 900 + [0] * 100
    del smaller
    assert result(600).untyped_storage().nbytes() == 2400


@pytest.mark.parametrize(
    "keep",
    [torch.Tensor.untyped_storage, torch.Tensor.numpy, torch.Tensor.detach, torch.to_dlpack],
)
def test_whatever_still_reaches_a_result_protects_it(pool, keep):
    first = result(1000)
    address, kept = first.data_ptr(), keep(first)
    del first
    assert result(1000).data_ptr() != address
    del kept


@pytest.mark.parametrize(
    "change", [torch.Tensor.share_memory_, torch.Tensor.numpy, lambda x: x.resize_(1100)]
)
def test_a_storage_that_its_user_changed_is_not_handed_out(pool, change):
    change(result(1000))
    storage = result(1000).untyped_storage()
    assert (storage.nbytes(), storage.resizable(), storage.is_shared()) == (4000, True, False)


def test_the_pool_keeps_to_its_limit_and_ends_with_its_last_holder(pool, monkeypatch):
    monkeypatch.setattr(_pool, "_current", None)
    monkeypatch.setattr(_pool, "free_bytes", lambda: 32 * 9000)
    own = _pool.shared_pool()
    storages = [identity(each) for each in [result(1000) for _ in range(6)]]
    assert sum(each() is not None for each in storages) == 2
    del own
    gc.collect()
    assert not any(each() for each in storages)


def test_threads_never_share_a_storage(pool):
    def is_undisturbed(value):
        return all(result(1000).fill_(value).eq(value).all() for _ in range(300))

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(is_undisturbed, range(4)))


def test_nothing_is_kept_under_a_limit_on_addresses():
    code = """
import resource, weakref, torch
from scv_torch import SCVTensor
resource.setrlimit(resource.RLIMIT_AS, (1 << 40, 1 << 40))
adj = SCVTensor.from_edge_index(torch.arange(9).repeat(2, 1), size=(50_000, 9))
kept = [weakref.ref((adj @ torch.ones(9, 64)).untyped_storage()) for _ in range(3)]
assert not any(each() for each in kept)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


SMALL_RESULTS = """
import resource, sys, torch, scv_torch
if sys.argv[1] == "converted":
    graph = scv_torch.SCVTensor.from_edge_index(torch.tensor([[0], [1]]))
faults = []
for _ in range(12):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    results = [bytearray(3 << 20) for _ in range(6)]
    del results
    faults.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
print(sorted(faults)[6])
"""


@pytest.mark.skipif(bool(allocator.obstacle()), reason=allocator.obstacle())
def test_after_a_conversion_malloc_keeps_the_memory_of_small_results():
    def faults(mode):
        command = [sys.executable, "-c", SMALL_RESULTS, mode]
        return int(subprocess.check_output(command, env=allocator.variables(recycled=False)))

    if faults("plain") < 500:
        pytest.skip("this process keeps that memory anyway")
    assert faults("converted") < 50
