"""Turns an expression into the programs that compute it and its gradients.

A program travels as text, because that is what a torch.library operation can take. Its gradients
recompute what they need of the expression, so nothing is kept per edge but wide linear maps.
"""

import functools
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from scv_torch.ops.edges import runs
from scv_torch.ops.edges.expression import Code, Expression, code_of, expressions_of, in_order
from scv_torch.ops.edges.operations import OPERATIONS, WITH_INPUT

_RESULTS = {None: "store", "sum": "add_to_row", "max": "max_to_row"}
_GRADIENTS = {"at_row": "add_to_row", "at_col": "add_to_col", "at_edge": "store"}


Kept = tuple[int, ...]  # The numbers of some steps.


class Backward(NamedTuple):
    program: str
    inputs: tuple[int, ...]  # Whose gradient each of its outputs is.


@functools.lru_cache(maxsize=512)
def forward(code: Code, reduce: str | None, counts_ties: bool, kept: Kept = ()) -> str:
    """Stores the value of each step that is `kept`. Then it stores the last step's value for each
    edge, or reduces it over each row."""
    nodes = expressions_of(code)
    value = nodes[-1]
    stores = [Expression("store", nodes[at].width, (nodes[at],)) for at in kept]
    if value.op == "attend":
        return _text([*stores, Expression("attend_to_row", value.width, value.args)], {})
    result = Expression(_RESULTS[reduce], value.width, (value,), float(counts_ties))
    return _text([*stores, result], {})


@functools.lru_cache(maxsize=512)
def worth_keeping(code: Code, reduce: str | None, wanted: tuple[bool, ...], inputs: int) -> Kept:
    """The linear maps with at least so many inputs whose values the gradients read."""
    nodes = expressions_of(code)
    wide = {x: at for at, x in enumerate(nodes) if x.op == "linear" and x.args[0].width >= inputs}
    found = _gradients(nodes, _seeds(nodes[-1], reduce, 0)) if wide else ()
    read = [(gradient, *node.args) for node, gradient in found if wanted[node.setting]]
    return tuple(wide[x] for x in in_order([x for each in read for x in each], wide) if x in wide)


@functools.lru_cache(maxsize=512)
def backward(
    code: Code, reduce: str | None, wanted: tuple[bool, ...], one_pass: bool, kept: Kept = ()
) -> tuple[Backward, ...]:
    """The passes that give the gradients of the wanted inputs. They take more inputs: the values
    that were kept, the result's gradient, and the forward pass's other outputs. Without
    `one_pass`, none adds to both rows and columns."""
    nodes = expressions_of(code)
    known = {
        nodes[at]: Expression("at_edge", nodes[at].width, (), slot)
        for slot, at in enumerate(kept, len(wanted))
    }
    seeds = _seeds(nodes[-1], reduce, len(wanted) + len(kept))
    found = [each for each in _gradients(nodes, seeds) if wanted[each[0].setting]]

    kinds = {node.op for node, _ in found}
    # What all edges share is summed by node first, which loses less to rounding.
    shared = "add_to_col" if "at_col" in kinds and "at_row" not in kinds else "add_to_row"
    outputs: list[list[tuple[int, Expression]]] = [[], []]
    for node, gradient in found:
        if node.op == "linear":
            output = Expression("outer", node.args[0].width, (gradient, node.args[0]))
        elif node.op == "same":
            output = Expression(shared, node.width, (gradient,), 1.0)
        else:
            output = Expression(_GRADIENTS[node.op], node.width, (gradient,))
        apart = node.op == "at_col" and "at_row" in kinds and not one_pass
        outputs[apart].append((node.setting, output))
    return tuple(
        Backward(_text([output for _, output in each], known), tuple(slot for slot, _ in each))
        for each in outputs
        if each
    )


@functools.lru_cache(maxsize=512)
def differentiable_inputs(code: Code) -> frozenset[int]:
    nodes = expressions_of(code)
    return frozenset(node.setting for node, _ in _gradients(nodes, _seeds(nodes[-1], None, 0)))


def _seeds(value: Expression, reduce: str | None, slot: int) -> dict[Expression, Expression]:
    """The gradients from which all others follow. The result's is the input at `slot`."""
    gradient = Expression("at_row" if reduce else "at_edge", value.width, (), slot)
    result = Expression("at_row", value.width, (), slot + 1)
    if value.op != "attend":
        return {value: value.then("equal", result) * gradient if reduce == "max" else gradient}
    score, values, *factor = value.args
    largest, total = (Expression("at_row", score.width, (), slot + at) for at in (2, 3))
    share = (score - largest).then("exp") / total
    spread = runs.tiled((score.width, 1), (score.width, value.width // score.width))
    kept = values * factor[0].pick(spread) if factor else values
    to_score = share * (gradient * (kept - result)).unpick(spread, score.width)
    to_values = gradient * (share * factor[0] if factor else share).pick(spread)
    return (
        {score: to_score + to_values} if score is values else {score: to_score, values: to_values}
    )


def _gradients(
    nodes: list[Expression], gradients: dict[Expression, Expression]
) -> Iterator[tuple[Expression, Expression]]:
    """Each step that reads an input, with the gradient of its value."""
    for node in reversed(nodes):
        gradient = gradients.get(node)
        if gradient is None:
            continue
        if node.op in WITH_INPUT:
            yield node, gradient
        if node.args:
            parts = OPERATIONS[node.op].derivative(gradient, node, *node.args)
            for arg, part in zip(node.args, parts, strict=True):
                if part is not None:
                    gradients[arg] = gradients[arg] + part if arg in gradients else part


def _text(outputs: list[Expression], known: dict[Expression, Expression]) -> str:
    """The steps as steps.py reads them, with a load for each value that is `known`."""
    numbered = [
        Expression(each.op, each.width, each.args, (slot, each.setting or 0.0))
        for slot, each in enumerate(outputs)
    ]
    steps = []
    for op, width, args, setting in code_of(numbered, functools.partial(_stand_in, known)):
        slot: Any = 0
        number: Any = 0.0
        chosen: Any = ()
        if op in WITH_INPUT:
            slot = setting
        elif op in ("pick", "unpick"):
            chosen = setting
        elif isinstance(setting, tuple):
            slot, number = setting
        elif setting is not None:
            number = setting
        steps.append((op, width, args, slot, number, chosen))
    return json.dumps(steps, separators=(",", ":"))


def _stand_in(known: dict[Expression, Expression], node: Expression) -> Expression:
    while node.op == "detach":
        node = node.args[0]
    return known.get(node, node)
