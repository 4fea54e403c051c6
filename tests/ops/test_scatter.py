import pytest
import torch
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

import scv_torch
from scv_torch.ops import scatter as scatter_module

NAN, INF = float("nan"), float("inf")


@pytest.fixture(params=[False, True], ids=["torch", "native"], autouse=True)
def route(request, monkeypatch):
    monkeypatch.setattr(scatter_module, "is_worth_converting", lambda *_: request.param)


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


def test_nan_and_the_worst_value_never_win():
    src = torch.tensor([[1], [NAN], [2], [-INF], [NAN]])
    out, place = scv_torch.scatter_max(src, torch.tensor([0, 0, 0, 1, 2]), 0)
    assert (out.flatten().tolist(), place.flatten().tolist()) == ([2, 0, 0], [2, 5, 5])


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


@settings(max_examples=150)
@given(
    st.sampled_from(["sum", "mean", "min", "max"]),
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.integers(-3, 2),
    st.sampled_from(["vector", "leading", "full", "expanded"]),
    st.sampled_from([torch.float32, torch.float64, torch.bfloat16, torch.int64]),
    st.booleans(),
    st.booleans(),
)
def test_against_torch_scatter(reduce, shape, dim, form, dtype, with_out, poisoned):
    torch_scatter = pytest.importorskip("torch_scatter")
    dim = dim % len(shape) - (len(shape) if dim < 0 else 0)
    position = dim % len(shape)
    sizes = {"leading": shape[: position + 1], "full": shape}.get(form, [shape[dim]])
    index = torch.randint(4, sizes)
    if form == "expanded":
        index = index.view(-1, *[1] * (len(shape) - position - 1)).expand(shape)
    src = torch.randint(-3, 4, shape).to(dtype)
    if poisoned and dtype.is_floating_point:
        src[src == 3], src[src == -3], src[src == -2] = NAN, -INF, INF
    start = torch.randint(-2, 3, [*shape[:position], 4, *shape[position + 1 :]]).to(dtype)

    def run(package):
        leaf = src.clone().requires_grad_(dtype.is_floating_point)
        result = getattr(package, f"scatter_{reduce}")(
            leaf, index, dim, start.clone() if with_out else None
        )
        results = list(result) if isinstance(result, tuple) else [result]
        if leaf.requires_grad:
            results += torch.autograd.grad(results[0].sum(), leaf)
        return results

    for found, expected in zip(run(scv_torch), run(torch_scatter), strict=True):
        assert_close(found, expected)
