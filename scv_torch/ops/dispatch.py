"""Registering operations with torch, and knowing when the dispatcher can be skipped."""

import typing
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.compiler import is_compiling
from torch.nn import Parameter

from scv_torch._compat import (
    KERNELS,
    OFF,
    in_dispatch_mode,
    in_forward_mode,
    in_func_transform,
    is_batched,
    is_exporting,
    is_jit_tracing,
    is_profiling,
)
from scv_torch.ops import autocast

_library = torch.library.Library("scv_torch", "DEF")

PLAIN_TYPES = (Tensor, Parameter)
FLOAT_TYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)


def register(
    name: str,
    kernel: Callable[..., Any],
    fake: Callable[..., Any],
    backward: Callable[..., Any] | None = None,
    setup_context: Callable[..., None] | None = None,
) -> Any:
    """Defines scv_torch::name with the signature of `kernel`, and returns a function that calls it.

    That function goes through torch's dispatcher only if a tracer or the profiler has to see the
    call. The dispatcher's way to a Python kernel and its gradient takes longer than a small layer.
    """
    _library.define(name + _schema_of(kernel), tags=(torch.Tag.pt2_compliant_tag,))
    # Dynamo must not look inside a kernel that a compiled function calls after a graph break.
    _library.impl(name, torch.compiler.disable(kernel), "CPU")
    torch.library.register_fake(f"scv_torch::{name}", fake, lib=_library)
    if backward is not None:
        backward = autocast.in_backward(backward)
        torch.library.register_autograd(
            f"scv_torch::{name}", backward, setup_context=setup_context, lib=_library
        )
    operation = getattr(torch.ops.scv_torch, name).default
    differentiable = (
        operation if backward is None else _function(name, kernel, backward, setup_context).apply
    )

    def call(*args: Any) -> Any:
        if _is_traced() or is_profiling():
            _refuse_tangents(args)
            return operation(*args)
        learned = False
        for each in args:
            if isinstance(each, Tensor):
                if type(each) not in PLAIN_TYPES or not each.is_cpu or is_batched(each):
                    return operation(*args)
                learned = learned or each.requires_grad
        return differentiable(*args) if learned and torch.is_grad_enabled() else kernel(*args)

    return call


def _refuse_tangents(args: tuple[Any, ...]) -> None:
    """The dispatcher would drop them. Only a backward pass gets here with one."""
    if is_compiling() or KERNELS in OFF or not in_forward_mode():
        return
    if any(type(each) is Tensor and unpack_dual(each).tangent is not None for each in args):
        raise NotImplementedError(
            "forward-mode differentiation began after the converted model's forward pass, whose "
            "kernels have no such derivative; run the forward pass inside dual_level() too"
        )


def _schema_of(kernel: Any) -> str:
    """torch 2.6 knows a list only as `typing.List`."""
    for name, kind in kernel.__annotations__.items():
        if typing.get_origin(kind) is list:
            kernel.__annotations__[name] = typing.List[typing.get_args(kind)]  # type: ignore[misc]  # noqa: UP006
    return torch.library.infer_schema(kernel, mutates_args=())


def _function(name: str, kernel: Any, backward: Any, setup_context: Any) -> Any:
    def forward(ctx: Any, *args: Any) -> Any:
        out = kernel(*args)
        setup_context(ctx, args, out)
        ctx.set_materialize_grads(False)
        return out

    def gradients(ctx: Any, gradient: Tensor | None, *others: Any) -> Any:
        """Only an operation's first result has a gradient. As in torch, none gives none."""
        if gradient is None:
            return (None,) * len(ctx.needs_input_grad)
        return backward(ctx, gradient, *others)

    members = {"forward": staticmethod(forward), "backward": staticmethod(gradients)}
    return type(f"SCV{name.title().replace('_', '')}", (torch.autograd.Function,), members)


def _is_traced() -> bool:
    return bool(
        is_compiling()
        or is_jit_tracing()
        or in_dispatch_mode()
        or in_func_transform()
        or in_forward_mode()
    )


def is_watched(*tensors: Tensor | None) -> bool:
    """Whether autograd or a tracer has to see a call. If not, it goes straight to the kernel,
    which saves more time than a small product takes."""
    if _is_traced():
        return True
    for tensor in tensors:
        if tensor is not None and (
            type(tensor) not in PLAIN_TYPES or (tensor.requires_grad and torch.is_grad_enabled())
        ):
            return True
    return False


def active_transform() -> str | None:
    """The name of a transform in force that these operations cannot take part in."""
    if in_func_transform():
        return OFF.get(KERNELS, "a torch.func transform")
    if in_forward_mode():
        return OFF.get(KERNELS, "forward-mode differentiation")
    if torch.jit.is_tracing() or is_exporting():
        # What they save must run without this package, and on other graphs.
        return "tracing or export"
    return None


def obstacle(*tensors: Tensor | None) -> str | None:
    """Why the kernels cannot take these tensors now, or None if they can."""
    compiling = torch.compiler.is_compiling()
    for tensor in tensors:
        if tensor is None:
            continue
        if not isinstance(tensor, Tensor):
            return f"an input is a {type(tensor).__name__}"
        if not tensor.is_cpu:
            return f"a tensor is on '{tensor.device}', not on the CPU"
        if tensor.layout != torch.strided or tensor.is_nested:
            return "a tensor is sparse or nested"
        if not compiling and type(tensor) not in PLAIN_TYPES:
            return f"a tensor is a {type(tensor).__name__}"
    return active_transform()
