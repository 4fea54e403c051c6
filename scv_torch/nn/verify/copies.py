"""Copies of models, arguments and random states, so that a trial leaves no trace."""

import copy
import random
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from scv_torch.nn.nested import leaves

Value = TypeVar("Value")


def copy_of(value: Value) -> Value:
    """A deep copy without gradients. Tensors that autograd has made become leaves, and what cannot
    be copied, such as an open file, is shared."""
    parts = _parts(value)
    memo: dict[int, Any] = {
        id(each): each.detach().clone().requires_grad_(each.requires_grad)
        for each in parts
        if issubclass(type(each), Tensor) and (not each.is_leaf or each.layout != torch.strided)
    }
    try:
        other = copy.deepcopy(value, dict(memo))
    except Exception:
        memo |= {id(each): each for each in parts if id(each) not in memo and _is_unique(each)}
        other = copy.deepcopy(value, memo)
    originals = set(map(id, parts))
    for each in _parts(other):
        if issubclass(type(each), Tensor) and id(each) not in originals and each.is_leaf:
            each.grad = None
    return other


def _parts(value: Any) -> list[Any]:
    """What it holds, through containers, graphs and modules."""
    found, seen = leaves([value], in_data=True), set()
    for each in found:
        if isinstance(each, Module) and id(each) not in seen:
            seen.add(id(each))
            found += leaves(vars(each), in_data=True)
    return [each for each in found if not isinstance(each, Module)]


def _is_unique(value: Any) -> bool:
    if isinstance(getattr(value, "__self__", None), Module):  # A method goes with its module.
        return False
    try:
        copy.deepcopy(value)
    except Exception:
        return True
    return False


class Generators(NamedTuple):
    """The state of each global source of random numbers."""

    of_torch: Tensor
    of_gpus: list[Tensor]
    of_numpy: Any
    of_python: Any

    @staticmethod
    def now() -> "Generators":
        gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
        return Generators(torch.get_rng_state(), gpus, np.random.get_state(), random.getstate())

    def restore(self) -> None:
        torch.set_rng_state(self.of_torch)
        torch.cuda.set_rng_state_all(self.of_gpus)
        np.random.set_state(self.of_numpy)
        random.setstate(self.of_python)
