"""Runs a program plain and converted, and says how the two differ."""

import contextlib
import linecache
import sys
import types
from typing import NamedTuple
from unittest import mock

import torch

import scv_torch
from fuzzer.toolbox import Record
from scv_torch.nn import dense, small
from scv_torch.nn.lazy import scope
from scv_torch.ops import dropout, segment

_TOLERANCES = {"float64": 1e-8, "float32": 1e-3}
# torch refuses these because of what its own operations happen to save. Ours may save less.
_REFUSALS = (
    "modified by an inplace operation",
    "Inference tensors cannot be saved",
    "backward through the graph a second time",
)
_LIMITS = {
    small: {"LEAST_WORK": 0, "LEAST_WORK_ON_OWN_PATH": {}},
    segment: {"FEWEST_NUMBERS": 1},
    dropout: {"FEWEST_ELEMENTS": 100},
    scope: {"FEWEST_TO_BORROW": 200},
    dense: {name: 1 for name in vars(dense) if name.startswith(("_FEWEST", "LARGE_INPUT"))},
}


class Run(NamedTuple):
    seen: dict
    error: Exception | None
    summary: str


class Verdict(NamedTuple):
    difference: str | None
    is_fused: bool  # Whether a kernel reduced the messages, and they were never computed in full.
    has_raised: bool


def judge(program):
    """In float32 a rounding can flip a ReLU, so a difference has to show on other numbers too."""
    verdict = _compared(program, 0)
    is_rough = verdict.difference and program.dtype == "float32"
    if is_rough and not all(_compared(program, seed).difference for seed in (1, 2)):
        return verdict._replace(difference=None)
    return verdict


def _compared(program, seed):
    plain, converted = run(program, seed, False), run(program, seed, True)
    is_fused = "fused" in converted.summary and "in full" not in converted.summary
    difference = _difference(converted, plain, _TOLERANCES[program.dtype])
    if difference and _is_no_oracle(program, seed, plain):
        difference = None
    return Verdict(difference, is_fused, plain.error is not None)


def _is_no_oracle(program, seed, plain):
    """Whether the program overwrites what torch has saved, so that torch refuses the gradient or
    gives a wrong one. It then changes when torch saves copies."""
    if plain.error is not None:
        return any(each in str(plain.error) for each in _REFUSALS)
    with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
        careful = run(program, seed, False)
    return careful.error is None and bool(_difference(plain, careful, _TOLERANCES[program.dtype]))


def run(program, seed, converts):
    dtype = getattr(torch, program.dtype)
    record, models, error = Record(dtype, seed), [], None

    def convert(model):
        models.append(model.to(dtype))
        return model.to_scv() if converts else model

    with _as_module(program.source(), record.names()) as module, at_any_size():
        torch.manual_seed(seed)
        try:
            module.run(convert)
        except Exception as raised:
            error = raised
    record.see("the generator's state", torch.get_rng_state())
    return Run(record.seen, error, scv_torch.summary(models[0]) if models else "")


@contextlib.contextmanager
def _as_module(source, names):
    module = types.ModuleType("fuzzed")
    vars(module).update(names)
    lines = {"<fuzzed>": (len(source), None, source.splitlines(True), "<fuzzed>")}
    with mock.patch.dict(linecache.cache, lines):
        sys.modules[module.__name__] = module  # PyG looks a layer's module up.
        try:
            exec(compile(source, "<fuzzed>", "exec"), vars(module))
            yield module
        finally:
            del sys.modules[module.__name__]


@contextlib.contextmanager
def at_any_size():
    with contextlib.ExitStack() as stack:
        for module, limits in _LIMITS.items():
            stack.enter_context(mock.patch.multiple(module, **limits))
        yield


def _difference(found, expected, tolerance):
    if type(found.error) is not type(expected.error):
        return f"the error: {found.error!r} instead of {expected.error!r}"
    if expected.error is not None:
        return None
    # A gradient that is zero in theory is all rounding error, so the others set its scale.
    scale = max(map(_scale, (each for values in expected.seen.values() for each in values)))
    for name in expected.seen | found.seen:
        ours, theirs = found.seen.get(name, []), expected.seen.get(name, [])
        if len(ours) != len(theirs):
            return f"{name}: seen {len(ours)} times instead of {len(theirs)}"
        for one, other in zip(ours, theirs, strict=True):
            if problem := _mismatch(one, other, tolerance, scale):
                return f"{name}: {problem}"
    return None


def _mismatch(found, expected, tolerance, scale):
    if not isinstance(found, torch.Tensor) or not isinstance(expected, torch.Tensor):
        same = type(found) is type(expected) and found == expected
        return None if same else f"{_brief(found)} instead of {_brief(expected)}"
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return f"{_brief(found)} instead of {_brief(expected)}"
    if not expected.is_floating_point():
        return None if torch.equal(found, expected) else "other integers"
    margin = tolerance * max(_scale(expected), scale / 100)
    if torch.allclose(found, expected, 0, margin, equal_nan=True):
        return None
    return f"off by {(found - expected).abs().max():.2g} in {_scale(expected):.2g}"


def _scale(value):
    if not isinstance(value, torch.Tensor) or not value.is_floating_point() or not value.numel():
        return 1
    return float(value.nan_to_num(0, 0, 0).abs().max())


def _brief(value):
    return f"{value.dtype}{list(value.shape)}" if isinstance(value, torch.Tensor) else repr(value)
