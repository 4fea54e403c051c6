"""NNConv, without its matrix for every edge.

That matrix is a linear map of the edge's hidden features. So the outer products of those with the
sources' features are summed first, and the map is applied once to each sum.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Sequential

from scv_torch.nn.paths.backend import LocalBackend, backend_for
from scv_torch.nn.paths.common import UNUSUAL_LINEAR, Outcome, fits, fused, nodes_of, step_aside
from scv_torch.nn.verify.inspection import LINEAR_TYPES, is_plain, is_plain_linear, maps_to
from scv_torch.ops import observe
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import is_finite, linear


class _Bundles(NamedTuple):
    """Each row's edges in bundles of one size, so that one batched product sums them all."""

    size: int
    rows: Tensor  # Of each bundle.
    slots: Tensor  # Of each edge. The others are padding.

    @staticmethod
    def of(row: Tensor, degree: Tensor) -> "_Bundles":
        size = min(int(degree.max()), 2 * len(row) // int(degree.count_nonzero()))
        counts = (degree + size - 1) // size
        padding = counts * size - degree
        in_order, order = row.sort(stable=True)
        places = torch.arange(len(row), device="cpu") + (padding.cumsum(0) - padding)[in_order]
        slots = torch.empty_like(places).index_copy_(0, order, places)
        return _Bundles(size, torch.repeat_interleave(counts), slots)

    def padded(self, values: Tensor) -> Tensor:
        out = values.new_zeros(len(self.rows) * self.size, values.size(1))
        return out.index_copy_(0, self.slots, values).unflatten(0, (-1, self.size))


def run_nn_conv(
    layer: Any,
    x: Any,
    edge_index: Any,
    edge_attr: Tensor | None = None,
    size: Any = None,
    *,
    relu: bool = False,
) -> Outcome:
    if torch.compiler.is_compiling() or observe.observers:
        return step_aside("its steps are being compiled or recorded")
    if not isinstance(edge_index, Tensor) or edge_index.layout is not torch.strided:
        return step_aside("its own kernel takes only an edge_index")
    nodes = nodes_of(layer, x, edge_index, size)
    if isinstance(nodes, str):
        return step_aside(nodes)
    source, reduce, outputs = nodes.source, layer.aggr_module.reduction, layer.out_channels
    if reduce not in ("sum", "mean") or layer.aggr_module.schedule != "auto":
        return step_aside("the messages are not summed or averaged in the planned order")
    *first, last = layer.nn if is_plain(layer.nn, Sequential) and layer.nn else [layer.nn]
    if not _ends_network(last, source, layer):
        return step_aside("its network is not a linear map, or a Sequential that ends in one")
    target = nodes.target if layer.root_weight else None
    if target is not None and not (maps_to(layer.lin, target, outputs) and layer.lin.bias is None):
        return step_aside(UNUSUAL_LINEAR)
    if not fits(layer.bias, source, outputs):
        return step_aside("the bias does not fit the features")
    backend = backend_for(layer, edge_index, nodes.shape)
    assert isinstance(backend, LocalBackend)
    row, col = (each.long() for each in backend.graph.matrix.pattern.indices())
    if not len(row):
        return step_aside("there are no edges")
    degree, width = torch.bincount(row, minlength=nodes.shape[0]), last.weight.size(1)
    bundles = _Bundles.of(row, degree)
    # The sums have to be fewer than the edges' matrices, and no larger in all.
    if len(bundles.rows) * max(width, 1.5 * outputs) > len(row) * outputs:
        return step_aside("its nodes have too few edges for summing first to pay")

    hidden: Any = edge_attr
    for module in first:
        hidden = module(hidden)
    sources = source.index_select(0, col)
    fit = hidden is not None and fits(hidden, source, len(row), width)
    if fit and is_finite(hidden) and is_finite(source):
        out = source.new_zeros(len(degree), outputs)
        out = out.index_add_(0, bundles.rows, _summed_first(bundles, sources, hidden, last))
        out = out / degree.clamp(min=1).unsqueeze(1) if reduce == "mean" else out
    else:  # The network has run, and may have drawn numbers, so this ends the call as PyG does.
        matrices = last(hidden).view(-1, source.size(1), outputs)
        messages = (sources.unsqueeze(1) @ matrices).squeeze(1)
        out = layer.aggr_module(messages, row, dim_size=len(degree), dim=0)
    root = None if target is None else linear(target, layer.lin.weight)
    return fused(Epilogue(root, None, layer.bias, relu).apply_(out), f"NNConv kernel ({reduce})")


def _summed_first(bundles: _Bundles, sources: Tensor, hidden: Tensor, last: Any) -> Tensor:
    """The sum of each bundle's messages."""
    inputs, sources = sources.size(1), bundles.padded(sources)
    sums = torch.bmm(sources.mT, bundles.padded(hidden)).flatten(1)
    out = linear(sums, last.weight.unflatten(0, (inputs, -1)).transpose(0, 1).flatten(1))
    return out if last.bias is None else out.addmm(sources.sum(1), last.bias.view(inputs, -1))


def _ends_network(module: Any, source: Tensor, layer: Any) -> bool:
    if not is_plain(module, *LINEAR_TYPES) or obstacle(module.weight) or module.weight.dim() != 2:
        return False
    outputs, inputs = module.weight.shape
    fit = source.size(1) == layer.in_channels_l and outputs == source.size(1) * layer.out_channels
    return fit and outputs * inputs > 0 and is_plain_linear(module, source.dtype, inputs)
