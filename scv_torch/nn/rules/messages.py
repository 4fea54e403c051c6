"""Other calls on ordinary tensors that start a lazy value in a layer, or take one's memory."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from scv_torch.nn.call import current
from scv_torch.nn.lazy.linear import linear_of_edges
from scv_torch.nn.lazy.message import gathered
from scv_torch.nn.lazy.operands import lazy_gather
from scv_torch.nn.lazy.recipe import Unsupported, require
from scv_torch.nn.table import rule
from scv_torch.ops.dispatch import obstacle


@rule(F.linear, is_lazy=True)
def _linear(_: Any, input: Any, weight: Any, bias: Any = None) -> Tensor | None:
    scope = current().scope
    try:
        return linear_of_edges(scope, input, weight, bias) if scope and scope.edges else None
    except Unsupported:
        return None


@rule(Tensor.repeat_interleave, is_lazy=True)
def _repeat_by_node(
    _: Any, source: Any, repeats: Any, dim: Any, *, output_size: Any = None
) -> Tensor | None:
    """How PyG's softmax gathers when the edges are sorted."""
    scope = current().scope
    if scope is None or not scope.edges:
        return None
    try:
        require(type(dim) is int and type(repeats) is Tensor and not obstacle(source, repeats))
        require(repeats.shape == (source.size(dim),))
        require(scope.edges == (repeats.sum() if output_size is None else output_size))
        index = torch.repeat_interleave(repeats, output_size=output_size)
        return lazy_gather(scope, source, dim, index)
    except Unsupported:
        return None


@rule(Tensor.data.__set__, Tensor.grad.__set__, is_needed=True)  # type: ignore[attr-defined, union-attr]
def _assign(_: Any, tensor: Any, value: Any) -> None:
    """`x.data = message` takes the message's memory, and torch asks only `x` about it."""
    gathered(value, "an assignment")
