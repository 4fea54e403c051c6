"""Reducing a lazy value over each node's edges: as a sparse product, or by an edge program."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch_geometric.utils import softmax

from scv_torch._compat import segment_reduce
from scv_torch.nn.call import note
from scv_torch.nn.forms import SCATTERS, Scatter
from scv_torch.nn.lazy.message import open_recipe, open_value, rule
from scv_torch.nn.lazy.recipe import Recipe, Unsupported, require
from scv_torch.nn.products import Products, plain_index
from scv_torch.nn.record import Route, Way
from scv_torch.ops import reference
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.edges.expression import Expression
from scv_torch.ops.edges.runs import Run
from scv_torch.ops.product import protected
from scv_torch.storage.checks import INDEX_TYPES
from scv_torch.storage.weights import accumulator


def reduced(
    message: Any, index: Tensor, rows: int, reduce: str, products: Products
) -> tuple[Tensor, Route]:
    """The result and the kernel that made it. A row without edges gives zero."""
    value = open_value(message)
    scope, _, form, _ = value.recipe
    out, ran = _by_kernels(value.recipe, index, rows, reduce, products)
    if not (message.requires_grad and torch.is_grad_enabled()):
        return out, ran

    def by_torch(messages: Tensor, index: Tensor) -> Tensor:
        return form.shaped(reference.scatter(form.flat(messages), index.long(), rows, reduce))

    call = scope.history.add(by_torch, [value.as_operand(), scope.borrow(index)])
    return value.fused(out, call), ran


def attended(message: Any, index: Tensor, rows: int) -> tuple[Tensor, Route]:
    """For a matrix whose first half holds a score for each feature of the second: the sum of these
    features, weighted by the softmax of their scores. It takes one pass."""
    value = open_value(message)
    scope, expression, (shape, dim, dtype), needs = value.recipe
    row, half = scope.end(index, rows), expression.width // 2
    require(dim == 0 and len(shape) == 2 and rows and len(needs.ends | {row}) <= 2)
    whole = Expression("attend", half, tuple(expression.parts([half, half])))
    out, ran = scope.run(whole, dtype, "sum", row)
    if not (message.requires_grad and torch.is_grad_enabled()):
        return out.to(dtype), ran
    by_torch = functools.partial(attended_by_torch, rows=rows)
    call = scope.history.add(by_torch, [value.as_operand(), scope.borrow(index)])
    return value.fused(out.to(dtype, copy=True), call), ran  # The gradient reads `out` itself.


def attended_by_torch(messages: Tensor, index: Tensor, rows: int) -> Tensor:
    (scores, values), index = messages.chunk(2, dim=1), index.long()
    return reference.scatter(values * softmax(scores, index), index, rows, "sum")


def reduced_with_note(message: Any, index: Tensor, rows: int, reduce: str) -> Tensor:
    """The same for a rule, which leaves a bad index to the function that it stands for."""
    scope, expression, *_ = open_recipe(message)
    # Code that sums a network's result itself often returns it too, as the edges' new state.
    require(not scope.has_network(expression))
    try:
        out, ran = reduced(message, index, rows, reduce, scope.products)
    except IndexError as error:  # PyG adds its own advice to the error that torch raises.
        raise Unsupported from error
    note(ran)
    return out


def _by_kernels(
    recipe: Recipe, index: Tensor, rows: int, reduce: str, products: Products
) -> tuple[Tensor, Route]:
    scope, form, expression = recipe.scope, recipe.form, recipe.expression
    if (factors := _as_product(expression)) is not None:
        out, ran = _product(recipe, factors, index, rows, reduce, products)
        return form.shaped(out), ran
    row = scope.end(index, rows)
    require(rows and len(recipe.needs.ends | {row}) <= 2)
    if reduce == "min":
        out, ran = scope.run(-expression, form.dtype, "max", row)
        out = torch.rsub(out, 0)
    else:
        out, ran = scope.run(expression, form.dtype, "max" if reduce == "max" else "sum", row)
    if reduce == "mean":
        out = out.mul_(scope.degrees_inverted(row, out.dtype))
    return form.shaped(out.to(form.dtype)), ran


def is_product(recipe: Recipe) -> bool:
    return _as_product(recipe.expression) is not None


def _as_product(expression: Expression) -> tuple[Expression, list[Expression]] | None:
    """Gathered features, and their factors with one number for each edge or each head."""
    gathers: list[Expression] = []
    weights: list[Expression] = []
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if node.op == "multiply" and len(weights) + len(waiting) < 8:
            waiting += node.args
        elif node.op == "gather" and not gathers:
            gathers.append(node)
        elif node.op == "number":
            weights.append(Expression("number", 1, (), node.setting))
        elif node.width == 1:
            weights.append(node)
        elif node.op == "pick" and {run[1:] for run in node.setting} == {
            (node.setting[0][1], True)
        }:
            weights.append(_heads_of(node))
        else:
            return None
    if not gathers or len({weight.width for weight in weights} - {1}) > 1:
        return None
    return gathers[0], weights


def _heads_of(spread: Expression) -> Expression:
    firsts = [run.first for run in spread.setting]
    if firsts == list(range(spread.args[0].width)):
        return spread.args[0]
    return spread.args[0].pick(tuple(Run(first, 1) for first in firsts))


def _product(
    recipe: Recipe,
    factors: tuple[Expression, list[Expression]],
    index: Tensor,
    rows: int,
    reduce: str,
    products: Products,
) -> tuple[Tensor, Route]:
    scope, dtype = recipe.scope, recipe.form.dtype
    (features, end), real = factors[0].setting, accumulator(dtype)
    weight = None
    for factor in factors[1]:
        if factor.op == "number":
            part = torch.full((1, 1), factor.setting, dtype=real, device="cpu")
        else:
            loan = (factor if factor.op == "same" else scope.kept(factor, dtype)).setting
            part = (loan.kept() if torch.is_grad_enabled() else loan.tensor).to(real)
        weight = part if weight is None else weight * part
    weight, fixed = None if weight is None else weight.expand(scope.edges, -1), None
    source = features.tensor.to(dtype)
    source = source if features.private else protected(source, reduce, weight)
    if weight is not None and weight.size(1) == 1 and not weight.requires_grad:
        fixed, weight = weight, None
    graph = products.graph(index, end.index.tensor, (rows, end.nodes), fixed)
    return products.run(Way.PRODUCT, graph, source, 0, reduce, weight)


# PyG's scatter and softmax, and so every aggregation that is made of them, end in these calls.


@rule(*SCATTERS)
def _scatter(function: Any, *args: Any, **kwargs: Any) -> Tensor:
    scatter = Scatter.of(function, *args, **kwargs)
    shape, dim, dtype = open_recipe(scatter.src).form
    index = scatter.groups(shape, dtype, dim)
    if index is None or scatter.reduce is None:
        raise Unsupported
    rows = scatter.out.size(dim)
    return scatter.finished(reduced_with_note(scatter.src, index, rows, scatter.reduce))


@rule(segment_reduce)
def _reduce_segments(_: Any, src: Any, reduce: Any, *, offsets: Any, initial: Any = None) -> Tensor:
    recipe, offsets = open_recipe(src), plain_index(offsets)
    # torch shares the gradient of this maximum between ties in a way of its own.
    require(reduce == "sum" or (reduce in ("max", "amax") and not src.requires_grad))
    require(initial is None and recipe.form.dim == 0 and not obstacle(offsets))
    require(offsets.dtype in INDEX_TYPES and offsets.dim() == 1 and len(offsets) > 1)
    lengths = offsets.diff()
    require(offsets[0] == 0 and offsets[-1] == recipe.scope.edges and lengths.min() >= 0)
    index = torch.repeat_interleave(lengths)
    out = reduced_with_note(src, index, len(lengths), reduce.removeprefix("a"))
    if reduce != "sum":
        out[lengths == 0] = -torch.inf
    return out
