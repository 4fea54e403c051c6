"""Every private name of torch's and PyG's that this package uses, and what happens without it.

The names are looked up once, on import. A feature whose names are not all there is switched off,
and `summary` says so. Each stand-in below gives the answer that makes its callers step aside.
"""

import functools
import pkgutil
import sys
import weakref
from collections.abc import Callable, Mapping
from datetime import timedelta
from operator import attrgetter
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, UntypedStorage
from torch.autograd import forward_ad
from torch.nn import Module
from torch.nn.modules import module as torch_module

Function = TypeVar("Function", bound=Callable[..., Any])
Hooks = tuple[Any, Any]

# The features, in the words of `summary`.
KERNELS = "the native kernels"
DIRECT_CALLS = "calls that skip torch's dispatcher"
POOL = "the reuse of large results' memory"
DENSE_STEPS = "the faster dense steps"
SLICES = "the faster gradient of slices"
FUSED_LAYERS = "fused layers"
GCN_PATH = "the fused GCN kernel"
LAZY_MESSAGES = "fused messages"
STAND_INS = "SCVTensors in a layer's own forward"
RECORDING = "recording for the simulator"
OWN_GROUPS = "freeing a sharded graph's connections with it"

# Attributes that are overridden or assigned, and so go by name.
INDEX_SELECT, LIFT, SET_TEMPLATES = "_index_select", "_lift", "_set_jittable_templates"
CACHED_EDGES, CACHED_ADJ_T = "_cached_edge_index", "_cached_adj_t"
CALL_SLOT = "_compiled_call_impl"  # What a module runs when it is called, if that is set.
RGCN_HEURISTIC = "_use_segment_matmul_heuristic_output"

_LAYER = "torch_geometric.nn.MessagePassing"
_STEPS = ("propagate", "message", "aggregate", "edge_update", "message_and_aggregate")
_HOOKS = ("forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks")
_SUBCLASSES = (
    "torch._C.DisableTorchFunctionSubclass",
    "torch.Tensor._make_wrapper_subclass",
    "torch.Tensor._version",
)
NEEDS = {
    KERNELS: (
        "torch._C._are_functorch_transforms_active",
        "torch.autograd.forward_ad._current_level",
    ),
    DIRECT_CALLS: (
        "torch._C._functorch.is_legacy_batchedtensor",
        "torch._C._len_torch_dispatch_stack",
        "torch.autograd._profiler_enabled",
    ),
    POOL: (
        "torch._C._storage_Use_Count",
        "torch.UntypedStorage._cdata",
        "torch.autograd._profiler_enabled",
    ),
    DENSE_STEPS: (
        "torch._C._len_torch_dispatch_stack",
        "torch.overrides._get_current_function_mode",
        "torch.overrides._get_current_function_mode_stack",
    ),
    SLICES: ("torch._C._current_graph_task_id", "torch.Tensor._backward_hooks"),
    FUSED_LAYERS: (
        *(f"torch.nn.Module._{name}" for name in (*_HOOKS, "parameters", "wrapped_call_impl")),
        *(f"torch.nn.modules.module._global_{name}" for name in _HOOKS),
        *(f"{_LAYER}._{step}_{name}" for step in _STEPS for name in _HOOKS[:2]),
        *(f"{_LAYER}.{name}" for name in ("_explain", "_decomposed_layers")),
    ),
    GCN_PATH: tuple(f"torch_geometric.nn.GCNConv.{name}" for name in (CACHED_EDGES, CACHED_ADJ_T)),
    LAZY_MESSAGES: (
        "torch._C.DisableTorchFunction",
        "torch._C._DisableTorchDispatch",
        "torch._C._autograd._get_current_graph_task_keep_graph",
        "torch._C._construct_storage_from_data_pointer",
        "torch._C._is_fwd_grad_enabled",
        "torch._C._set_throw_on_mutable_data_ptr",
        "torch._C._swap_tensor_impl",
        "torch.Tensor._backward_hooks",
        "torch.autograd._is_checkpoint_valid",
        f"{_LAYER}.{INDEX_SELECT}",
        f"{_LAYER}.{LIFT}",
    ),
    STAND_INS: (*_SUBCLASSES, f"{_LAYER}._user_args", f"{_LAYER}._edge_user_args"),
    RECORDING: (
        "torch.Tensor._base",
        "torch.nn.Module._call_impl",
        f"torch.nn.Module.{CALL_SLOT}",
    ),
    OWN_GROUPS: (
        "torch.distributed.distributed_c10d._get_default_store",
        "torch.distributed.ProcessGroup._register_backend",
        "torch.distributed.ProcessGroup._set_default_backend",
    ),
}


