"""Checks on the way from PyG's features to the supplied operations.

PyG makes their pointers with `index2ptr`. That gives pointers which look right for an index that is
not sorted, and writes out of bounds for one that is out of range.
"""

import sys

from torch import Tensor
from torch_geometric.index import index2ptr

from scv_torch.ops.geometry.clouds import pointers_of_batch


def _pointers_of_edges(index: Tensor, size: int | None = None) -> Tensor:
    if index.numel() > 0:
        if bool((index[1:] < index[:-1]).any()):
            raise ValueError("the edges are not sorted, although is_sorted says so")
        least, most = int(index[0]), int(index[-1])
        if least < 0 or (size is not None and most >= size):
            node = least if least < 0 else most
            raise IndexError(f"edge_index names the node {node}, which the graph does not have")
    return index2ptr(index, size)


_GUARDS = {
    pointers_of_batch: "nn.pool nn.conv.edge_conv nn.conv.x_conv nn.conv.gravnet_conv",
    _pointers_of_edges: "sampler.utils loader.cluster nn.pool.graclus nn.models.node2vec "
    "transforms.rooted_subgraph",
}


def begin() -> None:
    for guard, names in _GUARDS.items():
        for name in names.split():
            module = sys.modules.get(f"torch_geometric.{name}")
            if getattr(module, "index2ptr", None) is index2ptr:
                vars(module)["index2ptr"] = guard
