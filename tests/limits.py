"""Lowers the sizes at which the kernels change their ways, so that small inputs take every path."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch

from scv_torch import _native, _pool
from scv_torch._native import core
from scv_torch.ops.edges import kernel
from scv_torch.storage import grouping, plan, relations

# The limits that Python holds, with values that a graph of a few hundred nodes exceeds.
_IN_PYTHON = [
    (_native, "_LARGE", 1),
    (plan, "_TILE_LEVELS", ((2 << 10, 2), (4 << 10, 2), (16 << 10, 1))),
    (plan, "_L2", 4 << 10),
    (plan, "_L3", 8 << 10),
    (plan, "_READS_TO_PACK", 2),
    (plan, "_LARGEST_PACK", 64 << 10),
    (plan, "_MOST_TO_STORE_AGAIN", 0),
    (grouping, "_FEW_NODES", 0),
    (grouping, "_FEWEST_TO_REORDER", 0),
    (grouping, "_FAR_NODES", 0),
    (grouping, "_LARGEST_FAN_OUT", 1),
    (relations, "_FEWEST_PAIRS", 1),
    (kernel, "_LEAST_WORK", 50),
]
# Those of the core that a small number would make too slow.
_LEAST = {"huge_page_bytes": 64 << 10}


@contextmanager
def lowered(rng: random.Random) -> Iterator[None]:
    """Lowers most limits, picks a number of threads, and fills all new or reused memory with NaN.

    Some limits are left as they are, because inputs of middling size mix the two kinds of path.
    """
    with ExitStack() as stack:
        for name, usual in core.limits().items():
            stack.callback(core.set_limit, name, usual)
            if rng.random() < 0.75:
                core.set_limit(name, _LEAST.get(name, 1) + rng.randrange(40))
        for module, name, value in _IN_PYTHON:
            if rng.random() < 0.75:
                stack.enter_context(mock.patch.object(module, name, value))
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(rng.choice([1, 2, 3, 5]))
        _poison_memory(stack)
        yield


def _poison_memory(stack: ExitStack) -> None:
    """That of the core, of torch's allocator and of the pool."""
    core.set_limit("poisoned_bytes", 1)
    # In this mode, torch.empty fills its result with NaN.
    stack.callback(torch.use_deterministic_algorithms, torch.are_deterministic_algorithms_enabled())
    torch.use_deterministic_algorithms(True)
    take = _pool.Pool.take

    def take_poisoned(*arguments: object) -> torch.Tensor | None:
        out = take(*arguments)
        if out is not None:
            out.untyped_storage()[: out.nbytes].fill_(0xFF)
        return out

    stack.enter_context(mock.patch.object(_pool.Pool, "take", take_poisoned))