def _find(path: str, otherwise: Any = None) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return otherwise


def _exists(path: str) -> bool:
    """An instance's attribute is looked for in the code of its class, because making a layer
    changes that class. `__init__` alone would not do: torch.compile replaces Module's."""
    place, _, name = path.rpartition(".")
    owner = _find(place)
    if hasattr(owner, name) or not isinstance(owner, type):
        return hasattr(owner, name)
    methods = [each.fget if isinstance(each, property) else each for each in vars(owner).values()]
    return any(name in each.__code__.co_names for each in methods if isinstance(each, FunctionType))


def _why_off(paths: tuple[str, ...]) -> str | None:
    missing = next((path for path in paths if not _exists(path)), None)
    return missing and f"the installed release lacks {missing}"


# The features that are switched off, and why.
OFF = {feature: reason for feature, paths in NEEDS.items() if (reason := _why_off(paths))}


def require(feature: str, remedy: str) -> None:
    """For a feature that has nothing to step aside for."""
    if feature in OFF:
        raise NotImplementedError(f"no support for {feature}, because {OFF[feature]}; {remedy}")


def _unless(missing: object, stand_in: Callable[..., Any]) -> Callable[[Function], Function]:
    return lambda function: stand_in if missing else function  # type: ignore[return-value]


def _assume_so(*_: object) -> bool:
    return True


# What torch is doing at the moment.

is_jit_tracing = _find("torch._C._is_tracing", torch.jit.is_tracing)
is_profiling = _find("torch.autograd._profiler_enabled", _assume_so)
show_to_profiler = _find("torch._C._autograd._enable_record_function", bool)
in_func_transform = _find("torch._C._are_functorch_transforms_active", _assume_so)
in_dispatch_mode = _find("torch._C._len_torch_dispatch_stack", _assume_so)
in_function_mode = _find("torch._C._len_torch_function_stack", _assume_so)
current_function_mode = _find("torch.overrides._get_current_function_mode", object)
function_modes = _find("torch.overrides._get_current_function_mode_stack", list)
backward_pass = _find("torch._C._current_graph_task_id")  # A number for the one that is running.
keeps_graph = _find("torch._C._autograd._get_current_graph_task_keep_graph")
is_whole_backward_pass = _find("torch.autograd._is_checkpoint_valid")  # It names no `inputs`.
is_forward_grad_enabled = _find("torch._C._is_fwd_grad_enabled")


@_unless(KERNELS in OFF, _assume_so)
def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


@torch.compiler.assume_constant_result
def _export_has_begun() -> bool:
    tracer = sys.modules.get("torch.export._trace")
    return tracer is not None and getattr(tracer, "_EXPORT_MODULE_HIERARCHY", True) is not None


def _is_exporting() -> bool:
    return torch.compiler.is_compiling() and _export_has_begun()


is_exporting = _find("torch.compiler.is_exporting", _is_exporting)  # Not in torch 2.6.


