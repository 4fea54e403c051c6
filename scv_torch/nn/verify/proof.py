"""Knowing that a module does what the code which stands in for it assumes.

Two things have to hold. Every function that would be skipped comes from PyG or torch, so no patch
is lost. And a trial on a tiny sample gives the same results both ways, so no other release of PyG
is mistaken for the one we know. Verdicts last until one of those functions is replaced.
"""

import contextvars
import threading
from collections.abc import Callable, Hashable, Iterable
from types import MethodType
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module, Parameter
from torch.overrides import TorchFunctionMode

from scv_torch import _switches as switches
from scv_torch._compat import watched_calls
from scv_torch.nn.verify.source import Source
from scv_torch.ops.dispatch import active_transform

Sample = TypeVar("Sample", bound=Module)
# Takes the class, a module's settings and the kind of call. Returns why it fails, or None.
Trial = Callable[[Any, dict[str, Any], Any], str | None]

_EXACT = (bool, str, int, type(None))
_verdicts: dict[Hashable, str] = {}  # An empty one is a pass.
_MOST_VERDICTS = 4096
_own = threading.local()
_claims: dict[str, "Claim"] = {}


class Claim:
    """That we know what the methods `roots` of a class do.

    Args:
        also: Settings that matter although the methods do not read them.
        ignore: Settings that they read, but which the trial chooses for itself.
        parts: Claims whose failure would fail this one's trial.
    """

    def __init__(
        self,
        cls: type,
        trial: Trial,
        roots: tuple[str, ...] = ("forward",),
        also: Iterable[str] = (),
        ignore: Iterable[str] = (),
        parts: Iterable["Claim"] = (),
    ) -> None:
        self._cls, self._trial, self._roots = cls, trial, roots
        self._also, self._ignore, self._parts = tuple(also), tuple(ignore), tuple(parts)
        self._source: Any = None
        self._settings: tuple[str, ...] = ()
        self._name = f"claim {id(self)}"
        _claims[self._name] = self

    def patch(self) -> str | None:
        """Names a function behind the methods that is neither PyG's nor torch's, if any is."""
        _refresh(self._name)
        return self._source.foreign

    def doubt(self, module: Any, call: Hashable = None) -> str | None:
        """Why the claim may not hold for this module and this kind of call, or None."""
        compiling, state = torch.compiler.is_compiling(), module.__dict__
        if not compiling and self._has_passed(state, call):
            return None
        _refresh(self._name)
        source = self._source
        if compiling:
            # Looking at them here makes the compiler guard its code against later patches.
            for owner, name, found in zip(source.owners, source.names, source.found, strict=True):
                if getattr(owner, name) is not found:
                    return f"{name} is overridden"
        if source.foreign:
            return source.foreign
        for name in source.methods:
            if name in state and not _is_own_method(module, name):
                return f"{name} is overridden"
        values = [state.get(name) for name in self._settings]
        settings = tuple([each if type(each) in _EXACT else _coarse(each) for each in values])
        verdict = _verdict(self._name, settings, call)
        if not (compiling or verdict or ... in settings) and len(_verdicts) < _MOST_VERDICTS:
            _verdicts[self, tuple(values), call] = ""
        return verdict or None

    def _has_passed(self, state: dict[str, Any], call: Hashable) -> bool:
        """The short way, for settings that have been seen to the last digit."""
        try:
            verdict = _verdicts.get((self, tuple(map(state.get, self._settings)), call))
        except TypeError:  # A setting that has no hash.
            return False
        source = self._source
        return verdict == "" and source.is_current() and state.keys().isdisjoint(source.methods)


# torch.compile runs these two for real instead of tracing them. They are not given the module,
# because the compiled code would then serve that one module only. A claim goes by name, because
# torch 2.6 passes only literals.
@torch.compiler.assume_constant_result
def _refresh(claim_name: str) -> bool:
    claim = _claims[claim_name]
    if claim._source is None or not claim._source.is_current():
        if claim._source is not None:
            _verdicts.clear()
        source = Source(claim._cls, claim._roots)
        names = dict.fromkeys((*source.settings, *claim._also))
        claim._settings = tuple(name for name in names if name not in claim._ignore)
        claim._source = source
    return True


