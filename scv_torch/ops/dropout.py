"""Dropout that drops torch's elements, and leaves its generator in the state that torch would.

torch draws one number at a time. Here the generator's state is copied out, advanced by a vectorised
kernel and put back. Builds of torch differ in how they draw, so this is first tried against it.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from scv_torch._compat import in_function_mode, saved_tensor_hooks
from scv_torch._native import core, empty, share
from scv_torch.ops import limits, observe
from scv_torch.ops.dispatch import FLOAT_TYPES, is_watched, register

# torch.get_rng_state() in 64-bit fields: the seed, one more than the words left (in the low half),
# the next word's position, and then the words.
_LEFT, _NEXT, _WORDS = 1, 2, slice(3, 627)
_STATE_WORDS = 624


def is_native(x: Tensor, p: float) -> bool:
    """Whether `dropout` can take a plain CPU tensor, and would gain by it."""
    usual = type(p) is float and 0 < p < 1 and x.dtype in FLOAT_TYPES
    return usual and x.numel() >= limits.DROPOUT_NUMBERS and draws_like_torch()


def dropout(x: Tensor, p: float, inplace: bool = False) -> Tensor:
    """`F.dropout(x, p, True, inplace)`, bit for bit."""
    if observe.observers:
        return observe.reported("dropout", _dropped, x, p, inplace, torch.default_generator)
    return _dropped(x, p, inplace, torch.default_generator)


def keep_factors(like: Tensor, p: float, *shape: int) -> Tensor:
    """What dropout makes of a tensor of ones."""
    if not is_watched(like.detach()) and not in_function_mode():
        factors = empty(*shape, dtype=like.dtype)
        if is_native(factors, p):
            return _fill(factors, p, torch.default_generator)
    return torch.nn.functional.dropout(like.new_ones(shape), p, inplace=True)


@functools.cache
def draws_like_torch() -> bool:
    """Compares the results and the states, from a fresh seed and from inside a pair of words."""
    if observe.observers and observe.listeners():
        return observe.reported(None, draws_like_torch)
    before, ours = torch.get_rng_state(), torch.Generator().manual_seed(1)
    try:
        with torch.no_grad():
            torch.set_rng_state(ours.get_state())
            x = torch.arange(1.0, 3004, dtype=torch.float32, device="cpu").view(39, 77)
            for sample, p in ((x, 0.5), (x.t(), 0.3), (x.double(), 0.6), (x.bfloat16(), 0.1)):
                same = torch.equal(_dropped(sample, p, False, ours), torch.dropout(sample, p, True))
                if not same or not torch.equal(ours.get_state(), torch.get_rng_state()):
                    return False
                for generator in (ours, None):
                    torch.rand(1, dtype=torch.float32, device="cpu", generator=generator)
        return True
    except (RuntimeError, ValueError):  # The state is laid out in another way.
        return False
    finally:
        torch.set_rng_state(before)


def _dropped(x: Tensor, p: float, inplace: bool, generator: torch.Generator) -> Tensor:
    # A checkpoint may be rerun by torch's own dropout, so under one the same factors are saved.
    if inplace or x.dtype != torch.float32 or not x.is_contiguous() or saved_tensor_hooks():
        factors = _fill(torch.empty_like(x), p, generator)
        return x.mul_(factors) if inplace else x * factors
    mask = _draw(x.numel(), p, generator)
    return (_apply_op if is_watched(x) else _apply_kernel)(x, mask, _scale(p))


def _fill(factors: Tensor, p: float, generator: torch.Generator) -> Tensor:
    """Fills a new tensor with 0 and 1 / (1 - p), in the order of its memory, as torch does."""
    flat, threads = factors.as_strided((factors.numel(),), (1,)), torch.get_num_threads()
    mask = _draw(len(flat), p, generator)
    if flat.dtype == torch.float32:
        core.apply_mask(share(mask), _scale(p), None, share(flat), threads)
    else:
        kept = empty(len(flat), dtype=torch.float32)
        core.apply_mask(share(mask), 1.0, None, share(kept), threads)
        flat.copy_(kept).div_(1 - p)
    return factors


def _draw(count: int, p: float, generator: torch.Generator) -> Tensor:
    """One bit an element, set if it is kept."""
    mask = empty((count + 15) // 16, dtype=torch.int16)
    while True:
        before = generator.get_state()
        state = before.clone()
        fields = state.numpy().view("int64")
        left = int(fields[_LEFT]) & 0xFFFFFFFF
        used = core.draw_mask(fields[_WORDS], _STATE_WORDS + 1 - left, 1 - p, count, share(mask))
        fields[_LEFT] += _STATE_WORDS + 1 - used - left
        fields[_NEXT] = used
        # Another thread may have drawn these same numbers meanwhile.
        if generator.get_state().numpy().tobytes() == before.numpy().tobytes():
            generator.set_state(state)
            return mask


@functools.lru_cache(maxsize=64)
def _scale(p: float) -> float:
    return torch.ones(16, dtype=torch.float32, device="cpu").div_(1 - p)[0].item()


def _apply_kernel(x: Tensor, mask: Tensor, scale: float) -> Tensor:
    out = empty(*x.shape, dtype=x.dtype)
    threads = torch.get_num_threads()
    core.apply_mask(share(mask), scale, share(x.detach().reshape(-1)), share(out.view(-1)), threads)
    return out


def _apply_fake(x: Tensor, *_: object) -> Tensor:
    return x.new_empty(x.shape)


def _apply_setup(ctx: Any, inputs: tuple[Tensor, Tensor, float], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.scale = inputs[2]


def _apply_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
    return _apply_op(gradient, *ctx.saved_tensors, ctx.scale), None, None


_apply_op = register("apply_mask", _apply_kernel, _apply_fake, _apply_backward, _apply_setup)