def _unknown_hooks() -> Hooks | None:
    """A pair that equals no other, if there are any hooks. They cannot be disabled while in use."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return None
    except RuntimeError:
        return object(), object()


_top_hooks = _find("torch._C._autograd._top_saved_tensors_default_hooks")  # Not in torch 2.6.
HOOKS_ARE_KNOWN = _top_hooks is not None


@_unless(not HOOKS_ARE_KNOWN, _unknown_hooks)
def saved_tensor_hooks() -> Hooks | None:
    """The hooks in force. A checkpoint sets its own, and its rerun must save the same tensors."""
    return _top_hooks(False)


# Tensors and operators.

is_batched = _find("torch._C._functorch.is_legacy_batchedtensor", _assume_so)  # is_grads_batched
without_subclasses = _find("torch._C.DisableTorchFunctionSubclass")
without_functions = _find("torch._C.DisableTorchFunction")  # Nor modes.
without_dispatch = _find("torch._C._DisableTorchDispatch")
swap_tensors = _find("torch._C._swap_tensor_impl")  # All but the two Python objects.
count_users = _find("torch.Tensor._use_count", lambda tensor: 2)
make_wrapper = _find("torch.Tensor._make_wrapper_subclass")
promise = _find("torch._check", bool)  # Tells the compiler a fact about a size.
version_of: Callable[[Tensor], int] = attrgetter("_version")
base_of: Callable[[Tensor], Tensor | None] = attrgetter("_base")  # None unless it is a view.
gradient_hooks_of: Callable[[Tensor], Any] = (
    attrgetter("_backward_hooks") if _exists("torch.Tensor._backward_hooks") else _assume_so
)
set_gradient_hooks = _find("torch.Tensor._backward_hooks.__set__")
_use_count = _find("torch._C._storage_Use_Count")

segment_reduce = _find("torch._segment_reduce")


def storage_without_memory() -> UntypedStorage:
    """One that any tensor fits into, and that raises an error when asked for its address."""
    storage: Any = torch._C._construct_storage_from_data_pointer(0, torch.device("cpu"), 1 << 60)
    torch._C._set_throw_on_mutable_data_ptr(torch.empty(0, device="cpu").set_(storage, 0, (), ()))
    return storage


def has_tensors(storage: UntypedStorage) -> bool:
    return _use_count(storage._cdata) > 1


def _coalesced_arrays(matrix: Tensor) -> tuple[Tensor, Tensor]:
    matrix = matrix.detach().coalesce()
    return matrix.indices(), matrix.values()


@_unless(_why_off(("torch.Tensor._indices", "torch.Tensor._values")), _coalesced_arrays)
def coo_arrays(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A COO tensor's indices and values as they are stored, with no gradient."""
    return matrix._indices(), matrix._values()


def count_stored(matrix: Tensor) -> int:
    """The non-zeros of a sparse tensor in any layout."""
    return (coo_arrays(matrix)[1] if matrix.is_sparse else matrix.detach().values()).numel()


# Modules.

is_ignored_by_script = _find("torch._jit_internal.is_ignored_fn", _assume_so)
usual_call_of: Callable[[Module], Callable[..., Any]] = attrgetter("_call_impl")


@_unless(not _exists("torch.nn.Module._modules"), lambda module: dict(module.named_children()))
def children_of(module: Module) -> Mapping[str, Any]:
    return module._modules


@_unless(FUSED_LAYERS in OFF, lambda module: dict(module.named_parameters(recurse=False)))
def parameters_of(module: Module) -> Mapping[str, Any]:
    """Its own, with None for those that it was built without."""
    return module._parameters


