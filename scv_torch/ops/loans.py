"""Tensors that are read later than PyG would have read them, without being copied in advance.

Whoever sees torch's calls can report them here, and a borrowed tensor is then copied just before it
is overwritten or its memory is handed out. A write that nobody reported is found by the tensor's
version, and is an error.
"""

import functools
import weakref
from typing import Any

import torch
from torch import Tensor

from scv_torch._compat import version_of
from scv_torch.ops import huge_pages
from scv_torch.ops.dispatch import PLAIN_TYPES


class Loan:
    """A tensor's present value. One that is `private` can be changed by nobody else."""

    __slots__ = ("__weakref__", "_lent_at", "_tensor", "private", "requires_grad")

    def __init__(self, tensor: Tensor, private: bool = False) -> None:
        self._tensor, self.private = tensor, private
        self.requires_grad = tensor.requires_grad
        self._lent_at = None if private else _version(tensor)

    @property
    def tensor(self) -> Tensor:
        if not self.is_intact():
            raise RuntimeError(
                f"a tensor of shape {list(self._tensor.shape)} was changed in place while messages "
                "or their gradients still had to read it; change a copy, or set "
                "SCV_TORCH_DISABLE=lazy"
            )
        return self._tensor

    def is_intact(self) -> bool:
        return self.private or _version(self._tensor) == self._lent_at

    def kept(self) -> Tensor:
        """The value, in memory of its own from now on."""
        if not self.private:
            with torch.inference_mode(False), torch.set_grad_enabled(self.requires_grad):
                self._tensor, self.private = huge_pages.copy(self.tensor), True
        return self._tensor

    def guarded(self) -> "Loan":
        """Has the value copied before a reported call overwrites it."""
        storage = self._tensor.untyped_storage()
        if storage.resizable():
            guarded[weakref.ref(self, _forget)] = storage.data_ptr()
        else:  # NumPy or another library has this memory too, and reports nothing.
            self.kept()
        return self


# The address of each guarded loan's storage.
guarded: dict["weakref.ref[Loan]", int] = {}


def before_call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Copies the guarded tensors that this call of torch's is about to write to."""
    written: Any = kwargs.get("out")
    if written is None and (kwargs.get("inplace") or _may_write_to_first(function)):
        written = args[0] if args else list(kwargs.values())
    elif kwargs.get("max_norm") is not None:  # An embedding shrinks the rows that it reads.
        written = args[1:2]
    for tensor in written if type(written) in (tuple, list) else (written,):
        if type(tensor) in PLAIN_TYPES and tensor.is_cpu and tensor.layout is torch.strided:
            _copy_loans_of(tensor)


def _copy_loans_of(tensor: Tensor) -> None:
    try:
        address = tensor.untyped_storage().data_ptr()
    except RuntimeError:  # One of torch.func's, which has no storage.
        return
    for reference, lent in guarded.copy().items():
        if lent == address and (loan := reference()) is not None:
            _forget(reference)
            if loan.is_intact():  # Otherwise the error is for its reader, and not for this call.
                loan.kept()


@functools.lru_cache(maxsize=4096)
def _may_write_to_first(function: Any) -> bool:
    name = getattr(function, "__name__", "")
    if name in _WRITING or name in _HANDING_OUT:
        return True
    if name.endswith("__"):
        return name.startswith("__i") and name not in _NOT_IN_PLACE
    return name.partition(".")[0].endswith("_")  # An operator's name ends in its overload's.


_WRITING = ("__setitem__", "__set__")
_HANDING_OUT = ("numpy", "__array__", "__dlpack__", "data_ptr", "storage", "untyped_storage")
_NOT_IN_PLACE = ("__index__", "__int__", "__invert__", "__iter__")


def _forget(reference: "weakref.ref[Loan]") -> None:
    guarded.pop(reference, None)


def _version(tensor: Tensor) -> int | None:
    try:
        return None if tensor.is_inference() else version_of(tensor)
    except RuntimeError:  # It was made in inference mode, and then given other `data`.
        return None
