"""The scatter functions give the true value for infinities, NaNs and the limits of each type."""

import itertools

import pytest
import torch

import scv_torch
from scv_torch.ops import limits

NAN, INF = float("nan"), float("inf")
pytestmark = [pytest.mark.any_size, pytest.mark.filterwarnings("ignore:.*torch.jit")]
PAIRS = torch.tensor(list(itertools.product([-INF, -3e38, -1.0, 2.0, 3e38, INF, NAN], repeat=2)))


@pytest.fixture(params=["torch", "native", "traced"], autouse=True)
def call(request, monkeypatch):
    """Calls a function on `groups`, which has a row for each, with one empty group after them."""
    monkeypatch.setattr(limits, "is_worth_sorting", lambda *_: request.param == "native")

    def call(name, groups, out=None, **options):
        count, size = groups.shape
        index = torch.arange(count).repeat_interleave(size)
        if name.endswith("csr"):
            index = torch.searchsorted(index, torch.arange(count + 2))
        else:
            options["dim_size"] = count + 1

        def function(src, *out):
            given = {"out": out[0].clone()} if out else {}
            return getattr(scv_torch, name)(src, index, **options, **given)

        inputs = (groups.flatten(),) if out is None else (groups.flatten(), out)
        if request.param == "traced":
            function = torch.jit.trace(function, tuple(map(torch.ones_like, inputs)))
        return function(*inputs)

    return call


def assert_equal(found, expected):
    expected = torch.as_tensor(expected, dtype=found.dtype)
    torch.testing.assert_close(found, expected, equal_nan=True)


def test_logsumexp_is_torchs(call):
    assert_equal(call("scatter_logsumexp", PAIRS), [*PAIRS.logsumexp(1), 0])


@pytest.mark.parametrize("start", [-INF, -200.0, 1.0, 200.0, INF, NAN])
def test_logsumexp_takes_in_out_and_keeps_its_unnamed_places(call, start):
    out = torch.full((len(PAIRS) + 1,), start)
    expected = torch.cat([PAIRS, out[1:, None]], 1).logsumexp(1)
    assert_equal(call("scatter_logsumexp", PAIRS, out), [*expected, start])


@pytest.mark.parametrize("out", [None, torch.full((4,), -INF)])
@pytest.mark.parametrize("eps", [0.0, 1e-12])
def test_masked_values_do_not_spoil_the_gradient_of_logsumexp(call, out, eps):
    groups = torch.tensor([[-INF, -INF], [-INF, 3], [1, 1]], requires_grad=True)
    call("scatter_logsumexp", groups, out, eps=eps).backward(torch.ones(4))
    assert_equal(groups.grad, [[0, 0], [0, 1], [0.5, 0.5]])


def test_log_softmax_of_masked_values(call):
    lowest = torch.finfo().min
    found = call("scatter_log_softmax", torch.tensor([[-INF, -INF], [-INF, 3], [lowest, lowest]]))
    assert_equal(found.exp(), [0, 0, 0, 1, 0.5, 0.5])


FAMILIES = ["scatter_{}", "segment_{}_coo", "segment_{}_csr"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("reduce", ["max", "min"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.int64, torch.uint8])
def test_the_worst_value_of_a_type_can_win(call, family, reduce, dtype):
    limits = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
    values = [limits.min, limits.max, *([-INF, INF] if dtype.is_floating_point else [])]
    groups = torch.tensor(values, dtype=dtype)[:, None].repeat(1, 2)
    best, place = call(family.format(reduce), groups)
    assert best.tolist() == [*values, 0]
    assert place.tolist() == list(range(0, groups.numel() + 1, 2))
    assert call(family.replace("_{}", ""), groups, reduce=reduce).tolist() == [*values, 0]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("reduce", "sign"), [("max", 1), ("min", -1)])
def test_a_nan_wins_only_among_nans(call, family, reduce, sign):
    groups = sign * torch.tensor([[NAN, 2], [NAN, -INF], [NAN, NAN]])
    expected = [sign * 2, sign * -INF, NAN, 0]
    assert_equal(call(family.replace("_{}", ""), groups, reduce=reduce), expected)
    best, place = call(family.format(reduce), groups.requires_grad_())
    best.sum().backward()
    assert_equal(best, expected)
    assert (place.tolist(), groups.grad.tolist()) == ([1, 3, 4, 6], [[0, 1], [0, 1], [1, 0]])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float16, torch.int32, torch.int8, torch.uint8])
def test_a_mean_survives_a_sum_that_overflows(call, family, dtype):
    largest = (torch.finfo if dtype.is_floating_point else torch.iinfo)(dtype).max
    groups = torch.full((1, 300), largest, dtype=dtype)
    for out in (None, torch.zeros(2, dtype=dtype)):
        found = call(family.format("mean"), groups, out)
        assert (found.tolist(), found.dtype) == ([largest, 0], dtype)


def test_the_deviation_of_small_integers(call):
    groups = torch.tensor([[100, 110, 120]], dtype=torch.int8)
    assert_equal(call("scatter_std", groups), [10, 0])
