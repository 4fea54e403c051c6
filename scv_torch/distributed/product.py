"""The sparse product across ranks: fetch the sources, run the kernel, merge at the targets' owners.

No fetched row is kept for the backward pass, so what a rank stores is in proportion to its nodes.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, share
from scv_torch.distributed.block import Block
from scv_torch.ops import first_winner, kernels
from scv_torch.storage.matrix import Matrix


def product(block: Block, x: Tensor, reduce: str, call: str) -> Tensor:
    """The result may be overwritten. `call` tells this product's backward pass from others'."""
    if reduce not in ("sum", "mean"):
        out = _Extreme.apply(x, block, reduce, call)
        return out.clone() if out.requires_grad else out
    out = _Sum.apply(x, block, call)
    return out.div_(block.degree.clamp(min=1).to(x.dtype)) if reduce == "mean" else out


def begin_backward(block: Block, call: str, differentiable: bool = False) -> None:
    error = None
    if torch.is_grad_enabled() and not differentiable:
        error = ValueError("max, min and attention have no second derivative across ranks")
    block.channel.agree(f"the gradient of {call}", error)


def _reduce(block: Block, x: Tensor, reduce: str) -> Tensor:
    out = x.new_empty(x.shape)
    for part in block.slices(x.size(1), x.itemsize):
        partial = kernels.product(block.matrix, block.sources.fetch(x[:, part]), None, reduce)
        delivered = block.targets.deliver(partial)
        del partial  # Each of these can be as large as all of x.
        out[:, part] = block.targets.merge(delivered, reduce)
        del delivered
    return out


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, block: Block, call: str) -> Tensor:
        ctx.block, ctx.call = block, call
        return _reduce(block, x, "sum")

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        begin_backward(ctx.block, ctx.call, differentiable=True)
        return _Sum.apply(gradient, ctx.block.transposed(), f"{ctx.call}, transposed"), None, None


class _Extreme(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, block: Block, reduce: str, call: str) -> Tensor:
        out = _reduce(block, x, reduce)
        ctx.block, ctx.call = block, call
        ctx.pay = _pay_first_winners if reduce in first_winner.REDUCTIONS else _pay_winners
        ctx.save_for_backward(x, out)
        return out

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        begin_backward(ctx.block, ctx.call)
        x, out = ctx.saved_tensors
        to_x = x.new_empty(x.shape)
        for part in ctx.block.slices(x.size(1), x.itemsize):
            to_x[:, part] = ctx.pay(ctx.block, x[:, part], out[:, part], gradient[:, part])
        return to_x, None, None, None


def _pay_first_winners(block: Block, x: Tensor, out: Tensor, gradient: Tensor) -> Tensor:
    """Gives each gradient to the winner with the lowest number, on whichever rank."""
    sources, targets = block.sources, block.targets
    won = first_winner.winners(block.matrix, sources.fetch(x), None, targets.fetch(out))
    nobody = sources.touched.new_full((1,), sources.num_nodes)
    numbers = torch.cat([sources.touched, nobody]).double()[won.source]
    is_first = numbers == targets.fetch(targets.collect(numbers, "min"))
    shares = targets.fetch(gradient).where(is_first, 0)
    return sources.collect(won.paid(shares, len(sources.touched)))


def _pay_winners(block: Block, x: Tensor, out: Tensor, gradient: Tensor) -> Tensor:
    """Shares each gradient evenly between the edges that tie for the result, on whichever rank."""
    sources, results = block.sources.fetch(x), block.targets.fetch(out)
    threads, transposed = torch.get_num_threads(), block.matrix.transposed()

    def winners(matrix: Matrix) -> tuple[core.GroupedLayout, tuple[Any, ...]]:
        layout = matrix.pattern.planned(x.size(1), x.dtype).layout
        values = None if matrix.weights is None else matrix.weights.placed(layout, x.dtype)
        return layout, (share(values), share(sources), share(results))

    ties = results.new_zeros(results.shape)
    core.count_winners(*winners(block.matrix), to_dlpack(ties), threads)
    # As in PyG, a result of zero has one more tie.
    shares = block.targets.fetch(gradient / (block.targets.collect(ties) + (out == 0)))
    to_sources = sources.new_zeros(sources.shape)
    core.pay_winners(*winners(transposed), (share(shares), to_dlpack(to_sources), None), threads)
    return block.sources.collect(to_sources)
