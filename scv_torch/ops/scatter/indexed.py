"""Reducing values into the positions that an index names."""

from torch import Tensor

from scv_torch.ops.scatter import reductions
from scv_torch.ops.scatter.groups import by_index
from scv_torch.ops.scatter.recording import fx_leaf


@fx_leaf
def scatter(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
    reduce: str = "sum",
) -> Tensor:
    """Reduces the values of ``src`` into the positions along ``dim`` that ``index`` names.

    Args:
        src: The values.
        index: Their positions; broadcast to the shape of ``src``.
        dim: The dimension to reduce.
        out: Receives the result. What it holds takes part in the reduction.
        dim_size: The result's size along ``dim``; by default the largest index plus one.
        reduce: ``"sum"`` (or ``"add"``), ``"mul"``, ``"mean"``, ``"min"`` or ``"max"``.
    """
    if reduce not in ["sum", "add", "mul", "mean", "min", "max"]:
        raise ValueError(f"reduce must be 'sum', 'mul', 'mean', 'min' or 'max' (got '{reduce}')")
    groups = by_index(src, index, dim, out, dim_size)
    if reduce == "mul":
        return reductions.multiplied(src, groups, out)
    return reductions.reduced(src, groups, reduce, out, "floor")


@fx_leaf
def scatter_sum(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> Tensor:
    """:func:`scatter` with a sum."""
    return reductions.total(src, by_index(src, index, dim, out, dim_size), out)


scatter_add = scatter_sum


@fx_leaf
def scatter_mul(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> Tensor:
    """:func:`scatter` with a product. A position without values holds one."""
    return reductions.multiplied(src, by_index(src, index, dim, out, dim_size), out)


@fx_leaf
def scatter_mean(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> Tensor:
    """:func:`scatter` with a mean. Integers are rounded down."""
    return reductions.mean(src, by_index(src, index, dim, out, dim_size), out, "floor")


@fx_leaf
def scatter_min(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    """The minima, and where each was found. See :func:`scatter_max`."""
    return reductions.extreme(src, by_index(src, index, dim, out, dim_size), "min", out)


@fx_leaf
def scatter_max(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    """The maxima, and where along ``dim`` each was first found, which gets the whole gradient.

    A NaN loses to every number. A position without values holds zero. Its place is
    ``src.size(dim)``, as is that of a position where nothing beats the value in ``out``.
    """
    return reductions.extreme(src, by_index(src, index, dim, out, dim_size), "max", out)
