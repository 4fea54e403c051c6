"""The gradient of several slices of one large tensor, such as `h[:, i]` for each head.

torch pads each slice's gradient with zeros to the whole tensor's size, and adds those up. Here only
the first to arrive is padded, and the others are added into it. The slices stay torch's own views.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from scv_torch._compat import OFF, SLICES, backward_pass, gradient_hooks_of, is_batched
from scv_torch.ops.dispatch import obstacle


class _Slices:
    """Those of one tensor."""

    def __init__(self) -> None:
        # For each backward pass that has let one gradient through, the others and their places.
        self._waiting: dict[int, list[tuple[Any, Tensor]]] = {}

    def hold_back(self, index: Any, gradients: tuple[Tensor | None]) -> tuple[None] | None:
        (gradient,) = gradients
        if (
            gradient is None
            or torch.is_grad_enabled()
            or obstacle(gradient)
            or is_batched(gradient)
        ):
            return None
        waiting = self._waiting.get(backward_pass())
        if waiting is None:
            self._waiting[backward_pass()] = []
            return None
        waiting.append((index, gradient.clone()))  # Another branch may have it, and change it.
        return (None,)

    @unserializable_hook
    def add_to(self, whole: Tensor) -> None:
        """`whole` includes the padded gradient, so autograd made it and nobody else holds it."""
        for index, gradient in self._waiting.pop(backward_pass(), ()):
            whole[index].add_(gradient)


def sliced(whole: Tensor, index: Any) -> Tensor:
    """`whole[index]`, for a result that needs a gradient and an index that gives a view."""
    part = whole[index]
    # Without gradients, a view that has been written to may refuse to tell its node.
    if part.grad_fn is None or (node := whole.grad_fn) is None or 2 * part.numel() > whole.numel():
        return part
    known: Any = node.metadata
    key = "scv_torch.slices", whole.output_nr
    if key not in known:
        # Earlier hooks would run first, and miss what is held back.
        if SLICES in OFF or gradient_hooks_of(whole):
            return part
        known[key] = _Slices()
        whole.register_hook(known[key].add_to)
    part.grad_fn.register_prehook(functools.partial(known[key].hold_back, index))
    return part


def gives_a_view(index: Any) -> bool:
    """Whether it is made of integers, slices of integers, None and `...`."""
    if isinstance(index, tuple):
        return all(not isinstance(each, tuple) and gives_a_view(each) for each in index)
    if type(index) is slice:
        return {type(index.start), type(index.stop), type(index.step)} <= {int, type(None)}
    return type(index) is int or index is None or index is Ellipsis
