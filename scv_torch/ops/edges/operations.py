"""The operations of edge programs: each in torch, and its derivative.

One more, "attend", can only be a last step that is summed over each row. It takes a score for each
head, the heads' values and perhaps a fixed factor for each head, and weighs the values by that
factor and by the softmax of the scores over the row.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch_geometric.utils import softmax

from scv_torch.ops.edges.expression import Code, Expression, Step
from scv_torch.ops.edges.runs import features_of

LOADS = ("at_row", "at_col", "at_edge", "same")
WITH_INPUT = (*LOADS, "linear", "linear_back")


class Operation(NamedTuple):
    in_torch: Callable[..., Tensor]  # Takes the step and the arguments' values.
    # Takes the result's gradient, the result and the arguments, and gives each argument's gradient.
    derivative: Callable[..., Sequence[Expression | None]]


def _plain(function: Callable[..., Tensor], derivative: Callable[..., object]) -> Operation:
    """An operation without a setting. The derivative of one with one argument gives no tuple."""
    return Operation(
        lambda step, *args: function(*args),
        lambda g, y, *args: derivative(g, y, *args) if args[1:] else (derivative(g, y, *args),),  # type: ignore[arg-type]
    )


def _features(step: Step) -> Tensor:
    return torch.tensor(features_of(step.setting), device="cpu")


def _to_one_of(g: Expression, first: Expression) -> tuple[Expression, Expression]:
    return first.then("keep", g), (1 - first).then("keep", g)


def _softplus_slope(a: Expression) -> Expression:
    """Exactly one past 20, where torch's softplus is the identity."""
    return (a + (a - 20).then("keep", 100)).then("sigmoid")


OPERATIONS = {
    "abs": _plain(torch.abs, lambda g, y, a: a.then("keep", g) - (-a).then("keep", g)),
    "sqrt": _plain(torch.sqrt, lambda g, y, a: g / (y + y)),
    "exp": _plain(torch.exp, lambda g, y, a: g * y),
    "expm1": _plain(torch.expm1, lambda g, y, a: g * a.then("exp")),
    "log": _plain(torch.log, lambda g, y, a: g / a),
    "sigmoid": _plain(torch.sigmoid, lambda g, y, a: g * (1 - y) * y),
    "tanh": _plain(torch.tanh, lambda g, y, a: g * (1 - y * y)),
    "softplus": _plain(F.softplus, lambda g, y, a: g * _softplus_slope(a)),
    "erf": _plain(torch.erf, lambda g, y, a: g * (-a * a).then("exp") * (2 / math.sqrt(math.pi))),
    "detach": _plain(torch.detach, lambda g, y, a: None),
    "add": _plain(torch.add, lambda g, y, a, b: (g, g)),
    "subtract": _plain(torch.sub, lambda g, y, a, b: (g, -g)),
    "multiply": _plain(torch.mul, lambda g, y, a, b: (g * b, g * a)),
    "divide": _plain(torch.div, lambda g, y, a, b: (g / b, -g * (y / b))),
    # As in torch.clamp, the first argument wins a tie.
    "maximum": _plain(torch.clamp_min, lambda g, y, a, b: _to_one_of(g, b.then("not_above", a))),
    "minimum": _plain(torch.clamp_max, lambda g, y, a, b: _to_one_of(g, a.then("not_above", b))),
    "keep": _plain(
        lambda a, b: torch.where(a <= 0, 0, b), lambda g, y, a, b: (None, a.then("keep", g))
    ),
    "leak": Operation(
        lambda step, a, b: torch.where(a > 0, b, b * step.setting),
        lambda g, y, a, b: (None, a.then("leak", g, setting=y.setting)),
    ),
    "pick": Operation(
        lambda step, a: a.index_select(1, _features(step)),
        lambda g, y, a: (g.unpick(y.setting, a.width),),
    ),
    "unpick": Operation(
        lambda step, a: a.new_zeros(len(a), step.width).index_add(1, _features(step), a),
        lambda g, y, a: (g.pick(y.setting),),
    ),
    "join": Operation(
        lambda step, *parts: torch.cat(parts, 1),
        lambda g, y, *parts: g.parts([part.width for part in parts]),
    ),
    "linear": Operation(
        lambda step, a, weight: F.linear(a, weight),
        lambda g, y, a: (Expression("linear_back", a.width, (g,), y.setting),),
    ),
}


def _attended(row: Tensor, score: Tensor, values: Tensor, factor: Tensor | float = 1) -> Tensor:
    weights = softmax(score, row) * factor
    return (values.unflatten(1, (score.size(1), -1)) * weights.unsqueeze(2)).flatten(1)


def computed_by_torch(code: Code, inputs: Sequence[Tensor], row: Tensor, col: Tensor) -> Tensor:
    """The last step's value for all edges. It holds every step's, but torch can differentiate it
    any number of times and in any mode."""
    values: list[Tensor] = []
    for step in code:
        args = [values[arg] for arg in step.args]
        if step.op in WITH_INPUT:
            args.append(inputs[step.setting])
        if step.op in ("at_row", "at_col"):
            value = args[0].index_select(0, row if step.op == "at_row" else col)
        elif step.op in LOADS:
            value = args[0]
        elif step.op == "number":
            value = inputs[0].new_full((), step.setting)
        elif step.op == "attend":
            value = _attended(row, *args)
        else:
            value = OPERATIONS[step.op].in_torch(step, *args)
        values.append(value.expand(len(row), step.width))
    return values[-1]
