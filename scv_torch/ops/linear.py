"""The combination step, `x @ weight.T`. Rows of x that are mostly zero run as a sparse product."""

from typing import Any

import torch
from torch import Tensor

from scv_torch._native import core, empty, share
from scv_torch.ops import autocast, limits, observe
from scv_torch.ops.dispatch import is_watched, register
from scv_torch.ops.epilogue import NO_EPILOGUE, Epilogue

# The kernel repacks the weights on every call and does not block them for the cache. So it leaves
# very large weights to torch, and also inputs that have few rows, or fewer than the weights have.
_FEWEST_ROWS = 64
_MOST_WEIGHTS = 1 << 22
_SAMPLED_ROWS = 32


def linear(x: Tensor, weight: Tensor, epilogue: Epilogue = NO_EPILOGUE) -> Tensor:
    """`x` is [rows, inputs] and `weight` is [outputs, inputs]."""
    if observe.observers and observe.listeners():
        return observe.reported(observe.Combination(x, len(weight)), linear, x, weight, epilogue)
    if autocast.pays_to_narrow(x, weight) and not is_mostly_zero(x):
        return epilogue.apply_(x.bfloat16().mm(weight.bfloat16().t()).float())
    if is_watched(x, weight, *epilogue.tensors()):
        if epilogue.addend is not None:  # Which comes before the bias.
            return epilogue.apply_(_linear_op(x, weight, None))
        out = _linear_op(x, weight, epilogue.bias)
        return out.relu_() if epilogue.relu else out
    return _multiply(x, weight, epilogue)


def block_linear(x: Tensor, weight: Tensor, blocks: int) -> Tensor:
    """`linear`, where each output has weights for only one of so many blocks of the inputs. The
    zeros are multiplied, which is fastest here, but they are not reported as work."""
    if not (observe.observers and observe.listeners()):
        return linear(x, weight)
    out = observe.reported(observe.Combination(x, len(weight) // blocks), linear, x, weight)
    if out.grad_fn is not None:
        out.grad_fn.metadata["blocks"] = blocks
    return out


def is_finite(x: Tensor) -> bool:
    """In one pass. It may also say no where the numbers are merely huge."""
    return observe.reported(None, lambda: bool(x.detach().sum().isfinite()))


def is_mostly_zero(x: Tensor) -> bool:
    """By a sample of its rows."""
    sample = x.detach()[:: 2 * len(x) // _SAMPLED_ROWS | 1]
    return bool(
        observe.reported(None, sample.count_nonzero) <= limits.MOST_DENSITY * sample.numel()
    )


def is_native(x: Tensor, outputs: int) -> bool:
    rows, inputs = x.shape[:-1].numel(), x.size(-1)
    is_tall = rows >= max(_FEWEST_ROWS, min(inputs, outputs))
    return x.dtype == torch.float32 and is_tall and 0 < inputs * outputs <= _MOST_WEIGHTS


def _multiply(x: Tensor, weight: Tensor, epilogue: Epilogue) -> Tensor:
    if not is_native(x, weight.size(0)):
        return epilogue.apply_(x.mm(weight.t()))
    out = empty(x.size(0), weight.size(0), dtype=x.dtype)
    transposed = weight.stride(1) != 1
    stored = share(weight.t() if transposed else weight)
    core.linear(
        share(x), stored, transposed, share(out), epilogue.for_core(), torch.get_num_threads()
    )
    return out


def _linear_kernel(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return _multiply(x, weight, Epilogue(bias=bias))


def _linear_fake(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return x.new_empty(x.size(0), weight.size(0))


def _linear_setup(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, weight, _ = inputs
    needs_x, needs_weight = ctx.needs_input_grad[:2]
    ctx.save_for_backward(x if needs_weight else None, weight if needs_x else None)


def _linear_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    x, weight = ctx.saved_tensors
    if observe.observers and observe.listeners():
        blocks = ctx.metadata.get("blocks", 1)
        one_block = observe.reported(None, lambda: gradient[:, ::blocks])
        if weight is not None:
            observe.notify(observe.Combination(one_block, weight.size(1)))
        if x is not None:
            observe.notify(observe.Combination(x.t(), one_block.size(1)))
    to_x = None if weight is None else _linear_op(gradient, weight.t(), None)
    to_bias = gradient.sum(0) if ctx.needs_input_grad[2:] == (True,) else None
    if x is None:
        return to_x, None, to_bias
    if torch.is_grad_enabled():
        return to_x, gradient.t().mm(x), to_bias
    return to_x, _weight_gradient_op(x, gradient), to_bias


def _rows_with_gradient(x: Tensor, gradient: Tensor) -> Tensor | None:
    """Those that count, if they are few, as where a loss reads only a mini-batch's seed nodes."""
    rows, outputs = gradient.shape
    if (
        x.numel() * outputs < limits.SKIPPING_ADDS
        or min(x.size(1), outputs) < limits.SKIPPING_WIDTH
    ):
        return None
    sample = gradient[:: rows // _SAMPLED_ROWS | 1]
    if 2 * sample.abs().amax(1).count_nonzero() > len(sample):
        return None
    used = ((gradient.amax(1) != 0) | (gradient.amin(1) != 0)).nonzero().flatten()
    # Zero times an infinite feature is a NaN in torch's result.
    return used if 2 * len(used) <= rows and is_finite(x) else None


def _weight_gradient_kernel(x: Tensor, gradient: Tensor) -> Tensor:
    if (used := _rows_with_gradient(x, gradient)) is not None:
        x, gradient = x.index_select(0, used), gradient.index_select(0, used)
    if not is_native(x, gradient.size(1)):
        return gradient.t().mm(x)
    out = empty(gradient.size(1), x.size(1), dtype=x.dtype)
    core.linear_weight_gradient(share(x), share(gradient), share(out), torch.get_num_threads())
    return out


def _weight_gradient_fake(x: Tensor, gradient: Tensor) -> Tensor:
    return x.new_empty(gradient.size(1), x.size(1))


_linear_op = register("linear", _linear_kernel, _linear_fake, _linear_backward, _linear_setup)
_weight_gradient_op = register(
    "linear_weight_gradient", _weight_gradient_kernel, _weight_gradient_fake
)
