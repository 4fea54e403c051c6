"""PyG's GCN, GraphSAGE, GIN and GAT models: the ReLU between two layers is fused into the first."""

from typing import Any

from torch import Tensor
from torch.nn import Identity, ReLU
from torch_geometric.nn.models.basic_gnn import BasicGNN

from scv_torch.nn import layer
from scv_torch.nn.inspection import has_hooks, is_plain

_FORWARD = BasicGNN.forward


def forward(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    out = _try_fused(model, *args, **kwargs) if _is_plain_stack(model) else None
    return model._scv_original.forward(model, *args, **kwargs) if out is None else out


def _is_plain_stack(model: Any) -> bool:
    return (
        model._scv_original.forward is _FORWARD
        and model.jk_mode is None
        and not hasattr(model, "lin")
        and not hasattr(model, "jk")
        and model.num_layers == len(model.convs) == len(model.norms)
        and is_plain(model.act, ReLU)
        and all(is_plain(norm, Identity) for norm in model.norms)
        and all(_is_plain_converted(conv) for conv in model.convs)
    )


def _is_plain_converted(conv: Any) -> bool:
    converted = hasattr(conv, "_scv_path_base") and type(conv) is conv._scv_converted
    return converted and not has_hooks(conv)


def _try_fused(
    model: Any,
    x: Tensor,
    edge_index: Any,
    edge_weight: Tensor | None = None,
    edge_attr: Tensor | None = None,
    batch: Tensor | None = None,
    batch_size: int | None = None,
    num_sampled_nodes_per_hop: list[int] | None = None,
    num_sampled_edges_per_hop: list[int] | None = None,
) -> Tensor | None:
    if num_sampled_nodes_per_hop is not None:
        return None
    edges = {"edge_weight": edge_weight} if model.supports_edge_weight else {}
    if model.supports_edge_attr:
        edges["edge_attr"] = edge_attr
    for depth, conv in enumerate(model.convs):
        hidden = depth < model.num_layers - 1
        x = layer.forward(conv, (x, edge_index), edges, relu=hidden)
        x = model.dropout(x) if hidden else x
    return x
