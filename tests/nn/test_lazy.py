"""Users' own layers: fused where the message treats each edge alone, and right whatever it is."""

import pytest
import torch
from helpers import assert_close, assert_fused, assert_same, random_edges, twins
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint
from torch_geometric.nn import MessagePassing

import scv_torch

pytestmark = pytest.mark.any_size

NODES, EDGES, WIDTH = 30, 200, 12


class Mine(MessagePassing):
    def __init__(self, function, aggr="sum", **options):
        super().__init__(aggr, **options)
        self.function = function

    def forward(self, x, edge_index, w):
        return self.propagate(edge_index, x=x, w=w)

    def message(self, x_j, x_i, w):
        return self.function(x_j, x_i, w)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, gradient):
        return 2 * ctx.saved_tensors[0] * gradient


def peeks_without_gradient(x_j, x_i, w):
    with torch.no_grad():
        scale = x_j.abs().max()
    return x_j / scale


def changes_a_view(x_j, x_i, w):
    x_j.view(EDGES, 3, 4).add_(1)
    return x_j * w[:, :1]


def changes_it_after_a_product(x_j, x_i, w):
    product = x_j * w[:, :1].detach()
    x_j.zero_()
    return product


def changes_its_weights(x_j, x_i, w):
    weight = w[:, :1].detach().clone()
    with torch.no_grad():
        product = x_j * weight
        weight.zero_()
    return product + x_i


FUSED = {
    "x_j": lambda x_j, x_i, w: x_j,
    "x_i": lambda x_j, x_i, w: x_i * w[:, :1],
    "left": lambda x_j, x_i, w: w[:, :1] * x_j,
    "right": lambda x_j, x_i, w: torch.mul(x_j, w[:, 0].unsqueeze(-1)),
    "twice": lambda x_j, x_i, w: -0.5 * x_j * w[:, :1] * w[:, 1:2],
    "scalar tensor": lambda x_j, x_i, w: x_j * w[0, 0],
    "heads": lambda x_j, x_i, w: (x_j.view(-1, 3, 4) * w.unsqueeze(-1)).view(x_j.size(0), -1),
    "heads, then edge": lambda x_j, x_i, w: (
        (x_j.unflatten(1, (3, 4)) * w[..., None]).flatten(1) * w[:, :1]
    ),
    "nonlinear": lambda x_j, x_i, w: (x_j - x_i).relu(),
    "attention": lambda x_j, x_i, w: x_j * (x_j * x_i).sum(-1, keepdim=True).sigmoid(),
    "per channel": lambda x_j, x_i, w: x_j * w[:4].flatten(),
    "channels of heads": lambda x_j, x_i, w: (x_j.view(-1, 4, 3) * w[:, None]).flatten(1),
    "outer product": lambda x_j, x_i, w: (x_j[:, None] * w[..., None]).flatten(1),
    "in a list": lambda x_j, x_i, w: torch.cat([x_j, x_i * w[:, :1]], dim=-1),
}
GATHERED = {
    "edges regrouped": lambda x_j, x_i, w: x_j.view(WIDTH, EDGES).t(),
    "in place": lambda x_j, x_i, w: x_j.mul_(2).add_(1),
    "autograd function": lambda x_j, x_i, w: Square.apply(x_j * w[:, :1]),
    "numpy": lambda x_j, x_i, w: x_j + float(x_j.detach().numpy().max()),
    "peeks": peeks_without_gradient,
    "changes a view": changes_a_view,
    "changes it later": changes_it_after_a_product,
    "changes its weights": changes_its_weights,
}


def inputs(*shape):
    x = torch.randn(shape or (NODES, WIDTH), requires_grad=True)
    return x, random_edges(NODES, EDGES), torch.randn(EDGES, 3, requires_grad=True)


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.is_cpu:
                self.elements = max(self.elements, tensor.numel())
        return result


@pytest.mark.parametrize("aggr", ["sum", "mean", "max", "min"])
@pytest.mark.parametrize("function", FUSED.values(), ids=FUSED)
def test_messages_of_one_edge_are_fused(function, aggr):
    plain, converted = twins(Mine(function, aggr))
    assert_same(plain, converted, *inputs())
    assert_fused(converted)
    for layer, holds_messages in ((plain, True), (converted, False)):
        with LargestTensor() as largest:
            layer(*inputs()).sum().backward()
        assert (largest.elements >= EDGES * WIDTH) == holds_messages


@pytest.mark.parametrize("function", GATHERED.values(), ids=GATHERED)
def test_other_messages_are_gathered(function):
    assert_same(*twins(Mine(function)), *inputs())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_message_passed_to_torchscript():
    scripted = torch.jit.trace(lambda x: (x * x).sin(), torch.ones(2))
    assert_same(*twins(Mine(lambda x_j, x_i, w: scripted(x_j * w[:, :1]))), *inputs())


@pytest.mark.parametrize(("shape", "node_dim"), [((NODES, 3, 4), 0), ((2, NODES, 3, 4), 1)])
def test_heads_in_their_own_dimension(shape, node_dim):
    plain, converted = twins(
        Mine(lambda x_j, x_i, w: w[..., None] * x_j, "mean", node_dim=node_dim)
    )
    assert_same(plain, converted, *inputs(*shape))
    assert_fused(converted)


def test_one_number_per_node():
    assert_same(*twins(Mine(lambda x_j, x_i, w: x_j * w[:, 0], node_dim=0)), *inputs(NODES))


def test_a_kept_message_does_not_follow_later_changes():
    kept = []
    layer = Mine(lambda x_j, x_i, w: kept.append(x_j) or x_j).to_scv()
    x, edge_index, w = (each.detach() for each in inputs())
    layer(x, edge_index, w)
    expected = x[edge_index[0]]
    x.zero_()
    assert_close(kept[0] + 0, expected)


def test_features_changed_inside_message_were_gathered_before():
    x, edge_index, w = (each.detach() for each in inputs())
    expected = Mine(FUSED["x_j"])(x, edge_index, w)
    layer = Mine(lambda x_j, x_i, w: (x.zero_(), x_j)[1]).to_scv()
    assert_close(layer(x, edge_index, w), expected)


@pytest.mark.parametrize("function", [FUSED["x_j"], FUSED["nonlinear"], GATHERED["in place"]])
@pytest.mark.parametrize("index", [-2, 99])
def test_bad_indices(function, index):
    x, edge_index, w = inputs()
    edge_index[0, 7] = index
    with pytest.raises(IndexError, match=rf"{index}.*\[0, {NODES}\)"):
        Mine(function).to_scv()(x, edge_index, w)


def test_large_gathered_messages_use_the_segment_kernel():
    plain, converted = twins(Mine(GATHERED["in place"], "max"))
    assert_same(plain, converted, *inputs(NODES, 4096))
    assert "segment kernel" in scv_torch.summary(converted)
    assert "computed in full for `mul_`" in scv_torch.summary(converted)


class Checkpointed(Mine):
    def forward(self, x, edge_index, w):
        return checkpoint(super().forward, x, edge_index, w, use_reentrant=False)


def test_checkpoints_inside_a_layer():
    def message(x_j, x_i, w):
        return checkpoint(lambda x_j: (x_j * w[:, :1]).sin(), x_j, use_reentrant=False)

    assert_same(*twins(Mine(message)), *inputs())
    assert_same(*twins(Checkpointed(FUSED["left"])), *inputs())
