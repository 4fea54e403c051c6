"""Whether torch would lay a result out contiguously, as every lazy value that is no view is.

Code can tell: `view` needs certain strides, and dropout draws its numbers in the order of memory.
The strides of dimensions of size one count too, because torch lays later results out by them.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from scv_torch.nn.lazy.hollow import unseen

# Which sizes exceed one, and the rank of each stride among them. torch goes by nothing else.
_Outline = tuple[tuple[bool, ...], tuple[int, ...]]


def combine_contiguously(tensors: Sequence[Tensor]) -> bool:
    """For an element-wise operation on these operands."""
    return _is_sum_contiguous(unseen(lambda: tuple([_outline(each) for each in tensors])))


def join_contiguously(tensors: Sequence[Tensor]) -> bool:
    """For `cat`, which puts the channels last if all its parts have them there."""
    strides = unseen(lambda: [each.stride() for each in tensors])
    return any(len(each) not in (4, 5) or each[1] > each[-1] for each in strides)


def _outline(tensor: Tensor) -> _Outline:
    strides = tensor.stride()
    order = sorted({0, *strides})
    return tuple([size > 1 for size in tensor.shape]), tuple([order.index(s) for s in strides])


@functools.lru_cache(maxsize=1024)
def _is_sum_contiguous(outlines: tuple[_Outline, ...]) -> bool:
    def miniature(large: tuple[bool, ...], ranks: tuple[int, ...]) -> Tensor:
        shape, strides = [1 + each for each in large], [(1 << rank) >> 1 for rank in ranks]
        return torch.empty_strided(shape, strides, dtype=torch.float32, device="cpu")

    def is_contiguous() -> bool:
        first, *others = (miniature(*each) for each in outlines)
        # A lone operand may come with a number, which torch treats as a second one.
        results = [functools.reduce(torch.add, others, first)] if others else [-first, first * 2]
        usual = first.new_empty(results[0].shape).stride()
        return all(each.stride() == usual for each in results)

    return unseen(is_contiguous)
