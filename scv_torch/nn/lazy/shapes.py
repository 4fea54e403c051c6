"""The rules that repeat, join or sum the features of each edge."""

import functools
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from scv_torch.nn.lazy.message import gathered, open_recipe, rule
from scv_torch.nn.lazy.operands import elementwise, first_recipe, shape_and_type, term
from scv_torch.nn.lazy.recipe import Form, Needs, Recipe, Unsupported, require
from scv_torch.nn.lazy.strides import join_contiguously
from scv_torch.nn.table import spellings
from scv_torch.ops import limits
from scv_torch.ops.dispatch import FLOAT_TYPES
from scv_torch.ops.edges import runs
from scv_torch.ops.edges.expression import Expression, join


@rule(Tensor.new_zeros, Tensor.new_ones, Tensor.new_full, Tensor.new_empty, Tensor.new_tensor)
def _new(function: Any, x: Any, *args: Any, **kwargs: Any) -> Tensor:
    like = torch.empty(0, dtype=open_recipe(x).form.dtype, device="cpu")
    return function(like, *map(gathered, args), **kwargs)


@rule(Tensor.repeat)
def _repeat(_: Any, x: Any, *repeats: Any) -> Recipe:
    recipe = open_recipe(x)
    times = repeats[0] if len(repeats) == 1 and isinstance(repeats[0], (tuple, list)) else repeats
    require(len(times) == len(recipe.form.shape) and times[recipe.form.dim] == 1)
    require(all(type(each) is int and each > 0 for each in times))
    shape = tuple(size * each for size, each in zip(recipe.form.shape, times, strict=True))
    form = recipe.form._replace(shape=shape)
    expression = recipe.expression.pick(runs.tiled(recipe.form.features, form.features))
    return Recipe(recipe.scope, expression, form, recipe.needs)


@rule(torch.cat, torch.concat)
def _cat(_: Any, tensors: Any, dim: Any = 0) -> Recipe:
    first = first_recipe(tensors)
    (dim,) = _feature_dims(first.form, dim)
    forms = [Form(shape, first.form.dim, dtype) for shape, dtype in map(shape_and_type, tensors)]
    rest = {(len(each.shape), each.shape[:dim], each.shape[dim + 1 :]) for each in forms}
    require(len(rest) == 1 and all(each.dtype in FLOAT_TYPES for each in forms))
    dtype = functools.reduce(torch.promote_types, [each.dtype for each in forms])
    require(join_contiguously(tensors))
    terms = [term(first.scope, *each) for each in zip(tensors, forms, strict=True)]
    order = runs.interleaved(tuple(each.features for each in forms), dim)
    shape = list(first.form.shape)
    shape[dim] = sum(each.shape[dim] for each in forms)
    return Recipe(
        first.scope,
        join([expression for expression, _ in terms]).pick(order),
        Form(tuple(shape), first.form.dim, dtype),
        Needs.together(needs for _, needs in terms),
    )


@rule(torch.stack)
def _stack(function: Any, tensors: Any, dim: Any = 0) -> Recipe:
    rank = len(first_recipe(tensors).form.shape)
    require(type(dim) is int and -rank - 1 <= dim <= rank)
    require(len({shape_and_type(each) for each in tensors}) == 1)
    return _cat(function, [each.unsqueeze(dim) for each in tensors], dim)


@rule(*spellings("sum", "mean"))
def _sum(function: Any, x: Any, dim: Any = None, keepdim: bool = False) -> Recipe:
    recipe = open_recipe(x)
    scope, (shape, edge_dim, dtype), needs = recipe.scope, recipe.form, recipe.needs
    dims = _feature_dims(recipe.form, dim)
    expression = _summed(recipe, recipe.expression, dims)
    if function.__name__ == "mean":
        expression /= recipe.expression.width // expression.width
    narrow = min(limits.WIDEST_SCORE, recipe.expression.width // limits.LEAST_NARROWING)
    if expression.width <= narrow:
        require(not scope.is_long(expression))
        expression = scope.kept(expression, dtype)
        needs = Needs()
    if keepdim:
        shape = tuple(1 if at in dims else size for at, size in enumerate(shape))
    else:
        shape = tuple(size for at, size in enumerate(shape) if at not in dims)
        edge_dim -= sum(at < edge_dim for at in dims)
    return Recipe(scope, expression, Form(shape, edge_dim, dtype), Needs.together([needs]))


@rule(F.layer_norm)
def _layer_norm(
    _: Any, x: Any, normalized_shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Recipe:
    recipe, sizes = open_recipe(x), tuple(normalized_shape)
    require(sizes and recipe.form.shape[-len(sizes) :] == sizes)
    given = [each for each in (weight, bias) if each is not None]
    require(all(shape_and_type(each) == (sizes, recipe.form.dtype) for each in given))
    dims = _feature_dims(recipe.form, tuple(range(-len(sizes), 0)))
    spread, count = _spreading(recipe.form, dims), math.prod(sizes)

    def normalised(x: Expression, scale: Expression, shift: Expression) -> Expression:
        centred = x - (_summed(recipe, x, dims) / count).pick(spread)
        deviation = (_summed(recipe, centred * centred, dims) / count + eps).then("sqrt")
        return centred * (deviation.like(1) / deviation).pick(spread) * scale + shift

    return elementwise(normalised, x, 1 if weight is None else weight, 0 if bias is None else bias)


def _feature_dims(form: Form, given: Any) -> tuple[int, ...]:
    rank, dims = len(form.shape), given if isinstance(given, (tuple, list)) else (given,)
    if not dims or not all(type(dim) is int and -rank <= dim < rank for dim in dims):
        raise Unsupported
    found = {dim % rank for dim in dims}
    require(len(found) == len(dims) and form.dim not in found)
    return tuple(sorted(found))


def _spreading(form: Form, dims: tuple[int, ...]) -> runs.Runs:
    reduced = tuple(1 if at in dims else size for at, size in enumerate(form.features))
    return runs.tiled(reduced, form.features)


def _summed(recipe: Recipe, expression: Expression, dims: tuple[int, ...]) -> Expression:
    width = expression.width // math.prod(recipe.form.shape[dim] for dim in dims)
    return expression.unpick(_spreading(recipe.form, dims), width)
