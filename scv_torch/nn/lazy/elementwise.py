"""The rules for arithmetic and activations."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from scv_torch.nn.lazy.message import lazy, open_recipe, open_value, overwrite, rule
from scv_torch.nn.lazy.operands import elementwise
from scv_torch.nn.lazy.recipe import Recipe, require
from scv_torch.nn.table import spellings
from scv_torch.ops.edges.expression import Expression as Value

Build = Callable[..., Value]


def _number(value: Any) -> float:
    require(type(value) in (int, float))
    return float(value)


def _scaled(x: Value, alpha: Any) -> Value:
    return x if _number(alpha) == 1 else x * alpha


def _add(a: Value, b: Value, *, alpha: Any = 1) -> Value:
    return a + _scaled(b, alpha)


def _subtract(a: Value, b: Value, *, alpha: Any = 1) -> Value:
    return a - _scaled(b, alpha)


def _extreme(op: str) -> Build:
    """Ties share the gradient, as in torch.maximum."""
    return lambda a, b: a.then(op, b) * 0.5 + b.then(op, a) * 0.5


def _power(x: Value, exponent: Any) -> Value:
    exponent = _number(exponent)
    if exponent < 0:
        # The reciprocal of a whole power would overflow in its gradient long before torch's does.
        return x.like(1) / x.then("sqrt") if exponent == -0.5 else _power(x.like(1) / x, -exponent)
    if exponent == 0.5:
        return x.then("sqrt")
    require(exponent in (1, 2, 3, 4))
    return x if exponent == 1 else _power(x, exponent - 1) * x


def _clamp(x: Value, min: Any = None, max: Any = None) -> Value:
    require(min is not None or max is not None)
    x = x if min is None else x.then("maximum", _number(min))
    return x if max is None else x.then("minimum", _number(max))


def _elu(x: Value, alpha: Any = 1.0) -> Value:
    return x.then("keep", x) + _scaled(x.then("minimum", 0).then("expm1"), alpha)


def _gelu(x: Value, approximate: str = "none") -> Value:
    if approximate == "none":
        return x * 0.5 * ((x * math.sqrt(0.5)).then("erf") + 1)
    require(approximate == "tanh")
    return x * 0.5 * (((x + x * x * x * 0.044715) * math.sqrt(2 / math.pi)).then("tanh") + 1)


def _softplus(x: Value, beta: Any = 1, threshold: Any = 20) -> Value:
    require(_number(threshold) == 20)
    return x.then("softplus") if _number(beta) == 1 else (x * beta).then("softplus") / beta


def _native(op: str) -> Build:
    return lambda x: x.then(op)


_ARITHMETIC: dict[str, Build] = {
    "add __add__ __radd__": _add,
    "sub subtract __sub__": _subtract,
    "__rsub__": lambda a, b: b - a,
    "mul multiply __mul__ __rmul__": lambda a, b: a * b,
    "div divide true_divide __truediv__": lambda a, b: a / b,
    "__rtruediv__": lambda a, b: b / a,
    "maximum": _extreme("maximum"),
    "minimum": _extreme("minimum"),
}
# Each takes the value, and then the settings that torch's function does.
_ACTIVATIONS: dict[str, Build] = {
    **{op: _native(op) for op in ("abs", "sqrt", "exp", "expm1", "log", "sigmoid", "tanh", "erf")},
    "neg negative __neg__": lambda x: -x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: _power(x, -1),
    "rsqrt": lambda x: _power(x, -0.5),
    "pow __pow__": _power,
    "clamp clip": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "relu": lambda x: x.then("keep", x),
    "leaky_relu": lambda x, negative_slope=0.01: x.then("leak", x, setting=_number(negative_slope)),
    "elu": _elu,
    "gelu": _gelu,
    "silu": lambda x: x * x.then("sigmoid"),
    "softplus": _softplus,
    "mish": lambda x: x * x.then("softplus").then("tanh"),
}
# torch works out their gradients from their results, and that of ELU too if it runs in place.
_SAVE_RESULT = ("sigmoid", "tanh", "exp", "expm1", "sqrt", "rsqrt", "reciprocal")


def _arithmetic(build: Build) -> Callable[..., Recipe]:
    def run(function: Any, a: Any, b: Any, /, **settings: Any) -> Recipe:
        is_logical = any(getattr(each, "dtype", None) is torch.bool for each in (a, b))
        require(not is_logical or "sub" not in function.__name__)  # torch refuses that.
        return elementwise(lambda a, b: build(a, b, **settings), a, b)

    return run


def _activation(name: str, build: Build, in_place: bool) -> Callable[..., Any]:
    def run(function: Any, x: Any, /, *args: Any, **kwargs: Any) -> Any:
        value, settings = open_value(x), dict(kwargs)
        inplace = settings.pop("inplace", in_place)
        recipe = elementwise(lambda x: build(x, *args, **settings), x)
        saves = name in _SAVE_RESULT or bool(name == "elu" and inplace)
        if not inplace:
            return lazy(recipe, function, (x, *args), kwargs, saves)
        require(not value.has_views() and torch.is_grad_enabled() == recipe.scope.tracked)
        overwrite(x, lazy(recipe, lambda x: function(x.clone(), *args, **kwargs), [x], {}, saves))
        return x

    return run


for _names, _build in _ARITHMETIC.items():
    rule(*spellings(*_names.split()))(_arithmetic(_build))
for _names, _build in _ACTIVATIONS.items():
    rule(*spellings(*_names.split()))(_activation(_names, _build, False))
    rule(*spellings(f"{_names.split()[0]}_"))(_activation(_names, _build, True))


@rule(F.dropout)
def _idle_dropout(
    _: Any, x: Any, p: Any = 0.5, training: bool = True, inplace: bool = False
) -> Any:
    require(0 <= _number(p) <= 1 and (p == 0 or not training))
    return x


@rule(Tensor.clone, torch.clone)
def _clone(_: Any, x: Any) -> Recipe:
    return elementwise(lambda x: x, x)


@rule(Tensor.to, Tensor.float, Tensor.double)
def _to_its_own_type(function: Any, x: Any, dtype: Any = None) -> Any:
    named = {Tensor.float: torch.float32, Tensor.double: torch.float64}
    require(open_recipe(x).form.dtype is named.get(function, dtype))
    return x


@rule(F.batch_norm)
def _fixed_batch_norm(
    _: Any,
    x: Any,
    running_mean: Any,
    running_var: Any,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Recipe:
    shape, dim, dtype = open_recipe(x).form
    require(not training and dim == 0 and len(shape) == 2)
    require(running_mean is not None and running_var is not None and eps > 0)
    require(not running_mean.requires_grad and not running_var.requires_grad)
    given = [each for each in (running_mean, running_var, weight, bias) if each is not None]
    require(all(each.shape == shape[1:] and each.dtype == dtype for each in given))
    scale = (running_var + eps).rsqrt() * (1 if weight is None else weight)
    shift = 0 if bias is None else bias
    return elementwise(lambda x, mean, a, b: (x - mean) * a + b, x, running_mean, scale, shift)
