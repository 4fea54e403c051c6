"""Several ranks against plain PyG in one process. Each rank works out the whole result itself."""

import copy
import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import ranks
import torch
import torch.distributed as dist
from helpers import MODELS, assert_close, random_edges, twins
from torch.nn.parallel import DistributedDataParallel
from torch_geometric.nn import GATConv, GCNConv, SAGEConv

from scv_torch import SCVTensor
from scv_torch.distributed import block, load_shard

pytestmark = pytest.mark.any_size

REPOSITORY = Path(__file__).parents[2]
MAIN = [*(partial(make, 6, 8, 2, 3) for make in MODELS.values()), partial(SAGEConv, 6, 9, "max")]
OTHERS = [
    partial(GCNConv, 6, 4, improved=True, cached=True),
    partial(GCNConv, 6, 4, add_self_loops=False),
    partial(GCNConv, 6, 4, normalize=False),
    partial(GCNConv, 6, 4, aggr="mean"),
    partial(GCNConv, 6, 4, aggr="max"),
    partial(SAGEConv, 6, 4, "min", normalize=True),
    partial(GATConv, 6, 2, heads=3, add_self_loops=False, residual=True),
    partial(GATConv, 6, 5, heads=3, concat=False),
]


def graphs():
    """Name, edge_index, weights and nodes. All are directed, with repeats and self-loops."""
    edges = torch.cat([random_edges(190, 900), torch.tensor([[7, 7, 7, 150]] * 2)], dim=1)
    yield "random", edges, None, 200
    yield "weighted", edges, torch.rand(904) + 0.1, 200
    yield "one vector", torch.tensor([[9, 9, 9, 9], [0, 1, 3, 1]]), None, 11
    yield "no edges", torch.empty(2, 0, dtype=torch.int64), None, 5
    yield "one node", torch.zeros(2, 2, dtype=torch.int64), None, 1


def assert_rows(found, whole, shard, tolerance):
    """Compares own rows at the scale of the whole result."""
    patched = whole.detach().clone()
    assert found.shape == patched[shard.nodes].shape
    patched[shard.nodes] = found.detach()
    assert_close(patched, whole.detach(), tolerance)


def gradients(module):
    return torch.cat([each.grad.flatten() for each in module.parameters()])


def compare(make, shard, edges, weight, dtype):
    plain, converted = twins(make().to(dtype))
    tolerance = 1e-4 if dtype == torch.float32 else 1e-9
    x = torch.randn(shard.num_nodes, 6, dtype=dtype, requires_grad=True)
    own = x[shard.nodes].detach().requires_grad_()
    weighted = weight is not None and any(isinstance(m, GCNConv) for m in plain.modules())
    expected = plain(x, edges, *([weight.to(dtype)] if weighted else []))
    upstream = torch.randn_like(expected)
    expected.backward(upstream)

    with torch.inference_mode():
        assert_rows(converted(own, shard), expected, shard, tolerance)
    wrapped = DistributedDataParallel(converted)
    out = wrapped(own, shard)
    out.backward(upstream[shard.nodes])
    assert_rows(out, expected, shard, tolerance)
    assert_rows(own.grad, x.grad, shard, tolerance)
    assert_close(gradients(converted) * dist.get_world_size(), gradients(plain), tolerance)


def layers_match(folder):
    for name, edges, weight, nodes in graphs():
        shard = ranks.shard_of(folder / name, (edges, weight), nodes)
        if name == "one vector":
            sizes = [None] * dist.get_world_size()
            dist.all_gather_object(sizes, shard.nnz)
            assert sorted(sizes) == [0] * (len(sizes) - 1) + [4]
        # On one graph, features and heads travel in several slices, and in float64.
        sliced = name == "weighted"
        block.SLICE_BYTES, block.NARROWEST_SLICE = (0, 4) if sliced else (1 << 20, 32)
        for make in MAIN + OTHERS if nodes == 200 else MAIN:
            try:
                compare(make, shard, edges, weight, torch.float64 if sliced else torch.float32)
            except Exception as error:
                raise AssertionError(f"{name}, {make}") from error


@pytest.mark.parametrize("size", [1, 2, 3])
def test_models_and_layers_match_one_process(size, tmp_path):
    ranks.run(layers_match, size, tmp_path)


