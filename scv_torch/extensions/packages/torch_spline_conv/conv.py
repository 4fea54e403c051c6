"""A spline convolution and its two steps, in the Python that TorchScript compiles."""

import torch
from torch import Tensor

from scv_torch.entries import padded
from scv_torch.ops.scatter.indexed import scatter


def spline_basis(
    pseudo: Tensor, kernel_size: Tensor, is_open_spline: Tensor, degree: int
) -> tuple[Tensor, Tensor]:
    return torch.ops.torch_spline_conv.spline_basis(pseudo, kernel_size, is_open_spline, degree)


def spline_weighting(x: Tensor, weight: Tensor, basis: Tensor, weight_index: Tensor) -> Tensor:
    return torch.ops.torch_spline_conv.spline_weighting(x, weight, basis, weight_index)


def spline_conv(
    x: Tensor,
    edge_index: Tensor,
    pseudo: Tensor,
    weight: Tensor,
    kernel_size: Tensor,
    is_open_spline: Tensor,
    degree: int = 1,
    norm: bool = True,
    root_weight: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    """Here the first row of `edge_index` holds the targets."""
    x = padded(x, 2)
    basis, index = spline_basis(padded(pseudo, 2), kernel_size, is_open_spline, degree)
    messages = spline_weighting(x.index_select(0, edge_index[1]), weight, basis, index)
    out = scatter(messages, edge_index[0], 0, None, x.size(0), "mean" if norm else "sum")
    out = out if root_weight is None else torch.addmm(out, x, root_weight)
    return out if bias is None else out + bias
