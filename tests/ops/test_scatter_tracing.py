"""Whatever records or transforms a scatter gets PyG's result, also on inputs it has not seen."""

import pytest
import torch
from helpers import assert_close
from torch.export import Dim
from torch.fx.experimental.proxy_tensor import make_fx
from torch_geometric.utils import scatter as pyg_scatter

import scv_torch
from scv_torch.ops import limits

pytestmark = [
    pytest.mark.any_size,
    pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*performance drop"),
]
every_reduction = pytest.mark.parametrize("reduce", ["sum", "mean", "mul", "min", "max"])


@pytest.fixture(autouse=True)
def eager_calls_run_on_the_kernels(monkeypatch):
    monkeypatch.setattr(limits, "is_worth_sorting", lambda *_: True)


class Pool(torch.nn.Module):
    def __init__(self, reduce, sized=True, scatter=scv_torch.scatter):
        super().__init__()
        self.reduce, self.sized, self.scatter = reduce, sized, scatter

    def forward(self, src, index, nodes):
        size = nodes.size(0) if self.sized else None
        return self.scatter(src, index, dim=0, dim_size=size, reduce=self.reduce)


def inputs(edges, nodes, dtype=torch.int64):
    """The first and the last node get no message."""
    return (
        torch.randn(edges, 3),
        torch.randint(1, nodes - 1, (edges,), dtype=dtype),
        torch.ones(nodes),
    )


def assert_as_pyg(ours, pool, src, index, nodes):
    src = src.clone().requires_grad_()
    found = ours(src, index, nodes)
    expected = Pool(pool.reduce, pool.sized, pyg_scatter)(src, index.long(), nodes)
    assert_close(found, expected)
    weight = torch.randn_like(expected)
    assert_close(*(torch.autograd.grad(each, src, weight)[0] for each in (found, expected)))


def exported(pool, example):
    edges, nodes = Dim("edges"), Dim("nodes")
    shapes = ({0: edges}, {0: edges}, {0: nodes})
    return torch.export.export(pool, example, dynamic_shapes=shapes).module()


def compiled(pool, example):
    torch.compiler.reset()
    return torch.compile(pool, backend="eager", dynamic=True, fullgraph=True)


TRACERS = {
    "trace": torch.jit.trace,
    "export": exported,
    "compile": compiled,
    "fx": lambda pool, _: torch.fx.symbolic_trace(pool),
}


@every_reduction
@pytest.mark.parametrize("sized", [True, False])
@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
@pytest.mark.usefixtures("sizes_from_data")
def test_a_recording_serves_other_sizes_and_has_gradients(tracer, sized, reduce):
    pool = Pool(reduce, sized)
    recording = TRACERS[tracer](pool, inputs(20, 9, torch.int32))
    for edges, nodes in [(31, 14), (12, 5), *([] if tracer == "compile" else [(0, 4)])]:
        assert_as_pyg(recording, pool, *inputs(edges, nodes, torch.int32))


@every_reduction
def test_make_fx_does_not_keep_the_index(reduce):
    pool = Pool(reduce)
    assert_as_pyg(make_fx(pool)(*inputs(20, 9)), pool, *inputs(20, 9))


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.usefixtures("sizes_from_data")
def test_places_nans_and_out_in_a_recording(tracer):
    class Largest(torch.nn.Module):
        def forward(self, src, index, start):
            return scv_torch.scatter_max(src, index, out=start.clone())

    recording = TRACERS[tracer](Largest(), (torch.randn(7), torch.arange(7), torch.ones(8)))
    src, index = torch.tensor([torch.nan, 4, 4, 1, torch.nan]), torch.tensor([0, 0, 0, 1, 2])
    out, place = recording(src, index, torch.full((3,), 2.0))
    assert (out.tolist(), place.tolist()) == ([4, 2, 2], [1, 5, 5])


@every_reduction
@pytest.mark.parametrize(
    ("sized", "dims"), [(False, (0, None)), (True, (0, None)), (True, (0, 0)), (True, (None, 0))]
)
def test_vmap(reduce, sized, dims):
    batch = torch.randn(4, 20, 3), torch.randint(8, (4, 20))
    arguments = [each if dim == 0 else each[0] for each, dim in zip(batch, dims, strict=True)]
    found = torch.vmap(Pool(reduce, sized), (*dims, None))(*arguments, torch.ones(9))
    for item, out in enumerate(found):
        one = [each[item if dim == 0 else 0] for each, dim in zip(batch, dims, strict=True)]
        assert_close(out, Pool(reduce, sized, pyg_scatter)(*one, torch.ones(9)))


# torch has no forward derivative of a product.
@pytest.mark.parametrize("reduce", ["sum", "mean", "min", "max"])
@pytest.mark.parametrize("jacobian", [torch.func.jacrev, torch.func.jacfwd])
def test_jacobians(reduce, jacobian):
    example, pyg = inputs(8, 5), Pool(reduce, scatter=pyg_scatter)
    assert_close(jacobian(Pool(reduce))(*example), jacobian(pyg)(*example))


@every_reduction
@pytest.mark.parametrize("native", [False, True])
def test_int32_indices_have_the_gradients_of_int64(reduce, native, monkeypatch):
    monkeypatch.setattr(limits, "is_worth_sorting", lambda *_: native)
    pool, (_, index, nodes) = Pool(reduce), inputs(600, 90, torch.int32)
    src = torch.randn(600, 32)
    assert_as_pyg(pool, pool, src, index, nodes)
    assert_as_pyg(lambda x, i, n: pool(x, i[:, None].expand_as(x), n), pool, src, index, nodes)


@every_reduction
def test_meta_tensors(reduce):
    assert Pool(reduce)(*(each.to("meta") for each in inputs(20, 9))).shape == (9, 3)