def products_match(folder):
    edges = random_edges(40, 400)
    shard, adj = (
        ranks.shard_of(folder / "s", edges, 41),
        SCVTensor.from_edge_index(edges, size=(41, 41)),
    )
    for reduce in ("sum", "mean", "max", "min"):
        x = torch.randint(-1, 2, (41, 5)).float().requires_grad_()  # ties across ranks, and zeros
        own, upstream = x[shard.nodes].detach().requires_grad_(), torch.randn(41, 5)
        adj.matmul(x, reduce).backward(upstream)
        shard.matmul(own, reduce).backward(upstream[shard.nodes])
        assert_rows(own.grad, x.grad, shard, 1e-5)
        x = x.detach()
        x[3, 0], x[30, 1] = torch.nan, torch.inf
        for each in (x, x.bfloat16(), x[:, :0], x[:, ::2]):
            found, expected = shard.matmul(each[shard.nodes], reduce), adj.matmul(each, reduce)
            torch.testing.assert_close(found, expected[shard.nodes], equal_nan=True)

    def second_derivative(graph, x):
        x = x.clone().requires_grad_()
        (first,) = torch.autograd.grad((graph @ x).pow(3).sum(), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), x)[0]

    x = torch.randn(41, 6, dtype=torch.float64)
    assert_rows(second_derivative(shard, x[shard.nodes]), second_derivative(adj, x), shard, 1e-9)

    plain, converted = twins(GATConv(6, 4, heads=2).double())
    assert_rows(converted(1e4 * x[shard.nodes], shard), plain(1e4 * x, edges), shard, 1e-9)


def test_products_ties_special_values_and_huge_scores(tmp_path):
    ranks.run(products_match, 3, tmp_path)


def dropout_gradient_matches_differences(folder):
    shard = ranks.shard_of(folder / "s", random_edges(30, 200), 30)
    layer = GATConv(4, 3, heads=2, dropout=0.5).double().to_scv()
    x, step = (each[shard.nodes] for each in torch.randn(2, 30, 4, dtype=torch.float64))

    def loss(x):
        torch.manual_seed(dist.get_rank())
        return layer(x, shard).square().sum()

    (gradient,) = torch.autograd.grad(loss(x.requires_grad_()), x)
    difference = (loss(x + 1e-6 * step) - loss(x - 1e-6 * step)) / 2e-6
    slopes = torch.stack([(gradient * step).sum(), difference]).detach()
    dist.all_reduce(slopes)
    assert_close(*slopes, 1e-6)
    assert not torch.allclose(loss(x), layer.eval()(x, shard).square().sum())


def test_attention_dropout_has_the_right_gradient(tmp_path):
    ranks.run(dropout_gradient_matches_differences, 2, tmp_path)


def only_touched_rows_travel(folder):
    # Rank 0 owns nodes 0 to 49 and gets the edges into 0 and 1; rank 1 gets those into 2 and 99.
    edges = torch.tensor([[60, 60, 98, 99], [0, 1, 99, 2]])
    shard = ranks.shard_of(folder / "s", edges, 100)
    before = shard.bytes_sent
    shard @ torch.ones(50, 8)
    # So rank 1 sends the features of 60, once, and the sum for 2.
    assert shard.bytes_sent - before == [0, 2 * 8 * 4][dist.get_rank()]


def test_only_touched_rows_travel(tmp_path):
    ranks.run(only_touched_rows_travel, 2, tmp_path)


def mini_batches_match(folder):
    for make in MODELS.values():
        plain, converted = twins(make(6, 8, 2, 3))
        wrapped = DistributedDataParallel(copy.deepcopy(converted))
        for _ in range(2):
            batches = [(torch.randn(n, 6), random_edges(n, 5 * n)) for n in (70, 90)]
            (sum(plain(*batch).square().mean() for batch in batches) / 2).backward()
            wrapped(*batches[dist.get_rank()]).square().mean().backward()
            assert_close(gradients(wrapped), gradients(plain), 1e-4)


def test_ordinary_mini_batch_ddp(tmp_path):
    ranks.run(mini_batches_match, 2, tmp_path)


def stored_shards_give_their_graph(folder):
    shard = load_shard(REPOSITORY / "tests" / "fixtures" / "shards-v1")
    expected = torch.zeros(6, 6)
    for edge in range(8):
        expected[edge * edge % 6, edge % 5] += edge / 4
    assert torch.equal(shard @ torch.eye(6)[shard.nodes], expected[shard.nodes])


def test_shards_of_the_first_release_still_load(tmp_path):
    ranks.run(stored_shards_give_their_graph, 2, tmp_path)


def test_the_example_learns_under_torchrun(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", ranks.LOOPBACK)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = (
        f"--nproc-per-node 2 --master-addr 127.0.0.1 --local-addr 127.0.0.1 --master-port {port}"
    )
    example = REPOSITORY / "examples" / "distributed_training.py"
    command = [sys.executable, "-m", "torch.distributed.run", *launch.split(), example]
    out = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=ranks.PATIENCE)
    assert float(re.findall(r"accuracy (\S+)", out)[-1]) > 0.8
