"""Having one of our function modes on changes nothing in torch."""

import copy
import sys

import pytest
import torch
import torch.nn.functional as F
from helpers import assert_close
from own_layers import Own, arguments, assert_alike, is_fused
from torch.overrides import TorchFunctionMode, _get_current_function_mode
from torch_geometric.nn import GCNConv

from scv_torch import SCVTensor


class Around(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = GCNConv(128, 4)

    def forward(self, x, call, *others):
        assert _get_current_function_mode() is not None
        return call()


def inside(call, *others):
    return Around().to_scv()(torch.ones(2000, 128), call, *others)


@pytest.mark.filterwarnings("ignore:torch.chain_matmul is deprecated")
def test_arguments_that_torch_leaves_out_of_its_report():
    a, b, weight = torch.rand(3, 50, 50)
    assert inside(lambda: F.l1_loss(a, b, weight=weight)) == F.l1_loss(a, b, weight=weight)
    out = torch.zeros(50, 50)
    inside(lambda: torch.chain_matmul(a, b, weight, out=out))
    assert_close(out, a @ b @ weight)


def test_numpys_names_for_keywords():
    x, weight = torch.randn(4000, 600), torch.randn(64, 600)
    found = inside(lambda: torch.cat([F.linear(x=torch.relu(x=x), weight=weight)] * 9, axis=1))
    assert_close(found, torch.cat([x.relu() @ weight.t()] * 9, 1))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@torch.no_grad()
def test_attention_modules_keep_their_path_for_inference():
    """That path gives zeros where the mask pads."""
    layer = torch.nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    encoder, x = torch.nn.TransformerEncoder(layer, 2).eval(), torch.randn(3, 7, 16)
    mask, check = (
        torch.arange(7) >= torch.tensor([[7], [4], [2]]),
        torch.overrides.has_torch_function,
    )
    expected = encoder(x, src_key_padding_mask=mask)
    assert not expected[2, 2:].any()
    assert torch.equal(inside(lambda: encoder(x, src_key_padding_mask=mask)), expected)
    assert torch.overrides.has_torch_function is check


def test_arguments_that_contain_themselves():
    tree = {"children": []}
    tree["children"] += [{"parent": tree}, tree["children"]]
    assert inside(lambda: 5, tree) == 5

    class Takes(Own):
        def forward(self, x, edge_index, attr, tree):
            return super().forward(x, edge_index, attr) * len(tree["children"])

    x, edge_index, attr = arguments()
    plain = Takes(lambda self, x_i, x_j, attr: x_j).double()
    converted = copy.deepcopy(plain).to_scv()
    for graph in (edge_index, SCVTensor.from_edge_index(edge_index, size=(len(x), len(x)))):
        assert_close(converted(x, graph, attr, tree), plain(x, edge_index, attr, tree))


def test_someone_elses_mode_sees_the_calls_of_a_message():
    class Counting(TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.count += function is torch.sinh
            return function(*args, **(kwargs or {}))

    def body(self, x_i, x_j, attr):
        message = x_j * torch.sinh(attr[:, :1])
        self.given.zero_()
        return message

    def use(layer):
        x, edge_index, attr = arguments(learned=False)
        layer.given = x
        with Counting() as mode:
            return [layer(x, edge_index, attr), mode.count]

    assert is_fused(assert_alike(Own(body), use))


class Interrupts:
    """Raises KeyboardInterrupt as the n-th Python function starts, which Ctrl-C can do."""

    def __init__(self, at):
        self.left = at

    def __call__(self, frame, event, argument):
        self.left -= 1
        if self.left == 0:
            raise KeyboardInterrupt


class Stacked(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = Own(lambda self, x_i, x_j, attr: (x_j - x_i).relu())

    def forward(self, x, edge_index, attr):
        return F.dropout(self.layer(x.tanh(), edge_index, attr), 0.0).relu()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_moment_is_reported_and_leaves_the_model_working():
    model, given = Stacked().double().to_scv(), arguments(learned=False)
    expected, before, interrupted = model(*given), sys.gettrace(), 0
    for at in [*range(1, 120), *range(120, 1500, 7)]:
        try:
            sys.settrace(Interrupts(at))
            model(*given)
        except KeyboardInterrupt:
            interrupted += 1
        finally:
            sys.settrace(before)
        torch.set_grad_enabled(True)  # torch's own context managers can be cut short too.
    assert interrupted > 100
    assert torch.equal(model(*given), expected)
    assert _get_current_function_mode() is None
