"""Whatever goes wrong on one rank, the others get an error that says so."""

import os
import shutil
import signal
import time

import pytest
import ranks
import torch
import torch.distributed as dist
from helpers import MODELS, random_edges
from torch_geometric.nn import GATConv, GCNConv, GraphConv

from scv_torch.distributed import file, load_shard, write_shards

pytestmark = pytest.mark.any_size


def bad_shards_are_refused(folder):
    for name, error, cause in [
        ("missing", FileNotFoundError, "on rank 1, the shard is missing"),
        ("damaged", ValueError, "on rank 1, the shard is damaged"),
        ("misplaced", ValueError, "on rank 1, the shard is that of rank 2"),
        ("other edges", ValueError, "disagree: rank 0 has a shard of graph .*; rank 1 a shard"),
        ("other weights", ValueError, "disagree"),
        ("other height", ValueError, "disagree"),
        ("2", ValueError, "cut for 2 ranks, not 3"),
        ("4", ValueError, "cut for 4 ranks, not 3"),
    ]:
        with pytest.raises(error, match=cause):
            load_shard(folder / name)
    assert load_shard(folder / "3").num_edges == 200


def test_missing_damaged_and_foreign_shards(tmp_path):
    edges, weight = random_edges(30, 200), torch.rand(200)
    for parts in (2, 3, 4):
        write_shards((edges, weight), tmp_path / str(parts), parts, 30, 4)
    write_shards((edges.flip(0), weight), tmp_path / "other edges", 3, 30, 4)
    write_shards((edges, weight + 1), tmp_path / "other weights", 3, 30, 4)
    write_shards((edges, weight), tmp_path / "other height", 3, 30, 2)
    good = [file.path_of(tmp_path / "3", rank).read_bytes() for rank in range(3)]
    for folder in tmp_path.glob("other*"):
        file.path_of(folder, 0).write_bytes(good[0])
    for name, content in [("missing", None), ("damaged", good[1][:-1]), ("misplaced", good[2])]:
        path = file.path_of(shutil.copytree(tmp_path / "3", tmp_path / name), 1)
        path.unlink()
        if content:
            path.write_bytes(content)
    ranks.run(bad_shards_are_refused, 3, tmp_path)


def bad_calls_are_refused(folder):
    shard, odd = ranks.shard_of(folder / "s", random_edges(30, 200), 30), dist.get_rank() == 1
    x = torch.ones(15, 4)
    expected = shard @ x
    for other, error, cause in [
        (torch.ones(30, 4), ValueError, r"on rank 1, .*15 rows, x\[shard.nodes\]"),
        (x.long(), TypeError, "on rank 1, x must be float32"),
        (None, TypeError, "on rank 1, x must be a torch.Tensor"),
        (torch.ones(15, 5), ValueError, "of 4 .* of 5 "),
        (x.double(), ValueError, "float32.*float64"),
        (x.clone().requires_grad_(), ValueError, "without a gradient.*with a gradient"),
    ]:
        with pytest.raises(error, match=cause):
            shard @ (other if odd else x)
    with pytest.raises(ValueError, match=r"sum.*max"):
        shard.matmul(x, "max" if odd else "sum")

    tracked = x.clone().requires_grad_()
    with pytest.raises(ValueError, match=r"gradient of call \d+; rank 1 the gradient of call"):
        [shard @ tracked, shard @ tracked][odd].sum().backward()
    for out in (shard.matmul(tracked, "max"), GATConv(4, 4).to_scv()(tracked, shard)):
        with pytest.raises(ValueError, match="no second derivative"):
            torch.autograd.grad(out.sum(), tracked, create_graph=True)
    with pytest.raises(NotImplementedError, match="GraphConv cannot run on a distributed graph"):
        GraphConv(4, 4).to_scv()(x, shard)
    assert torch.equal(shard @ x, expected)


def test_ranks_that_disagree_all_raise_and_can_go_on(tmp_path):
    ranks.run(bad_calls_are_refused, 2, tmp_path)


def reversed_flow_is_refused(folder):
    shard = ranks.shard_of(folder / "s", random_edges(30, 200), 30)
    with pytest.raises(NotImplementedError, match="flow"):
        GCNConv(4, 4, flow="target_to_source").to_scv()(torch.ones(30, 4), shard)


def test_a_layer_with_reversed_flow_is_refused(tmp_path):
    ranks.run(reversed_flow_is_refused, 1, tmp_path)


def one_rank_is_killed(folder, moment):
    def reach(now):
        if now == moment and dist.get_rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    model = MODELS["gat"](4, 8, 2).to_scv()
    shard = ranks.shard_of(folder / "s", random_edges(30, 200), 30, timeout=20)
    dist.barrier()
    exchange = dist.all_to_all_single
    dist.all_to_all_single = lambda *args: reach("exchange") or exchange(*args)
    with pytest.raises(ConnectionError, match="lost contact with another rank"):
        reach("load")
        if moment == "load":
            load_shard(folder / "s", timeout=1)
        reach("forward")
        out = model(torch.ones(10, 4), shard)
        reach("backward")
        out.sum().backward()


@pytest.mark.parametrize("moment", ["load", "forward", "exchange", "backward"])
def test_a_killed_rank(moment, tmp_path):
    ranks.run(one_rank_is_killed, 3, tmp_path, moment, killed=[1])


def one_rank_stalls(folder):
    shard, x = ranks.shard_of(folder / "s", random_edges(30, 200), 30, timeout=3), torch.ones(15, 4)
    while dist.get_rank() == 1 and not (folder / "gave up").exists():
        time.sleep(0.05)
    for _ in range(2):  # The late rank's message must not pass for an answer to the second call.
        with pytest.raises(ConnectionError, match="timeout of 3 s"):
            shard @ x
        (folder / "gave up").touch()


def test_a_stalled_rank(tmp_path):
    ranks.run(one_rank_stalls, 2, tmp_path)


def test_loading_needs_a_process_group(tmp_path):
    with pytest.raises(RuntimeError, match="init_process_group"):
        load_shard(tmp_path)
