"""Operations on point clouds, against SciPy, plain torch and torch-cluster.

Each contender gives a whole `edge_index`. Ours is made as PyG's functions make it from the supplied
operations.
"""

import importlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch_geometric.data import Data

from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import Contender, race, speedups
from scv_torch.bench.results import Case, Timing
from scv_torch.ops.geometry import neighbours, thinning
from scv_torch.ops.geometry.clouds import pointers_of_batch

OURS, CLUSTER, TREE, DENSE = "scv-torch", "torch-cluster", "SciPy's tree", "cdist and topk"
K, RADIUS, MOST_NEIGHBOURS = 20, 0.2, 64


def _clouds(count: int, points: int, dims: int) -> Graph:
    def load() -> Data:
        pos = torch.rand(count * points, dims, generator=torch.Generator().manual_seed(0))
        return Data(pos=pos, batch=torch.arange(len(pos)) // points)

    return Graph(f"{count} x {points:,} points in {dims} dimensions", True, load)


CLOUDS = {
    "points-3": _clouds(32, 1024, 3),
    "points-64": _clouds(32, 1024, 64),
    "scene": _clouds(1, 20_000, 3),
}


def real_package(name: str) -> Any:
    """None unless it is really installed."""
    try:
        package = importlib.import_module(name)
    except (ImportError, OSError):
        return None
    return None if "scv_torch" in (package.__file__ or "") else package


def run(graph: Graph, options: Options) -> Iterator[Case]:
    data, cluster = graph.load(), real_package("torch_cluster")
    pos, batch, threads = data.pos, data.batch, torch.get_num_threads()
    clouds = pos.view(int(batch[-1]) + 1, -1, pos.size(1))

    def lengths(edges: Tensor) -> list[Tensor]:
        """Each point's total distance from its neighbours, which no order or tie changes."""
        each = (pos[edges[0]] - pos[edges[1]]).norm(dim=1)
        return [pos.new_zeros(len(pos)).index_add_(0, edges[1], each)]

    calls = {
        TREE: partial(_by_trees, clouds, threads),
        DENSE: partial(_by_distances, clouds),
        CLUSTER: cluster and partial(cluster.knn_graph, pos, K, batch, num_workers=threads),
        OURS: partial(_knn_graph, pos, batch),
    }
    rivals = {"vs the faster of SciPy and cdist": [TREE, DENSE], f"vs {CLUSTER}": [CLUSTER]}
    yield raced(f"knn_graph, k={K}", graph, calls, lengths, options, rivals)
    if pos.size(1) > 3:
        return

    # Of too many neighbours the two keep different ones, so only their numbers are compared.
    r = RADIUS * (1024 / clouds.size(1)) ** (1 / 3)
    settings = {"max_num_neighbors": MOST_NEIGHBOURS, "num_workers": threads}
    calls = {
        CLUSTER: cluster and partial(cluster.radius_graph, pos, r, batch, **settings),
        OURS: partial(_radius_graph, pos, batch, r),
    }
    title = f"radius_graph, about 27 neighbours and at most {MOST_NEIGHBOURS}"
    yield raced(
        title, graph, calls, lambda x: [x[1].bincount().clamp(max=MOST_NEIGHBOURS)], options
    )

    calls = {
        CLUSTER: cluster and partial(cluster.fps, pos, batch, 0.5, False),
        OURS: lambda: thinning.fps(pos, pointers_of_batch(batch), 0.5, False),
    }
    # A rounding may change a late choice, and all that follow it.
    yield raced("fps of half the points", graph, calls, lambda x: [pos[x[:100]]], options)


def raced(
    title: str,
    graph: Graph,
    calls: Mapping[str, Any],
    read: Callable[[Any], list[Tensor]],
    options: Options,
    rivals: Mapping[str, list[str]] | None = None,
) -> Case:
    """A peer whose call is None is not installed. By default each peer is a rival of its own."""
    case = Case(title, graph.label, graph.generated)
    contenders = [Contender(x, call, x == OURS, read=read) for x, call in calls.items() if call]
    case.timings = race(contenders, options.budget)
    for name in calls:
        case.timings.setdefault(
            name, Timing(note="not run: it is not installed")
        ).allocations = None
    each_peer = {f"vs {name}": [name] for name in calls if name != OURS}
    case.speedups = speedups(case.timings, OURS, rivals or each_peer)
    return case


def _knn_graph(pos: Tensor, batch: Tensor) -> Tensor:
    ptr = pointers_of_batch(batch)
    pairs = neighbours.knn(pos, pos, ptr, ptr, K + 1)
    return pairs[:, pairs[0] != pairs[1]].flip([0])


def _radius_graph(pos: Tensor, batch: Tensor, r: float) -> Tensor:
    ptr = pointers_of_batch(batch)
    return neighbours.radius(pos, pos, ptr, ptr, r, MOST_NEIGHBOURS, 1, True).flip([0])


def _by_trees(clouds: Tensor, threads: int) -> Tensor:
    found = [KDTree(each).query(each, K + 1, workers=threads)[1] for each in clouds.numpy()]
    return _as_edges(torch.from_numpy(np.stack(found)))


def _by_distances(clouds: Tensor) -> Tensor:
    """In pieces that stay in the cache, which is faster than all at once."""
    pieces = (
        (piece, cloud) for cloud in clouds for piece in cloud.split(max(2**20 // len(cloud), 1))
    )
    found = [torch.cdist(*pair).topk(K + 1, largest=False).indices for pair in pieces]
    return _as_edges(torch.cat(found).view(*clouds.shape[:2], -1))


def _as_edges(nearest: Tensor) -> Tensor:
    """Each point's first neighbour is taken to be itself, which spares a mask."""
    count, points, _ = nearest.shape
    sources = nearest[..., 1:] + torch.arange(count).view(-1, 1, 1) * points
    return torch.stack([sources.flatten(), torch.arange(count * points).repeat_interleave(K)])
