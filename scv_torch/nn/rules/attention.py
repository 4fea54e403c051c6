"""torch's dense attention, as in graph transformers, which hides its dropout and products."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from scv_torch.nn import mode, route
from scv_torch.nn.call import note
from scv_torch.nn.record import Route, Way
from scv_torch.nn.table import rule
from scv_torch.ops import dropout, limits, observe
from scv_torch.ops.autocast import narrow_type
from scv_torch.ops.dispatch import obstacle

# Calls a function that torch has in Python without reporting it again. Older releases lack it.
_enter = getattr(torch.overrides, "redispatch_function", None)


@rule(F.multi_head_attention_forward, switch="dense")
def _multi_head(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Runs torch's own code, with the rules on inside it."""
    tensors = [each for each in (*args, *kwargs.values()) if isinstance(each, Tensor)]
    if _enter is None or observe.observers or obstacle(*tensors):
        return None
    if not tensors or tensors[0].numel() < limits.DROPOUT_NUMBERS:
        return None
    return mode.Rules(True, may_be_lazy=False).run(_enter, function, (), args, kwargs)


@rule(F.scaled_dot_product_attention, switch="dense")
def _with_dropout(
    _: Any,
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: Any = 0.0,
    is_causal: Any = False,
    *,
    scale: Any = None,
) -> Tensor | None:
    """With dropout, torch has no fused kernel for the CPU, and takes these same steps."""
    if type(dropout_p) is not float or not 0 < dropout_p < 1 or is_causal or observe.observers:
        return None
    if obstacle(query, key, value, attn_mask) or not route.is_unobserved() or narrow_type():
        return None
    if not _fit(query, key, value, attn_mask) or not dropout.draws_like_torch():
        return None
    scale = 1 / math.sqrt(query.size(-1)) if scale is None else scale
    scores = (query * scale) @ key.mT
    if attn_mask is not None and attn_mask.dtype is torch.bool:
        attn_mask = query.new_zeros(attn_mask.shape).masked_fill_(~attn_mask, -math.inf)
    weights = (scores if attn_mask is None else scores.add_(attn_mask)).softmax(-1)
    if not weights.detach().sum().isfinite():  # torch gives zeros to a row that is all masked.
        return None
    note(Route(Way.DENSE, "dropout"))
    return dropout.dropout(weights, dropout_p) @ value


def _fit(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> bool:
    if any(each.dtype != torch.float32 or each.dim() < 2 for each in (query, key, value)):
        return False
    scores = (*query.shape[:-1], key.size(-2))
    if key.shape != (*query.shape[:-2], scores[-1], query.size(-1)) or not query.numel():
        return False
    if value.shape[:-1] != key.shape[:-1] or math.prod(scores) < limits.DROPOUT_NUMBERS:
        return False
    if mask is None:
        return True
    if mask.dtype not in (torch.bool, torch.float32) or not 1 < mask.dim() <= len(scores):
        return False
    return all(own in (1, size) for own, size in zip(mask.shape[::-1], scores[::-1], strict=False))
