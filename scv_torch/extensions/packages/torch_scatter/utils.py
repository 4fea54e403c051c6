from torch import Tensor

from scv_torch.entries import padded


def broadcast(src: Tensor, other: Tensor, dim: int) -> Tensor:
    """An index in the shape of `other`. A vector lies along `dim`."""
    if src.dim() == 1:
        src = src.view([1] * (dim % other.dim()) + [src.size(0)])
    return padded(src, other.dim()).expand_as(other)
