"""Keeping int32 indices away from torch's scatter.

The gradient of a scatter is a gather, and torch 2.13 gathers the wrong elements if the index is
int32 and expanded over the features, as PyG's is. torch 2.6 refuses any int32 index. The user's
code still sees the index it gave.
"""

from typing import Any

from torch import Tensor, int32, is_grad_enabled, sparse_csr

from scv_torch.nn.table import rule, spellings

# Each takes the index third.
_STEMS = ("gather", "scatter", "scatter_add", "scatter_reduce")


def wide(index: Any) -> Any:
    return index.long() if isinstance(index, Tensor) and index.dtype == int32 else index


def is_narrow(inputs: tuple[Any, ...]) -> bool:
    """Whether a call may need a gradient through an int32 index."""
    if not is_grad_enabled():
        return False
    for each in inputs:
        if isinstance(each, Tensor):
            index = each.crow_indices() if each.layout == sparse_csr else each
            if index.dtype == int32:
                return True
    return False


@rule(*spellings(*_STEMS, *(f"{stem}_" for stem in _STEMS)), is_needed=True)
def _widened(function: Any, *args: Any, **kwargs: Any) -> Any:
    index = args[2] if len(args) > 2 else kwargs.get("index")
    if not isinstance(index, Tensor) or index.dtype != int32:
        return None
    once = tuple(slice(None if stride else 1) for stride in index.stride())
    index = index[once].long().expand_as(index)
    if len(args) > 2:
        return function(*args[:2], index, *args[3:], **kwargs)
    return function(*args, **kwargs | {"index": index})
