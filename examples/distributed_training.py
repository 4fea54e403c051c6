"""Train a GraphSAGE on a whole graph that is spread over several processes.

    torchrun --nproc-per-node 2 examples/distributed_training.py

The graph is generated, and small. Each node's features are noise, and its label says which of the
first few features is largest among its neighbours, so nothing can be learnt without the edges.
"""

import argparse
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel
from torch_geometric.nn import GraphSAGE

from scv_torch.datasets import community_graph
from scv_torch.distributed import load_shard, write_shards

NODES, EDGES, FEATURES, CLASSES = 10_000, 100_000, 16, 4

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--shards", type=Path, default="shards", help="a folder that all ranks see")
parser.add_argument("--epochs", type=int, default=50)
args = parser.parse_args()

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

# Done once. For a graph that does not fit in memory, pass a generator that reads it in chunks.
folder = args.shards / f"{ranks}-ranks"
if rank == 0 and not any(folder.glob("shard-*")):
    chunks = community_graph(NODES, EDGES).edge_index.split(10_000, dim=1)
    write_shards(chunks, folder, parts=ranks, num_nodes=NODES)
dist.barrier()

shard = load_shard(folder)
torch.manual_seed(rank)
own = torch.arange(shard.nodes.start, shard.nodes.stop)
x = torch.randn(len(own), FEATURES)  # real ones: np.load(path, mmap_mode="r")[shard.nodes]
y = shard.matmul(x[:, :CLASSES], "mean").argmax(dim=1)
train = own % 2 == 0


def total(value):
    value = value.detach().clone()
    dist.all_reduce(value)
    return value.item()


model = DistributedDataParallel(GraphSAGE(FEATURES, 32, 2, CLASSES).to_scv())
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
train_nodes = total(train.sum())

for epoch in range(1, args.epochs + 1):
    optimizer.zero_grad()
    loss = F.cross_entropy(model(x, shard)[train], y[train], reduction="sum") / train_nodes
    (loss * ranks).backward()  # DDP averages the ranks' gradients, and these have to be added
    optimizer.step()
    if epoch % 10 == 0 or epoch == args.epochs:
        with torch.no_grad():
            correct = model(x, shard).argmax(dim=1) == y
        mean_loss, accuracy = total(loss), total(correct[~train].sum()) / (NODES - train_nodes)
        if rank == 0:
            print(f"epoch {epoch}: loss {mean_loss:.3f}, test accuracy {accuracy:.3f}")

dist.destroy_process_group()
