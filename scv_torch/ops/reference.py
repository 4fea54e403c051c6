"""The operations written with torch's gather and scatter.

They hold an edges x channels tensor, but torch can differentiate them any number of times and in
any mode. They serve where the native gradients end.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from scv_torch.ops import first_winner
from scv_torch.storage.matrix import Matrix


def product(matrix: Matrix, x: Tensor, weight: Tensor | None, reduce: str) -> Tensor:
    row, col = (index.long() for index in matrix.pattern.indices())
    if weight is None and matrix.weights is not None:
        weight = matrix.weights.in_edge_order().to(x.dtype, copy=True)
    messages = x.index_select(0, col)
    if weight is not None:
        weight = weight.unsqueeze(1) if weight.dim() == 1 else weight
        messages = (messages.unflatten(1, (weight.size(1), -1)) * weight.unsqueeze(2)).flatten(1)
    if reduce not in first_winner.REDUCTIONS:
        return scatter(messages, row, matrix.pattern.rows, reduce)
    best = scatter(messages.detach(), row, matrix.pattern.rows, first_winner.REDUCTIONS[reduce])
    return first_winner.picked(x, weight, row, col, messages == best[row], best)


def attention(
    matrix: Matrix, x: Tensor, source: Tensor, target: Tensor, keep: Tensor | None, slope: float
) -> Tensor:
    row, col = (index.long() for index in matrix.pattern.indices())
    score = torch.nn.functional.leaky_relu(source[col] + target[row], slope)
    weight = (score - scatter(score.detach(), row, target.size(0), "max")[row]).exp()
    weight = weight / torch.zeros_like(target).index_add(0, row, weight)[row]
    return product(matrix, x, weight if keep is None else weight * keep[: len(row)], "sum")


def gradients_of(
    function: Callable[..., Tensor], inputs: Sequence[Tensor | None], gradient: Tensor
) -> list[Tensor | None]:
    """Within a backward pass: the gradient of `function(*inputs)` for each input that needs one."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Through aliases, so that an input computed from another is not differentiated twice.
        aliases = [each if each is None else each.view_as(each) for each in inputs]
        wanted = [each for each in aliases if each is not None and each.requires_grad]
        found = iter(torch.autograd.grad(function(*aliases), wanted, gradient, None, create_graph))
    return [next(found) if each is not None and each.requires_grad else None for each in aliases]


def scatter(messages: Tensor, row: Tensor, rows: int, reduce: str) -> Tensor:
    out = messages.new_zeros(rows, messages.size(1))
    if reduce in ("max", "min"):
        index = row.unsqueeze(1).expand_as(messages)
        return out.scatter_reduce(0, index, messages, f"a{reduce}", include_self=False)
    out = out.index_add(0, row, messages)
    if reduce == "mean":
        out = out / torch.bincount(row, minlength=rows).clamp(min=1).unsqueeze(1)
    return out
