"""The steps of a spline convolution, against SciPy's B-splines and plain torch."""

import pytest
import torch
from helpers import assert_close
from scipy.interpolate import BSpline
from torch.autograd import gradcheck, gradgradcheck

from scv_torch.ops.geometry.splines import spline_basis, spline_weighting


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_basis_is_a_product_of_uniform_b_splines(degree):
    pseudo, sizes, are_open = torch.rand(200, 2, dtype=torch.float64), [5, 7], [1, 0]
    settings = torch.tensor(sizes), torch.tensor(are_open, dtype=torch.uint8), degree
    basis, index = spline_basis(pseudo, *settings)
    bump, shares = BSpline.basis_element(range(degree + 2), extrapolate=False), []
    for places, size, is_open in zip(pseudo.t(), sizes, are_open, strict=True):
        offsets = places[:, None] * (size - degree * is_open) + degree - torch.arange(size)
        shares.append(torch.from_numpy(bump(offsets if is_open else offsets % size)).nan_to_num())
    expected = (shares[1][:, :, None] * shares[0][:, None]).flatten(1)
    torch.testing.assert_close(torch.zeros_like(expected).scatter_add(1, index, basis), expected)
    assert gradcheck(lambda x: spline_basis(x, *settings)[0], pseudo[:5].requires_grad_())


def operands(edges, inputs, outputs, matrices, terms, dtype):
    shapes = (edges, inputs), (matrices, inputs, outputs), (edges, terms)
    learned = [torch.randn(each, dtype=dtype, requires_grad=True) for each in shapes]
    return *learned, torch.randint(matrices, (edges, terms))


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "sizes",
    [
        (0, 3, 2, 4, 2),
        (1, 1, 1, 1, 1),
        (50, 1, 33, 25, 4),
        (3000, 7, 19, 27, 8),
        (700, 37, 64, 2, 3),
    ],
)
def test_weighting_and_its_gradients_on_any_threads(sizes, dtype, set_threads):
    x, weight, basis, index = given = operands(*sizes, dtype)

    def results(out):
        return out, *torch.autograd.grad(out.square().sum(), given[:3])

    products = torch.einsum("ei,kio->eko", x, weight)[torch.arange(len(x))[:, None], index]
    found = []
    for threads in (1, 3):
        set_threads(threads)
        found.append(results(spline_weighting(*given)))
    assert all(map(torch.equal, *found))
    for one, other in zip(found[0], results((products * basis[..., None]).sum(1)), strict=True):
        assert_close(one, other)


def test_it_has_second_derivatives_and_takes_half_precision():
    given = operands(4, 2, 3, 3, 2, torch.float64)
    assert gradgradcheck(spline_weighting, given)
    halves = [each.bfloat16() for each in given[:3]]
    assert_close(spline_weighting(*halves, given[3]), spline_weighting(*given).bfloat16(), 0.03)


def test_bad_input_is_named():
    x, weight, basis, index = operands(4, 2, 3, 3, 2, torch.float32)
    for wrong in (index + 3, index - 3):
        with pytest.raises(IndexError, match="weight_index names a matrix"):
            spline_weighting(x, weight, basis, wrong)
    with pytest.raises(ValueError, match="a row for each of 4 edges"):
        spline_weighting(x, weight, basis[1:], index[1:])
    sizes = torch.tensor([3, 3])
    for args, words in [
        ((x / 0, sizes, sizes), "NaN"),
        ((x, sizes * 0, sizes), "positive"),
        ((x, sizes, sizes, 4), "degree"),
    ]:
        with pytest.raises(ValueError, match=words):
            spline_basis(*args)
