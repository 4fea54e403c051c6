import pytest
import torch
from helpers import assert_close
from scatter_helpers import NAMES

import scv_torch
from scv_torch.ops import limits

pytestmark = pytest.mark.any_size

NAN, INF = float("nan"), float("inf")


@pytest.fixture(params=[False, True], ids=["torch", "native"], autouse=True)
def route(request, monkeypatch):
    monkeypatch.setattr(limits, "is_worth_sorting", lambda *_: request.param)


SRC = torch.tensor([[1.0, 6], [3, 2], [3, -4], [-5, 8]])
INDEX = torch.tensor([2, 0, 0, 2])


@pytest.mark.parametrize(
    ("reduce", "expected"),
    [
        ("sum", [[6, -2], [0, 0], [-4, 14]]),
        ("add", [[6, -2], [0, 0], [-4, 14]]),
        ("mean", [[3, -1], [0, 0], [-2, 7]]),
        ("mul", [[9, -8], [1, 1], [-5, 48]]),
        ("min", [[3, -4], [0, 0], [-5, 6]]),
        ("max", [[3, 2], [0, 0], [1, 8]]),
    ],
)
def test_results(reduce, expected):
    assert scv_torch.scatter(SRC, INDEX, 0, reduce=reduce).tolist() == expected
    assert scv_torch.scatter(SRC.t(), INDEX, reduce=reduce).t().tolist() == expected
    assert scv_torch.scatter(SRC.long(), INDEX, 0, reduce=reduce).tolist() == expected
    assert (
        scv_torch.scatter(SRC[None], INDEX, 1, dim_size=5, reduce=reduce)[0, :3].tolist()
        == expected
    )


def test_places():
    assert scv_torch.scatter_max(SRC, INDEX, 0)[1].tolist() == [[1, 1], [4, 4], [0, 3]]
    assert scv_torch.scatter_min(SRC, INDEX, 0)[1].tolist() == [[1, 2], [4, 4], [3, 0]]


def test_out_takes_part():
    out = torch.full((3, 2), 2.0)
    result, place = scv_torch.scatter_max(SRC, INDEX, 0, out=out)
    assert result is out
    assert (out.tolist(), place.tolist()) == ([[3, 2], [2, 2], [2, 8]], [[1, 4], [4, 4], [4, 3]])
    assert scv_torch.scatter_add(SRC, INDEX, 0, torch.ones(3, 2)).tolist() == [
        [7, -1],
        [1, 1],
        [-3, 15],
    ]
    assert scv_torch.scatter_mean(SRC, INDEX, 0, torch.ones(3, 2))[:2].tolist() == [
        [3.5, -0.5],
        [1, 1],
    ]


def test_the_first_maximum_gets_the_whole_gradient():
    src = torch.tensor([[1.0], [1], [0.5]], requires_grad=True)
    scv_torch.scatter_max(src, torch.zeros(3, dtype=torch.long), 0)[0].sum().backward()
    assert src.grad.flatten().tolist() == [1, 0, 0]


@pytest.mark.parametrize("reduce", ["sum", "mean", "mul", "min", "max"])
def test_gradcheck_and_empty_input(reduce):
    src = torch.randn(4, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: scv_torch.scatter(x, INDEX, 0, None, 4, reduce), src)
    assert scv_torch.scatter(src[:0], INDEX[:0], 0, reduce=reduce).shape == (0, 3)
    assert scv_torch.scatter(src[:0], INDEX[:0], 0, dim_size=2, reduce=reduce).shape == (2, 3)
    scv_torch.scatter(src[:0], INDEX[:0], 0, dim_size=2, reduce=reduce).sum().backward()


@pytest.mark.parametrize("reduce", ["sum", "mean", "max"])
def test_bad_input(reduce):
    for index, dim_size in ((INDEX, 2), (INDEX - 1, None)):
        with pytest.raises((IndexError, RuntimeError), match=r"index (2|-1)"):
            scv_torch.scatter(SRC, index, 0, dim_size=dim_size, reduce=reduce)
    with pytest.raises(TypeError, match="float32"):
        scv_torch.scatter(SRC, INDEX.float(), 0, reduce=reduce)
    with pytest.raises(ValueError, match="median"):
        scv_torch.scatter(SRC, INDEX, 0, reduce="median")


