"""`scv-torch run` gives a script what `python` gives it."""

import os
import re
import signal
import subprocess
import sys
import zipapp

import pytest
from command import COMMAND, finished, output_of, run, written

WHAT_IT_SEES = """
import atexit, pickle, sys
import __main__

class Own:
    pass

names = {name: each for name, each in globals().items() if name.startswith("__")}
print(sorted(names), __name__, __package__, __file__, getattr(__spec__, "name", None))
print(sys.argv, sys.path[0], vars(__main__) is globals(), sys.stdin.read(), "torch" in sys.modules)
atexit.register(lambda: print(type(pickle.loads(pickle.dumps(Own())))))
"""
TRAINING = """
import os
os.environ["OMP_NUM_THREADS"] = "1"
import torch
from torch_geometric.nn import GCNConv, SAGEConv
from torch_geometric.utils import negative_sampling

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = GCNConv(32, 32), SAGEConv(32, 4, aggr="median")

    def encode(self, x, edges):
        return self.second(self.first(x, edges), edges)

torch.manual_seed(0)
model, x, edges = Net(), torch.randn(2000, 32), torch.randint(2000, (2, 30000))
for _ in range(5):
    loss = model.encode(x, edges).square().mean()
    loss.backward()
    negative_sampling(edges, 2000)
print(torch.get_num_threads(), f"{loss.item():.4f}")
"""


def assert_as_python(*arguments, **options):
    results = [
        finished(*start, *arguments, **options) for start in ([sys.executable], [COMMAND, "run"])
    ]
    plain, ours = ((each.returncode, each.stdout, each.stderr) for each in results)
    assert ours == plain
    return results[0]


@pytest.mark.parametrize(
    "start",
    [["sub/train.py"], ["link.py"], ["-m", "sub.train"], ["-m", "sub"], ["sub"], ["sub.pyz"]],
)
def test_it_sees_its_arguments_its_module_its_folder_and_its_input(tmp_path, start):
    (tmp_path / "link.py").symlink_to(written(tmp_path, WHAT_IT_SEES, "sub/train.py"))
    written(tmp_path, WHAT_IT_SEES, "sub/__main__.py")
    zipapp.create_archive(tmp_path / "sub", tmp_path / "sub.pyz")
    arguments = "--check", "-m", "a b", "--help", "--"
    assert "typed" in assert_as_python(*start, *arguments, cwd=tmp_path, input="typed").stdout


def test_a_script_may_come_on_standard_input():
    assert assert_as_python("-", "a", input="import sys; print(sys.argv)").stdout == "['-', 'a']\n"


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("import sys; sys.exit(7)", 7),
        ("import sys; sys.exit('no data')", 1),
        ("def f():\n    raise ValueError('own')\nf()", 1),
        ("try:\n    1 / 0\nexcept Exception as error:\n    raise OSError from error", 1),
        ("x = (", 1),
        ("import sys\nsys.excepthook = lambda *a: print(a[2].tb_lineno)\n1 / 0", 1),
        ("raise KeyboardInterrupt", -signal.SIGINT),
    ],
)
def test_it_ends_with_pythons_status_and_traceback(tmp_path, text, status):
    assert assert_as_python(written(tmp_path, text)).returncode == status


@pytest.mark.parametrize(
    "source", [b"\xef\xbb\xbfprint('\xc3\xa9')\r\n", b"# coding: latin-1\nprint('\xe9')", b""]
)
def test_a_script_may_be_saved_in_any_way_that_python_reads(tmp_path, source):
    (tmp_path / "my script").write_bytes(source)
    assert assert_as_python("my script", cwd=tmp_path).returncode == 0


