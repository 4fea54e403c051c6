"""Every one of torch-scatter's functions on seeded random calls, by every route."""

import inspect
import io
import random

import pytest
import torch
from helpers import assert_close
from scatter_helpers import NAMES, operation_of, random_call, reference, results

import scv_torch
from scv_torch.ops import limits

pytestmark = [pytest.mark.any_size, pytest.mark.filterwarnings("ignore:.*torch.jit")]
every_function = pytest.mark.parametrize("name", NAMES)
TOLERANCES = {torch.float32: 2e-5, torch.float64: 1e-9, torch.bfloat16: 2e-2, torch.float16: 3e-3}
INTEGERS = (torch.int64, torch.int32, torch.int8, torch.uint8)
FOR_FLOATS = ("scatter_std", "scatter_logsumexp", "scatter_softmax", "scatter_log_softmax")


def calls(name, count, floats=tuple(TOLERANCES)):
    rng = random.Random(name)
    dtypes = floats + (() if name in FOR_FLOATS else INTEGERS)
    return (random_call(name, rng, dtypes[number % len(dtypes)]) for number in range(count))


def assert_results(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        tolerance = TOLERANCES.get(theirs.dtype, 0)
        torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=4 * tolerance, equal_nan=True)


def assert_on_both_routes(name, src, index, options, expected, monkeypatch):
    function = getattr(scv_torch, name)
    for native in (False, True):
        monkeypatch.setattr(limits, "is_worth_sorting", lambda *_, native=native: native)
        assert_results(results(function, src, index, options)[: len(expected)], expected)
        # Without a gradient, the kernels' own result is used.
        options_now = options | ({"out": options["out"].clone()} if "out" in options else {})
        found = function(src, index.int(), **options_now)
        assert_results([found[0] if isinstance(found, tuple) else found], expected[:1])


def test_there_are_25():
    assert len(NAMES) == 25


@every_function
def test_against_a_plain_reference(name, monkeypatch):
    for src, index, options in calls(name, 24):
        expected = results(reference(name), src, index, options)
        assert_on_both_routes(name, src, index, options, expected, monkeypatch)


@every_function
def test_against_torch_scatter(name, monkeypatch):
    theirs = getattr(pytest.importorskip("torch_scatter"), name)
    signatures = (inspect.signature(each) for each in (getattr(scv_torch, name), theirs))
    assert len({tuple((p.name, p.default) for p in s.parameters.values()) for s in signatures}) == 1
    for number, (src, index, options) in enumerate(calls(name, 160)):
        operation, given = operation_of(name, options), "out" in options
        hides = operation in ("min", "max", "logsumexp", "log_softmax")  # Infinities and NaNs.
        if given and operation == "logsumexp":  # Its release 2.1.2 zeroes the unnamed places.
            continue
        if operation == "mul":  # torch-scatter gives a factor of zero no gradient.
            src[src == 0] = 1
        elif number % 3 == 0 and src.dtype in (torch.float32, torch.float64) and not hides:
            src[src == 3], src[src == -3], src[src == -2] = torch.nan, -torch.inf, torch.inf
        # The rest keeps clear of torch-scatter's faults. The reference covers these cases.
        their_index, differentiate = index, True
        if name.endswith("coo") and operation != "gather":
            if given:
                index[..., 0] = 0  # It starts the first segment from the first row of `out`.
            their_index = index.expand(src.shape[: index.dim()])  # Its gradient cannot broadcast.
        if name.endswith("csr") and operation != "gather":  # It writes no gradient outside them.
            differentiate = (index[..., -1] - index[..., 0] == src.size(index.dim() - 1)).all()
        if operation == "max" and src.dtype == torch.uint8:
            src += 1  # It never lets a type's lowest value win.
        expected = results(theirs, src, their_index, options, bool(differentiate))
        if operation in ("min", "max") and name.startswith("segment") and given:
            expected = expected[:1]  # It leaves the place of another segment's winner.
        assert_on_both_routes(name, src, index, options, expected, monkeypatch)


@every_function
def test_scripted(name):
    scripted = torch.jit.script(getattr(scv_torch, name))
    torch.jit.save(scripted, io.BytesIO())  # Which refuses calls into Python.
    assert "scv_torch::" not in str(scripted.inlined_graph)
    with torch.jit.optimized_execution(False):
        for call in calls(name, 8):
            assert_results(results(scripted, *call), results(getattr(scv_torch, name), *call))


def test_inside_a_scripted_module():
    class Pool(torch.nn.Module):
        def forward(self, x: torch.Tensor, index: torch.Tensor, pointers: torch.Tensor):
            weights = scv_torch.scatter_softmax(x, index, dim=0)
            largest, _ = scv_torch.scatter_max(x, index, 0, dim_size=4)
            return scv_torch.segment_csr(x * weights, pointers, reduce="mean") + largest

    scripted, x = torch.jit.script(Pool()), torch.randn(6, 3, requires_grad=True)
    inputs = x, torch.tensor([0, 0, 1, 3, 3, 3]), torch.tensor([0, 2, 3, 3, 6])
    for _ in range(3):  # The third call is optimised.
        outs = scripted(*inputs), Pool()(*inputs)
        assert_close(*outs)
        assert_close(*(torch.autograd.grad(out.square().sum(), x)[0] for out in outs))


@every_function
@pytest.mark.usefixtures("sizes_from_data")
def test_compiled_whole(name):
    if name == "gather_csr" and torch.__version__ < "2.7":
        pytest.skip("torch 2.6 cannot trace a cumulative sum whose length comes from the data")
    torch.compiler.reset()
    function = getattr(scv_torch, name)
    compiled = torch.compile(function, backend="eager", fullgraph=True, dynamic=False)
    for call in calls(name, 1):
        assert_results(results(compiled, *call), results(function, *call))


@pytest.mark.parametrize("name", [*FOR_FLOATS, "segment_mean_csr", "segment_max_csr", "gather_csr"])
def test_a_trace_serves_other_sizes(name):
    def inputs(length, groups):
        index = torch.randint(groups, (length,)).sort()[0]
        if name.endswith("csr"):
            index = torch.searchsorted(index, torch.arange(groups + 1))
        return torch.randn(groups if name == "gather_csr" else length), index

    function = getattr(scv_torch, name)
    traced = torch.jit.trace(lambda src, index: function(src, index), inputs(9, 3))
    for call in (inputs(20, 6), inputs(4, 2)):
        assert_results(results(traced, *call, {}), results(function, *call, {}))
