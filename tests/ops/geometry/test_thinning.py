"""Farthest points and grids, against brute force."""

import math

import pytest
import torch
from scipy.stats import chisquare

from scv_torch.ops.geometry.thinning import fps, grid_cluster


def by_brute_force(points, count):
    taken, distances = [0], torch.full((len(points),), math.inf, dtype=torch.float64)
    while len(taken) < count:
        distances = distances.minimum((points - points[taken[-1]]).double().square().sum(1))
        distances[taken[-1]] = -1
        taken.append(int(distances.argmax()))
    return torch.tensor(taken[:count], dtype=torch.long)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("sizes", "dims", "ratio"),
    [
        ([1, 0, 17, 100, 8], 1, 1.0),
        ([33] * 9, 3, 0.5),
        ([50, 3], 19, 0.25),
        ([70_001, 5], 3, 2**-11),
    ],
)
def test_each_point_is_the_first_of_the_farthest(sizes, dims, ratio, dtype, set_threads):
    set_threads(3)
    points, ptr = (
        torch.randint(20, (sum(sizes), dims)).to(dtype),
        torch.tensor([0, *sizes]).cumsum(0),
    )
    clouds = zip(ptr, points.split(sizes), strict=False)
    expected = [
        first + by_brute_force(each, math.ceil(len(each) * ratio)) for first, each in clouds
    ]
    assert torch.equal(fps(points + 5000, ptr, ratio, False), torch.cat(expected))


def test_a_random_start_is_even_and_follows_the_seed():
    points, ptr, found = torch.rand(5000, 2), torch.arange(0, 5001, 5), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        found.append(fps(points, ptr, 0.2))
    assert torch.equal(found[0], found[1]) and not torch.equal(found[0], found[2])
    assert chisquare((found[0] - ptr[:-1]).bincount()).pvalue > 1e-3


def test_each_cloud_may_have_its_own_ratio():
    assert len(fps(torch.rand(20, 2), torch.tensor([0, 10, 20]), torch.tensor([0.2, 1.0]))) == 12


def test_points_share_a_number_if_they_share_a_cell():
    pos, size = torch.randint(-40, 40, (3000, 3)) / 4, torch.tensor([2.0, 0.5, 8.0])
    cells = ((pos + 10) // size).long()
    expected = cells[:, 0] + 10 * (cells[:, 1] + 40 * cells[:, 2])
    assert torch.equal(grid_cluster(pos, size), expected)
    assert grid_cluster(pos[:1] * 0, size, -size * 2, size).item() == 2 + 4 * (2 + 4 * 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: fps(x, torch.tensor([0, 4]), 1.5), "ratio"),
        (lambda x: fps(x, torch.tensor([0, 5])), "each of its 4 points"),
        (lambda x: fps(x * math.nan, torch.tensor([0, 4])), "NaN"),
        (lambda x: grid_cluster(x * math.nan, x[0]), "pos has a coordinate that is NaN"),
        (lambda x: grid_cluster(x, x[0] * 0), "size must be positive"),
        (lambda x: grid_cluster(x, x[0, :2]), "size must have 3 numbers"),
        (lambda x: grid_cluster(x, x[0] * 1e-9), "more cells"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(torch.rand(4, 3) + 0.1)
