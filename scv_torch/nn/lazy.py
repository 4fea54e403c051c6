"""A message that has not been gathered yet.

PyG hands `message` the tensor `x_j = x[source]`, one row per edge. Here it gets a stand-in that
only remembers `x` and `source`. Reshaping it, or multiplying it by a weight per edge or per edge
and head, gives another stand-in, which SCVAggregation runs as one sparse product. Anything else
gathers it and carries on as PyG would, so no layer can tell the difference.
"""

import contextlib
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.utils._pytree import tree_map_only

from scv_torch.ops.dispatch import FLOAT_TYPES, obstacle, saved_tensor_hooks
from scv_torch.ops.reference import gradients_of
from scv_torch.storage.checks import INDEX_TYPES
from scv_torch.storage.weights import accumulator

_CPU = torch.device("cpu")


class Recipe(NamedTuple):
    """weight * source.index_select(dim, nodes), where the weight's heads share the features after
    `dim` equally."""

    source: Tensor
    nodes: Tensor
    dim: int
    weight: Tensor | None  # [edges, heads]

    def compute(self, shape: torch.Size, dtype: torch.dtype) -> Tensor:
        rows = _gather(self.source, self.dim, self.nodes)
        if self.weight is not None:
            rows = (
                rows.reshape(*shape[: self.dim], *self.weight.shape, -1) * self.weight[:, :, None]
            )
        return rows.reshape(shape).to(dtype)


class LazyMessage(Tensor):
    """Has the shape, dtype and place in the autograd graph of the tensor it stands for."""

    _recipe: Recipe
    _viewed: "LazyMessage | None"  # Shares its memory once either is gathered.
    _value: Tensor | None
    _tracked: bool
    _hooks: Any
    _source_version: int | None
    _created: list["weakref.ref[LazyMessage]"]

    def recipe(self) -> Recipe | None:
        """How to compute it, or None once it has been: the value may have been changed since."""
        if self._value is not None or (self._viewed is not None and not self._viewed.recipe()):
            return None
        if _version(self._recipe.source) != self._source_version:
            raise RuntimeError(
                "node features were changed in place while their messages were being computed; "
                "change a copy, or leave this layer unconverted"
            )
        return self._recipe

    def value(self) -> Tensor:
        if self._value is None:
            # As at its creation: the first use may come under no_grad, or inside a checkpoint.
            hooks: Any = contextlib.nullcontext()
            if self._hooks != saved_tensor_hooks():
                hooks = saved_tensors_hooks(*(self._hooks or (Tensor.detach, Tensor.detach)))
            with torch.set_grad_enabled(self._tracked), hooks:
                if self._viewed is not None:
                    self._value = self._viewed.value().reshape(self.shape)
                else:
                    self.recipe()
                    self._value = self._recipe.compute(self.shape, self.dtype)
        return self._value

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if function in _SHAPE_QUERIES and args[0]._value is None:
            with torch._C.DisableTorchFunctionSubclass():
                return function(*args, **(kwargs or {}))
        result = None
        if function in _MULTIPLICATIONS and len(args) == 2 and not kwargs:
            # Both may be lazy, as in degree_i * x_j.
            factor, message = sorted(args, key=_lazy_size)
            result = _scaled(message, gathered(factor))
        elif function in _RESHAPES and isinstance(args[0], LazyMessage):
            result = _reshaped(args[0], function, args[1:], kwargs or {})
        return _on_values(function, args, kwargs) if result is None else result

    # Reached only where __torch_function__ is not asked, as in TorchScript.
    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        with torch.no_grad():
            args, kwargs = tree_map_only(cls, lambda lazy: lazy.value().detach(), (args, kwargs))
            return function(*args, **(kwargs or {}))


def lazy_gather(
    source: Tensor, index: Tensor, dim: int, created: list["weakref.ref[LazyMessage]"]
) -> Tensor | None:
    """The lazy source.index_select(dim, index), or None if it cannot be lazy. Every message
    made from it is added to `created`."""
    if obstacle(source, index) or source.dtype not in FLOAT_TYPES:
        return None
    if index.dtype not in INDEX_TYPES or not -source.dim() <= dim < source.dim():
        return None
    if index.dim() != 1 or 0 in (source.numel(), index.numel()):
        return None
    dim %= source.dim()
    shape = (*source.shape[:dim], len(index), *source.shape[dim + 1 :])
    return _new(Recipe(source, index, dim, None), shape, source.dtype, created)


def gathered(value: Any) -> Any:
    return value.value() if isinstance(value, LazyMessage) else value


_SHAPE_QUERIES = {
    *(getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device", "is_cuda")),
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.is_floating_point, Tensor.__len__),
}
_MULTIPLICATIONS = {torch.mul, torch.multiply, Tensor.mul, Tensor.__mul__, Tensor.__rmul__}
_RESHAPES = {
    *(Tensor.view, Tensor.reshape, Tensor.flatten, Tensor.unflatten, Tensor.unsqueeze),
    *(Tensor.squeeze, Tensor.contiguous, torch.reshape, torch.flatten),
}


