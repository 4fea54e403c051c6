"""Bringing tensors and numbers into expressions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from scv_torch.nn.lazy.message import LazyMessage, gathered, lazy_value, made_from, open_recipe
from scv_torch.nn.lazy.recipe import Form, Needs, Recipe, Unsupported, require
from scv_torch.nn.lazy.scope import Gathered, Scope, rows_of
from scv_torch.nn.lazy.strides import combine_contiguously
from scv_torch.ops.dispatch import FLOAT_TYPES, obstacle
from scv_torch.ops.edges import runs
from scv_torch.ops.edges.expression import Expression
from scv_torch.storage.checks import INDEX_TYPES
from scv_torch.storage.weights import accumulator


def lazy_gather(scope: Scope, source: Tensor, dim: int, index: Tensor) -> LazyMessage:
    """source.index_select(dim, index)."""
    require(scope.is_open() and not obstacle(source, index) and source.dtype in FLOAT_TYPES)
    require(index.dtype in INDEX_TYPES and index.dim() == 1 and -source.dim() <= dim < source.dim())
    require(source.numel() and len(index) and scope.edges in (0, len(index)))
    scope.edges, dim = len(index), dim % source.dim()
    form = Form((*source.shape[:dim], len(index), *source.shape[dim + 1 :]), dim, source.dtype)
    features, end = scope.borrow(form.flat(source)), scope.end(index, source.size(dim))
    expression = Expression("gather", math.prod(form.features), (), Gathered(features, end))
    scope.widest_gather = max(scope.widest_gather, expression.width)
    return made_from(
        Recipe(scope, expression, form, Needs(frozenset([end]))),
        lambda flat, index: form.shaped(rows_of(flat, index)),
        [features, end.index],
    )


def first_recipe(values: Sequence[Any]) -> Recipe:
    for value in values:
        if lazy_value(value) is not None:
            return open_recipe(value)
    raise Unsupported


def term(scope: Scope, value: Any, form: Form) -> tuple[Expression, Needs]:
    """A lazy value or a tensor whose shape is that of `form`, where the edges may be one."""
    if (known := lazy_value(value)) is not None and known.recipe.scope is scope:
        recipe, own = known.recipe, known.recipe.form
        require(len(own.shape) - own.dim == len(form.shape) - form.dim)
        return recipe.expression, recipe.needs
    value = gathered(value)
    require(not obstacle(value) and not value.is_complex() and value.numel())
    if not value.is_floating_point():
        value = value.to(accumulator(form.dtype))
    loan = scope.take(form.flat(value if value.shape == form.shape else value.reshape(form.shape)))
    op = "same" if form.shape[form.dim] == 1 else "at_edge"
    return Expression(op, math.prod(form.features), (), loan), Needs()


def elementwise(build: Callable[..., Expression], *values: Any) -> Recipe:
    """Broadcasts lazy values, tensors and numbers together, and builds on their expressions."""
    first = first_recipe(values)
    form, shapes = _broadcast(first.form, values)
    require(combine_contiguously([each for each in values if isinstance(each, Tensor)]))
    features, expressions, needs = form.features, [], []
    for value, shape in zip(values, shapes, strict=True):
        if shape is None:
            expressions.append(Expression("number", math.prod(features), (), float(value)))
            continue
        own = form._replace(shape=shape)
        expression, part = term(first.scope, value, own)
        if own.features != features:
            expression = expression.pick(runs.tiled(own.features, features))
        expressions.append(expression)
        needs.append(part)
    return Recipe(first.scope, build(*expressions), form, Needs.together(needs))


def shape_and_type(value: Any) -> tuple[tuple[int, ...], torch.dtype]:
    if (known := lazy_value(value)) is not None:
        return known.recipe.form.shape, known.recipe.form.dtype
    require(isinstance(value, Tensor) and not obstacle(gathered(value)))
    return tuple(value.shape), value.dtype


def _broadcast(like: Form, values: Sequence[Any]) -> tuple[Form, list[tuple[int, ...] | None]]:
    """The result's form, and each tensor's shape at the result's rank."""
    shapes: list[Any] = []
    dtype = like.dtype
    for value in values:
        if type(value) in (int, float):
            shapes.append(None)
            continue
        shape, own_type = shape_and_type(value)
        shapes.append(shape)
        if shape and own_type != dtype:
            dtype = torch.promote_types(dtype, own_type)
    rank = max(len(shape) for shape in shapes if shape is not None)
    shapes = [None if shape is None else (1,) * (rank - len(shape)) + shape for shape in shapes]
    result = []
    for sizes in zip(*(shape for shape in shapes if shape is not None), strict=True):
        result.append(max(sizes))
        require(all(size in (1, result[-1]) for size in sizes))
    dim = like.dim + rank - len(like.shape)
    require(result[dim] == like.shape[like.dim] and dtype in FLOAT_TYPES)
    return Form(tuple(result), dim, dtype), shapes
