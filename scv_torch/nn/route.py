"""The one place that chooses a route: for a layer, for a module's own code, and for each of torch's
operations that has a faster one. It goes by sizes, switches and what else is running. A rule with
a single size, such as a dense step's, compares with that limit itself.

A chosen route may still step aside for a form that it does not take. The same call always gets the
same choice.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, is_grad_enabled, strided
from torch.compiler import is_compiling
from torch.fx import Proxy
from torch.nn import Module, Parameter
from torch_geometric.typing import SparseTensor

from scv_torch import _switches as switches
from scv_torch._compat import (
    HOOKS_ARE_KNOWN,
    KERNELS,
    LAZY_MESSAGES,
    OFF,
    children_of,
    has_hooks,
    in_dispatch_mode,
    in_function_mode,
    is_forward_grad_enabled,
    is_jit_tracing,
    saved_tensor_hooks,
)
from scv_torch._native import core, is_pooled
from scv_torch.nn.adjacency.signatures import signature_of
from scv_torch.nn.call import Call
from scv_torch.nn.nested import leaves
from scv_torch.nn.record import Way
from scv_torch.nn.state import Converted
from scv_torch.nn.verify.inspection import watched_messages
from scv_torch.nn.verify.source import is_stock
from scv_torch.ops import autocast, limits, observe
from scv_torch.ops.dispatch import active_transform
from scv_torch.ops.edges import compiler
from scv_torch.ops.linear import is_mostly_zero

_MOST_LOOKED_AT = 16  # Of a list among the arguments.
_STEPS = ("message", "aggregate", "update", "edge_update")
_INDICES = {"index", "edge_index", "edge_index_i", "edge_index_j"}


class Choice(NamedTuple):
    way: Way
    watches: bool = False  # Whether torch's calls go to the rules.
    reason: str | None = None  # Why it is not a better one.


_PATH, _OWN_FORWARD = Choice(Way.PATH), Choice(Way.PYG)
_SMALL = Choice(Way.SMALL), Choice(Way.SMALL, True)


# Layers.


def for_layer(layer: Converted, inputs: tuple[Any, ...]) -> Choice:
    """SMALL, its PATH, or PYG for whatever `for_own_forward` goes on to choose."""
    if size := _size_if_small(layer, inputs):
        return _SMALL[_has_large_steps(layer, *size) and _has_dense_steps(layer)]
    if layer._scv_path_base is None:
        return _OWN_FORWARD
    return Choice(Way.PYG, reason=switches.reason("paths")) if "paths" in switches.off else _PATH


def for_own_forward(layer: Converted, inputs: tuple[Any, ...]) -> Choice:
    """With LAZY messages, or with PYG's."""
    watches = _has_dense_steps(layer) and watches_method(layer, inputs)
    if saved_tensor_hooks() and not HOOKS_ARE_KNOWN:
        reason = (
            "this release of torch cannot fuse messages under a checkpoint or saved-tensor hooks"
        )
        return Choice(Way.PYG, watches, reason)
    off = OFF.get(LAZY_MESSAGES) or OFF.get(KERNELS) or switches.reason("lazy")
    if why := watched_messages(layer) or off or compiler.obstacle():
        return Choice(Way.PYG, watches, why)
    aggregation = layer.aggr_module
    is_hooked = aggregation is not None and any(map(has_hooks, aggregation.modules()))
    return Choice(Way.PYG if is_hooked else Way.LAZY, watches)


def sums_directly(edges: int, nodes: int, features: int) -> bool:
    """For the propagate of a small call, whose graph need not be the one that made it small."""
    return 0 < max(edges, nodes) * features < 2 * limits.GRAPH_WORK and "direct" not in switches.off


def watches_messages(layer: Converted, target: Tensor | None, kwargs: dict[str, Any]) -> bool:
    """Whether a user's code may see the messages, and so write to what they borrow; or the layer
    is likely to gather by an index itself, or to map features of the edges."""
    cls = layer._scv_original
    if not all(is_stock(getattr(cls, name)) for name in _STEPS):
        return True
    if not vars(layer).keys().isdisjoint(_STEPS) or any(map(_is_users, layer.children())):
        return True
    if not _is_ours(children_of(layer).get("aggr_module")):
        return True
    if _takes_an_index(cls.message, cls.edge_update):
        return True
    return any(
        type(each) is Tensor and each.dim() > 1 and (target is None or len(each) == len(target))
        for each in kwargs.values()
    )


def has_users_forward(layer: Converted) -> bool:
    return not layer._scv_original.forward.__module__.startswith("torch_geometric.")