def test_ctrl_c_reaches_the_script(tmp_path):
    script = written(
        tmp_path, "import time\ntry:\n print(flush=True); time.sleep(60)\nfinally:\n print('saved')"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell's background jobs ignore the signal, and their children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([COMMAND, "run", script], **pipes) as process:
        signal.signal(signal.SIGINT, before)
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        out, errors = process.communicate()
    assert (process.returncode, out) == (-signal.SIGINT, "saved\n")
    assert "KeyboardInterrupt" in errors and "scv_launcher" not in errors


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nope.py"], "cannot open 'nope.py': No such file"),
        (["-m", "no.such"], "no module named 'no.such'"),
        (["-m", "email"], "no module named 'email.__main__'"),
        (["."], "no __main__.py"),
        ([], "give a script"),
        (["--fast", "x.py"], "--fast"),
        (["--check", "--no-convert", "x.py"], "nothing to check"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, arguments, cause):
    result = run(*arguments, cwd=tmp_path)
    assert result.returncode == 2 and result.stderr.count("\n") == 1 and cause in result.stderr


def test_profile_and_check_go_to_stderr_and_change_no_result(tmp_path):
    script = written(tmp_path, TRAINING)
    result = run("--profile", "--check", script)
    assert result.stdout == output_of(sys.executable, script) and result.stdout.startswith("1 ")
    checks, times, ran, left = re.split("profile: |Ran on the kernels|Fell back", result.stderr)
    assert checks.count("check: ") == 1 and "Net.encode gives plain torch's results" in checks
    assert "Tensor.backward" in times
    assert (
        re.search("5 calls +GCNConv.forward +fused GCN kernel", ran) and "negative_sampling" in ran
    )
    assert re.search("5 calls +SAGEConv.forward .*not a plain sum", left)


def test_the_steps_have_a_switch(tmp_path):
    variables = os.environ | {"SCV_TORCH_DISABLE": "steps"}
    profile = run("--profile", written(tmp_path, TRAINING), env=variables).stderr
    ran = re.split("Ran on the kernels|Fell back", profile)[1]
    assert "GCNConv.forward" in ran and "negative_sampling" not in ran
    assert "because SCV_TORCH_DISABLE names steps" in profile


def test_check_stops_a_script_whose_kernel_is_wrong(tmp_path):
    plant = """
from scv_torch.nn import layer
right = layer.try_path
def wrong(*args):
    out, *rest = right(*args)
    return (None if out is None else out + 1), *rest
layer.try_path = wrong
"""
    result = run("--check", written(tmp_path, plant + TRAINING))
    assert result.returncode == 1 and not result.stdout
    assert "first (GCNConv) differs from plain torch" in result.stderr


WORKERS = """
import multiprocessing
import torch, torch_scatter
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv
from torch_geometric.transforms import ToSparseTensor

def work():
    import scv_torch
    conv, edges = GCNConv(32, 32), torch.randint(2000, (2, 30000))
    conv(torch.randn(2000, 32), edges)
    adj = ToSparseTensor()(Data(edge_index=edges, num_nodes=2000)).adj_t
    return "fused" in scv_torch.summary(conv), adj

if __name__ == "__main__":
    torch.set_num_threads(1)
    for method in ("fork", "spawn", "forkserver"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            is_fused, adj = pool.apply(work)
            print(is_fused, adj.nnz())
"""


def test_workers_have_the_packages_and_convert_their_models(tmp_path):
    assert output_of(COMMAND, "run", written(tmp_path, WORKERS)) == "True 30000\n" * 3


def test_no_convert_only_supplies_the_packages(tmp_path):
    script = written(tmp_path, WORKERS.replace('"fork", "spawn", "forkserver"', '"fork",'))
    assert (
        output_of(sys.executable, "-m", "scv_torch", "run", "--no-convert", script)
        == "False 30000\n"
    )


def test_the_extension_loads_in_ipython(tmp_path):
    last = "import scv_torch, torch_sparse; print(scv_torch.summary(model))"
    cells = f"%load_ext scv_torch\n{TRAINING}\n{last}"
    script, variables = (
        written(tmp_path, cells, "cells.ipy"),
        os.environ | {"IPYTHONDIR": str(tmp_path)},
    )
    assert "fused GCN kernel" in output_of(sys.executable, "-m", "IPython", script, env=variables)
