"""Runs a program plain and converted, and says how the two differ."""

import contextlib
import dataclasses
import linecache
import sys
import types
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from fuzzer.toolbox import Record
from scv_torch.nn.record import Way
from scv_torch.nn.summary import runs_of
from scv_torch.ops import limits

_TOLERANCES = {"float64": 1e-8, "float32": 1e-3}
# torch refuses these because of what its own operations happen to save. Ours may save less.
_REFUSALS = (
    "modified by an inplace operation",
    "has been modified inplace",
    "expected scalar type Long but found Int",  # Its own trouble with int32, which we mend.
    "Inference tensors cannot be saved",
    "backward through the graph a second time",
    "Sparse CSR tensors do not have strides",  # It has no second derivative for their values.
)
_LIMITS = {
    **{name: 1 for name in vars(limits) if name.endswith(("_NUMBERS", "_WORK", "_ADDS"))},
    **{"GRAPH_WORK": 0, "PATH_WORK": {}, "DROPOUT_NUMBERS": 100, "BORROWED_NUMBERS": 200},
    **{"LAZY_FEATURES": 1, "MOST_EDGE_WEIGHTS": 2000, "MOST_DENSITY": 1, "WATCHED_WEIGHTS": 0},
    **{"SKIPPING_WIDTH": 1, "KEPT_INPUTS": 20},
}
_FUSED = {Way.PATH, Way.PRODUCT, Way.PROGRAM, Way.SPARSE}
# The operations whose order of additions is not promised. The last is in our scatter functions.
_SUMS = {"mm", "addmm", "bmm", "sum", "mean", "scatter_add", "index_add", "product"}
# Those whose last bit is not promised either.
_FUNCTIONS = {"exp", "expm1", "log", "tanh", "sigmoid", "erf", "elu", "gelu", "silu", "softplus"}


class Run(NamedTuple):
    seen: dict
    error: Exception | None
    ways: set


class Verdict(NamedTuple):
    difference: str | None
    is_fused: bool  # Whether a kernel fused the messages, and they were never computed in full.
    has_raised: bool


def judge(program):
    """In float32 a rounding can flip a ReLU, so a difference has to show on other numbers too."""
    verdict = _compared(program, 0)
    is_rough = verdict.difference and program.dtype == "float32"
    if is_rough and not all(_compared(program, seed).difference for seed in (1, 2)):
        return verdict._replace(difference=None)
    # Where terms cancel to zero, their rounding is all that is left. float64 has to confirm that.
    if is_rough and not _compared(program, 0, 10).difference:
        exact = _compared(dataclasses.replace(program, dtype="float64"), 0)
        return verdict._replace(difference=exact.difference)
    return verdict


def _compared(program, seed, slack=1):
    plain, converted = run(program, seed, False), run(program, seed, True)
    is_fused = bool(converted.ways & _FUSED) and Way.IN_FULL not in converted.ways
    if "create_graph=True" in program.source():
        converted = _without_further_nans(converted, plain)
    difference = _difference(converted, plain, _TOLERANCES[program.dtype] * slack)
    if difference and (_is_refused(program, converted) or _is_no_oracle(program, seed, plain)):
        difference = None
    return Verdict(difference, is_fused, plain.error is not None)


def _without_further_nans(converted, plain):
    """A stated limit: a second derivative that has NaNs may also have them at unused nodes."""
    seen = dict(converted.seen)
    for name, values in plain.seen.items():
        pairs = zip(seen.get(name, ()), values, strict=False)
        if name.startswith("grad ") and len(seen.get(name, ())) == len(values):
            seen[name] = [
                theirs.where(ours.isnan(), ours) if _both_have_nans(ours, theirs) else ours
                for ours, theirs in pairs
            ]
    return converted._replace(seen=seen)


def _both_have_nans(*values):
    have = all(isinstance(each, torch.Tensor) and each.isnan().any() for each in values)
    return have and len({(each.shape, each.dtype) for each in values}) == 1


