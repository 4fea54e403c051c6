"""The two slow parts of `negative_sampling`: drawing distinct numbers, and dropping true edges."""

import random
import sys
from types import ModuleType
from typing import Any

import numpy as np
import torch

from scv_torch._compat import NEGATIVE_SAMPLING
from scv_torch.extensions.steps.replacing import Step, indices, replace

_FEWEST = 256
_MOST_AT_ONCE = 1 << 22
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Multiplying by it spreads keys over the high bits.


def _sample(population: int, k: int, device: Any = None) -> Any:
    """`random.sample` takes the first k distinct numbers that `randrange` would give, unless they
    are a large share of the population."""
    if type(population) is not int or type(k) is not int or k < _FEWEST or population >= 2**63:
        return ""
    if population <= 12 * k + 21:
        return "it draws a large share of all pairs"
    drawn = np.empty(0, np.int64)
    while len(drawn) < k:
        drawn = _first_of_each(np.concatenate([drawn, _below(population, k - len(drawn))]))
    return torch.from_numpy(drawn).to(device)


def _below(bound: int, count: int) -> np.ndarray:
    """It never draws more than are missing, so the generator ends in the state that it would."""
    bits, parts = bound.bit_length(), []
    while count:
        draws = min(count, _MOST_AT_ONCE)
        if bits <= 32:
            numbers = (np.frombuffer(random.randbytes(4 * draws), "<u4") >> (32 - bits)).astype(
                np.int64
            )
        else:
            words = np.frombuffer(random.randbytes(8 * draws), "<u4").astype(np.int64)
            numbers = (words[1::2] >> (64 - bits) << 32) | words[::2]
        parts.append(numbers.compress(numbers < bound))
        count -= len(parts[-1])
    return np.concatenate(parts)


def _first_of_each(numbers: np.ndarray) -> np.ndarray:
    ordered = np.sort(numbers)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return numbers
    places = np.flatnonzero(_may_be_in(numbers, repeated))
    return np.delete(numbers, np.delete(places, np.unique(numbers[places], return_index=True)[1]))


def _may_be_in(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """True for each key that is among the others, and for up to an eighth of the rest."""
    bits = max(len(others).bit_length() + 3, 12)
    is_taken = np.zeros(1 << bits, bool)

    def places(numbers: np.ndarray) -> np.ndarray:
        mixed = numbers.view(np.uint64) * _MIXER
        return np.right_shift(mixed, np.uint64(64 - bits), out=mixed).view(np.int64)

    is_taken[places(others)] = True
    return is_taken.take(places(keys))


def _isin(keys: Any, others: Any) -> Any:
    if not all(
        type(each) is np.ndarray and each.dtype == np.int64 and each.ndim == 1
        for each in (keys, others)
    ):
        return ""
    if len(keys) + len(others) < 8 * _FEWEST:
        return ""
    others = np.sort(others.compress(_may_be_in(others, keys)))
    found = _may_be_in(keys, others)
    if len(others):
        likely = keys.compress(found)
        found[found] = others.take(np.searchsorted(others, likely), mode="clip") == likely
    return found


class _NumPy(ModuleType):
    """What PyG's module has in place of NumPy."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


def begin() -> None:
    draws = [(bound, 300, "cpu") for bound in (4000, 2**32 - 5, 2**32, 3**30)]
    replace(NEGATIVE_SAMPLING, "sample", "negative_sampling: drawing", _sample, lambda: draws)
    home = sys.modules.get(NEGATIVE_SAMPLING)
    if home is not None and vars(home).get("np") is np:
        vars(home)["np"] = numpy = _NumPy(np.__name__)
        vars(numpy)["isin"] = Step("negative_sampling: dropping edges", np.isin, _isin, _pairs)


def _pairs() -> list[tuple[np.ndarray, np.ndarray]]:
    return [(indices(9000, 2000).numpy(), indices(8000, 1000).numpy())]
