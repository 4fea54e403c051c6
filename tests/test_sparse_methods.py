"""The methods that an SCVTensor shares with torch-sparse's SparseTensor."""

import operator
import pickle
import random

import pytest
import torch
from helpers import assert_close, random_edges, twins
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv, MessagePassing
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from scv_torch import SCVTensor
from scv_torch.transforms import ToSCV

pytestmark = pytest.mark.any_size

# Unsorted, with a repeat at (0, 1), a loop at (1, 1), and an empty row.
EDGES = torch.tensor([[2, 1, 1, 0, 1], [1, 0, 1, 1, 0]])
WEIGHTS = torch.tensor([1.0, 2, 3, 4, 5])


@pytest.fixture
def adj():
    return SCVTensor.from_edge_index(EDGES, WEIGHTS, (3, 3), height=2, order="row")


def lists(parts):
    return [None if part is None else part.tolist() for part in parts]


def normalised(adj_t):
    adj_t = adj_t.set_diag()
    scale = adj_t.sum(dim=1).to(torch.float).pow(-0.5)
    return scale.view(-1, 1) * adj_t * scale.view(1, -1)


def test_entries_are_sorted(adj):
    assert lists(adj.coo()) == [[0, 0, 1, 1, 1], [1, 1, 0, 1, 2], [2, 5, 4, 3, 1]]
    assert lists(adj.csr()) == [[0, 2, 5, 5], [1, 1, 0, 1, 2], [2, 5, 4, 3, 1]]
    assert {part.dtype for part in (*adj.coo()[:2], *adj.csr()[:2])} == {torch.int64}
    assert adj.sparse_sizes() == (3, 3)
    assert adj.cpu() is adj and adj.device == torch.device("cpu")


def test_diagonals(adj):
    assert adj.remove_diag().to_dense().tolist() == [[0, 7, 0], [4, 0, 1], [0, 0, 0]]
    assert adj.remove_diag(1).to_dense().tolist() == [[0, 0, 0], [4, 3, 0], [0, 0, 0]]
    assert adj.set_diag().to_dense().tolist() == [[1, 7, 0], [4, 1, 1], [0, 0, 1]]
    assert adj.fill_diag(9, -1).to_dense().tolist() == [[0, 7, 0], [9, 3, 1], [0, 9, 0]]
    assert adj.set_diag(torch.tensor([7.0, 8, 9])).to_dense().diag().tolist() == [7, 8, 9]
    assert adj.set_value(None).fill_diag(2.0).coo()[2] is None
    for k in (3, -3, 1 << 32):
        assert lists(adj.set_diag(k=k).coo()) == lists(adj.coo())


def test_symmetric(adj):
    assert adj.to_symmetric().to_dense().tolist() == [[0, 11, 0], [11, 6, 1], [0, 1, 0]]
    assert adj.to_symmetric("max").to_dense().tolist() == [[0, 5, 0], [5, 3, 1], [0, 1, 0]]
    plain = SCVTensor.from_edge_index(EDGES, size=(2, 3)).to_symmetric()
    assert plain.to_dense().tolist() == [[0, 1, 0], [1, 1, 1], [0, 1, 0]]


def test_is_symmetric(adj):
    both = adj.to_symmetric()
    assert both.is_symmetric() and both.set_value(None).is_symmetric()
    assert not adj.set_value(None).is_symmetric()
    assert not both.set_value(torch.arange(5.0), "coo").is_symmetric()
    assert not SCVTensor.from_edge_index(EDGES[:, :0], size=(2, 3)).is_symmetric()


def test_to(adj):
    for same in (adj.to(None), adj.to("cpu", True), adj.to(device=None), adj.to(torch.float32)):
        assert same is adj
    double = torch.float64
    casts = adj.to(double), adj.to("cpu", double), adj.to(dtype=double), adj.to(WEIGHTS.double())
    for cast in casts:
        torch.testing.assert_close(cast.to_edge_index(), (EDGES, WEIGHTS.double()))
    assert adj.set_value(None).to(double).to_edge_index()[1] is None
    for device in ("cuda", 0, torch.device("meta"), WEIGHTS.to("meta")):
        with pytest.raises(ValueError, match=r"on the CPU.*to_edge_index"):
            adj.to(device)