def _is_refused(program, converted):
    """A stated limit: TorchScript has overwritten what a lazy value has yet to read."""
    is_ours = "was changed in place while messages" in str(converted.error)
    return is_ours and "scripted.shifted" in program.source()


def _is_no_oracle(program, seed, plain):
    """Whether torch's own result is an accident, and changes with what should not count."""
    if plain.error is not None:
        return any(each in str(plain.error) for each in _REFUSALS)
    # The program has overwritten what torch saved, and a checkpoint hides the error of that.
    with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
        others = [run(program, seed, False)]
    if "use_reentrant=False" in program.source():
        if _overwrites_input_of_checkpoint(program, seed):
            return True
        others.append(run(program, seed, False, checkpoint=_checkpoint_only_if_reentrant))
        if any(each in str(others[-1].error) for each in _REFUSALS):
            return True
    for draw in range(3):
        with _OtherRounding(draw):
            others.append(run(program, seed, False))
    tolerance = _TOLERANCES[program.dtype]
    return any(each.error is None and _difference(plain, each, tolerance) for each in others)


def _overwrites_input_of_checkpoint(program, seed):
    """torch then reruns it on other numbers, which shows in all but a constant gradient."""
    inputs = []

    def noting(function, *args, **options):
        inputs.extend((each, each.detach().clone()) for each in args if type(each) is torch.Tensor)
        return checkpoint(function, *args, **options)

    run(program, seed, False, checkpoint=noting)
    return any(each.layout is torch.strided and not each.equal(old) for each, old in inputs)


def _checkpoint_only_if_reentrant(function, *args, use_reentrant):
    return checkpoint(function, *args, use_reentrant=True) if use_reentrant else function(*args)


class _OtherRounding(TorchDispatchMode):
    """Moves the last bits of each sum, norm and function, as another way to compute them would."""

    def __init__(self, seed):
        super().__init__()
        self._random = np.random.default_rng(seed)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **kwargs or {})
        name = function.overloadpacket.__name__.rstrip("_")
        if name in _SUMS | _FUNCTIONS and out.is_floating_point() and out.layout is torch.strided:
            steps = torch.as_tensor(self._random.integers(-2, 3, out.shape)).to(out.dtype)
            out.mul_(1 + torch.finfo(out.dtype).eps * steps)
        elif name in ("native_batch_norm", "native_layer_norm"):
            # They leave a residue where a value equals its mean.
            steps = torch.as_tensor(self._random.integers(-2, 3, out[0].shape)).to(out[0].dtype)
            out[0].add_(torch.finfo(out[0].dtype).eps * steps)
            if name == "native_layer_norm":
                # A row whose variance overflows is 0 or NaN, by the place of its largest number.
                out[0].masked_fill_(~(out[2] > 0) & out[1].isfinite(), 1)
        elif name == "native_layer_norm_backward" and out[0] is not None:
            # So does its gradient, whose terms cancel in a row of equal values.
            steps = torch.as_tensor(self._random.integers(-2, 3, out[0].shape)).to(out[0].dtype)
            out[0].add_(torch.finfo(out[0].dtype).eps * steps * args[0] * args[4])
        return out


def run(program, seed, converts, **names):
    dtype = getattr(torch, program.dtype)
    record, models, error = Record(dtype, seed), [], None

    def convert(model):
        models.append(model.to(dtype))
        return model.to_scv() if converts else model

    with _as_module(program.source(), record.names() | names) as module, at_any_size():
        torch.manual_seed(seed)
        try:
            module.run(convert)
        except Exception as raised:
            error = raised
    record.see("the generator's state", torch.get_rng_state())
    runs = runs_of(models[0]) if models else []
    return Run(record.seen, error, {route.way for each in runs for route in each.routes or ()})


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
    with mock.patch.multiple(limits, **_LIMITS):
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
