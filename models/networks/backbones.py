"""TimesNet's 2-D backbones. Each maps rows×columns×B×d grids to grids of the same shape."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from .convolution import convolve

GridMap = Callable[[Tensor], Tensor]


class MergedConvolution(nn.Module):
    """The mean of convolutions of sizes 1, 3, 5, …, which is one convolution with the mean of their kernels."""

    def __init__(self, inputs: int, outputs: int, kernels: int) -> None:
        super().__init__()
        self.kernels = nn.ParameterList(
            torch.randn(size, size, inputs, outputs) * math.sqrt(2 / outputs) / size
            for size in range(1, 2 * kernels, 2)
        )
        self.biases = nn.Parameter(torch.zeros(kernels, outputs))

    def merged(self) -> tuple[Tensor, Tensor]:
        total, *larger = self.kernels
        for kernel in larger:
            total = kernel + functional.pad(total, (0, 0, 0, 0, 1, 1, 1, 1))
        return total / len(self.kernels), self.biases.mean(0)


class Inception(nn.Module):
    """The paper's backbone. `reach` is the number of rows above a cell that can affect it."""

    def __init__(self, width: int, hidden: int, kernels: int) -> None:
        super().__init__()
        self.widen = MergedConvolution(width, hidden, kernels)
        self.narrow = MergedConvolution(hidden, width, kernels)
        self.reach = 2 * (kernels - 1)

    def maps(self) -> tuple[GridMap, GridMap]:
        """The backbone for grids and for transposed grids, with the kernels merged once for all periods."""
        (widen, widen_bias), (narrow, narrow_bias) = self.widen.merged(), self.narrow.merged()

        def through(first: Tensor, second: Tensor) -> GridMap:
            return lambda grids: convolve(functional.gelu(convolve(grids, first, widen_bias)), second, narrow_bias)

        return through(widen, narrow), through(widen.transpose(0, 1).contiguous(), narrow.transpose(0, 1).contiguous())


class ConvNeXt(nn.Module):
    """A depthwise convolution as large as Inception's largest, then LayerNorm and an MLP on each cell."""

    def __init__(self, width: int, hidden: int, kernels: int) -> None:
        super().__init__()
        self.reach = kernels - 1
        self.depthwise = nn.Conv2d(width, width, 2 * kernels - 1, padding=self.reach, groups=width)
        self.cellwise = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width)
        )

    def forward(self, grids: Tensor) -> Tensor:
        images = grids.permute(2, 3, 0, 1).contiguous(memory_format=torch.channels_last)
        return self.cellwise(self.depthwise(images).permute(2, 3, 0, 1))

    def maps(self) -> tuple[GridMap, GridMap]:
        return self, lambda grids: self(grids.transpose(0, 1)).transpose(0, 1)


BACKBONES: dict[str, type[Inception | ConvNeXt]] = {"inception": Inception, "convnext": ConvNeXt}
