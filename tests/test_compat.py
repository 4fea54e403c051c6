"""Private names of torch's and PyG's are kept in one module, and the package does without them."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch_geometric.nn import GCNConv

from scv_torch import _compat

PACKAGE = Path(_compat.__file__).parent
PYTHONS_OWN = {"_asdict", "_exit", "_field_defaults", "_fields", "_getframe", "_make", "_replace"}
PYTHONS_OWN |= {"_current_frames"}


def is_private(name):
    return bool(re.fullmatch(r"_[A-Za-z]\w*", name)) and not name.startswith("_scv")


def attributes_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    yield member.name
                elif isinstance(member, ast.Assign | ast.AnnAssign):
                    yield from (each.id for each in ast.walk(member) if isinstance(each, ast.Name))
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
            yield from [node.attr] if isinstance(node.ctx, ast.Store) else []


def foreign_names(tree, ours, theirs):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
                if path.startswith("torch") and any(map(is_private, path.split("."))):
                    yield path
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            if node.attr not in ours or ast.unparse(node).startswith("torch"):
                yield node.attr
        elif isinstance(node, ast.Constant) and node.value in theirs and node.value not in ours:
            yield node.value


@pytest.fixture(scope="module")
def scan():
    files = sorted(set(PACKAGE.rglob("*.py")) - {Path(_compat.__file__)})
    trees = {str(file.relative_to(PACKAGE)): ast.parse(file.read_text()) for file in files}
    ours = PYTHONS_OWN.union(*map(attributes_defined, trees.values()))
    owners = torch, torch._C, torch.Tensor, GCNConv(1, 1), torch.ops.aten.add
    theirs = {name for owner in owners for name in dir(owner) if is_private(name)}
    return trees, lambda tree: list(foreign_names(tree, ours, theirs))


def test_no_other_module_uses_a_private_name(scan):
    trees, find = scan
    found = {file: names for file, tree in trees.items() if (names := find(tree))}
    assert not found, "these belong in scv_torch/_compat.py"


@pytest.mark.parametrize(
    "code",
    [
        "import torch._dynamo",
        "from torch.utils._python_dispatch import TorchDispatchMode",
        "from torch_geometric.utils import _scatter",
        "torch._C.Graph",
        "x._version",
        "self._modules",
        "layer._cached_edge_index = None",
        "getattr(layer, '_explain')",
    ],
)
def test_a_private_name_would_be_found(scan, code):
    assert scan[1](ast.parse(code))


def test_this_release_has_all_that_the_features_need():
    assert _compat.OFF == {}


# Without these, only a little time is lost.
OPTIONAL = [
    "torch._C._is_tracing",
    "torch._C._len_torch_function_stack",
    "torch._C._autograd._top_saved_tensors_default_hooks",
    "torch._check",
    "torch._jit_internal.is_ignored_fn",
    "torch.compiler.is_exporting",
    "torch.nn.Module._modules",
    "torch.Tensor._indices",
]
# What a GCN layer, a SAGE layer, a layer with no path of its own, and that one on an SCVTensor do.
CASES = [
    (OPTIONAL, "fused fused fused fused"),
    (["torch._C._are_functorch_transforms_active"], "aside aside aside aside"),
    (["torch.autograd.forward_ad._current_level"], "aside aside aside aside"),
    ([*_compat.NEEDS[_compat.DIRECT_CALLS]], "fused fused fused fused"),
    (["torch._C._storage_Use_Count"], "fused fused fused fused"),
    (["torch.overrides._get_current_function_mode"], "fused fused fused fused"),
    (["torch.nn.modules.module._global_forward_hooks"], "aside aside aside aside"),
    (["torch_geometric.nn.MessagePassing._message_forward_hooks"], "aside aside aside aside"),
    (["torch_geometric.nn.GCNConv._cached_adj_t"], "aside fused fused fused"),
    (["torch_geometric.nn.MessagePassing._index_select"], "fused fused aside aside"),
    (["torch_geometric.nn.MessagePassing._user_args"], "fused fused fused refused"),
    ([*_compat.NEEDS[_compat.LAZY_MESSAGES]], "fused fused aside aside"),
    ([*_compat.NEEDS[_compat.STAND_INS]], "fused fused fused refused"),
]


@pytest.fixture(scope="module")
def runs_without():
    script = Path(__file__).with_name("hidden_names.py")
    cases = json.dumps([hidden for hidden, _ in CASES])
    result = subprocess.run([sys.executable, script, cases], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("case", range(len(CASES)), ids=[names[0] for names, _ in CASES])
def test_without_a_name_results_stay_and_summary_says_what_is_off(runs_without, case):
    (hidden, expected), run = CASES[case], runs_without[case]
    assert "error" not in run, run["error"]
    assert " ".join(run["layers"]) == expected
    off = [feature for feature, paths in _compat.NEEDS.items() if set(paths) & set(hidden)]
    notes = re.findall(r"Switched off: (.*), because .* lacks (.*)\.", run["summary"])
    assert [feature for feature, _ in notes] == off
    assert all(name in hidden for _, name in notes)