def test_a_cast_keeps_the_gradient_and_detach_drops_it():
    weight = WEIGHTS.clone().requires_grad_()
    data = Data(adj_t=SCVTensor.from_edge_index(EDGES, weight))
    (data.adj_t.to(torch.float64) @ torch.arange(3.0).double()).sum().backward()
    assert weight.grad.tolist() == EDGES[0].tolist()
    out = data.detach().adj_t @ torch.ones(3)
    assert (out.tolist(), out.requires_grad) == ([7, 8, 0], False)


def test_an_infinite_value_survives_to_symmetric():
    adj = SCVTensor.from_edge_index(EDGES[:, :1], torch.tensor([torch.inf]))
    assert adj.to_symmetric("min").coo()[2].tolist() == [torch.inf] * 2


def test_reductions(adj):
    assert lists([adj.sum(dim=1), adj.sum(0), adj.sum(-1)]) == [[7, 8, 0], [4, 10, 1], [7, 8, 0]]
    assert lists([adj.mean(dim=1), adj.sum(), adj.mean()]) == [
        pytest.approx([3.5, 8 / 3, 0]),
        15,
        3,
    ]
    plain = adj.set_value(None)
    assert lists([plain.sum(dim=1), plain.sum(), plain.mean(dim=1)]) == [[2, 3, 0], 5, [1, 1, 1]]


def test_scaling(adj):
    scale = torch.tensor([0.5, 2, 3])
    for given in (adj, adj.set_value(None), adj.set_value(torch.arange(5), "coo")):
        expected = scale.view(-1, 1) * given.to_dense() * scale.view(1, -1)
        assert_close((scale.view(-1, 1) * given * scale.view(1, -1)).to_dense(), expected)


def test_set_value_follows_the_layout(adj):
    values = torch.arange(5.0)
    assert adj.set_value(values, "csr").coo()[2].tolist() == [0, 1, 2, 3, 4]
    assert adj.set_value(values, "csc").coo()[2].tolist() == [1, 2, 0, 3, 4]
    with pytest.warns(UserWarning, match="order of coo"):
        assert adj.set_value(values).coo()[2].tolist() == [0, 1, 2, 3, 4]


def test_nothing_changes_the_tensor(adj):
    before, scale = adj.to_dense(), torch.ones(3, 1) * 2
    in_order = adj.set_value(adj.coo()[2], "coo")
    for part in (*adj.coo(), *adj.csr(), *in_order.coo(), *in_order.csr()):
        part.zero_()
    other = adj
    other *= scale
    for result in (other, adj.to_symmetric(), adj.set_diag(), adj.remove_diag(), in_order):
        assert (result.height, result.order) == (2, "row")
        assert torch.equal(pickle.loads(pickle.dumps(result)).to_dense(), result.to_dense())
    assert torch.equal(adj.to_dense(), before) and torch.equal(in_order.to_dense(), before)
    with pytest.raises(AttributeError, match=r"adj = adj.set_value\("):
        adj.set_value_(None)


