"""TimesNet (Wu et al., https://arxiv.org/abs/2210.02186): fold time by its strongest periods and convolve in 2-D.

Inside, time is the first axis (T×B×d, with T = L + H), which makes folding a view.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from .convolution import convolve
from .layers import Dropout, require_choice, require_counts, require_switches, sinusoids, standardise
from .shape import Shape

CELLS_AT_ONCE = 2**19  # steps × windows × width in one pass of a backbone: what a CPU's cache holds

GridMap = Callable[[Tensor], Tensor]


class Encoder(nn.Module):
    """B×L×C values to T×(B·groups)×width features. A group is `together` channels, which are embedded as one.

    With `extra` steps, a linear map along time lengthens the sequence before the blocks see it.
    """

    def __init__(
        self,
        length: int,
        together: int,
        features: int,
        extra: int = 0,
        *,
        width: int,
        hidden: int,
        layers: int,
        periods: int,
        kernels: int,
        backbone: str,
        dropout: float,
    ) -> None:
        super().__init__()
        require_counts(width=width, hidden=hidden, layers=layers, periods=periods, kernels=kernels)
        require_choice("backbone", backbone, BACKBONES)
        self.together = together
        self.embed = nn.Linear(3 * together, width, bias=False)
        nn.init.kaiming_normal_(self.embed.weight)
        self.embed_features = nn.Linear(features, width, bias=False) if features else None
        self.positions = nn.Buffer(sinusoids(length, width)[:, None, None], persistent=False)
        self.dropout = Dropout(dropout)
        self.extend = nn.Linear(length, length + extra) if extra else None
        self.blocks = nn.ModuleList(
            TimesBlock(BACKBONES[backbone](width, hidden, kernels), periods) for _ in range(layers)
        )
        self.norm = nn.LayerNorm(width)

    def encode(self, values: Tensor, features: Tensor | None = None, last: int | None = None) -> Tensor:
        """All steps, or only the `last` so many, which saves work."""
        steps = self.embedded(values, features)
        for block in self.blocks:
            wanted = last if last and block is self.blocks[-1] else len(steps)
            steps = self.norm(steps[-wanted:] + block(steps, wanted))
        return steps

    def embedded(self, values: Tensor, features: Tensor | None) -> Tensor:
        values = rearrange(values, "b l (g c) -> l b g c", c=self.together)
        neighbours = torch.cat([values.roll(1, 0), values, values.roll(-1, 0)], -1)  # a circular convolution
        steps = self.embed(neighbours) + self.positions
        if self.embed_features is not None and features is not None:
            steps = steps + self.embed_features(features.transpose(0, 1))[:, :, None]
        flat = self.dropout(steps).flatten(1)
        if self.extend is not None:
            flat = torch.addmm(self.extend.bias[:, None], self.extend.weight, flat)
        return flat.unflatten(1, (-1, steps.shape[-1])).to(values.dtype)


class TimesNet(Encoder):
    """The encoder with a forecasting head.

    `periods` is the paper's k, `hidden` its d_ff, and `kernels` the number of kernel sizes 1, 3, 5, …

    The paper embeds all channels of a step together, which is `per_channel` off.
    """

    learning_rate = 6e-3
    mixed_precision = True
    search_space: ClassVar[dict[str, list[Any]]] = {
        "width": [8, 16, 32],
        "hidden": [8, 16, 32],
        "layers": [1, 2],
        "periods": [1, 2, 3, 5],
        "kernels": [2, 3, 6],
        "backbone": ["inception", "convnext"],
        "per_channel": [True, False],
        "dropout": [0.0, 0.1, 0.3],
    }

    def __init__(
        self,
        shape: Shape,
        *,
        width: int = 8,
        hidden: int = 8,
        layers: int = 1,
        periods: int = 2,
        kernels: int = 6,
        backbone: str = "inception",
        per_channel: bool = True,
        dropout: float = 0.1,
    ) -> None:
        require_switches(per_channel=per_channel)
        super().__init__(
            shape.context_length,
            1 if per_channel else shape.channels,
            shape.features,
            shape.horizon,
            width=width,
            hidden=hidden,
            layers=layers,
            periods=periods,
            kernels=kernels,
            backbone=backbone,
            dropout=dropout,
        )
        self.horizon, self.periods = shape.horizon, periods
        self.head = nn.Linear(width, self.together)

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        context, centre, spread = standardise(context)
        steps = self.encode(context, features, last=self.horizon)
        return rearrange(self.head(steps), "h (b g) c -> b h (g c)", b=len(context)) * spread + centre

    def periods_of(self, context: Tensor, features: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Those that the first layer folds by."""
        return strongest_periods(self.embedded(standardise(context)[0], features), self.periods, shared=False)


class TimesBlock(nn.Module):
    """The backbone's results at the strongest periods, weighted by their amplitudes, for the last `wanted` steps."""

    def __init__(self, backbone: "Inception | ConvNeXt", periods: int) -> None:
        super().__init__()
        self.backbone, self.periods = backbone, periods

    def forward(self, steps: Tensor, wanted: int) -> Tensor:
        periods, weights = strongest_periods(steps, self.periods, shared=self.training)
        along_rows, along_columns = self.backbone.maps()

        def at_period(windows: Tensor, period: int) -> Tensor:
            unseen_rows = max(0, (len(windows) - wanted) // period - self.backbone.reach)
            windows = windows[unseen_rows * period :]
            grids = fold(windows, period)
            grids = along_rows(grids) if len(grids) >= period else along_columns(grids.transpose(0, 1)).transpose(0, 1)
            return grids.flatten(0, 1)[len(windows) - wanted : len(windows)]

        total = steps.new_zeros(wanted, *steps.shape[1:])
        at_once = steps.shape[1] if steps.is_cuda else max(1, CELLS_AT_ONCE // steps[:, 0].numel())
        periods_on_host = periods.cpu()  # the periods set the shapes, so the host must wait for them
        for period in periods_on_host.unique().tolist():
            weight = (weights * (periods == period)).sum(1, keepdim=True)  # high frequencies can share a period
            if self.training:
                total = total.addcmul(at_period(steps, period), weight)
                continue
            for group in (periods_on_host == period).any(1).nonzero()[:, 0].to(steps.device).split(at_once):
                total.index_add_(1, group, at_period(steps.index_select(1, group), period) * weight[group])
        return total


def strongest_periods(steps: Tensor, count: int, *, shared: bool) -> tuple[Tensor, Tensor]:
    """Periods and their weights, both B×count: each window's own, or those of the batch's mean spectrum."""
    amplitude = torch.fft.rfft(steps, dim=0)[1:].abs().mean(-1).T
    ranked = amplitude.mean(0, keepdim=True) if shared else amplitude
    strongest = ranked.topk(min(count, ranked.shape[1])).indices.expand(len(amplitude), -1)
    return len(steps) // (strongest + 1), amplitude.gather(1, strongest).softmax(1)


def fold(steps: Tensor, period: int) -> Tensor:
    """T×B×d to rows×period×B×d, with zeros to fill the last row."""
    missing = -len(steps) % period
    return (functional.pad(steps, (0, 0, 0, 0, 0, missing)) if missing else steps).unflatten(0, (-1, period))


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
