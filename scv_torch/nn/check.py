"""Comparing a converted model with the plain one, on copies of both."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.parameter import is_lazy
from torch_geometric.data import Data, HeteroData

from scv_torch import _switches as switches
from scv_torch.nn import mode
from scv_torch.nn.classes import is_converted
from scv_torch.nn.convert import from_scv, to_scv
from scv_torch.nn.nested import leaves, mapped
from scv_torch.nn.summary import summary
from scv_torch.nn.verify.copies import Generators, copy_of
from scv_torch.nn.verify.distance import Results, distance
from scv_torch.tensor import SCVTensor

# Rounding may explain so many times what it does to the plain model.
_MOST_TIMES_ROUNDING = 10


class Difference(AssertionError):
    """Tells a model that differs from one whose own assertion fails."""


def check(model: Module | Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
    """Runs one call with and without this package, and compares the results and the gradients.

    Both run on copies and from the same random state, so the model, its gradients, the arguments
    and the generators stay as they were. A model that is not converted is checked as if it were.

    Args:
        model: A module, or one of its methods, such as ``model.encode``.

    Raises:
        AssertionError: If they differ by more than rounding explains. It names the first module
            that does so when it is given the plain model's inputs.
    """
    module = model if isinstance(model, Module) else getattr(model, "__self__", None)
    if not isinstance(module, Module):
        raise TypeError(
            f"expected a torch.nn.Module or one of its methods (got {type(model).__name__})"
        )
    method = "__call__" if model is module else getattr(model, "__name__", "")
    if not callable(getattr(module, method, None)):
        raise TypeError(f"{type(module).__name__} has no method {method!r}")
    before = Generators.now()
    try:
        mode.off(_check, _Trial(module, method, (args, kwargs), before))
    finally:
        before.restore()


class _Trial(NamedTuple):
    module: Module
    method: str
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    generators: Generators

    def problem(self) -> str | None:
        """How the two differ. An error of the plain model's is raised as it is."""
        expected = self.run(self.plain())
        try:
            found = self.run(self.converted())
        except Exception as error:
            return f"it raises {error!r}"
        excess, problem = distance(found, expected)
        if excess <= 1:
            return None
        # A model that ranks nodes, say, can turn a rounding into another result by itself.
        own = max(distance(self.run(_rounded(self.plain(), seed)), expected)[0] for seed in (0, 1))
        return None if excess <= _MOST_TIMES_ROUNDING * own < torch.inf else problem

    def plain(self) -> Module:
        return from_scv(copy_of(self.module))

    def converted(self) -> Module:
        module = copy_of(self.module)
        return module if is_converted(module) else _converted_like(module)

    def run(self, module: Module) -> Results:
        args, kwargs = copy_of(self.arguments)
        is_plain = not any(map(is_converted, module.modules()))
        if is_plain:
            args, kwargs = mapped(SCVTensor, _for_pyg, (args, kwargs))
        given = [each for each in _tensors((args, kwargs)) if each.requires_grad]
        args, kwargs = mapped(Tensor, _writable, (args, kwargs))
        self.generators.restore()
        with switches.paused() if is_plain else contextlib.nullcontext():
            outputs = _tensors(getattr(module, self.method)(*args, **kwargs))
            _backward(outputs)
        learned = {f"the gradient of input {at}": each for at, each in enumerate(given)}
        learned |= {f"the gradient of {name}": each for name, each in module.named_parameters()}
        gradients = {name: each.grad for name, each in learned.items() if not is_lazy(each)}
        return Results([each.detach() for each in outputs], gradients)


def _check(trial: _Trial) -> None:
    if (problem := trial.problem()) is None:
        return
    name, trial, problem = _first_that_differs(trial) or ("", trial, problem)
    converted = trial.converted()
    try:
        trial.run(converted)
        ran = f"\n{summary(converted)}"
    except Exception:
        ran = ""
    kind = type(trial.module).__name__
    place = f"{name} ({kind})" if name else kind
    place += "" if trial.method == "__call__" else f".{trial.method}"
    raise Difference(
        f"{place} differs from plain torch: {problem}. SCV_TORCH_DISABLE turns features off.{ran}"
    )


def _first_that_differs(whole: _Trial) -> tuple[str, _Trial, str] | None:
    """Tries each module as its call in the plain model ends, and so the innermost first."""
    plain, waiting, found = whole.plain(), list[_Trial](), list[Any]()

    def before(name: str, _: Module, args: Any, kwargs: Any) -> None:
        arguments = ((), {}) if found else copy_of((args, kwargs))
        part = whole.module.get_submodule(name)
        waiting.append(_Trial(part, "__call__", arguments, Generators.now()))

    def after(name: str, *_: Any) -> None:
        trial, generators = waiting.pop(), Generators.now()
        try:
            if not found and (problem := trial.problem()):
                found.append((name, trial, problem))
        except Exception:
            pass  # It does not run apart from the model.
        generators.restore()

    for name, module in list(plain.named_modules())[1:]:
        if not isinstance(module, torch.jit.ScriptModule) and "aggr_module" not in name.split("."):
            module.register_forward_pre_hook(functools.partial(before, name), with_kwargs=True)
            module.register_forward_hook(functools.partial(after, name))
    whole.run(plain)
    return found[0] if found else None


def _converted_like(module: Module) -> Module:
    """With the schedule of any layer inside it that is converted already."""
    schedules = (vars(each)["_scv"].schedule for each in module.modules() if is_converted(each))
    return to_scv(module, next(schedules, "auto"))


def _rounded(module: Module, seed: int) -> Module:
    """With the last bits of its weights moved."""
    generator = torch.Generator().manual_seed(seed)
    for each in module.parameters():
        if not is_lazy(each) and each.is_floating_point() and each.layout is torch.strided:
            steps = torch.randint(-2, 3, each.shape, generator=generator, device="cpu")
            each.data = each.data * (1 + torch.finfo(each.dtype).eps * steps.to(each))
    return module


def _tensors(values: Any) -> list[Tensor]:
    """Also those among the attributes of a dataclass or a distribution."""
    found = []
    for each in leaves(values, in_data=True):
        is_record = not isinstance(each, (Tensor, Module, SCVTensor, Data, HeteroData))
        found += leaves(getattr(each, "__dict__", {}), in_data=True) if is_record else [each]
    return [each for each in found if issubclass(type(each), Tensor)]


def _writable(tensor: Tensor) -> Tensor:
    """The model may change in place what was not a leaf before it was copied."""
    return tensor.clone() if tensor.requires_grad else tensor


def _backward(outputs: list[Tensor]) -> None:
    """From random weights for the results, because a plain sum hides a softmax's gradient."""
    generator, loss = torch.Generator().manual_seed(0), []
    for each in outputs:
        if each.requires_grad:
            each = each.to_sparse().coalesce().values() if each.layout != torch.strided else each
            weights = torch.randn(each.shape, generator=generator, device="cpu") + 0.5
            loss.append((each * weights.to(each)).real.sum().cpu())
    if loss:
        torch.stack([each.double() for each in loss]).sum().backward()


def _for_pyg(graph: SCVTensor) -> Tensor:
    edge_index, values = graph.to_edge_index()
    if values is not None:
        raise ValueError(
            "plain PyG cannot take an SCVTensor's values; check the model on the edge_index and "
            "the weights from adj.to_edge_index()"
        )
    return edge_index
