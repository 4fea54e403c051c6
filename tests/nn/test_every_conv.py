"""Every convolution in PyG, converted against plain, and the docs' list of which are fused."""

import re
from pathlib import Path

import pytest
import torch
from helpers import (
    assert_fused,
    assert_same,
    assert_same_second_derivatives,
    is_fused,
    last_runs,
    outputs_and_gradients,
    random_edges,
    twins,
)
from sparse_helpers import KINDS, adjacency, assert_same_or_same_error
from torch.nn import Linear
from torch_geometric.nn import conv

from scv_torch.nn.nested import mapped

pytestmark = pytest.mark.any_size

N, E, C = 30, 120, 8
METADATA = (["a", "b"], [("a", "to", "b"), ("b", "to", "a")])
NEED_OPTIONAL_PACKAGES = {
    *("CuGraphSAGEConv", "CuGraphGATConv", "CuGraphRGCNConv", "FusedGATConv"),
    *("GravNetConv", "DynamicEdgeConv", "XConv", "SplineConv", "PANConv"),
}

# The constructor's arguments and the call's, where they are not (C, 4) and "x edges".
SETUPS = {
    "AGNNConv": ((), "x edges"),
    "AntiSymmetricConv": ((C,), "x edges"),
    "APPNP": ((3, 0.1), "x edges weight"),
    "ARMAConv": ((C, 4, 2, 2), "x edges weight"),
    "CGConv": ((C, 3), "x edges attr"),
    "ChebConv": ((C, 4, 3), "x edges weight"),
    "DirGNNConv": (lambda: (conv.GCNConv(C, 4),), "x edges"),
    "DNAConv": ((C, 2), "history edges"),
    "EdgeConv": (lambda: (Linear(2 * C, 4),), "x edges"),
    "EGConv": ((C, 8), "x edges"),
    "FAConv": ((C,), "x x edges"),
    "FastRGCNConv": ((C, 4, 3), "x edges kind"),
    "FeaStConv": ((C, 4, 2), "x edges"),
    "GatedGraphConv": ((C, 2), "x edges weight"),
    "GATConv": ((C, 4, 2), "x edges"),
    "GATv2Conv": ((C, 4, 2), "x edges"),
    "GCN2Conv": ((C, 0.1), "x x edges weight"),
    "GINConv": (lambda: (Linear(C, 4),), "x edges"),
    "GINEConv": (lambda: (Linear(C, 4), 0.0, False, 3), "x edges attr"),
    "GMMConv": ((C, 4, 3, 2), "x edges attr"),
    "GPSConv": (lambda: (C, conv.GCNConv(C, C)), "x edges"),
    "GraphConv": ((C, 4), "x edges weight"),
    "HANConv": ((C, 4, METADATA, 2), "x_dict edges_dict"),
    "HEATConv": ((C, 4, 2, 3, 2, 3, 2), "x edges node_kind kind attr"),
    "HeteroConv": (
        lambda: ({kind: conv.SAGEConv(C, 4) for kind in METADATA[1]},),
        "x_dict edges_dict",
    ),
    "HGTConv": ((C, 4, METADATA, 2), "x_dict edges_dict"),
    "LEConv": ((C, 4), "x edges weight"),
    "LGConv": ((), "x edges weight"),
    "MeshCNNConv": ((C, 4), "x mesh"),
    "NNConv": (lambda: (C, 4, Linear(3, C * 4)), "x edges attr"),
    "PDNConv": ((C, 4, 3, 5), "x edges attr"),
    "PNAConv": ((C, 4, ["mean", "max"], ["identity"], torch.tensor([1, 2, 3])), "x edges"),
    "PointGNNConv": (lambda: (Linear(C, 3), Linear(C + 3, C), Linear(C, C)), "x pos edges"),
    "PointNetConv": (lambda: (Linear(C + 3, 4),), "x pos edges"),
    "PointTransformerConv": ((C, 4), "x pos edges"),
    "PPFConv": (lambda: (Linear(C + 4, 4),), "x pos pos edges"),
    "RGATConv": ((C, 4, 3), "x edges kind"),
    "RGCNConv": ((C, 4, 3), "x edges kind"),
    "SGConv": ((C, 4, 2), "x edges weight"),
    "SignedConv": ((C, 4, True), "x edges mesh"),
    "SimpleConv": ((), "x edges weight"),
    "SSGConv": ((C, 4, 0.1, 2), "x edges weight"),
    "TransformerConv": ((C, 4, 2), "x edges"),
    "WLConv": ((), "node_kind edges"),
    "WLConvContinuous": ((), "x edges weight"),
}
NAMES = sorted(set(conv.__all__) - NEED_OPTIONAL_PACKAGES - {"MessagePassing"})


