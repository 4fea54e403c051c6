"""For test_compat.py: runs layers as if torch or PyG lacked some names, each case in a fork.

torch and PyG need those names themselves, so they are missing only while the package is imported.
"""

import contextlib
import inspect
import json
import os
import pkgutil
import sys
import traceback
from unittest import mock

import torch
from torch.utils.checkpoint import checkpoint
from torch_geometric.nn import GCNConv, GraphConv, SAGEConv
from torch_geometric.utils import to_torch_coo_tensor


class Absent:
    def __get__(self, instance, owner=None):
        raise AttributeError


def hide(path, stack):
    place, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(place)
    if not isinstance(owner, type):
        stack.enter_context(mock.patch.dict(vars(owner)))
        vars(owner).pop(name, None)
        return
    if hasattr(owner, name):
        stack.enter_context(mock.patch.object(owner, name, Absent()))
    for method in filter(inspect.isfunction, vars(owner).values()):
        code = method.__code__
        stack.callback(setattr, method, "__code__", code)
        names = tuple("renamed" if each == name else each for each in code.co_names)
        method.__code__ = code.replace(co_names=names)


def run_layers():
    from helpers import assert_close, assert_same, random_edges, twins

    import scv_torch
    from scv_torch import _compat
    from scv_torch.ops import limits

    def outcome(layer):
        row = scv_torch.summary(layer).splitlines()[1]
        assert "lacks" in row or "fused" in row, row
        return "aside" if "lacks" in row else "fused"

    limits.GRAPH_WORK, limits.PATH_WORK = 0, {}
    x, edges = torch.randn(70, 8, requires_grad=True), random_edges(70, 300)
    adj, layers = scv_torch.SCVTensor.from_edge_index(edges, size=(70, 70)), []
    for kind in (GCNConv, SAGEConv, GraphConv):
        plain, converted = twins(kind(8, 4))
        assert_same(plain, converted, x, to_torch_coo_tensor(edges, size=70))
        again = checkpoint(converted, x, edges, use_reentrant=False)
        gradients = (torch.autograd.grad(out.sum(), x)[0] for out in (again, plain(x, edges)))
        assert_close(*gradients)
        assert_same(plain, converted, x, edges)
        layers.append(outcome(converted))
    try:
        assert_close(converted(x, adj), plain(x, edges))
        layers.append(outcome(converted))
    except NotImplementedError as error:
        assert "lacks" in str(error) and "to_edge_index" in str(error)
        layers.append("refused")
    wide = x.detach().repeat(1, 4096 if _compat.POOL in _compat.OFF else 1)
    for _ in range(3):  # A size that recurs would be pooled.
        assert_close((adj @ wide)[:, -8:], adj.to_dense() @ x.detach())
    return {"layers": layers, "summary": scv_torch.summary(converted)}


def report(hidden):
    try:
        with contextlib.ExitStack() as stack:
            for path in hidden:
                hide(path, stack)
            import scv_torch  # noqa: F401
        return run_layers()
    except Exception:
        return {"error": traceback.format_exc()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    # What is slow the first time happens once, before the forks.
    checkpoint(GCNConv(1, 1), torch.ones(1, 1), torch.zeros(2, 1).long(), use_reentrant=False)
    torch.testing.assert_close(1, 1)
    # This replaces Module.__init__, which must not pass for the loss of any name.
    torch.compile(torch.neg, backend="eager")(torch.ones(1))
    for hidden in json.loads(sys.argv[1]):
        if os.fork() == 0:
            print(json.dumps(report(hidden)), flush=True)
            os._exit(0)
        os.wait()
