"""Searches in point clouds, against brute force, on each instruction set."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from scv_torch.ops.geometry.clouds import pointers_of_batch
from scv_torch.ops.geometry.neighbours import knn, nearest, radius

pytestmark = pytest.mark.usefixtures("instruction_set")


def ptr_of(sizes):
    return torch.tensor([0, *sizes]).cumsum(0)


def by_brute_force(x, y, ptr_x, ptr_y, most, r=math.inf, skips_self=False):
    """Nearest first, and of two at one distance the lower number."""
    pairs = [torch.empty(2, 0, dtype=torch.long)]
    for (first, end), (start, stop) in zip(
        *(p.unfold(0, 2, 1).tolist() for p in (ptr_x, ptr_y)), strict=True
    ):
        squares = torch.zeros(stop - start, end - first, dtype=torch.float64)
        for ours, theirs in zip(y[start:stop].double().t(), x[first:end].double().t(), strict=True):
            squares += (ours[:, None] - theirs).square()
        if skips_self:
            squares[torch.arange(start, stop)[:, None] == torch.arange(first, end)] = math.inf
        squares, order = (each[:, :most] for each in squares.sort(stable=True))
        is_near = squares < r * r
        pairs.append(torch.stack([is_near.nonzero()[:, 0] + start, order[is_near] + first]))
    return torch.cat(pairs, 1)


def in_order(pairs):
    assert (pairs[0].diff() >= 0).all()
    return pairs[:, (pairs[0] << 32 | pairs[1]).argsort()]


@settings(max_examples=60)
@given(
    st.integers(0, 1 << 20),
    st.lists(st.tuples(*[st.sampled_from([0, 1, 7, 17, 130, 600])] * 2), min_size=1, max_size=3),
    st.sampled_from([1, 2, 3, 5, 37]),
    st.sampled_from([0, 1, 8, 9, 21, 96, 97, 1000]),
    st.sampled_from([torch.float32, torch.float64]),
    st.booleans(),
)
def test_whole_coordinates_give_brute_forces_pairs_with_every_tie(
    seed, sizes, dims, k, dtype, same
):
    torch.manual_seed(seed)
    ptr_x, ptr_y = (ptr_of(each) for each in zip(*sizes, strict=True))
    x, y = (torch.randint(-9, 9, (int(p[-1]), dims)).to(dtype) for p in (ptr_x, ptr_y))
    clouds = (x, x, ptr_x, ptr_x) if same else (x, y, ptr_x, ptr_y)
    skips_self, r = bool(seed % 2), 3.0 * round(dims**0.7)
    found = knn(*clouds, k, ignore_same_index=skips_self)
    assert torch.equal(found, by_brute_force(*clouds, k, skips_self=skips_self))
    found = radius(*clouds, r, k, ignore_same_index=skips_self)
    assert torch.equal(in_order(found), in_order(by_brute_force(*clouds, k, r, skips_self)))


@pytest.mark.parametrize(("points", "dims"), [(4000, 3), (1500, 67)])
@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e4, 1), (0, 1e-25), (0, 1e25)])
def test_large_clouds_are_exact_wherever_they_lie_and_on_any_threads(
    points, dims, offset, scale, set_threads
):
    x, y = (offset + scale * torch.randn(count, dims) for count in (points, 300))
    found = []
    for threads in (1, 3):
        set_threads(threads)
        found.append((knn(x, y, k=20), radius(x, y, r=scale * 1.3 * dims**0.5)))
    assert all(map(torch.equal, *found))
    expected = by_brute_force(x, y, ptr_of([points]), ptr_of([300]), 20)
    lengths = [(y[row].double() - x[col]).norm(dim=1) for row, col in (found[0][0], expected)]
    torch.testing.assert_close(*lengths, rtol=1e-6, atol=0)


def test_many_equal_points_do_not_make_a_search_quadratic():
    x = torch.zeros(300_000, 3)
    assert torch.equal(knn(x, x, k=3)[1], torch.arange(3).repeat(len(x)))


def test_cosine_ranks_by_angle_and_a_zero_vector_is_at_right_angles():
    x, y = (
        torch.randn(300, 9, dtype=torch.float64) * torch.rand(300, 1),
        torch.randn(70, 9).double(),
    )
    x[5] = 0
    cosines = torch.nn.functional.cosine_similarity(y[:, None], x, dim=2)
    assert torch.equal(knn(x, y, k=200, cosine=True)[1].view(70, 200), cosines.topk(200).indices)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int64])
def test_other_types_vectors_and_views_are_taken(dtype):
    x = torch.tensor([[0, 9], [4, 9], [5, 9], [11, 9]], dtype=dtype)[:, 0]
    assert knn(x, x, k=1, ignore_same_index=True)[1].tolist() == [1, 2, 1, 2]


def test_nearest_stays_within_each_cloud():
    x, y, ptr_x, ptr_y = (
        torch.randn(900, 3),
        torch.randn(500, 3),
        ptr_of([900, 0]),
        ptr_of([400, 100]),
    )
    assert torch.equal(nearest(x, y, ptr_x, ptr_y), by_brute_force(y, x, ptr_y, ptr_x, 1)[1])
    assert torch.equal(nearest(x, y, None, ptr_y), nearest(x, y[:400]))
    with pytest.raises(ValueError, match="none in y"):
        nearest(y, x, ptr_y, ptr_x)


X = torch.rand(5, 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: knn(X.index_fill(0, torch.tensor(2), math.nan), X),
            "x has a coordinate that is NaN",
        ),
        (lambda: radius(X, X / 0), "y has a coordinate that is NaN or infinite"),
        (lambda: knn(X, X[:, :1]), "one number of coordinates"),
        (lambda: knn(X[None], X), "a row of real coordinates"),
        (lambda: knn(X.double() * 1e200, X), "too large"),
        (lambda: knn(X, X, k=-1), "k must not be negative"),
        (lambda: radius(X, X, r=math.nan), "must not be negative"),
        (lambda: knn(X, X, torch.tensor([0, 4, 2, 5])), "batch vector of x must be sorted"),
        (lambda: knn(X, X, None, torch.tensor([0, 9])), "each of its 5 points"),
        (lambda: pointers_of_batch(torch.tensor([0, 1, 0])), "not sorted"),
        (lambda: pointers_of_batch(torch.tensor([-1, 0])), "negative"),
        (lambda: pointers_of_batch(torch.tensor([0, 3]), 2), "batch_size is 2"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