def test_a_mean_of_integers_is_rounded_as_in_torch_scatter():
    src, index = torch.tensor([-1, -2]), torch.tensor([0, 0])
    assert scv_torch.scatter_mean(src, index).tolist() == [-2]
    assert scv_torch.segment_mean_coo(src, index).tolist() == [-1]
    assert scv_torch.segment_mean_csr(src, torch.tensor([0, 2])).tolist() == [-1]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_types_accumulate_in_float32(dtype):
    ones, index = torch.ones(4096, dtype=dtype), torch.zeros(4096, dtype=torch.long)
    assert scv_torch.scatter_sum(ones, index).tolist() == [4096]
    assert scv_torch.segment_csr(ones, torch.tensor([0, 4096])).tolist() == [4096]
    assert scv_torch.scatter_softmax(ones, index).unique().tolist() == [1 / 4096]


def test_softmax_of_extreme_values():
    src = torch.tensor([1e4, -1e4, 0, -INF, NAN, 1, -INF, -1e4])[:, None].repeat(1, 3)
    found = scv_torch.scatter_softmax(src, torch.tensor([0, 0, 1, 1, 2, 2, 3, 5]), 0)
    assert_close(found[:, 2], torch.tensor([1, 0, 1, 0, NAN, NAN, NAN, 1]))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: scv_torch.scatter_softmax(x, INDEX, 0),
        lambda x: scv_torch.scatter_log_softmax(x, INDEX, 0),
        lambda x: scv_torch.scatter_logsumexp(x, INDEX, 0),
        lambda x: scv_torch.segment_csr(x, torch.tensor([0, 3, 3, 4]), reduce="mean"),
        lambda x: scv_torch.segment_csr(x, torch.tensor([0, 3, 3, 4]), reduce="max"),
    ],
)
def test_second_derivatives(function):
    src = torch.randn(4, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, src, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(function, src, fast_mode=True)


def test_pointers_that_change_in_place_are_seen():
    pointers = torch.tensor([0, 1, 4])
    assert scv_torch.segment_csr(SRC, pointers).tolist() == [[1, 6], [1, 6]]
    pointers.numpy()[1] = 3
    assert scv_torch.segment_csr(SRC, pointers).tolist() == [[7, 4], [-5, 8]]


def test_gather_csr_keeps_what_out_holds_outside_the_pointers():
    out = scv_torch.gather_csr(torch.tensor([1, 2]), torch.tensor([1, 3, 4]), torch.full((5,), 9))
    assert out.tolist() == [9, 1, 1, 2, 9]


@pytest.mark.parametrize("name", NAMES)
def test_no_values_and_no_groups(name):
    src, index = torch.zeros(0, 3, requires_grad=True), INDEX[:0]
    found = getattr(scv_torch, name)(src, index, *[0] * name.startswith("scatter"))
    found = found[0] if isinstance(found, tuple) else found
    assert found.shape == (0, 3)
    found.sum().backward()


@pytest.mark.parametrize("pointers", [[0, 3, 2, 4], [-1, 2, 3, 4], [0, 1, 2, 5]])
@pytest.mark.parametrize("reduce", ["sum", "max"])
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_bad_pointers(pointers, reduce):
    def function(src, pointers):
        return scv_torch.segment_csr(src, pointers, reduce=reduce)

    with pytest.raises(ValueError, match=r"indptr must rise within \[0, 4\]"):
        function(SRC, torch.tensor(pointers))
    with pytest.raises(RuntimeError, match="out of bounds"):
        torch.jit.trace(function, (SRC, torch.arange(4)))(SRC, torch.tensor(pointers))


def test_other_bad_input():
    pointers = torch.tensor([0, 2, 4])
    for error, words, call in [
        (TypeError, "indptr must be int64", lambda: scv_torch.segment_csr(SRC, pointers.float())),
        (ValueError, "'mul'", lambda: scv_torch.segment_csr(SRC, pointers, reduce="mul")),
        (ValueError, "at most the 2", lambda: scv_torch.segment_coo(SRC, INDEX[None, None])),
        (ValueError, "out must be", lambda: scv_torch.segment_csr(SRC, pointers, SRC.clone())),
        (ValueError, "one more pointer", lambda: scv_torch.gather_csr(SRC, pointers)),
        (ValueError, "floating point", lambda: scv_torch.scatter_softmax(INDEX, INDEX)),
        (ValueError, "dim_size", lambda: scv_torch.scatter_sum(SRC, INDEX, 0, dim_size=-1)),
        (TypeError, "torch.bool", lambda: scv_torch.scatter_max(INDEX > 0, INDEX)),
        (RuntimeError, "size", lambda: scv_torch.scatter_softmax(SRC, INDEX[:3], 0)),
        ((IndexError, RuntimeError), "index", lambda: scv_torch.gather_coo(SRC, INDEX + 2)),
        ((IndexError, RuntimeError), "index", lambda: scv_torch.scatter_softmax(SRC, INDEX, 0, 2)),
    ]:
        with pytest.raises(error, match=words):
            call()
