import pytest
import torch
from helpers import random_edges
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradgradcheck
from torch_geometric.utils import scatter

from scv_torch.ops.direct_sum import direct_sum


@settings(max_examples=60)
@given(
    sizes=st.tuples(st.integers(1, 30), st.integers(0, 90), st.integers(1, 30)),
    width=st.integers(1, 70),
    mean=st.booleans(),
    weighted=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    special=st.sampled_from([0.0, float("inf"), float("nan")]),
)
def test_it_has_the_bits_of_a_gather_and_a_scatter(
    instruction_set, sizes, width, mean, weighted, dtype, special
):
    (sources, edges, targets), edge_index = sizes, random_edges(*sizes)
    x = torch.randn(sources, width + 3, dtype=dtype)[:, :width]
    x[0, 0] = special
    weight = torch.randn(edges, dtype=dtype) if weighted else None
    messages = x.requires_grad_().index_select(0, edge_index[0])
    messages = weight[:, None] * messages if weighted else messages
    expected = scatter(messages, edge_index[1], 0, targets, "mean" if mean else "sum")
    found, gradient = direct_sum(edge_index, x, weight, mean, targets), torch.randn_like(expected)
    results = [(out, *torch.autograd.grad(out, x, gradient)) for out in (found, expected)]
    torch.testing.assert_close(*results, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("threads", [2, 3, 11])
@pytest.mark.parametrize("targets", [1, 7, 500])
def test_threads_change_no_bit(set_threads, threads, targets):
    edge_index, weight = random_edges(300, 6000, targets), torch.randn(6000)
    x, gradient = torch.randn(300, 45, requires_grad=True), torch.randn(targets, 45)
    results = []
    for count in (1, threads):
        set_threads(count)
        out = direct_sum(edge_index, x, weight, True, targets)
        results.append((out, *torch.autograd.grad(out, x, gradient)))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("node", [-1, 300])
def test_any_thread_may_meet_a_missing_node(set_threads, side, node):
    set_threads(3)
    edge_index = random_edges(300, 6000)
    edge_index[:, -1] = 299
    edge_index[side, -1] = node
    with pytest.raises(IndexError, match="missing node"):
        direct_sum(edge_index, torch.randn(300, 45), None, False, 300)


@pytest.mark.parametrize("mean", [False, True])
def test_second_derivatives(mean):
    edge_index, weight = random_edges(6, 14, 5), torch.rand(14, dtype=torch.float64)
    x = torch.randn(6, 3, dtype=torch.float64, requires_grad=True)
    assert gradgradcheck(lambda x: direct_sum(edge_index, x, weight, mean, 5).square(), x)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("mean", [False, True])
def test_edges_that_change_behind_autograds_back_are_checked_again(side, mean):
    edge_index = random_edges(6, 14)
    out = direct_sum(edge_index, torch.randn(6, 3, requires_grad=True), None, mean, 6)
    edge_index.data[side, 3] = 6
    with pytest.raises(IndexError, match="missing node"):
        out.sum().backward()
