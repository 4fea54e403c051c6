"""`scv-torch run --check`: comparing each model with plain torch on its first call."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from torch import Tensor
from torch.nn import Module
from torch.nn.parameter import is_lazy

from scv_torch.nn import automatic, mode
from scv_torch.nn.call import current
from scv_torch.nn.check import Difference, check
from scv_torch.nn.lazy.lifetime import computed
from scv_torch.nn.nested import leaves
from scv_torch.ops.dispatch import active_transform

_is_inside = ContextVar("scv_torch.checked", default=False)
_checked: set[tuple[Any, ...]] = set()


def begin() -> None:
    automatic.wrappers.append(_checked_once)


def _checked_once(module: Module, name: str, args: Any, kwargs: Any, run: Callable[[], Any]) -> Any:
    if _is_inside.get() or active_transform() or not automatic.is_built(module):
        return run()
    # A method such as `fit()` or `save(path)` should not run again. The models that it calls do.
    given = leaves((args, kwargs), in_data=True)
    if name != "forward" and not any(isinstance(each, Tensor) for each in given):
        return run()
    token = _is_inside.set(True)
    try:
        mode.off(_check, module, name, args, kwargs)
        return run()
    finally:
        _is_inside.reset(token)


def _check(module: Module, name: str, args: Any, kwargs: Any) -> None:
    # A script that trains ten copies of a model has one model.
    shapes = tuple(None if is_lazy(each) else each.shape for each in module.parameters())
    if (key := (type(module).__qualname__, name, shapes)) in _checked:
        return
    _checked.add(key)
    title = f"scv-torch check: {type(module).__name__}.{name}"
    args, kwargs = computed(current(), (args, kwargs))
    try:
        check(getattr(module, name), *args, **kwargs)
    except Difference:
        print(f"{title} differs from plain torch", file=sys.stderr)
        raise
    except Exception as error:  # If it is the model's own, the real call raises it again.
        print(f"{title} could not be checked: {error!r}", file=sys.stderr)
    else:
        print(f"{title} gives plain torch's results and gradients", file=sys.stderr)