def _lazy_size(value: Any) -> int:
    return value.numel() if isinstance(value, LazyMessage) else -1


def _on_values(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    args, kwargs = tree_map_only(LazyMessage, LazyMessage.value, (args, kwargs or {}))
    return function(*args, **kwargs)


def _version(tensor: Tensor) -> int | None:
    return None if tensor.is_inference() else tensor._version


def _gather(source: Tensor, dim: int, index: Tensor) -> Tensor:
    try:
        return source.index_select(dim, index)
    except (IndexError, RuntimeError) as error:
        outside = index[(index < 0) | (index >= source.size(dim))]
        if len(outside) == 0:
            raise
        raise IndexError(
            f"edge_index holds {int(outside[0])}, outside the valid range [0, {source.size(dim)})"
        ) from error


class _Link(torch.autograd.Function):
    """Ties a lazy message to its inputs, for code that hands it to autograd without going through
    __torch_function__, as a custom autograd.Function does."""

    @staticmethod
    def forward(
        ctx: Any, source: Tensor, weight: Tensor | None, recipe: Recipe, shape: Any, dtype: Any
    ) -> Tensor:
        ctx.recipe = recipe
        return Tensor._make_wrapper_subclass(LazyMessage, shape, dtype=dtype, device=_CPU)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        recipe = ctx.recipe
        to_source, to_weight = gradients_of(
            lambda x, w: recipe._replace(source=x, weight=w).compute(
                gradient.shape, gradient.dtype
            ),
            (recipe.source, recipe.weight),
            gradient,
        )
        return to_source, to_weight, None, None, None


def _new(
    recipe: Recipe,
    shape: tuple[int, ...],
    dtype: torch.dtype,
    created: list["weakref.ref[LazyMessage]"],
    viewed: LazyMessage | None = None,
) -> LazyMessage:
    tracked = torch.is_grad_enabled()
    if tracked:
        with torch._C.DisableTorchFunctionSubclass():
            message = _Link.apply(recipe.source, recipe.weight, recipe, shape, dtype)
    else:
        message = Tensor._make_wrapper_subclass(LazyMessage, shape, dtype=dtype, device=_CPU)
    message._recipe, message._viewed, message._value = recipe, viewed, None
    message._tracked, message._source_version = tracked, _version(recipe.source)
    message._created, message._hooks = created, saved_tensor_hooks()
    created.append(weakref.ref(message))
    return message


def _open_recipe(message: LazyMessage) -> Recipe | None:
    """The recipe, if a further step can be added to it in the present grad mode."""
    same_mode = (message._tracked, message._hooks) == (
        torch.is_grad_enabled(),
        saved_tensor_hooks(),
    )
    return message.recipe() if same_mode else None


def _scaled(message: LazyMessage, factor: Any) -> LazyMessage | None:
    recipe, shape, dtype = _open_recipe(message), message.shape, message.dtype
    if isinstance(factor, int | float):
        factor = torch.tensor(factor, dtype=accumulator(dtype), device="cpu")
    if recipe is None or obstacle(factor) or factor.is_complex() or factor.dim() > len(shape):
        return None
    if factor.dim() > 0:
        dtype = torch.promote_types(dtype, factor.dtype)

    # The factor may vary over the edges and over leading feature dimensions, the heads.
    sizes = (1,) * (len(shape) - factor.dim()) + tuple(factor.shape)
    dim, edges = recipe.dim, shape[recipe.dim]
    varying = max((i + 1 for i in range(dim + 1, len(shape)) if sizes[i] != 1), default=dim + 1)
    heads = math.prod(shape[dim + 1 : varying])
    if math.prod(sizes[:dim]) != 1 or sizes[dim] not in (1, edges):
        return None
    if sizes[dim + 1 : varying] != shape[dim + 1 : varying]:
        return None
    if heads > 1 and math.prod(shape[varying:]) == 1:
        return None  # A weight for every channel is as large as the messages.

    weight = factor.reshape(sizes[dim], heads).expand(edges, heads)
    if recipe.weight is None:
        # A copy, in case the layer goes on to change its weights in place.
        weight = weight.to(accumulator(dtype), copy=True)
    elif 1 in (heads, recipe.weight.size(1)) or heads == recipe.weight.size(1):
        weight = weight.to(accumulator(dtype)) * recipe.weight
    else:
        return None
    return _new(recipe._replace(weight=weight), shape, dtype, message._created)


def _reshaped(
    message: LazyMessage, function: Callable[..., Tensor], args: Any, kwargs: Any
) -> LazyMessage | None:
    recipe, dtype = _open_recipe(message), message.dtype
    if recipe is None:
        return None
    result = function(torch.empty(message.shape, dtype=dtype, device="meta"), *args, **kwargs)
    # Only the features may be regrouped, not the edges.
    through_edges = slice(recipe.dim + 1)
    if result.dtype != dtype or result.shape[through_edges] != message.shape[through_edges]:
        return None
    return _new(recipe, result.shape, dtype, message._created, viewed=message)