def arguments(names, N=N, E=E):
    x = torch.randn(N, C, requires_grad=True)
    values = {
        "x": x,
        "edges": random_edges(N, E),
        "weight": torch.rand(E, requires_grad=True),
        "attr": torch.rand(E, 3, requires_grad=True),
        "kind": torch.randint(3, (E,)),
        "node_kind": torch.randint(2, (N,)),
        "pos": torch.randn(N, 3),
        "history": torch.randn(N, 2, C, requires_grad=True),
        "mesh": torch.stack([torch.randint(N, (4 * N,)), torch.arange(N).repeat_interleave(4)]),
        "x_dict": {"a": x.detach(), "b": torch.randn(N, C)},
        "edges_dict": {kind: random_edges(N, E) for kind in METADATA[1]},
    }
    return [values[name] for name in names.split()]


def documented_as_fused():
    page = (Path(__file__).parents[2] / "docs" / "layers.md").read_text()
    rows = [line for line in page.splitlines() if line.startswith("| fused")]
    return set(re.findall(r"`(\w+Conv\w*|APPNP)`", " ".join(rows)))


def set_up(name):
    settings, names = SETUPS.get(name, ((C, 4), "x edges"))
    return *twins(getattr(conv, name)(*(settings() if callable(settings) else settings))), names


@pytest.mark.parametrize("name", NAMES)
def test_conv(name):
    plain, converted, names = set_up(name)
    if name == "WLConv":  # Colours, which have no gradient.
        call = arguments(names)
        assert torch.equal(converted(*call), plain(*call))
        return
    assert_same(plain, converted, *arguments(names))
    fused = is_fused(converted)
    assert fused == (name in documented_as_fused()), last_runs(converted)


@pytest.mark.any_size(False)
@pytest.mark.parametrize("name", sorted(set(NAMES) - {"WLConv"}))
def test_conv_on_a_graph_large_enough_for_its_route(name):
    plain, converted, names = set_up(name)
    torch.set_default_dtype(torch.float64)  # So that a max or a ReLU chooses alike on both sides.
    try:
        call = arguments(names, 600, 43_000)
        assert_same(plain.double(), converted.double(), *call, tolerance=1e-8)
    finally:
        torch.set_default_dtype(torch.float32)
    if name in documented_as_fused():
        assert_fused(converted)


@pytest.mark.any_size(False)
@pytest.mark.parametrize("name", sorted(set(NAMES) - {"WLConv"}))
def test_conv_on_a_small_graph_with_fixed_weights(name):
    plain, converted, names = set_up(name)
    roles = zip(names.split(), arguments(names), strict=True)
    call = [each.detach() if role == "weight" else each for role, each in roles]
    assert_same(plain, converted, *call, tolerance=1e-5)


@pytest.mark.parametrize("features", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", sorted(documented_as_fused()))
def test_conv_under_autocast(name, features):
    """It has PyG's type and stays fused, and is about as near to the exact result as PyG's is."""
    plain, converted, names = set_up(name)
    call = arguments(names)
    narrow = [mapped(torch.Tensor, lambda x: x.to(features), call[0]), *call[1:]]
    exact = outputs_and_gradients(plain.eval(), *call)
    with torch.autocast("cpu"):  # With the backward pass inside, as some scripts have it.
        try:
            expected = outputs_and_gradients(plain, *narrow)
        except RuntimeError as error:
            pytest.skip(f"PyG's own layer fails: {error}")
        found = outputs_and_gradients(converted.eval(), *narrow)
    assert [each.dtype for each in found] == [each.dtype for each in expected]
    for part in (slice(1), slice(1, None)):
        ours, theirs, right = (
            torch.cat([each.float().flatten() for each in side[part]])
            for side in (found, expected, exact)
        )
        assert (ours - right).norm() <= max(2 * (theirs - right).norm(), 0.02 * right.norm())
    assert_fused(converted)


# The first three take dictionaries, and torch's own attention has no second derivative.
@pytest.mark.parametrize(
    "name", sorted(documented_as_fused() - {"HANConv", "HGTConv", "HeteroConv", "GPSConv"})
)
def test_second_derivatives(name):
    plain, converted, names = set_up(name)
    assert_same_second_derivatives(plain, converted, *arguments(names))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", sorted(set(NAMES) - {"WLConv"}))
def test_conv_on_a_sparse_adjacency(name, kind):
    plain, converted, names = set_up(name)
    names = names.removesuffix(" weight")
    call = dict(enumerate(arguments(names)))
    for place, role in enumerate(names.split()):
        if role == "edges_dict":
            call[place] = {key: adjacency(kind, N, E) for key in call[place]}
        elif role in ("edges", "mesh"):
            types = kind == "SparseTensor" and "RGCN" in name  # Which it reads from the values.
            call[place] = adjacency(kind, N, E, torch.randint(3, (E,)) if types else torch.rand(E))
    taken = assert_same_or_same_error(plain, converted, *call.values())
    assert taken or name not in ("GCN2Conv", "GraphConv", "TransformerConv") or kind == "csc"
    # These two then run their own forward.
    if taken and name in documented_as_fused() - {"FastRGCNConv", "NNConv"}:
        assert_fused(converted)
