"""The rules for views. torch makes each on the twin, whose strides then say what the view shows."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from scv_torch.nn.lazy.hollow import hollow, unseen
from scv_torch.nn.lazy.message import LazyMessage, message_of, open_value, rule
from scv_torch.nn.lazy.recipe import Form, Recipe, learned_inputs, require
from scv_torch.nn.lazy.value import Value, Viewer
from scv_torch.nn.table import spellings
from scv_torch.ops.edges import runs
from scv_torch.ops.slices import gives_a_view

_VIEWS = (
    "view unflatten unsqueeze squeeze expand transpose permute movedim t select narrow split chunk "
    "unbind detach"
)


@rule(*spellings(*_VIEWS.split()))
def _view(function: Any, x: Any, /, *args: Any, **kwargs: Any) -> Any:
    value = open_value(x)
    require(_are_plain_settings((*args, *kwargs.values())))
    # torch has rules of its own for the gradient of a view that is made without gradients.
    tracks = torch.is_grad_enabled() or not value.twin.requires_grad
    require(tracks or function in (Tensor.detach, torch.detach))
    result = unseen(function, value.twin, *args, **kwargs)
    if result is value.twin:
        return x
    twins = _as_tuple(result)
    recipes = [_recipe_of(value.memory.recipe, twin) for twin in twins]
    viewer = functools.partial(_views_of, function, args, kwargs)
    views = tuple(
        message_of(_viewed(value, viewer, at, *each))
        for at, each in enumerate(zip(recipes, twins, strict=True))
    )
    return views[0] if isinstance(result, Tensor) else views


@rule(Tensor.__getitem__)
def _slice(function: Any, x: Any, index: Any, /) -> Any:
    require(gives_a_view(index))
    return _view(function, x, index)


@rule(Tensor.expand_as, Tensor.view_as, Tensor.reshape_as)
def _shaped_like(function: Any, x: Any, other: Any, /) -> Tensor:
    require(type(x) in (Tensor, LazyMessage) and type(other) in (Tensor, LazyMessage))
    return getattr(x, function.__name__.removesuffix("_as"))(other.shape)


@rule(*spellings("reshape", "flatten"))
def _reshape(function: Any, x: Any, /, *args: Any, **kwargs: Any) -> Any:
    value = open_value(x)
    require(_are_plain_settings((*args, *kwargs.values())))
    if not unseen(Tensor.is_contiguous, value.twin):
        form = value.recipe.form
        of_copy = unseen(function, unseen(hollow, form.shape, form.dtype), *args, **kwargs)
        try:
            unseen(Tensor.view, value.twin, unseen(Tensor.size, of_copy))
        except RuntimeError:  # So torch makes a copy.
            return _recipe_of(value.recipe, of_copy)
    return _view(function, x, *args, **kwargs)


@rule(Tensor.contiguous)
def _contiguous(_: Any, x: Any, /) -> Any:
    value = open_value(x)
    return x if unseen(Tensor.is_contiguous, value.twin) else value.recipe


def _are_plain_settings(values: Sequence[Any]) -> bool:
    return all(
        _are_plain_settings(value) if isinstance(value, (tuple, list)) else gives_a_view(value)
        for value in values
    )


def _as_tuple(result: Any) -> Sequence[Tensor]:
    return (result,) if isinstance(result, Tensor) else result


def _views_of(function: Any, args: Any, kwargs: Any, base: Tensor) -> Sequence[Tensor]:
    return _as_tuple(function(base, *args, **kwargs))


def _viewed(base: Value, viewer: Viewer, at: int, recipe: Recipe, twin: Tensor) -> Value:
    whole, dropped, call = base.memory.recipe.expression, base.dropped, None
    if base.memory.values[0]().twin.requires_grad and not twin.requires_grad:  # type: ignore[union-attr]
        recipe = recipe._replace(expression=recipe.expression.then("detach"))
    elif recipe.expression is not whole and whole.op in ("join", "pick"):
        dropped |= learned_inputs(whole) - learned_inputs(recipe.expression)
    if base.past is not None:
        call = recipe.scope.history.add(lambda tensor: viewer(tensor)[at], [base.past])
    return Value(recipe, twin, call, dropped, (base, viewer, at))


def _recipe_of(whole: Recipe, view: Tensor) -> Recipe:
    """For a view of a contiguous tensor that has the recipe `whole`."""
    shape, strides, offset, is_contiguous = unseen(_layout, view)
    (before, dim, dtype), expression = whole.form, whole.expression
    same_order = is_contiguous and math.prod(shape) == math.prod(before)
    if not same_order or shape[: dim + 1] != before[: dim + 1]:
        dim, picked = _features_seen(whole.form, list(zip(shape, strides, strict=True)), offset)
        expression = expression.pick(picked)
    return Recipe(whole.scope, expression, Form(shape, dim, dtype), whole.needs)


def _layout(view: Tensor) -> tuple[tuple[int, ...], tuple[int, ...], int, bool]:
    return tuple(view.shape), view.stride(), int(view.storage_offset()), view.is_contiguous()


def _features_seen(form: Form, steps: list[tuple[int, int]], start: int) -> tuple[int, runs.Runs]:
    """Where a view with these sizes and strides has the edges, and which features it shows."""
    edges, inner = form.shape[form.dim], math.prod(form.shape[form.dim + 1 :])
    require(all(size for size, _ in steps) and edges > 1 and (edges, inner) in steps)
    dim = steps.index((edges, inner))
    steps = [step for at, step in enumerate(steps) if at != dim and step[0] > 1]
    # Strides over the dimensions before the edges span all the edges, and the others none.
    span = edges * inner
    outer, offset = divmod(start, span)
    require(all(stride < inner or stride % span == 0 for _, stride in steps))
    require(offset + sum((size - 1) * stride for size, stride in steps if stride < inner) < inner)
    strides = tuple(stride if stride < inner else stride // edges for _, stride in steps)
    return dim, runs.strided(tuple(size for size, _ in steps), strides, outer * inner + offset)
