"""The rule for a linear map. What it does to gathered features is done once a node instead."""

import contextlib
from collections.abc import Collection
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from scv_torch.nn.lazy.message import LazyMessage, lazy, open_recipe, rule
from scv_torch.nn.lazy.operands import term
from scv_torch.nn.lazy.recipe import Form, Needs, Recipe, Unsupported, require
from scv_torch.nn.lazy.scope import End, Gathered, Scope, is_kept_in_training
from scv_torch.nn.nested import mapped
from scv_torch.nn.table import spellings
from scv_torch.ops import autocast, limits, observe
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.edges.expression import Expression, join
from scv_torch.ops.edges.runs import features_of
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import is_finite, linear
from scv_torch.ops.loans import Loan

# Terms are mapped one by one only if they are at most so many times as large as their sum. That
# is the factor by which the rounding error grows, as for positions that lie far from the origin.
_MOST_CANCELLATION = 16
_MOST_GROUPS = 16


@rule(F.linear)
def _linear(function: Any, x: Any, /, weight: Any, bias: Any = None) -> LazyMessage:
    scope, expression, form, needs = open_recipe(x)
    return _lazy(_mapped(scope, expression, form, needs, weight, bias), function, x, weight, bias)


@rule(*spellings("matmul", "mm", "__matmul__"))
def _matmul(function: Any, x: Any, weight: Any) -> LazyMessage:
    scope, expression, form, needs = open_recipe(x)
    require(len(form.shape) == 2 or function.__name__ != "mm")
    require(not obstacle(weight) and weight.dim() == 2)
    return _lazy(_mapped(scope, expression, form, needs, weight.t(), None), function, x, weight)


def linear_of_edges(scope: Scope, x: Any, weight: Any, bias: Any = None) -> LazyMessage:
    """F.linear of an ordinary tensor with a row for each edge, unless it narrows the rows."""
    require(scope.is_open() and not obstacle(x, weight) and x.dim() == weight.dim() == 2)
    require(1 < scope.edges == len(x) and x.size(1) <= len(weight))
    require(weight.numel() <= limits.MOST_EDGE_WEIGHTS and x.is_floating_point())
    form = Form(tuple(x.shape), 0, x.dtype)
    expression, needs = term(scope, x, form)
    return _lazy(_mapped(scope, expression, form, needs, weight, bias), F.linear, x, weight, bias)


def _lazy(recipe: Recipe, function: Any, *args: Any) -> LazyMessage:
    dtype = recipe.form.dtype
    if dtype is not autocast.narrow_type():
        return lazy(recipe, function, args, {})
    # The mirror runs without autocast, and so narrows the operands itself.
    return lazy(
        recipe, lambda *own: function(*mapped(Tensor, lambda x: x.to(dtype), own)), args, {}
    )


def _mapped(
    scope: Scope, expression: Expression, form: Form, needs: Needs, weight: Any, bias: Any
) -> Recipe:
    require(not obstacle(weight, bias))
    require(weight.dim() == 2 and weight.numel())
    outputs, inputs = weight.shape
    require(form.dim < len(form.shape) - 1 and form.shape[-1] == inputs)
    require(bias is None or (bias.shape == (outputs,) and bias.dtype == weight.dtype))
    if (narrow := autocast.narrow_type()) and weight.dtype is torch.float32:
        require(form.dtype in (narrow, torch.float32) and not observe.observers)
        form = form._replace(dtype=narrow)
    else:
        require(form.dtype is weight.dtype and form.dtype in (torch.float32, torch.float64))
    groups = expression.width // inputs
    require(groups <= _MOST_GROUPS)
    with autocast.suspended() if narrow else contextlib.nullcontext():
        result = join(
            [_affine(scope, x, weight, bias) for x in expression.parts([inputs] * groups)]
        )
    form = form._replace(shape=(*form.shape[:-1], outputs))
    return Recipe(scope, result, form, Needs.within(result, needs.depth + 4))


