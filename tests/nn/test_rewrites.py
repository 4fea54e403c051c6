"""A rewritten message is as accurate as PyG's, and its work does not grow faster."""

import copy

import pytest
import torch
from own_layers import NODES, Own, arguments, assert_alike, is_fused

from scv_torch import summary
from scv_torch.ops.edges import passes


def errors(plain, x, edge_index, attr):
    """Against float64, of the plain layer and the converted one."""

    def results(layer, dtype):
        given = x.to(dtype).requires_grad_()
        out = layer.to(dtype)(given, edge_index, attr.to(dtype))
        return [out, *torch.autograd.grad(out.sum(), given)]

    truth = results(copy.deepcopy(plain), torch.float64)
    return [
        max(
            float(((found - expected).norm() / expected.norm()).detach().nan_to_num(torch.inf))
            for found, expected in zip(results(layer, torch.float32), truth, strict=True)
        )
        for layer in (plain, copy.deepcopy(plain).to_scv())
    ]


CANCELLING = {
    "difference": lambda self, x_i, x_j, attr: self.lin(x_j - x_i).tanh(),
    "sum": lambda self, x_i, x_j, attr: self.lin(x_j + -x_i).tanh(),
    "with edges": lambda self, x_i, x_j, attr: self.lin(x_j - x_i + attr).tanh(),
    "product": lambda self, x_i, x_j, attr: ((x_j - x_i) @ self.lin.weight).tanh(),
}


@pytest.mark.parametrize("body", CANCELLING.values(), ids=CANCELLING)
def test_features_far_from_zero(body):
    x, edge_index, attr = arguments(torch.float32, learned=False)
    x[:, :2] = torch.randint(10, (NODES, 2)) + 4_000_000
    plain, converted = errors(Own(body, "mean"), x, edge_index, attr)
    assert converted < 20 * plain


@pytest.mark.parametrize("exponent", [-0.5, -1, -2, -3, -4])
def test_a_negative_power_of_a_small_number(exponent):
    layer = Own(lambda self, x_i, x_j, attr: ((x_i - x_j).square() + 1e-7).pow(exponent))
    plain, converted = errors(layer, *arguments(torch.float32, learned=False))
    assert converted < 20 * plain


def test_the_gradient_of_a_negative_power_is_finite_where_torchs_is():
    x, edge_index, attr = arguments(torch.float32)
    layer = Own(lambda self, x_i, x_j, attr: ((x_i - x_j).square() + 1e-8).pow(-3))
    for each in (layer, copy.deepcopy(layer).to_scv()):
        (gradient,) = torch.autograd.grad(each(x, edge_index, attr).mean(), x)
        assert gradient.isfinite().all()


def test_a_nan_in_a_node_without_edges_reaches_no_weight():
    def use(layer):
        x, edge_index, attr = arguments(learned=False)
        x[-1] = torch.nan
        return torch.autograd.grad(layer(x, edge_index, attr).sum(), layer.lin.weight)

    assert is_fused(assert_alike(Own(lambda self, x_i, x_j, attr: self.lin(x_j).tanh()), use))


def test_repeated_normalisation_takes_work_in_proportion(monkeypatch):
    steps, over_edges = [], passes.over_edges

    def counted(graph, code, *others):
        steps.append(len(code))
        return over_edges(graph, code, *others)

    def work(rounds):
        def body(self, x_i, x_j, attr):
            plan = (x_i * x_j).tanh().view(-1, 4, 6).exp()
            for _ in range(rounds):
                plan = plan / plan.sum(1, keepdim=True)
                plan = plan / plan.sum(2, keepdim=True)
            return plan.flatten(1)

        steps.clear()
        assert_alike(Own(body))
        return sum(steps)

    monkeypatch.setattr(passes, "over_edges", counted)
    assert 0 < work(12) < 2.6 * work(6)


def test_a_mapped_difference_is_exactly_zero_on_a_self_loop():
    """A ReLU or an extreme would otherwise give its gradient by the sign of a rounding."""
    layer = (
        Own(lambda self, x_i, x_j, attr: (x_j - x_i.detach()) @ self.lin.weight).double().to_scv()
    )
    x, edge_index, attr = arguments()
    assert not layer(x, edge_index[:1].repeat(2, 1), attr).any()
    assert is_fused(summary(layer))
