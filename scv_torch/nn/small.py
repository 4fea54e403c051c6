"""Knowing when a call is too small for a fast path to earn back what it costs to set up."""

from contextvars import ContextVar
from typing import Any

from torch import Tensor, is_grad_enabled, strided
from torch.compiler import is_compiling
from torch.nn import Parameter
from torch_geometric.nn import FastRGCNConv, GATConv, GCNConv, GINConv, RGCNConv, SAGEConv

from scv_torch._compat import children_of, is_jit_tracing
from scv_torch.ops import observe

# In edges x features, about where a training step on a new graph breaks even. The own paths do so
# sooner, and soonest where PyG spends most on preparing the graph.
LEAST_WORK = 5 << 17
LEAST_WORK_ON_OWN_PATH = {
    GCNConv: 1 << 17,
    GATConv: 1 << 16,
    SAGEConv: 1 << 18,
    GINConv: 3 << 17,
    FastRGCNConv: 1 << 18,
}
# With more relations, PyG's loop over them costs more than the own path on any graph.
_MOST_RELATIONS = 8

NOTE = "PyG's path: the graph is too small for the kernels to pay"
NOTE_WITH_DIRECT_SCATTER = (
    "PyG's path, with sums and means in one native pass: the graph is too small to convert"
)
# The layer whose call has been found small, while that call runs.
running_layer: ContextVar[Any] = ContextVar("running_layer", default=None)


def largest_if_small(layer: Any, inputs: tuple[Any, ...]) -> int:
    """The numbers in the largest input if the call has a plain edge_index and few edges and
    features, and otherwise zero. It runs before every layer, so it looks at as little as it can."""
    if observe.observers or is_compiling() or is_jit_tracing():
        return 0
    edges = width = rows = 0
    for each in inputs:
        if type(each) is not Tensor:
            if type(each) is tuple and each:  # Sources and targets, or a size.
                each = each[0]
            if each is None or type(each) in (int, float, bool):
                continue
            if type(each) is not Tensor and type(each) is not Parameter:
                return 0
        if not each.is_cpu or each.layout is not strided:
            return 0
        shape = each.shape
        if len(shape) < 2:
            continue
        if not each.dtype.is_floating_point:
            edges += shape[1] if len(shape) == 2 and shape[0] == 2 else 0
        elif shape[0] and (own_rows := shape[-2]):
            own_width = shape[1] if len(shape) == 2 else shape.numel() // own_rows
            width, rows = max(width, own_width), max(rows, own_rows)
    settings, base, least = layer.__dict__, type(layer)._scv_path_base, LEAST_WORK
    if base is not None:
        if base is RGCNConv and layer.num_relations > _MOST_RELATIONS:
            return 0
        # Much of an own path's fixed cost is autograd's.
        least = LEAST_WORK_ON_OWN_PATH.get(base, least) // (1 if is_grad_enabled() else 3)
    largest = rows * width or 1 << 30  # Without features, the indices may select any embeddings.
    # A layer may widen its features before it gathers them.
    outputs, heads = settings.get("out_channels"), settings.get("heads", 1)
    if type(outputs) is int and type(heads) is int:
        width = max(width, outputs * heads)
    if base is None and not is_grad_enabled():
        # Lazy messages have most of their fixed cost in the forward pass, and save little on a
        # node's first two edges.
        edges = max(edges - 2 * rows, edges // 2)
    if not edges or not width or max(edges, rows) * max(width, 16) >= least:
        return 0
    schedule = getattr(children_of(layer).get("aggr_module"), "schedule", "auto")
    return largest if schedule == "auto" else 0
