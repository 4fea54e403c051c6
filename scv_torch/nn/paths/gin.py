"""GINConv: the root term is fused, and the network's first linear map goes first if it narrows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Identity, ReLU, Sequential
from torch_geometric.nn import MLP

from scv_torch.nn.paths.backend import backend_for
from scv_torch.nn.paths.common import Outcome, fits, for_mapping_first, fused, nodes_of, step_aside
from scv_torch.nn.verify.inspection import is_plain, is_plain_linear
from scv_torch.nn.watch import own_code
from scv_torch.ops import autocast
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import linear

Step = Any  # A module, or any other callable.


def run_gin(
    layer: Any, x: Any, edge_index: Any, size: Any = None, *, relu: bool = False
) -> Outcome:
    nodes = nodes_of(layer, x, edge_index, size)
    if isinstance(nodes, str):
        return step_aside(nodes)
    source, root = nodes.source, nodes.target
    if not fits(layer.eps, source, 1) or (root is not None and root.size(1) != source.size(1)):
        return step_aside("the root term does not fit the features")

    backend = backend_for(layer, edge_index, nodes.shape)
    reduce, steps = layer.aggr_module.reduction, _steps_of(layer.nn)
    steps += [torch.relu] if relu else []
    count = len(steps)
    bias, fused_relu, kernel = None, False, f"GIN kernel ({reduce})"
    if reduce in ("sum", "mean") and steps and _is_linear(steps[0], source):
        weight, paired = steps[0].weight, root is not source
        narrows = weight.size(0) < weight.size(1)
        if narrows and (kept := for_mapping_first(source, weight, paired)) is not None:
            source = linear(kept, weight)
            if not paired:
                root = source
            elif root is not None:
                root = linear(for_mapping_first(root, weight, False), weight)  # type: ignore[arg-type]
            bias, fused_relu = steps[0].bias, _is_relu(steps, 1)
            steps, kernel = steps[1 + fused_relu :], f"GIN kernel ({reduce}, linear map first)"
    out = backend.aggregate(source, reduce, Epilogue(root, 1 + layer.eps, bias, fused_relu))
    out, is_narrowed = _run_steps(layer, steps, out, len(steps) < count)
    return fused(out, kernel, backend.ran, is_narrowed)


def _steps_of(network: Callable[[Tensor], Tensor]) -> list[Step]:
    """The calls that the network makes one after another, as far as they can be told."""
    mlp: Any = network
    if is_plain(network, Sequential):
        return [step for child in mlp for step in _steps_of(child)]
    if is_plain(network, Identity):
        return []
    if not is_plain(network, MLP) or mlp.supports_norm_batch or (mlp.training and any(mlp.dropout)):
        return [network]
    steps = []
    for index, norm in enumerate(mlp.norms):
        activation = [] if mlp.act is None else [mlp.act]
        after = activation + _steps_of(norm) if mlp.act_first else _steps_of(norm) + activation
        steps += [mlp.lins[index], *after]
    return [*steps, mlp.lins[-1]] if mlp.plain_last else steps


def _is_linear(step: Step, x: Any) -> bool:
    if not isinstance(x, Tensor) or obstacle(x) or x.dim() != 2:
        return False
    return is_plain_linear(step, x.dtype, x.size(1))


def _is_relu(steps: list[Step], index: int) -> bool:
    return index < len(steps) and (steps[index] is torch.relu or is_plain(steps[index], ReLU))


def _run_steps(layer: Any, steps: list[Step], x: Tensor, is_narrowed: bool) -> tuple[Tensor, bool]:
    """`is_narrowed` says whether autocast would have narrowed x, and then the result."""
    index, narrow = 0, autocast.suspended_type()
    while index < len(steps):
        step = steps[index]
        if _is_linear(step, x):
            relu = _is_relu(steps, index + 1)
            x = linear(x, step.weight, Epilogue(bias=step.bias, relu=relu))
            index, is_narrowed = index + 1 + relu, True
        elif narrow is None:
            x = own_code(layer, None, step, (x,), {})
            index += 1
        else:  # From here on the types are torch's to choose.
            x = x.to(narrow) if is_narrowed and x.dtype is torch.float32 else x
            with autocast.resumed():
                for step in steps[index:]:
                    x = own_code(layer, None, step, (x,), {})
            return x, False
    return x, is_narrowed
