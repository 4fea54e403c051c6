"""The spellings of a dense product, at users' thresholds."""

import pytest
import torch
import torch.nn.functional as F
from helpers import assert_close, ways_when_same

from scv_torch.nn import route
from scv_torch.nn.record import Way
from scv_torch.ops.linear import linear

ROWS, INPUTS, OUTPUTS = 2003, 131, 37

TAKEN = {
    "mm": lambda x, weight, bias: torch.mm(x, weight),
    "@": lambda x, weight, bias: x @ weight + bias,
    "batched": lambda x, weight, bias: torch.matmul(x.expand(2, -1, -1).contiguous(), weight),
    "addmm": lambda x, weight, bias: torch.addmm(bias, x, weight),
    "addmm of a matrix": lambda x, weight, bias: x[:, :OUTPUTS].addmm(x, weight),
    "linear": lambda x, weight, bias: F.linear(x, weight.t(), bias),
}
LEFT = {
    "beta": lambda x, weight, bias: torch.addmm(bias, x, weight, beta=0.5),
    "a column to add": lambda x, weight, bias: torch.addmm(x[:, :1], x, weight),
    "a vector": lambda x, weight, bias: x @ weight[:, 0],
    "few rows": lambda x, weight, bias: x[:32] @ weight,
    "float64": lambda x, weight, bias: x.double() @ weight.double(),
}


@pytest.fixture
def operands():
    """So few features are set that the kernel is chosen on every CPU."""
    x = torch.randn(ROWS, INPUTS) * (torch.rand(ROWS, INPUTS) < 0.1)
    return [
        each.requires_grad_() for each in (x, torch.randn(INPUTS, OUTPUTS), torch.randn(OUTPUTS))
    ]


@pytest.mark.parametrize("name", TAKEN)
def test_it_takes_the_dense_kernel(name, operands):
    assert ways_when_same(TAKEN[name], *operands) == {Way.DENSE}


@pytest.mark.parametrize("name", LEFT)
def test_other_forms_are_left_to_torch(name, operands):
    assert not ways_when_same(LEFT[name], *operands)


def test_a_small_label_does_not_turn_the_kernels_off(operands):
    def loss(label, x, weight, _):
        return (x @ weight)[:32, :1] - label

    assert Way.DENSE in ways_when_same(loss, torch.randn(32, 1), *operands)


def test_a_tuned_blas_keeps_a_long_dense_product(monkeypatch):
    monkeypatch.setattr(route, "_blas_is_untuned", lambda: False)
    assert not ways_when_same(
        torch.mm, torch.randn(ROWS, 301, requires_grad=True), torch.rand(301, 37)
    )


@pytest.mark.parametrize("used", [slice(0), slice(31), slice(5, None, 3), slice(None, None, 2)])
@pytest.mark.parametrize("odd", [0.0, torch.inf])
def test_a_loss_on_few_rows(used, odd):
    """The weight's gradient leaves out the others, but not the NaN that one of them may give."""
    x, weight = torch.randn(4099, INPUTS), torch.randn(67, INPUTS, requires_grad=True)
    x[1003, 7] = odd
    gradient = torch.zeros(4099, 67)
    gradient[used] = -torch.rand(4099, 67)[used]
    found, expected = (
        torch.autograd.grad(each(x, weight), weight, gradient) for each in (linear, F.linear)
    )
    assert_close(*found, *expected)