def _size_if_small(layer: Converted, inputs: tuple[Any, ...]) -> tuple[int, int] | None:
    """The features' rows and width if the call has a plain edge_index and little work. It runs
    before every layer, so it looks at as little as it can."""
    if observe.observers or is_compiling() or is_jit_tracing():
        return None
    edges = width = rows = targets = 0
    for each in inputs:
        if type(each) is not Tensor:
            if type(each) is tuple and each:  # Sources and targets, or a size.
                if type(each[-1]) is Tensor and each[-1].dim() == 2:
                    targets = max(targets, each[-1].size(0))
                each = each[0]
            if each is None or type(each) in (int, float, bool):
                continue
            if type(each) is not Tensor and type(each) is not Parameter:
                return None
        if not each.is_cpu or each.layout is not strided:
            return None
        shape = each.shape
        if len(shape) < 2:
            continue
        if not each.dtype.is_floating_point:
            edges += shape[1] if len(shape) == 2 and shape[0] == 2 else 0
        elif shape[0] and (own_rows := shape[-2]):
            own_width = shape[1] if len(shape) == 2 else shape.numel() // own_rows
            width, rows = max(width, own_width), max(rows, own_rows)
    settings, base, least = layer.__dict__, layer._scv_path_base, limits.GRAPH_WORK
    if base is not None:
        if base.__name__ == "RGCNConv" and layer.num_relations > limits.MOST_RELATIONS:
            return None
        # Much of an own path's fixed cost is autograd's.
        least = limits.PATH_WORK.get(base.__name__, least) // (1 if is_grad_enabled() else 3)
    # Without features, the indices may select any embeddings.
    size = (max(rows, targets), width) if rows else (edges, limits.WATCHED_NUMBERS)
    # A layer may widen its features before it gathers them.
    outputs, heads = settings.get("out_channels"), settings.get("heads", 1)
    if type(outputs) is int and type(heads) is int:
        width = max(width, outputs * heads)
    if base is None and not is_grad_enabled():
        # Lazy messages have most of their fixed cost in the forward pass, and save little on a
        # node's first two edges.
        edges = max(edges - 2 * rows, edges // 2)
    if not edges or not width or max(edges, rows) * max(width, 16) >= least:
        return None
    schedule = getattr(children_of(layer).get("aggr_module"), "schedule", "auto")
    return size if schedule == "auto" else None


def _has_dense_steps(layer: Converted) -> bool:
    """PyG's layers have them in modules beside their aggregation, or under the name `dropout`."""
    has_more = len(children_of(layer)) > 1 or bool(layer.__dict__.get("dropout"))
    return has_more or has_users_forward(layer)


def _is_ours(aggregation: Module | None) -> bool:
    """Whether it is exactly an SCVAggregation, which asks this module for its routes."""
    return "_scv_replaces" in vars(type(aggregation))


def _is_users(module: Module) -> bool:
    if _is_ours(module):
        return False
    return (
        has_hooks(module)
        or not is_stock(type(module).forward)
        or any(map(_is_users, module.children()))
    )


@functools.lru_cache(maxsize=256)
def _takes_an_index(*methods: Callable[..., Any]) -> bool:
    return any(not _INDICES.isdisjoint(signature_of(each).parameters) for each in methods)


# A module's own code.


def watches_method(module: Converted, inputs: tuple[Any, ...]) -> bool:
    """Whether some operation of the call is likely to be large enough for a rule. Each is then
    judged by its own size."""
    if is_jit_tracing() or active_transform():
        return False
    rows = indices = numbers = width = 0
    has_tensors = False
    for each in leaves(inputs, in_data=True, most=_MOST_LOOKED_AT):
        if not isinstance(each, Tensor):
            if isinstance(each, Proxy):
                return False
            if isinstance(each, SparseTensor):
                return each.device().type == "cpu"
            continue
        if not each.is_cpu:  # Then the work is on that device too.
            return False
        if each.layout is not strided or each.is_nested:
            return True
        shape = each.shape
        count = shape.numel()
        if not shape or not count:
            continue
        has_tensors, numbers = True, max(numbers, count)
        if len(shape) > 1 and each.is_floating_point():
            rows, width = max(rows, count // shape[-1]), max(width, shape[-1])
        else:
            indices = max(indices, *shape)
    if not has_tensors:
        return _is_on_cpu(module) and module._scv.most_weights(module) >= limits.WATCHED_WEIGHTS
    if numbers >= limits.WATCHED_NUMBERS or indices * width >= limits.LAZY_WORK:
        return True
    # Narrow features may be widened for every edge, and indices may select rows of embeddings.
    return _has_large_steps(module, max(rows, indices // 2), 0)


def _has_large_steps(module: Converted, rows: int, width: int) -> bool:
    if rows * width >= limits.WATCHED_NUMBERS:
        return True
    return rows * module._scv.most_weights(module) >= 2 * limits.MULTIPLY_ADDS


def _is_on_cpu(module: Module) -> bool:
    first = next(module.parameters(), None)
    return first is None or first.is_cpu


# Operations.


def is_unobserved() -> bool:
    """Whether nothing needs torch's own operations. A checkpoint may be rerun after the call has
    ended, and then by torch, and has to save the same tensors twice."""
    return not (in_dispatch_mode() or saved_tensor_hooks())


def _takes_graph_work() -> bool:
    """The recorder reads plain torch's gathers and scatters as they are written."""
    return not observe.observers and is_unobserved()


def for_gather(call: Call, source: Tensor, dim: int, edges: int, is_select: bool) -> Way | None:
    """LAZY, a native GATHER, or None for torch's. `is_select` means index_select."""
    nodes, learns = source.size(dim), source.requires_grad and is_grad_enabled()
    features = source.numel() // max(nodes, 1)
    numbers, is_slow = edges * features, learns and not is_select
    is_native = numbers >= (limits.SLOW_GATHER_NUMBERS if is_slow else limits.FRESH_NUMBERS)
    # A selection of rows reuses none, so nothing is saved by fusing it.
    pays = edges > nodes and features >= limits.LAZY_FEATURES
    pays = pays and numbers >= limits.LAZY_WORK * (1 if is_grad_enabled() else 2)
    if not (is_native or pays) or "gathers" in switches.off or not _takes_graph_work():
        return None
    # Beside a layer's own lazy messages, a value of another scope would end their fusion.
    is_free = call.scopes is not None and not (call.scope and call.scope.edges)
    # The result of a custom autograd.Function has to exist when that returns.
    is_outside_function = is_forward_grad_enabled and (
        is_forward_grad_enabled() or torch.is_inference_mode_enabled()
    )
    is_on = "lazy" not in switches.off and LAZY_MESSAGES not in OFF
    if pays and is_free and is_outside_function and is_on and not compiler.obstacle():
        return Way.LAZY
    return Way.GATHER if is_native and features >= limits.DIRECT_FEATURES else None


def for_messages(messages: Tensor, dim: int, reduce: str, schedule: str) -> Way:
    """For messages that exist in full: SEGMENT, DIRECT_SCATTER or TORCH_SCATTER."""
    needs_order = schedule != "auto"
    if (needs_order or limits.is_worth_sorting(messages, dim)) and "segment" not in switches.off:
        return Way.SEGMENT
    if reduce not in ("sum", "mean") or dim or "direct" in switches.off or observe.observers:
        return Way.TORCH_SCATTER
    if messages.requires_grad and is_grad_enabled() and messages.numel() < limits.DIRECT_NUMBERS:
        return Way.TORCH_SCATTER
    # A hook may leave a checkpoint's rerun to PyG.
    if messages.shape[1:].numel() < limits.DIRECT_FEATURES or saved_tensor_hooks():
        return Way.TORCH_SCATTER
    return Way.DIRECT_SCATTER


def takes_scatter(name: str, out: Tensor, index: Tensor, messages: Tensor) -> bool:
    """For plain torch's. A few rows that go into a large table are not worth a pass over it."""
    numbers, learns = messages.numel(), messages.requires_grad and is_grad_enabled()
    is_slow = (learns and "reduce" in name) or (index.dim() > 1 and 0 not in index.stride())
    least = limits.SLOW_SCATTER_NUMBERS if is_slow else limits.FRESH_NUMBERS
    return numbers >= least and out.numel() <= 2 * numbers and _takes_graph_work()


def takes_bare_scatter(out: Tensor, rows: Tensor) -> bool:
    """Below autograd, where nobody can tell our kernel from torch's."""
    return out.numel() <= rows.numel() and rows.shape[1:].numel() >= limits.DIRECT_FEATURES


def takes_bare_product(layout: torch.layout, nnz: int, x: Tensor) -> bool:
    least = limits.FRESH_NUMBERS if layout is torch.sparse_csr else limits.SPARSE_WORK
    return nnz * max(x.size(-1), 16) >= least


def takes_sparse_product(call: Call, layout: torch.layout, nnz: int, x: Tensor) -> bool:
    if call.multiplies:  # The layer was given the matrix, and has been found large.
        return call.hooks == saved_tensor_hooks()
    is_slow = layout is not torch.sparse_csr or (x.requires_grad and is_grad_enabled())
    least, features = limits.SPARSE_WORK if is_slow else limits.FRESH_NUMBERS, x.size(-1)
    # Inside a rule our own mode is off, so any mode is someone else's.
    return nnz * max(features, 16) >= least and _takes_graph_work() and not in_function_mode()


def takes_narrowed_product(x: Tensor, dtype: torch.dtype) -> bool:
    """Under autocast to this type. Without instructions for it, torch's product is slow."""
    return not observe.observers and (not autocast.has_products(dtype) or is_mostly_zero(x))


def takes_dense_product(x: Tensor, outputs: int) -> bool:
    """For the matrix `x`, in float32, times one with so many columns."""
    rows, inputs = x.shape
    # With AVX2 our lead is slight, and pays for our call only on a long product.
    is_long = rows * inputs * outputs >= limits.AVX2_MULTIPLY_ADDS
    if _blas_is_untuned() and core.instruction_set().startswith("avx" if is_long else "avx512"):
        return True
    is_short = inputs <= limits.MOST_SHORT_INPUTS and is_pooled(4 * rows * outputs)
    if is_short and core.instruction_set().startswith("avx"):
        return True
    return is_mostly_zero(x)


@functools.cache
def _blas_is_untuned() -> bool:
    """MKL gives its fast kernels to Intel's CPUs alone. A timing would be more general, but would
    let the same call give other bits on another day."""
    return torch.backends.mkl.is_available() and not core.is_intel()