@_unless(FUSED_LAYERS in OFF, _assume_so)
def has_hooks(module: Module) -> bool:
    """Whether calling the module runs more than its class's forward."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or "forward" in module.__dict__
        or _has_global_hooks()
    )


def _has_global_hooks() -> bool:
    return bool(
        torch_module._global_forward_hooks
        or torch_module._global_forward_pre_hooks
        or torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
    )


@_unless(FUSED_LAYERS in OFF, functools.partial(OFF.get, FUSED_LAYERS))
def watched_calls() -> str | None:
    """Why no module can be called unseen, if so."""
    if _has_global_hooks() or Module.__call__ is not Module._wrapped_call_impl:
        return "every module's calls are hooked"
    return None


# PyG's layers.


@_unless(FUSED_LAYERS in OFF, lambda layer: OFF[FUSED_LAYERS])
def watched_steps(layer: Any) -> str | None:
    """Why the steps of its propagate have to run as PyG wrote them, if they do."""
    if layer._explain:
        return "the layer is being explained"
    if layer._decomposed_layers != 1:
        return "decomposed_layers is set"
    if (
        layer._propagate_forward_pre_hooks
        or layer._propagate_forward_hooks
        or layer._message_forward_pre_hooks
        or layer._message_forward_hooks
        or layer._aggregate_forward_pre_hooks
        or layer._aggregate_forward_hooks
        or layer._edge_update_forward_pre_hooks
        or layer._edge_update_forward_hooks
    ):
        return "the layer has message-passing hooks"
    return None


@_unless(FUSED_LAYERS in OFF, _assume_so)
def has_product_hooks(layer: Any) -> bool:
    return bool(
        layer._message_and_aggregate_forward_pre_hooks or layer._message_and_aggregate_forward_hooks
    )


def wanted_arguments(layer: Any, propagates: bool) -> list[str]:
    """What the steps of its propagate, or of its edge_updater, take from the caller."""
    return layer._user_args if propagates else layer._edge_user_args


def is_generated(cls: type, name: str, method: Any) -> bool:
    """Whether PyG wrote it from a template. If it could not, it notes one method as both.

    Without these notes, a generated method counts as overridden, and is not skipped.
    """
    notes = (vars(each) for each in cls.__mro__ if f"_jinja_{name}" in vars(each))
    return any(each[f"_jinja_{name}"] is method is not each.get(f"_orig_{name}") for each in notes)


def has_bfloat16_products() -> bool:
    """Whether the CPU has instructions for them. Without these names, as if it had none."""
    kinds = ("avx512_bf16", "amx_tile")
    return any(_find(f"torch.cpu._is_{kind}_supported", bool)() for kind in kinds)


# What install() needs.

script_overload = _find("torch.jit._overload", lambda function: function)
# Whether torch.compile would look at the next Python function that is called.
is_compiler_on = _find("torch._C._dynamo.eval_frame.get_eval_frame_callback", bool)
skip_in_compiler = _find("torch._dynamo.eval_frame.skip_code", id)
NNZ_METHOD = "_nnz"  # Scripts call it on torch's sparse tensors.
INDEX_PUT = "_index_put_impl_"  # The operation behind the gradient of `x[index]`.
STORE_CACHE = "_cached_attr"  # Where a store notes which attributes are its nodes' and its edges'.
NEGATIVE_SAMPLING = "torch_geometric.utils._negative_sampling"
# A release without the next three fails the trial of the step that uses them.
attributes_of: Callable[[Any], dict[str, Any]] = attrgetter("_store._mapping")


def empty_batch(cls: Any, of: type) -> Any:
    return cls(_base_cls=of)


def set_node_counts(batch: Any, counts: list[int]) -> None:
    batch.stores[0]._num_nodes, batch.num_nodes = counts, sum(counts)


def parse_to(*args: Any, **kwargs: Any) -> tuple[Any, Any, bool]:
    """The device, the type and `non_blocking`, from the arguments of a tensor's `to`."""
    return torch._C._nn._parse_to(*args, **kwargs)[:3]


def numpy_pickle_globals() -> list[Any]:
    """What pickles of NumPy's arrays and scalars call, under the names of NumPy 1 and 2."""
    makers = {"_reconstruct": np.empty(0).__reduce__()[0], "scalar": np.int64().__reduce__()[0]}
    homes = "numpy.core.multiarray", "numpy._core.multiarray"
    return [(maker, f"{home}.{name}") for name, maker in makers.items() for home in homes]


# Distributed.


@_unless(OWN_GROUPS in OFF, lambda prefix, timeout: dist.new_group(None, timeout, "gloo"))
def unregistered_group(prefix: str, timeout: timedelta) -> Any:
    """A gloo group of all ranks that torch's registry does not hold. A collective."""
    store = dist.PrefixStore(prefix, dist.distributed_c10d._get_default_store())
    rank, size, kind = dist.get_rank(), dist.get_world_size(), dist.ProcessGroup.BackendType.GLOO
    backend = dist.ProcessGroupGloo(store, rank, size, timeout)
    group = dist.ProcessGroup(store, rank, size)
    group._set_default_backend(kind)
    group._register_backend(torch.device("cpu"), kind, backend)
    # The backend has to be the last to go. Ending it waits for workers that may need the GIL, and
    # torch 2.6 lets go of the GIL for that only if it is not ended through the group.
    weakref.finalize(group, id, backend).atexit = False
    return group
