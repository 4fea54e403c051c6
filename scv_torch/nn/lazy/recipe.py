"""What is known of a value that has not been computed."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from scv_torch.nn.lazy.scope import End, Scope
from scv_torch.ops.edges.expression import Expression
from scv_torch.ops.loans import Loan


class Unsupported(Exception):
    """Raised by a rule, before it has had any effect, to leave the call to torch."""


def require(condition: object) -> None:
    if not condition:
        raise Unsupported


class Form(NamedTuple):
    """How the flat features of the edges make a tensor: they fill all dimensions but `dim`."""

    shape: tuple[int, ...]
    dim: int
    dtype: torch.dtype

    @property
    def features(self) -> tuple[int, ...]:
        """The shape of one edge."""
        return (*self.shape[: self.dim], 1, *self.shape[self.dim + 1 :])

    def flat(self, tensor: Tensor) -> Tensor:
        """A matrix with a row for each place along `dim`."""
        if self.dim > 0:
            tensor = tensor.movedim(self.dim, 0)
        return tensor if tensor.dim() == 2 else tensor.reshape(len(tensor), -1)

    def shaped(self, matrix: Tensor) -> Tensor:
        """The reverse of `flat`, for any number of rows."""
        if len(self.shape) != 2:
            matrix = matrix.reshape(
                len(matrix), *self.shape[: self.dim], *self.shape[self.dim + 1 :]
            )
        if self.dim == 0:
            return matrix
        moved = matrix.movedim(0, self.dim)
        # `contiguous` leaves the strides of dimensions of size one, and torch can go by those.
        return moved.flatten().view(moved.shape) if moved.is_contiguous() else moved.contiguous()


class Needs(NamedTuple):
    """What an expression asks of a pass: the ends that it reads, and its operations in a row."""

    ends: frozenset[End] = frozenset()
    depth: int = 0

    @staticmethod
    def within(expression: Expression, depth: int) -> "Needs":
        gathers = (node for node in _nodes(expression, True) if node.op == "gather")
        return Needs(frozenset(node.setting.end for node in gathers), depth)

    @staticmethod
    def together(parts: Iterable["Needs"]) -> "Needs":
        ends, depths = zip(*parts, strict=True)
        return Needs(frozenset().union(*ends), max(depths) + 1)


class Recipe(NamedTuple):
    scope: Scope
    expression: Expression
    form: Form
    needs: Needs


def learned_inputs(expression: Expression) -> frozenset[Loan]:
    """Those that get a gradient from it."""
    nodes = _nodes(expression, False)
    settings = (node.setting.features if node.op == "gather" else node.setting for node in nodes)
    return frozenset(each for each in settings if isinstance(each, Loan) and each.requires_grad)


def _nodes(expression: Expression, detached_too: bool) -> list[Expression]:
    found, seen = [expression], {expression}
    for node in found:
        if detached_too or node.op != "detach":
            found += [arg for arg in dict.fromkeys(node.args) if arg not in seen]
            seen.update(node.args)
    return found
