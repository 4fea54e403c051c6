"""Nothing reads the caller's memory later than torch does, however it is then overwritten."""

import pytest
import torch
from own_layers import WIDTH, Own, arguments, assert_alike
from torch_geometric.nn import GCNConv, GINConv, GINEConv, SAGEConv

from scv_torch import _switches

WRITES = {
    "numpy": lambda tensor: tensor.detach().numpy().fill(7),
    "data": lambda tensor: tensor.data.fill_(7),
    "in place": lambda tensor: tensor.detach().fill_(7),
}
writes = pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
# Each narrows its features, so that its linear map comes before the sum.
NARROWING = {
    "gin": lambda: GINConv(torch.nn.Linear(WIDTH, 4)),
    "sage": lambda: SAGEConv(WIDTH, 4, root_weight=False),
    "bipartite sage": lambda: SAGEConv((WIDTH, WIDTH), 4),
}


def gradients(layer, out):
    return list(torch.autograd.grad(out.sin().sum(), list(layer.parameters()), allow_unused=True))


@writes
@pytest.mark.parametrize("name", NARROWING)
def test_node_features_refilled_before_the_backward_pass(name, write):
    def use(layer):
        x, edge_index, _ = arguments(learned=False)
        out = layer((x, x.cos()) if name == "bipartite sage" else x, edge_index)
        write(x)
        return gradients(layer, out)

    assert "fused" in assert_alike(NARROWING[name](), use)


@writes
@pytest.mark.parametrize(
    "make",
    [
        lambda: GINEConv(torch.nn.Linear(WIDTH, 4)),
        lambda: Own(lambda self, x_i, x_j, attr: (self.lin(x_j) + attr).tanh()),
    ],
    ids=["gine", "own"],
)
def test_edge_features_refilled_before_the_backward_pass(make, write):
    def use(layer):
        x, edge_index, attr = arguments()
        out = layer(x, edge_index, attr)
        write(attr)
        write(x)
        return torch.autograd.grad(out.sin().sum(), [x, attr])

    assert "fused" in assert_alike(make(), use)


@writes
@pytest.mark.parametrize("is_shared", [False, True])
def test_features_refilled_inside_a_message(write, is_shared):
    def body(self, x_i, x_j, attr):
        message = (x_j + attr).tanh()
        for each in self.given:
            each.fill(7) if is_shared else write(each)
        return message

    def use(layer):
        x, edge_index, attr = arguments(learned=False)
        layer.given = [each.numpy() if is_shared else each for each in (x, attr)]
        return [layer(x, edge_index, attr)]

    assert_alike(Own(body), use)


class Sliced(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.skip = GCNConv(96, 192), torch.nn.Linear(96, 64)

    def forward(self, x, edge_index):
        h, skip = self.conv(x, edge_index), self.skip(x)
        skip.register_hook(lambda gradient: gradient.mul_(0.1))
        return (h[:, :64] + h[:, 64:128] + h[:, 128:] + skip).tanh()


def test_a_hook_overwrites_the_gradient_that_a_slice_got():
    x, edge_index, _ = arguments(learned=False)
    assert_alike(Sliced(), lambda model: gradients(model, model(x.repeat(1, 4), edge_index)))


def test_a_write_by_torchscript_is_an_error_that_names_the_cause(monkeypatch):
    scripted = torch.jit.CompilationUnit("def shift(x):\n    return x.add_(1)\n")

    def body(layer, x_i, x_j, attr):
        factor = attr.cumsum(0)
        message = x_j * factor
        scripted.shift(factor)
        return message

    with pytest.raises(RuntimeError, match="changed in place.*SCV_TORCH_DISABLE=lazy"):
        Own(body).double().to_scv()(*arguments())
    monkeypatch.setattr(_switches, "off", ())
    monkeypatch.setenv("SCV_TORCH_DISABLE", "lazy")
    assert_alike(Own(body), lambda layer: [layer(*arguments())])
