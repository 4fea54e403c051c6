"""The supplied torch_scatter and torch_sparse, as PyG and scripts use them."""

import copy
import io
import pickle
import pickletools
from pathlib import Path

import pytest
import torch
import torch_geometric.nn as gnn
import torch_scatter
import torch_sparse
from helpers import assert_close, random_edges
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.typing import Adj
from torch_geometric.utils import coalesce, segment, spmm
from torch_sparse import SparseTensor

FIXTURES = Path(__file__).parents[2] / "fixtures"


def matrix(rows=7, cols=7, edges=20, learned=False):
    row, col = coalesce(random_edges(rows, edges, cols))
    values = (torch.rand(len(row)) + 0.1).requires_grad_(learned)
    return SparseTensor(row=row, col=col, value=values, sparse_sizes=(rows, cols))


@pytest.mark.parametrize("size", [(7, 5, 20, 3), (900, 700, 30_000, 37)])
@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
def test_a_product_and_its_gradients_equal_a_scatter_of_its_terms(reduce, size, noted):
    adj, x = matrix(*size[:3], learned=reduce in ("sum", "mean")), torch.randn(size[1], size[3])
    row, col, values = adj.coo()
    learned = [x.requires_grad_(), values] if values.requires_grad else [x.requires_grad_()]
    found = adj.matmul(x, reduce)
    expected = torch_scatter.scatter(
        x[col] * values[:, None], row, 0, dim_size=size[0], reduce=reduce
    )
    assert_close(found, expected)
    for one, other in zip(
        *(torch.autograd.grad(x.sin().sum(), learned) for x in (found, expected)), strict=True
    ):
        assert_close(one, other, 1e-4)
    assert (("SparseTensor's products", False) in noted()) == (
        size[0] > 7 and reduce in ("sum", "mean")
    )


INDEX, SCALE = torch.tensor([4, 0, 4, 6]), torch.arange(1.0, 8.0)
AS_DENSE = {
    "t": (lambda a: a.t(), lambda d: d.t()),
    "rows": (lambda a: a[INDEX], lambda d: d[INDEX]),
    "block": (lambda a: a[2:6, INDEX], lambda d: d[2:6, INDEX]),
    "mask": (lambda a: a[..., SCALE > 3], lambda d: d[:, SCALE > 3]),
    "symmetric": (lambda a: a.to_symmetric(), lambda d: d + d.t()),
    "diagonal": (lambda a: a.fill_diag(3.0), lambda d: d.fill_diagonal_(3.0)),
    "scale": (
        lambda a: SCALE.view(-1, 1) * a * SCALE.view(1, -1),
        lambda d: SCALE.outer(SCALE) * d,
    ),
    "square": (lambda a: a @ a, lambda d: d @ d),
    "add": (lambda a: a + a.t(), lambda d: d + d.t()),
    "sum": (lambda a: a.sum(0), lambda d: d.sum(0)),
    "blocks": (lambda a: torch_sparse.cat([a, a], (0, 1)), lambda d: torch.block_diag(d, d)),
    "scipy": (lambda a: SparseTensor.from_scipy(a.to_scipy("csc")), lambda d: d),
    "type": (lambda a: copy.deepcopy(a).to(torch.float64), lambda d: d.double()),
}


@pytest.mark.parametrize("name", AS_DENSE)
def test_a_method_does_what_it_would_to_a_dense_matrix(name):
    sparse, dense = AS_DENSE[name]
    adj = matrix()
    torch.testing.assert_close(sparse(adj).to_dense(), dense(adj.to_dense()))


def test_bad_arrays_get_an_error():
    index = torch.tensor([0, 5])
    with pytest.raises(AssertionError, match="col holds 5"):
        SparseTensor(row=index, col=index, sparse_sizes=(6, 3))
    for width in (2, 200_000):
        adj = SparseTensor(row=index, col=index, sparse_sizes=(6, 3), trust_data=True)
        with pytest.raises((IndexError, RuntimeError), match="out of|outside"):
            adj @ torch.ones(3, width)


def test_the_transform_serves_scripts_for_either_kind_of_matrix():
    edges, x = coalesce(random_edges(9, 30)), torch.randn(9, 4)
    adj = ToSparseTensor()(Data(edge_index=edges, num_nodes=9)).adj_t
    csr = ToSparseTensor(layout=torch.sparse_csr)(Data(edge_index=edges, num_nodes=9)).adj_t
    assert adj.to_symmetric().is_symmetric()
    for name in ("crow_indices", "col_indices", "values", "to_dense"):
        assert torch.equal(getattr(adj, name)(), getattr(csr, name)())
    assert (adj.shape, adj.size(), adj.layout, adj._nnz()) == (
        csr.shape,
        csr.size(),
        csr.layout,
        csr._nnz(),
    )
    like = torch.ones(1, device=adj.device, dtype=adj.dtype)
    assert (like.device, like.dtype) == (adj.device(), adj.dtype())
    for product in (torch.sparse.mm, torch.matmul, spmm, lambda a, x: a @ x):
        assert_close(product(adj, x), product(csr, x))


def test_a_pickle_of_the_real_class_opens_and_ours_has_its_form():
    """The fixture was written by torch-sparse 0.6.18."""
    real = torch.load(FIXTURES / "torch-sparse-0.6.18.pt", weights_only=False)
    ours = SparseTensor.from_dense(torch.tensor([[0.0, 2, 0], [3, 0, 4]]))
    assert real == ours and torch.equal(real.t().to_dense(), ours.to_dense().t())
    assert (
        list(vars(ours)) == list(vars(real))
        and vars(ours.storage).keys() == vars(real.storage).keys()
    )
    named = {
        arg for step, arg, _ in pickletools.genops(pickle.dumps(ours, 2)) if step.name == "GLOBAL"
    }
    own = {each for each in named if not each.startswith(("torch.", "collections", "_codecs"))}
    assert own == {"torch_sparse.tensor SparseTensor", "torch_sparse.storage SparseStorage"}


@pytest.mark.parametrize("layer", [gnn.GCNConv, gnn.SAGEConv, gnn.TAGConv, gnn.GraphConv])
def test_a_layer_takes_it_and_can_be_scripted(layer):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = layer(4, 3)

        def forward(self, x: torch.Tensor, graph: Adj) -> torch.Tensor:
            return self.conv(x, graph)

    model, x, edges = Model(), torch.randn(9, 4), coalesce(random_edges(9, 30))
    adj, scripted = (
        SparseTensor.from_edge_index(edges, sparse_sizes=(9, 9)).t(),
        torch.jit.script(model),
    )
    torch.jit.save(scripted, io.BytesIO())
    for each in (model, scripted):
        assert_close(each(x, adj), model(x, edges))


def test_pyg_uses_the_packages():
    x = torch.randn(2, 4, 3)
    assert_close(segment(x, torch.tensor([[0, 1, 4]]))[:, 1], x[:, 1:].sum(1))
    adj = matrix(learned=True)
    row, col, values = adj.coo()
    edges = EdgeIndex(torch.stack([row, col]), sparse_size=(7, 7), sort_order="row")
    assert_close(edges.matmul(torch.eye(7), values), adj.to_dense())
    assert Batch.from_data_list([Data(adj=adj, num_nodes=7)] * 5)[3].adj == adj


def test_another_device_runs_on_torchs_operations():
    adj, x = matrix().to("meta"), torch.empty(7, 3, device="meta")
    assert (adj @ x).shape == (7, 3)
    assert torch_scatter.scatter_mean(
        x, torch.empty(7, dtype=torch.long, device="meta"), 0, dim_size=2
    ).is_meta
