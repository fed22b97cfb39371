import pytest
import torch
from torch.nn import functional

from nightcast.models.networks.convolution import convolve, convolve_by_fourier, convolve_directly


@pytest.mark.parametrize("route", [convolve, convolve_by_fourier, convolve_directly])
@pytest.mark.parametrize("grid", [(24, 8), (13, 14), (9, 2), (2, 9), (31, 1), (1, 1)], ids=str)
@pytest.mark.parametrize("taps", [(11, 11), (5, 3), (1, 1)], ids=str)
def test_each_route_gives_the_values_and_gradients_of_conv2d(route, grid, taps):
    torch.manual_seed(0)
    parts = [torch.randn(size).double().requires_grad_() for size in [(*grid, 3, 4), (*taps, 4, 2), (2,)]]
    grids, kernel, bias = parts
    expected = functional.conv2d(grids.permute(2, 3, 0, 1), kernel.permute(3, 2, 0, 1), bias, padding="same")
    results = route(*parts), expected.permute(2, 3, 0, 1)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(result.square().sum(), parts) for result in results))


def test_a_grid_first_seen_in_inference_mode_can_be_trained_on():
    grids, kernel, bias = torch.ones(37, 3, 1, 1), torch.ones(1, 3, 1, 1, requires_grad=True), torch.zeros(1)
    with torch.inference_mode():
        convolve_by_fourier(grids, kernel, bias)
    convolve_by_fourier(grids, kernel, bias).sum().backward()
    assert kernel.grad.flatten().tolist() == pytest.approx([74, 111, 74], rel=1e-5)