@torch.compiler.assume_constant_result
def _verdict(claim_name: str, settings: tuple[Any, ...], call: Hashable) -> str:
    claim = _claims[claim_name]
    key = claim, settings, call
    if _verdicts.get(key) == "":
        return ""
    for part in claim._parts:
        _refresh(part._name)
    verdict = _verdicts.get(key)
    if verdict is not None:
        return verdict
    # These would see the samples, or fail them for now, even in another thread.
    if reason := watched_calls() or active_transform():
        return reason
    named = dict(zip(claim._settings, settings, strict=False))
    try:
        verdict = _isolated(lambda: claim._trial(claim._cls, named, call)) or ""
    except (RuntimeError, MemoryError) as error:  # Out of threads or memory, which may pass.
        return f"it could not be checked against the installed PyG ({error})"
    _verdicts[key] = verdict
    return verdict


def _is_own_method(module: Any, name: str) -> bool:
    """After explaining a layer, PyG leaves its class's propagate bound in the instance."""
    method, cls = module.__dict__[name], type(module)
    if not isinstance(method, MethodType) or method.__self__ is not module:
        return False
    return any(
        method.__func__ is getattr(each, name, None)
        for each in (cls, getattr(cls, "_scv_original", cls))
    )


def _coarse(value: Any) -> Any:
    """What stands for a setting in a trial, so that an annealed rate needs no new one."""
    if isinstance(value, str):  # Such as NumPy's, or an Enum.
        return "".join(value)
    if isinstance(value, (np.bool_, np.integer)):
        return value.item()
    if isinstance(value, (float, np.floating)):
        return 0.375 if value > 0 else -0.375 if value < 0 else 0.0
    return ...  # The sample keeps its own.


def _isolated(trial: Callable[[], str | None]) -> str | None:
    """Runs it in a thread of its own, where none of the caller's modes, hooks or tracers apply."""
    results: list[Any] = []

    def run() -> None:
        _own.generator = torch.Generator().manual_seed(0)
        try:
            with _FixedDropout(), switches.paused():
                results.append(trial())
        except MemoryError:
            pass
        except Exception as error:
            results.append(f"its check against the installed PyG raised {error!r}")

    thread = threading.Thread(target=contextvars.Context().run, args=(run,))
    thread.start()
    thread.join()
    if not results:
        raise MemoryError("out of memory")
    return results[0]


class _FixedDropout(TorchFunctionMode):
    """Scales instead of dropping, since all threads share the random state."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.nn.functional.dropout:
            return args[0] * (1 - kwargs["p"] * kwargs["training"])
        return function(*args, **(kwargs or {}))


def noise(*shape: int) -> Tensor:
    """For trials: numbers of both signs, which take a gradient."""
    values = torch.randn(shape, generator=_own.generator, dtype=torch.float64, device="cpu")
    return values.requires_grad_()


def sample_of(make: Callable[[], Sample], settings: dict[str, Any]) -> Sample:
    """For trials: a new module with these settings, and with noise for weights."""
    with torch.device("meta"):  # Where initialising draws no random numbers.
        sample = make()
    for module in sample.modules():
        for named in (module.named_parameters, module.named_buffers):
            for name, tensor in list(named(recurse=False, remove_duplicate=False)):
                setattr(module, name, Parameter(noise(*tensor.shape)))
    vars(sample).update(
        {name: each for name, each in settings.items() if name in vars(sample) and each is not ...}
    )
    return sample


def difference(ours: Tensor, theirs: Any, inputs: Iterable[Tensor], name: str) -> str | None:
    """For trials: a reason, unless the results and their gradients are the same."""
    if isinstance(theirs, Tensor) and (theirs.shape, theirs.dtype) == (ours.shape, ours.dtype):
        leaves, weight = list(inputs), noise(*ours.shape).detach()

        def flat(out: Tensor) -> Tensor:
            gradients = torch.autograd.grad((out * weight).sum(), leaves, materialize_grads=True)
            return torch.cat([each.flatten() for each in (out, *gradients)])

        if torch.allclose(flat(ours), flat(theirs), rtol=1e-9, atol=1e-10):
            return None
    return f"the installed {name} gives other results than the one we know"
