"""Scatters of rows that exist in full, at users' thresholds."""

import pytest
import torch
from helpers import assert_raises_as_in_torch, ways_when_same
from torch_geometric.utils import scatter

from scv_torch.nn.record import Way

NODES, EDGES, WIDTH = 3001, 120011, 37


@pytest.fixture
def rows():
    return torch.randn(EDGES, WIDTH, requires_grad=True), torch.randint(NODES - 9, (EDGES,))


def reduced(src, index, reduce, fill=0.0, include_self=False):
    out, index = src.new_full((NODES, WIDTH), fill), index.view(-1, 1).expand_as(src)
    return out.scatter_reduce(0, index, src, reduce, include_self=include_self)


TAKEN = {
    "index_add_": lambda src, index: src.new_ones(NODES, WIDTH).index_add_(0, index, src),
    "repeated index": lambda src, index: src.new_zeros(NODES, WIDTH).scatter_add_(
        0, index.view(-1, 1).repeat(1, WIDTH), src
    ),
    "amin": lambda *rows: reduced(*rows, "amin"),
    "PyG's mean": lambda src, index: scatter(src, index, 0, NODES, "mean"),
    "PyG's max": lambda src, index: scatter(src, index, 0, NODES, "max"),
    "ties": lambda src, index: scatter(src.relu().clamp(max=1), index, 0, NODES, "max"),
}
LEFT = {
    "alpha": lambda src, index: src.new_ones(NODES, WIDTH).index_add_(0, index, src, alpha=2),
    "with self": lambda *rows: reduced(*rows, "amax", 1.0, True),
    "into other than zeros": lambda *rows: reduced(*rows, "amax", 5.0),
    "an index for each feature": lambda src, index: src.new_zeros(NODES, WIDTH).scatter_add_(
        0, (index.view(-1, 1) + torch.arange(WIDTH)) % NODES, src
    ),
}


@pytest.mark.parametrize("name", TAKEN)
def test_it_takes_the_segment_kernel(name, rows):
    assert Way.SEGMENT in ways_when_same(TAKEN[name], *rows)


@pytest.mark.parametrize("name", LEFT)
def test_other_forms_are_left_to_torch(name, rows):
    assert Way.SEGMENT not in ways_when_same(LEFT[name], *rows)


@pytest.mark.parametrize("wrong", [-1, NODES])
def test_an_index_out_of_range_raises_as_in_torch(wrong, rows):
    rows[1][5] = wrong
    assert_raises_as_in_torch(TAKEN["index_add_"], *rows)