def test_gradients_reach_the_values(adj):
    def function(weight, x):
        learned = SCVTensor.from_edge_index(EDGES, weight, (3, 3)).to_symmetric().set_diag()
        scale = learned.sum(dim=1).pow(-0.5)
        return (scale.view(-1, 1) * learned * scale.view(1, -1)) @ x

    inputs = WEIGHTS.double().requires_grad_(), torch.randn(3, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(function, inputs)
    weight = torch.nn.Parameter(torch.zeros(5))
    learned = adj.set_value(weight, "coo")
    weight.data += 1
    assert (learned @ torch.ones(3)).tolist() == [2, 3, 0]


def test_normalising_by_hand_gives_pygs_gcn():
    data = Data(torch.randn(40, 8), random_edges(40, 200))
    plain, converted = twins(GCNConv(8, 4, normalize=False))
    adj_t = normalised(ToSCV()(data).adj_t)
    assert_close(converted(data.x, adj_t), plain(data.x, *gcn_norm(data.edge_index, None, 40)))


def test_edge_features_become_node_features():
    data = Data(edge_index=EDGES, edge_attr=torch.stack([WEIGHTS, -WEIGHTS], 1), num_nodes=3)
    adj_t = ToSCV("edge_attr")(data).adj_t
    assert_close(adj_t.mean(dim=1), torch.tensor([[3.5, -3.5], [8 / 3, -8 / 3], [0, 0]]))
    features = SCVTensor._from_values(EDGES, WEIGHTS[:, None].repeat(1, 2))
    assert torch.equal(features.mean(dim=2), features.coo()[2][:, 0])
    assert (adj_t.set_value(None) @ torch.ones(3)).tolist() == [2, 3, 0]


@pytest.mark.parametrize(
    "prepare",
    [
        normalised,
        lambda adj_t: adj_t.sum(dim=1).view(-1, 1) * adj_t,
        lambda adj_t: adj_t * torch.arange(3.0).view(1, -1),
    ],
)
def test_within_a_layer(adj, prepare):
    class Layer(MessagePassing):
        def forward(self, x, adj_t):
            return prepare(adj_t) @ x

    x = torch.randn(3, 4)
    assert_close(Layer().to_scv()(x, adj), prepare(adj).to_dense() @ x)


def test_no_entries():
    for size in ((0, 0), (2, 3)):
        adj = SCVTensor.from_edge_index(EDGES[:, :0], WEIGHTS[:0], size)
        assert adj.to_symmetric().nnz == 0 and adj.csr()[0].tolist() == [0] * (size[0] + 1)
        assert adj.set_diag().sum(dim=1).tolist() == [1] * size[0]


def test_missing_operators_name_the_way_out(adj):
    both_ways = operator.add, operator.sub, operator.mul, operator.truediv, operator.lt, operator.ge
    calls = [(each, *pair) for each in both_ways for pair in ((adj, 2), (2, adj), (adj, adj))]
    calls += [(each, torch.eye(3), adj) for each in (operator.add, operator.matmul)]
    calls += [(operator.matmul, adj, adj), (operator.setitem, adj, 0, 1), (pow, adj, 2)]
    for function, *operands in (*calls, (operator.neg, adj), (abs, adj)):
        with pytest.raises(TypeError, match=r"adj.to_edge_index\(\), or on adj.to_sparse_csr"):
            function(*operands)
    assert adj


def test_bad_input(adj):
    for error, words, call in [
        (ValueError, r"\[3, 1\] or \[1, 3\]", lambda: adj * torch.ones(3)),
        (TypeError, "unsupported operand", lambda: adj * 2),
        (ValueError, "as the diagonal", lambda: adj.set_diag(torch.ones(2))),
        (ValueError, r"shape \[5\]", lambda: adj.set_value(torch.ones(4), "coo")),
        (ValueError, "5 rows", lambda: adj.set_value(torch.ones(4, 2), "coo")),
        (ValueError, "layout", lambda: adj.set_value(WEIGHTS, "dense")),
        (ValueError, "reduce", lambda: adj.to_symmetric("median")),
        (IndexError, "dim", lambda: adj.sum(dim=2)),
        (TypeError, "integer", lambda: adj.set_diag(k=0.5)),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_against_torch_sparse():
    package, rng = pytest.importorskip("torch_sparse"), random.Random(0)
    for _ in range(60):
        rows, cols = rng.randint(2, 6), rng.randint(2, 6)
        places = torch.randperm(rows * cols)[: rng.randint(1, rows * cols)]
        row, col, k = places // cols, places % cols, rng.randint(-1, 1)
        values = rng.choice([None, torch.randn(len(row)), torch.randn(len(row), 3).double()])
        ours = SCVTensor._from_values(torch.stack([col, row]), values, (rows, cols))
        theirs = package.SparseTensor(row=row, col=col, value=values, sparse_sizes=(rows, cols))
        trailing = () if values is None else values.shape[1:]
        left, right = torch.randn(rows, 1, *trailing), torch.randn(1, cols, *trailing)
        calls = [("coo",), ("csr",), ("sparse_sizes",), ("set_value", None), ("__mul__", right)]
        calls += [("to_symmetric", reduce) for reduce in ("sum", "mean", "min", "max")]
        diagonal = torch.randn(trailing).double() if trailing else None  # It has no wide default.
        calls += [("remove_diag", k), ("set_diag", diagonal, k), ("fill_diag", 2.5, k)]
        calls += [("set_value", torch.randn(len(row)), layout) for layout in ("coo", "csc")]
        calls += [(name, dim) for name in ("sum", "mean") for dim in (None, 0, 1, -1)]
        for name, *arguments in [*calls, ("__rmul__", left)]:
            found, expected = (getattr(each, name)(*arguments) for each in (ours, theirs))
            if isinstance(found, SCVTensor):
                found, expected = ((*each.coo(), each.sparse_sizes()) for each in (found, expected))
            torch.testing.assert_close(found, expected, msg=lambda text, name=name: name + text)
