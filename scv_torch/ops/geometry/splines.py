"""The two steps of a spline convolution (SplineCNN, by Fey and others, 2018)."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, share, zeros
from scv_torch.ops.geometry.clouds import largest_finite
from scv_torch.storage.checks import INDEX_TYPES

# For each degree, the pieces of the uniform B-spline on [0, 1], as coefficients of 1, v, v² and v³.
_PIECES = {
    1: [[1, -1], [0, 1]],
    2: [[1 / 2, -1, 1 / 2], [1 / 2, 1, -1], [0, 0, 1 / 2]],
    3: [
        [1 / 6, -1 / 2, 1 / 2, -1 / 6],
        [2 / 3, 0, -1, 1 / 2],
        [1 / 6, 1 / 2, 1 / 2, -1 / 2],
        [0, 0, 0, 1 / 6],
    ],
}
_MOST_TERMS = 1 << 20
_Y, _BASIS, _WEIGHTS = range(3)  # What the kernel is to find.


def spline_basis(
    pseudo: Tensor, kernel_size: Tensor, is_open_spline: Tensor, degree: int = 1
) -> tuple[Tensor, Tensor]:
    """For each edge, the shares of the matrices that it mixes, and their numbers."""
    if degree not in _PIECES:
        raise ValueError(f"degree must be 1, 2 or 3 (got {degree})")
    if pseudo.dim() != 2 or not pseudo.is_floating_point():
        raise ValueError(
            f"pseudo must be a matrix of floats (got {pseudo.dtype} {list(pseudo.shape)})"
        )
    sizes, are_open = kernel_size.flatten().tolist(), is_open_spline.flatten().tolist()
    if not len(sizes) == len(are_open) == pseudo.size(1) or min(sizes, default=1) < 1:
        raise ValueError(
            f"kernel_size must be positive, and it and is_open_spline must have {pseudo.size(1)} "
            f"entries, one for each coordinate of pseudo (got {sizes} and {are_open})"
        )
    if (degree + 1) ** len(sizes) > _MOST_TERMS:
        raise ValueError(f"an edge may mix {_MOST_TERMS} matrices; pseudo has too many coordinates")
    largest_finite(pseudo, "pseudo")
    coefficients = pseudo.new_tensor(_PIECES[degree]).t()
    offsets, step = torch.arange(degree + 1, device=pseudo.device), 1
    basis, index = pseudo.new_ones(len(pseudo), 1), offsets.new_zeros(len(pseudo), 1)
    for place, size, is_open in zip(pseudo.unsqueeze(2).unbind(1), sizes, are_open, strict=True):
        place = place * (size - degree * bool(is_open))
        within, pieces = place - place.detach().floor(), coefficients[-1]
        for power in range(degree - 1, -1, -1):
            pieces = torch.addcmul(coefficients[power], pieces, within)
        basis = (pieces.unsqueeze(2) * basis.unsqueeze(1)).flatten(1)
        index = (
            ((place.long() + offsets) % size * step).unsqueeze(2) + index.unsqueeze(1)
        ).flatten(1)
        step *= size
    return basis, index


def spline_weighting(x: Tensor, weight: Tensor, basis: Tensor, weight_index: Tensor) -> Tensor:
    """For each edge, its features times its mix of the matrices."""
    if x.dim() != 2 or weight.dim() != 3 or weight.size(1) != x.size(1):
        raise ValueError(
            "x must be [edges, inputs], and weight [matrices, inputs, outputs] "
            f"(got {list(x.shape)} and {list(weight.shape)})"
        )
    if basis.dim() != 2 or basis.shape != weight_index.shape or len(basis) != len(x):
        raise ValueError(
            f"basis and weight_index must have one shape, with a row for each of {len(x)} edges "
            f"(got {list(basis.shape)} and {list(weight_index.shape)})"
        )
    if not x.is_floating_point() or weight_index.dtype not in INDEX_TYPES:
        raise TypeError("x must hold floats, and weight_index integers")
    dtype = torch.promote_types(x.dtype, torch.float32)
    operands = (each.to("cpu", dtype).contiguous() for each in (x, weight, basis))
    return _Weighting.apply(*operands, weight_index.cpu().long().flatten()).to(x.device, x.dtype)


def _add_to(
    unknown: int, x: Tensor, weight: Tensor, basis: Tensor, index: Tensor, y: Tensor
) -> None:
    if x.numel() and y.numel() and basis.numel():
        matrices = weight.flatten(0, 1)
        arrays = [share(each) for each in (x, matrices, basis, index, y)]
        at, result = ((4, y), (2, basis), (1, matrices))[unknown]
        arrays[at] = to_dlpack(result)
        core.mix_splines(*arrays, unknown, torch.get_num_threads())  # type: ignore[call-arg]


def _padded(weight: Tensor) -> Tensor:
    return F.pad(weight.detach(), (0, -weight.size(2) % core.SPLINE_PADDING)).contiguous()


class _Weighting(torch.autograd.Function):
    """It is linear in each operand, as are the two below. So the three and their transposes are
    each other's gradients, to any order."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, basis: Tensor, index: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight, basis, index)
        y = zeros(len(x), weight.size(2), dtype=x.dtype)
        _add_to(_Y, x.detach(), _padded(weight), basis.detach().contiguous(), index, y)
        return y

    @staticmethod
    def backward(ctx: Any, y: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, basis, index = ctx.saved_tensors
        return *_gradients(ctx.needs_input_grad[:3], "xwb", x, weight, basis, y, index), None


class _OfBasis(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, y: Tensor, index: Tensor, terms: int
    ) -> Tensor:
        ctx.save_for_backward(x, weight, y, index)
        basis = zeros(len(x), terms, dtype=x.dtype)
        _add_to(_BASIS, x.detach(), _padded(weight), basis, index, y.detach())
        return basis

    @staticmethod
    def backward(ctx: Any, basis: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, y, index = ctx.saved_tensors
        return *_gradients(ctx.needs_input_grad[:3], "xwy", x, weight, basis, y, index), None, None


class _OfWeights(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, basis: Tensor, y: Tensor, index: Tensor, count: int) -> Tensor:
        ctx.save_for_backward(x, basis, y, index)
        weight = _padded(x.new_zeros(count, x.size(1), y.size(1)))
        _add_to(_WEIGHTS, x.detach(), weight, basis.detach().contiguous(), index, y.detach())
        return weight[..., : y.size(1)].contiguous()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        x, basis, y, index = ctx.saved_tensors
        return *_gradients(ctx.needs_input_grad[:3], "xby", x, weight, basis, y, index), None, None


def _gradients(
    needs: tuple[bool, ...], names: str, x: Tensor, w: Tensor, b: Tensor, y: Tensor, index: Tensor
) -> list[Tensor | None]:
    """Of the named ones among the four operands, each from the other three."""
    ways = {
        "x": lambda: _Weighting.apply(y, w.transpose(1, 2), b, index),
        "y": lambda: _Weighting.apply(x, w, b, index),
        "b": lambda: _OfBasis.apply(x, w, y, index, b.size(1)),
        "w": lambda: _OfWeights.apply(x, b, y, index, len(w)),
    }
    return [ways[name]() if need else None for name, need in zip(names, needs, strict=True)]
