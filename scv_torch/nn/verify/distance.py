"""How far two runs of a model are apart, in units of what rounding may explain."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# For the norm of a difference, relative to the tensor's. One number may be off by ten times as much
# of the largest.
_TOLERANCES = {torch.float64: 1e-8, torch.float32: 1e-4}
_HALF_TOLERANCE = 3e-2
# A rounding can flip a ReLU, which hardly shows in the result but does in the gradient.
_GRADIENT_FACTOR = 30


class Results(NamedTuple):
    outputs: list[Tensor]
    gradients: dict[str, Tensor | None]


def distance(found: Results, expected: Results) -> tuple[float, str]:
    """The worst difference, where 1 is the most that is allowed, and what it is. The outputs' comes
    first."""
    if len(found.outputs) != len(expected.outputs):
        return math.inf, f"it gives {len(found.outputs)} tensors and not {len(expected.outputs)}"
    pairs = enumerate(zip(found.outputs, expected.outputs, strict=True))
    outputs = [_between(f"output {at}", *pair, 1, 0) for at, pair in pairs]
    # A gradient that is zero in theory is all rounding error, so the others set its scale.
    sizes = [_largest(each) for each in expected.gradients.values() if each is not None]
    floor = max(sizes, default=0) / 100
    gradients = [
        _between(name, found.gradients.get(name), each, _GRADIENT_FACTOR, floor)
        for name, each in expected.gradients.items()
    ]
    worst = max(outputs, default=(0.0, ""))
    return worst if worst[0] > 1 else max([worst, *gradients])


def _between(
    name: str, found: Tensor | None, expected: Tensor | None, factor: float, floor: float
) -> tuple[float, str]:
    if found is None or expected is None:
        return 0 if found is expected else math.inf, f"{name} is None on one side only"
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return math.inf, f"{name} is {_brief(found)} and not {_brief(expected)}"
    if found.layout != torch.strided and expected.layout != torch.strided:
        gap, expected = _numbers(found.to_sparse() - expected.to_sparse()), _numbers(expected)
        found = None
    else:
        found, expected = found.to_dense(), expected.to_dense()
    if not expected.numel():
        return 0, ""
    if found is not None:
        if not (expected.is_floating_point() or expected.is_complex()):
            wrong = float((found != expected).double().mean())
            return wrong and 1 + wrong / _TOLERANCES[torch.float32], f"{name} has other integers"
        finite = expected.isfinite()
        if not torch.equal(found.isfinite(), finite):
            return math.inf, f"{name} has infinities or NaNs in other places"
        gap, expected = (found - expected).where(finite, 0), expected.where(finite, 0)
    largest = max(_largest(expected), floor, torch.finfo(torch.float64).tiny)
    norm = max(float((expected.abs().double() / largest).norm()), 1)
    error = max(float((gap.abs().double() / largest).norm()) / norm, _largest(gap) / largest / 10)
    is_cast = torch.is_autocast_enabled(expected.device.type)
    tolerance = _HALF_TOLERANCE if is_cast else _TOLERANCES.get(expected.dtype, _HALF_TOLERANCE)
    allowed = min(tolerance * factor, 0.1)
    return error / allowed, f"{name} is off by {_largest(gap):.2g} in {_largest(expected):.2g}"


def _numbers(tensor: Tensor) -> Tensor:
    return tensor if tensor.layout == torch.strided else tensor.to_sparse().coalesce().values()


def _largest(tensor: Tensor) -> float:
    numbers = _numbers(tensor).abs().nan_to_num(0, 0, 0)
    return float(numbers.max()) if numbers.numel() else 0.0


def _brief(tensor: Tensor) -> str:
    return f"{tensor.dtype} {list(tensor.shape)}"
