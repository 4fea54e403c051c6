"""torch's dense attention, whose dropout has to draw what torch draws."""

import pytest
import torch
import torch.nn.functional as F
from helpers import assert_same, twins, ways_of, ways_when_same

from scv_torch.nn.record import Way

SHAPE = 9, 3, 131, 41  # Graphs, heads, nodes and features.


def masks():
    allowed = torch.rand(9, 1, 1, 131) < 0.8
    return {
        "none": None,
        "padding": allowed,
        "additive": torch.randn(131, 131, requires_grad=True),
        "an empty row": allowed.index_fill(0, torch.tensor([2]), False),
    }


@pytest.mark.parametrize("mask", ["none", "padding", "additive", "an empty row"])
@pytest.mark.parametrize("scale", [None, 0.3])
def test_scaled_dot_product_attention(mask, scale):
    def code(query, key, value, mask):
        out = F.scaled_dot_product_attention(query, key, value, mask, 0.25, scale=scale)
        return out + torch.rand(41)

    given = [torch.randn(SHAPE, requires_grad=True) for _ in range(3)]
    ways = ways_when_same(code, *given, masks()[mask])
    assert ways == (set() if mask == "an empty row" else {Way.DENSE})


@pytest.mark.parametrize("need_weights", [False, True])
@pytest.mark.parametrize("training", [False, True])
def test_multihead_attention(need_weights, training):
    module = torch.nn.MultiheadAttention(123, 3, dropout=0.25, batch_first=True).train(training)
    plain, converted = twins(module)
    x, padding = torch.randn(9, 131, 123, requires_grad=True), torch.rand(9, 131) < 0.2
    assert_same(plain, converted, x, x, x, key_padding_mask=padding, need_weights=need_weights)
    converted.train()(x, x, x, need_weights=need_weights)
    assert ways_of(converted) == {Way.DENSE}
