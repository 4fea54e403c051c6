import pytest
import torch
from helpers import assert_close, assert_fused, assert_same, random_edges
from torch_geometric.nn import SAGEConv, SimpleConv, aggr
from torch_geometric.nn.resolver import aggregation_resolver

import scv_torch
from scv_torch import SCVAggregation

pytestmark = pytest.mark.any_size

REDUCTIONS = ["sum", "mean", "max", "min"]


@pytest.mark.parametrize("reduce", REDUCTIONS)
@pytest.mark.parametrize("shape", [(9, 3), (2100, 256), (2, 1100, 256)])
def test_called_directly(reduce, shape):
    ours, theirs = SCVAggregation(reduce), aggregation_resolver(reduce)
    x, index = torch.randn(shape, requires_grad=True), torch.randint(1, 40, (shape[-2],))
    assert isinstance(ours, aggr.Aggregation)
    assert_same(theirs, ours, x, index)
    assert ("segment kernel" in scv_torch.summary(ours)) == (shape != (9, 3))
    assert_same(theirs, ours, x, index, dim_size=50)
    assert_same(theirs, ours, x)

    ptr = torch.nn.functional.pad(index.bincount().cumsum(0), (1, 0))
    assert_close(ours(x, ptr=ptr), theirs(x, index.sort()[0]))


@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_ptr_that_covers_only_some_elements(reduce):
    x, theirs = torch.randn(2, 9, 3), aggregation_resolver(reduce)
    expected = theirs(x[:, 2:7], torch.tensor([0, 0, 2, 2, 2]))
    assert_close(SCVAggregation(reduce)(x, ptr=torch.tensor([2, 4, 4, 7])), expected)


def test_bad_input():
    x = torch.randn(2100, 256)
    with pytest.raises(ValueError, match="median"):
        SCVAggregation("median")
    with pytest.raises(ValueError, match="dim_size"):
        SCVAggregation()(x, torch.arange(2100), dim_size=3)
    with pytest.raises(IndexError, match="-1"):
        SCVAggregation()(x, torch.arange(2100) - 1)
    with pytest.raises(ValueError, match="ptr must rise"):
        SCVAggregation()(x, ptr=torch.tensor([0, 9, 3, 2100]))


@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_as_a_layers_aggregation(reduce):
    plain, ours = SAGEConv(8, 4, aggr=reduce), SAGEConv(8, 4, aggr=SCVAggregation(reduce))
    ours.load_state_dict(plain.state_dict())
    x, edge_index = torch.randn(30, 8), random_edges(30, 90)
    assert_same(plain, ours, x, edge_index)
    assert_same(plain, ours.to_scv(), x, edge_index)
    assert_fused(ours)
    assert isinstance(scv_torch.from_scv(ours).aggr_module, SCVAggregation)


def test_inside_multi_aggregation():
    plain = SimpleConv(aggr.MultiAggregation(REDUCTIONS))
    ours = SimpleConv(aggr.MultiAggregation([SCVAggregation(each) for each in REDUCTIONS]))
    x, edge_index = torch.randn(30, 8, requires_grad=True), random_edges(30, 90)
    assert_same(plain, ours, x, edge_index)
    assert_same(plain, ours.to_scv(), x, edge_index)
    assert_fused(ours)
