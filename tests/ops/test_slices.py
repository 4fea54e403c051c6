"""Slices of one tensor share the padding of their gradients, and stay ordinary views."""

import pytest
import torch
from helpers import assert_close

from scv_torch.ops.slices import gives_a_view, sliced

S = slice(None)
INDICES = [(S, 0), (S, 3), (S, 3), (..., slice(1, 3)), (2, None), (slice(0, 6, 2), -1, 1)]


def parts_of(take, h):
    return [take(h, index) for index in INDICES]


def loss_of(parts):
    return sum((number * part).sin().sum() for number, part in enumerate(parts, 1))


def plainly(take, x, h):
    return torch.autograd.grad(loss_of(parts_of(take, h)) + h.sum(), [x, h])


def some_of_them_twice(take, x, h):
    parts = parts_of(take, h)
    first = torch.autograd.grad(loss_of(parts[:3]), [x, parts[0], parts[1]], retain_graph=True)
    return *first, *torch.autograd.grad(loss_of(parts[2:]), h)


def with_changes_in_place(take, x, h):
    parts = parts_of(take, h)
    before = loss_of(parts)
    parts[1].mul_(3)
    h.add_(1)
    return torch.autograd.grad(before + loss_of(parts) + loss_of(parts_of(take, h)), x)


def with_hooks(take, x, h, early):
    seen = []
    if early:
        h.register_hook(lambda gradient: seen.append(gradient.clone()) or 2 * gradient)
    parts = parts_of(take, h)
    h.register_hook(lambda gradient: seen.append(gradient.clone()))
    h.retain_grad()
    parts[1].register_hook(lambda gradient: -gradient)
    parts[2].retain_grad()
    loss_of(parts).backward()
    return *seen, h.grad, parts[2].grad, x.grad


def twice_differentiated(take, x, h):
    (slope,) = torch.autograd.grad(loss_of(parts_of(take, h)), x, create_graph=True)
    return slope, *torch.autograd.grad(slope.square().sum(), x)


def after_a_failed_pass(take, x, h):
    parts = parts_of(take, h)
    failing = parts[0].register_hook(lambda _: 1 / 0)
    loss = loss_of(parts)
    with pytest.raises(ZeroDivisionError):
        loss.backward(retain_graph=True)
    failing.remove()
    return torch.autograd.grad(loss, x)


@pytest.mark.parametrize(
    "use",
    [
        *(plainly, some_of_them_twice, with_changes_in_place, twice_differentiated),
        lambda *args: with_hooks(*args, early=True),
        lambda *args: with_hooks(*args, early=False),
        after_a_failed_pass,
    ],
)
def test_the_gradients_are_torchs(use):
    start = torch.randn(6, 4, 5, dtype=torch.float64)
    results = []
    for take in (sliced, torch.Tensor.__getitem__):
        x = start.clone().requires_grad_()
        results.append(use(take, x, x * x))
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected, 1e-12)


def test_only_one_gradient_is_padded():
    h = torch.randn(6, 4, requires_grad=True) * 2
    loss = loss_of([sliced(h, row) for row in range(6)])
    with torch.profiler.profile() as profile:
        loss.backward()
    assert [event.name for event in profile.events()].count("aten::select_backward") == 1


def test_indices_that_copy_are_told_apart():
    assert all(map(gives_a_view, INDICES))
    assert not any(map(gives_a_view, [True, [0], (S, (0, 0)), torch.tensor([0]), slice(0.5)]))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_view_that_was_written_to_without_gradients(mode):
    weight = torch.randn(6, 4, requires_grad=True)
    with mode():
        view = weight[:, :3].relu_()
        assert torch.equal(sliced(view, (S, 0)), weight[:, 0])
