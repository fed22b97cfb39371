"""A same-padded 2-D convolution of many small grids, by whichever of two routes needs less arithmetic.

An 11×11 kernel costs 121 products of channel matrices per cell, and about three in the Fourier domain. The grids are
too small for an FFT to pay, so the transforms are matrix products, arranged so that nothing is copied between them.

Grids are rows×columns×B×channels and kernels height×width×inputs×outputs, with odd height and width.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

FOURIER_OVERHEAD = 2.5  # its thin matrix products run this much slower per multiplication than a direct convolution


def convolve(grids: Tensor, kernel: Tensor, bias: Tensor) -> Tensor:
    """What `conv2d(padding="same")` computes. It is fastest when the rows are the longer axis."""
    rows, columns, batch, _ = grids.shape
    kernel = kernel[_reachable(len(kernel), rows), _reachable(kernel.shape[1], columns)]
    fourier = not grids.is_cuda and _fourier_is_cheaper(rows, columns, batch, *kernel.shape)
    return (convolve_by_fourier if fourier else convolve_directly)(grids, kernel, bias)


def convolve_directly(grids: Tensor, kernel: Tensor, bias: Tensor) -> Tensor:
    # The CPU kernels vectorise along the last spatial axis, so the long one goes there.
    images = grids.permute(2, 3, 1, 0).contiguous(memory_format=torch.channels_last)
    padding = kernel.shape[1] // 2, len(kernel) // 2
    return functional.conv2d(images, kernel.permute(3, 2, 1, 0), bias, padding=padding).permute(3, 2, 0, 1)


def convolve_by_fourier(grids: Tensor, kernel: Tensor, bias: Tensor) -> Tensor:
    rows, columns, batch, _ = grids.shape
    down = _real_transform(rows, len(kernel), grids.dtype, grids.device)
    across = _complex_transform(columns, kernel.shape[1], grids.dtype, grids.device)
    product = _spectrum(grids, down.signal, across.signal) @ _spectrum(kernel, down.kernel, across.kernel)
    half_way = _each(across.inverse, product.view(len(down.signal) // 2, len(across.signal), -1))
    result = (down.inverse @ half_way.view(len(down.signal), -1)).view(rows, columns, batch, -1)
    return result + bias.to(result.dtype)


class _Transform(NamedTuple):
    """Real matrices for one axis: two that lead into the Fourier domain and one that leads back."""

    signal: Tensor
    kernel: Tensor
    inverse: Tensor


def _spectrum(grids: Tensor, down: Tensor, across: Tensor) -> Tensor:
    half_way = (down @ grids.flatten(1)).view(len(down) // 2, across.shape[1], -1)
    return _each(across, half_way).view(-1, *grids.shape[2:])


def _each(matrix: Tensor, stack: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(stack), -1, -1), stack)


@lru_cache(maxsize=512)
@torch.inference_mode(False)  # a matrix first needed for a forecast may later be needed for a gradient
def _real_transform(size: int, taps: int, dtype: torch.dtype, device: torch.device) -> _Transform:
    """Between real values and the (real, imaginary) pairs of their non-negative frequencies."""
    signal, kernel = _waves(size, taps)
    circle = len(signal)
    frequency = torch.arange(circle // 2 + 1)
    signal, kernel = (torch.view_as_real(waves[frequency]).mT for waves in (signal, kernel))
    mirrored = torch.where(2 * frequency % circle == 0, 1, 2)[:, None, None]
    inverse = (signal * mirrored / circle).flatten(0, 1).T
    return _Transform(
        *(m.to(device, dtype).contiguous() for m in (signal.flatten(0, 1), kernel.flatten(0, 1), inverse))
    )


@lru_cache(maxsize=512)
@torch.inference_mode(False)
def _complex_transform(size: int, taps: int, dtype: torch.dtype, device: torch.device) -> _Transform:
    """Between (real, imaginary) values and three real numbers per frequency.

    Gauss multiplied a + bi by c + di with the three products ac, bd and (a + b)(c + d). Building his sums into the
    transforms leaves a purely real product in between.
    """
    signal, kernel = (
        torch.stack([torch.cat([waves.real, -waves.imag], 1), torch.cat([waves.imag, waves.real], 1)], 1)
        for waves in _waves(size, taps)
    )
    factors = torch.tensor([[1, 0], [0, 1], [1, 1]], dtype=torch.float64)
    products = torch.tensor([[1, -1], [-1, -1], [0, 1]], dtype=torch.float64)
    matrices = (factors @ signal).flatten(0, 1), (factors @ kernel).flatten(0, 1), (products @ signal).flatten(0, 1).T
    return _Transform(*(m.to(device, dtype).contiguous() for m in (*matrices[:2], matrices[2] / len(signal))))


def _waves(size: int, taps: int) -> tuple[Tensor, Tensor]:
    """Fourier matrices of a signal and of its centred kernel, on the shortest circle where nothing wraps round."""
    circle = size + taps // 2
    turn = -2j * math.pi / circle * torch.arange(circle, dtype=torch.float64)[:, None]
    return (turn * torch.arange(size)).exp(), (turn * (taps // 2 - torch.arange(taps))).exp()


def _reachable(taps: int, size: int) -> slice:
    """Taps further from the centre than the grid is long only ever meet padding."""
    beyond = max(0, taps // 2 - (size - 1))
    return slice(beyond, taps - beyond)


def _fourier_is_cheaper(
    rows: int, columns: int, batch: int, height: int, width: int, inputs: int, outputs: int
) -> bool:
    frequencies, parts = (rows + height // 2) // 2 + 1, 3 * (columns + width // 2)

    def transform(down: int, across: int) -> int:
        return 2 * frequencies * across * (down + parts)

    per_grid = transform(rows, columns) * (inputs + outputs) + frequencies * parts * inputs * outputs
    fourier = batch * per_grid + transform(height, width) * inputs * outputs
    return FOURIER_OVERHEAD * fourier < batch * rows * columns * height * width * inputs * outputs
