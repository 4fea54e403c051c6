"""The element-wise operations on vectors. The elementary functions of floats are within a few
units in the last place, and those of doubles are the C library's."""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from scv_torch.ops.edges.compiler.ir import Vector


class Arithmetic(NamedTuple):
    emit: Callable[..., Vector]  # Takes the arguments, and then the setting if there is one.
    cost: int = 1  # About so many instructions.


def _of_floats(on_floats: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    """Doubles take the C library's function of the same name."""
    name = on_floats.__name__.lstrip("_")
    return lambda x: on_floats(x) if x.element == "float" else _by_c_library(name, x)


def _by_c_library(name: str, x: Vector) -> Vector:
    function, result = x.function, "poison"
    for lane in range(x.lanes):
        number = function.value(f"extractelement {x.type} {x.name}, i32 {lane}")
        found = function.value(f"call double {_address_of(name)}(double {number})")
        result = function.value(f"insertelement {x.type} {result}, double {found}, i32 {lane}")
    return x.named(result)


@functools.cache
def _address_of(name: str) -> str:
    """Not by name, because LLVM ends the process if it cannot find one."""
    address = ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value
    return f"inttoptr (i64 {address} to ptr)"


def _polynomial(x: Vector, highest: float, *others: float) -> Vector:
    total = x.like(highest)
    for coefficient in others:
        total = total.times_plus(x, coefficient)
    return total


def _at_least(x: Vector, bound: Vector | float) -> Vector:
    """One instruction, which keeps a NaN of x's but not one of the bound's."""
    bound = x.like(bound)
    return bound.where(bound.test("ogt", x), x)


def _at_most(x: Vector, bound: Vector | float) -> Vector:
    bound = x.like(bound)
    return bound.where(bound.test("olt", x), x)


def _expm1_near_zero(x: Vector) -> Vector:
    """(e^x - 1) / x, for |x| <= ln(2) / 2."""
    return _polynomial(x, 1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 0.5, 1)


@_of_floats
def _exp(x: Vector) -> Vector:
    x = _at_most(_at_least(x, -104), 89)  # Past these the result is zero or infinite.
    # Adding 1.5 * 2^23 rounds to an integer n, which then sits in the low bits of the sum.
    shifted = x.times_plus(1.44269504, 1.5 * 2**23)
    n = shifted - 1.5 * 2**23
    rest = n.times_plus(2.12194440e-4, n.times_plus(-0.693359375, x))  # x - n ln 2, in two parts.
    # 2^n as two factors, each of which is a normal number.
    exponents = shifted.bits_as("i32") - (0x4B400000 - 2 * 127)
    half = exponents.by("lshr", 1)
    first, second = (each.by("shl", 23).bits_as("float") for each in (half, exponents - half))
    return _expm1_near_zero(rest).times_plus(rest, 1) * first * second


@_of_floats
def _expm1(x: Vector) -> Vector:
    return (_expm1_near_zero(x) * x).where(x.intrinsic("fabs").test("olt", 0.34), _exp(x) - 1)


@_of_floats
def _log(x: Vector) -> Vector:
    is_subnormal = x.test("olt", 2**-126)
    # x = m * 2^n with m in [sqrt(1/2), sqrt(2)), whose lower end has these bits.
    lowest = 0x3F3504F3
    bits = (x * 2**24).where(is_subnormal, x).bits_as("i32") + (0x3F800000 - lowest)
    m = (bits.by("and", 0x7FFFFF) + lowest).bits_as("float")
    n = (bits.by("lshr", 23) + 0x4B000000).bits_as("float") - (2**23 + 127)
    n, s = (n - 24).where(is_subnormal, n), (m - 1) / (m + 1)
    y = s.times_plus(_polynomial(s * s, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2), n * 0.693147181)
    y = y.where(x.test("olt", math.inf), x).where(x.test("une", 0), -math.inf)
    return y.where(x.test("uge", 0), math.nan)


@_of_floats
def _erf(x: Vector) -> Vector:
    """Near zero, Taylor's series. Elsewhere Abramowitz and Stegun's formula 7.1.26, whose error is
    under 1.5e-7."""
    size, square = x.intrinsic("fabs"), x * x
    t = x.like(1) / size.times_plus(0.3275911, 1)
    series = _polynomial(t, 1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)
    far = (-t * series).times_plus(_exp(-square), 1).intrinsic("copysign", x)
    near = _polynomial(square, -1 / 75600, 1 / 9360, -1 / 1320, 1 / 216, -1 / 42, 0.1, -1 / 3, 1)
    return (x * 1.128379167 * near).where(size.test("olt", 0.8), far)


def _tanh(x: Vector) -> Vector:
    t = _expm1(x.intrinsic("fabs") * -2)
    return (t / (t + 2)).intrinsic("copysign", x)


def _softplus(x: Vector) -> Vector:
    """As torch's with its default threshold: log(1 + e), corrected for what the sum rounds away."""
    e = _exp(x)
    total = e + 1
    return x.where(
        x.test("ogt", 20), e.where(total.test("oeq", 1), _log(total) * (e / (total - 1)))
    )


def _keep(a: Vector, b: Vector) -> Vector:
    return _at_least(a, 0) if a is b else b.where(a.test("ugt", 0), 0)


def _leak(a: Vector, b: Vector, slope: float) -> Vector:
    if a is b and 1e-30 < slope < 1:
        return _at_least(a, a * slope)
    return b.where(a.test("ogt", 0), b * slope)


def _unless_nan(limited: Callable[[Vector, Vector], Vector]) -> Callable[..., Vector]:
    return lambda a, b: limited(a, b).where(b.test("ord", b), b)


def _one_if(predicate: str) -> Callable[..., Any]:
    return lambda a, b: a.like(1).where(a.test(predicate, b), 0)


ARITHMETIC = {
    "abs": Arithmetic(lambda x: x.intrinsic("fabs")),
    "sqrt": Arithmetic(lambda x: x.intrinsic("sqrt"), 8),
    "exp": Arithmetic(_exp, 20),
    "expm1": Arithmetic(_expm1, 32),
    "log": Arithmetic(_log, 32),
    "sigmoid": Arithmetic(lambda x: x.like(1) / (_exp(-x) + 1), 28),
    "tanh": Arithmetic(_tanh, 44),
    "softplus": Arithmetic(_softplus, 64),
    "erf": Arithmetic(_erf, 48),
    "add": Arithmetic(Vector.__add__),
    "subtract": Arithmetic(Vector.__sub__),
    "multiply": Arithmetic(Vector.__mul__),
    "divide": Arithmetic(Vector.__truediv__, 8),
    "maximum": Arithmetic(_unless_nan(_at_least), 3),
    "minimum": Arithmetic(_unless_nan(_at_most), 3),
    "keep": Arithmetic(_keep, 2),  # b unless a <= 0.
    "leak": Arithmetic(_leak, 2),  # b times the setting unless a > 0.
    "equal": Arithmetic(_one_if("oeq"), 2),
    "not_above": Arithmetic(_one_if("ole"), 2),
    # Only lowering makes these.
    "times_plus": Arithmetic(Vector.times_plus),
    "choose": Arithmetic(lambda a, b, c: b.where(a.test("ogt", 0), c), 2),
}