def _affine(
    scope: Scope, expression: Expression, weight: Tensor, bias: Tensor | None
) -> Expression:
    terms: dict[Expression, Tensor] = {}
    _split(scope, expression, weight, terms)
    on_edges = {
        part: own
        for part, own in terms.items()
        if not (_moves(scope, part) and _can_map_every_node(part, own))
    }
    if len(on_edges) == len(terms) or not _saves_work(scope, expression, terms, on_edges):
        terms = on_edges = {expression: weight}
    require(all(own.numel() <= limits.MOST_EDGE_WEIGHTS for own in on_edges.values()))

    on_nodes: dict[End, Tensor] = {}
    for part, own in terms.items():
        if part not in on_edges:
            end, features = _node_features(part)
            epilogue, bias = Epilogue(on_nodes.get(end), bias=bias), None
            on_nodes[end] = linear(features.to(weight.dtype), own, epilogue)
    width = len(weight)
    parts = [
        Expression("gather", width, (), Gathered(Loan(mapped, private=True), end))
        for end, mapped in on_nodes.items()
    ]
    parts += [_on_edges(scope, part, own) for part, own in on_edges.items()]
    if bias is not None:
        parts.append(Expression("same", width, (), scope.take(bias.unsqueeze(0))))
    return sum(parts[1:], parts[0])


def _on_edges(scope: Scope, expression: Expression, weight: Tensor) -> Expression:
    """In training, a wide map's value is kept in any case. If its input is in memory too, one dense
    product does the same work, and serves any number of passes."""
    is_kept = is_kept_in_training(expression.width) and weight.requires_grad
    if not (is_kept and expression.op == "at_edge" and len(weight) >= limits.KEPT_INPUTS):
        return Expression("linear", len(weight), (expression,), scope.take(weight))
    mapped = linear(expression.setting.kept().to(weight.dtype), weight.clone())
    return Expression("at_edge", len(weight), (), Loan(mapped, private=True))


def _saves_work(
    scope: Scope, whole: Expression, terms: Collection[Expression], on_edges: Collection[Expression]
) -> bool:
    """A layer's messages are moved whenever that leaves no more on the edges, to stay fused."""
    work = scope.edges * sum(part.width for part in on_edges)
    if scope.is_in_layer:
        return work <= scope.edges * whole.width
    work += sum(part.width * _source_of(part).end.nodes for part in terms if part not in on_edges)
    return work < scope.edges * whole.width


def _source_of(expression: Expression) -> Gathered:
    return (expression.args[0] if expression.op == "pick" else expression).setting


def _split(
    scope: Scope, expression: Expression, weight: Tensor, terms: dict[Expression, Tensor]
) -> None:
    """Writes the map of a join, a sum or a difference as a sum of maps of the parts."""
    parts = expression.args
    if expression.op == "join":
        weights = weight.split([part.width for part in parts], 1)
    elif (
        expression.op in ("add", "subtract")
        # Terms that are mapped by different kernels would not cancel exactly on a self-loop.
        and all(_moves(scope, part) for part in parts)
        and not _cancels(scope, expression, weight.dtype)
    ):
        weights = weight, (weight if expression.op == "add" else -weight)
    else:
        terms[expression] = terms[expression] + weight if expression in terms else weight
        return
    for part, own in zip(parts, weights, strict=True):
        _split(scope, part, own, terms)


def _cancels(scope: Scope, expression: Expression, dtype: torch.dtype) -> bool:
    """Whether a sum or a difference is much smaller than its terms, on a sample of the edges."""

    def cancellation() -> Tensor:
        first, second = scope.sample(join(expression.args), dtype).chunk(2, dim=1)
        whole = (first + second if expression.op == "add" else first - second).norm(dim=1)
        # What cancels exactly, as on a self-loop, also does so after the map.
        return torch.where(whole == 0, 0, first.norm(dim=1) / whole).square().mean().sqrt()

    try:
        return not observe.reported(None, cancellation) <= _MOST_CANCELLATION
    except IndexError as error:  # The gather words that.
        raise Unsupported from error


def _can_map_every_node(expression: Expression, weight: Tensor) -> bool:
    """A NaN in a node without edges would reach the weight's gradient, as it does not in PyG."""
    loan = _source_of(expression).features
    return not (weight.requires_grad and torch.is_grad_enabled()) or is_finite(loan.tensor)


def _moves(scope: Scope, expression: Expression) -> bool:
    source = expression.args[0] if expression.op == "pick" else expression
    if source.op != "gather" or expression.width < limits.MOVED_INPUTS:
        return False
    return source.setting.end.nodes <= scope.edges


def _node_features(expression: Expression) -> tuple[End, Tensor]:
    loan, end = _source_of(expression)
    # The weight's gradient reads them, where PyG's reads gathered rows.
    features = loan.kept() if torch.is_grad_enabled() else loan.tensor
    if expression.op == "gather":
        return end, features
    (first, length, repeats), *others = expression.setting
    if others or repeats:
        return end, features[:, torch.tensor(features_of(expression.setting), device="cpu")]
    return end, features.narrow(1, first, length)
