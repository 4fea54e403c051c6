"""A forked child gets its threads, unless it would wait for a team that stayed with the parent."""

import ctypes.util
import json
import os
import subprocess
import sys

import psutil
import pytest

# In a new process, because this one has long run OpenMP.
STEPS = """
import ctypes, json, os, signal, threading, psutil, torch
from concurrent.futures import ThreadPoolExecutor
from scv_torch import SCVTensor

def ours():
    # From lists, so that torch itself starts no team.
    adj = SCVTensor.from_edge_index(torch.tensor([[*range(100)] * 100, [*range(200)] * 50]))
    out = adj @ torch.tensor([[1.0] * 64] * 200)
    assert out.tolist() == [[50.0] * 64] * 200

def has_team():
    torch.set_num_threads(2)  # Starts threads that are not OpenMP's.
    before = psutil.Process().num_threads()
    ours()
    return "team" if psutil.Process().num_threads() > before else "serial"

def child(*steps):
    reader, writer = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            signal.alarm(60)
            os.write(writer, [step() for step in steps][-1].encode())
        finally:
            os._exit(0)
    os.close(writer)
    os.waitpid(pid, 0)
    return os.read(reader, 100).decode()

def theirs():
    torch.ones(1 << 20).exp()

def grandchild():
    return child(has_team)

def on_a_new_thread():
    return ThreadPoolExecutor().submit(has_team).result()

torch.set_num_threads(2)
torch.ones(3).exp()
threading.Thread(target=threading.Event().wait, daemon=True).start()
"""
FAMILY = """
print(json.dumps({
    "fresh": child(has_team),
    "fresh twice": child(grandchild),
    "beside torch's": child(theirs, has_team),
    "after ours": child(ours, grandchild),
    "after torch's": child(theirs, grandchild),
    "twice after torch's": child(theirs, lambda: child(grandchild)),
    "new thread after torch's": child(theirs, lambda: child(on_a_new_thread)),
}))
"""
# An OpenMP runtime of one thread that counts its regions, or only a part of such a runtime.
RUNTIME = """
extern "C" {
int regions;
void __kmpc_fork_call() {}
#if WHOLE
void GOMP_parallel(void (*body)(void*), void* context, unsigned, unsigned) {
  ++regions, body(context);
}
#endif
}
"""
COUNTING = """
def uses_the_runtime():
    regions = ctypes.c_int.in_dll(ctypes.CDLL(None), "regions")
    before = regions.value
    ours()
    return json.dumps(regions.value > before)

print(child(ours, lambda: child(uses_the_runtime)))
"""
WITH_GNU_OPENMP = {
    "fresh": "team",
    "fresh twice": "team",
    "beside torch's": "serial",  # It starts no threads, because it runs on torch's.
    "after ours": "serial",
    "after torch's": "serial",
    "twice after torch's": "serial",
    "new thread after torch's": "team",
}


def run(code, preload=None):
    variables = {"OPENBLAS_NUM_THREADS": "1"} | ({"LD_PRELOAD": str(preload)} if preload else {})
    command = [sys.executable, "-c", STEPS + code]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def build_runtime(folder, whole):
    library = folder / "runtime.so"
    command = ["c++", "-shared", "-fPIC", f"-DWHOLE={whole:d}", "-xc++", "-", "-o", library]
    subprocess.run(command, input=RUNTIME, text=True, check=True)
    return library


def test_only_a_child_forked_after_gnu_openmp_ran_is_serial(tmp_path):
    """Another runtime that is merely loaded, as MKL may load Intel's, changes nothing."""
    if not any("libgomp" in each.path for each in psutil.Process().memory_maps()):
        pytest.skip("torch has another OpenMP")
    assert run(FAMILY, build_runtime(tmp_path, whole=False)) == WITH_GNU_OPENMP


def test_a_child_goes_on_using_a_runtime_like_llvms(tmp_path):
    assert run(COUNTING, build_runtime(tmp_path, whole=True)) is True


@pytest.mark.parametrize("name", ["omp", "iomp5"])
def test_every_child_has_a_team_with_llvms_or_intels_openmp(name):
    if not (library := ctypes.util.find_library(name)):
        pytest.skip(f"needs lib{name}")
    expected = dict.fromkeys(WITH_GNU_OPENMP, "team") | {"beside torch's": "serial"}
    assert run(FAMILY, library) == expected
