"""Whether a module does anything beyond what its class says, which a fast path would skip."""

import torch
from torch.nn import Module
from torch.nn.modules import module as torch_module
from torch_geometric.nn import Linear

from scv_torch.ops.dispatch import obstacle

LINEAR_TYPES = (Linear, torch.nn.Linear)


def has_hooks(module: Module) -> bool:
    """Whether calling the module runs more than its class's forward."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or "forward" in module.__dict__
        or torch_module._global_forward_hooks
        or torch_module._global_forward_pre_hooks
        or torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
    )


def is_plain(module: object, *types: type) -> bool:
    """Whether it is exactly one of these types of module, without hooks."""
    return type(module) in types and isinstance(module, Module) and not has_hooks(module)


def is_plain_linear(module: object, dtype: torch.dtype, inputs: int) -> bool:
    """Whether `ops.linear` can stand in for calling it on such features."""
    if not is_plain(module, *LINEAR_TYPES):
        return False
    weight, bias = module.weight, module.bias  # type: ignore[attr-defined]
    return (
        obstacle(weight, bias) is None
        and weight.dtype == dtype
        and weight.size(1) == inputs
        and (bias is None or bias.dtype == dtype)
    )


def watched_messages(layer: Module) -> str | None:
    """Why a message-passing layer's messages have to exist as PyG makes them, if they do."""
    if layer._explain:
        return "the layer is being explained"
    if layer._decomposed_layers != 1:
        return "decomposed_layers is set"
    if (
        layer._propagate_forward_pre_hooks
        or layer._propagate_forward_hooks
        or layer._message_forward_pre_hooks
        or layer._message_forward_hooks
        or layer._aggregate_forward_pre_hooks
        or layer._aggregate_forward_hooks
        or layer._edge_update_forward_pre_hooks
        or layer._edge_update_forward_hooks
    ):
        return "the layer has message-passing hooks"
    return None
