"""Which argument an SCVTensor's values stand for. The names are PyG's, as for a sparse adj_t."""

from collections.abc import Container
from typing import Any

from torch import Tensor

from scv_torch.tensor import SCVTensor

VALUE_NAMES = ("edge_weight", "edge_attr", "edge_type")


def values_for(layer: Any, graph: SCVTensor, vacant: Container[str], x: Any) -> dict[str, Tensor]:
    """The values under the first `vacant` name that suits them, in the precision of `x`."""
    values = graph._values() if any(name in vacant for name in VALUE_NAMES) else None
    if values is None:
        return {}
    narrow = graph._wide_values is None
    if "edge_weight" in vacant and narrow:
        name, values = "edge_weight", values.flatten()
    elif "edge_attr" in vacant and _are_features(layer, values):
        name, values = "edge_attr", values.unsqueeze(1) if values.dim() == 1 else values
        if not values.is_floating_point():  # They may be indices into an embedding.
            return {name: values}
    elif "edge_type" in vacant and narrow and not values.is_floating_point():
        return {"edge_type": values.flatten()}
    else:
        return {}
    x = x[0] if isinstance(x, (tuple, list)) and x else x
    return {name: values.to(x.dtype) if isinstance(x, Tensor) and x.is_floating_point() else values}


def warn_of_unused_values(layer: Any) -> None:
    layer._scv.warn_once(
        f"the SCVTensor's weights are not used for all of {type(layer).__name__}'s messages, which "
        "take no edge_weight, edge_attr or edge_type from it; ToSCV(attr=None) leaves them out"
    )


def _are_features(layer: Any, values: Tensor) -> bool:
    if not hasattr(layer, "edge_dim"):
        return values.dim() > 1
    return layer.edge_dim is not None and (values.dim() > 1 or layer.edge_dim in (1, -1))
