"""TimesNet (Wu et al., https://arxiv.org/abs/2210.02186): fold time by its strongest periods and convolve in 2-D.

Inside, time is the first axis (T×B×d, with T = L + H), which makes folding a view.
"""

from typing import Any, ClassVar, cast

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from ..spectrum import SHORTEST, waves
from .backbones import BACKBONES, ConvNeXt, Inception
from .layers import Dropout, require_choice, require_counts, require_switches, sinusoids, standardise, zero_linear
from .repeats import CYCLES, folded
from .shape import Shape

CELLS_AT_ONCE = 2**19  # steps × windows × width in one pass of a backbone: what a CPU's cache holds

Periods = tuple[Tensor, Tensor]  # the periods of each window and their weights, both B×k


class Encoder(nn.Module):
    """What every use of TimesNet shares. A subclass adds the head for its task.

    `periods` is the paper's k, `hidden` its d_ff, and `kernels` the number of kernel sizes 1, 3, 5, … The paper reads
    the periods off each layer's hidden sequence; `periods_from="input"` reads them off the data.
    """

    learning_rate = 6e-3
    mixed_precision = True
    period_sources: ClassVar[tuple[str, ...]] = ("input", "hidden")

    def __init__(
        self,
        length: int,
        inputs: int,
        *,
        width: int,
        hidden: int,
        layers: int,
        periods: int,
        periods_from: str,
        kernels: int,
        backbone: str,
        dropout: float,
    ) -> None:
        super().__init__()
        require_counts(width=width, hidden=hidden, layers=layers, periods=periods, kernels=kernels)
        require_choice("backbone", backbone, BACKBONES)
        require_choice("periods_from", periods_from, self.period_sources)
        self.periods = periods
        self.waves = nn.Buffer(torch.tensor(waves(length)), persistent=False) if periods_from == "input" else None
        self.embed = nn.Linear(3 * inputs, width, bias=False)
        nn.init.kaiming_normal_(self.embed.weight)
        self.positions = nn.Buffer(sinusoids(length, width)[:, None, None], persistent=False)
        self.dropout = Dropout(dropout)
        self.blocks = nn.ModuleList(
            TimesBlock(BACKBONES[backbone](width, hidden, kernels), periods) for _ in range(layers)
        )
        self.norm = nn.LayerNorm(width)

    def embedded(self, inputs: Tensor) -> Tensor:
        """L×B×G×inputs to L×B×G×d. A window's G groups of channels are encoded apart."""
        neighbours = torch.cat([inputs.roll(1, 0), inputs, inputs.roll(-1, 0)], -1)  # a circular convolution
        return self.embed(neighbours) + self.positions

    def encoded(self, steps: Tensor, values: Tensor, wanted: int) -> Tensor:
        """The last `wanted` of T×B×d steps after all blocks. `values` are the L×B×C data that they stand for."""
        found = None if self.waves is None else input_periods(values, self.waves, self.periods, shared=self.training)
        for block in self.blocks:
            kept = wanted if block is self.blocks[-1] else len(steps)
            steps = self.norm(steps[-kept:] + block(steps, kept, found))
        return steps


class TimesNet(Encoder):
    """The forecaster. The paper embeds all channels of a step together, which is `per_channel` off.

    The paper folds the output of a learned map along time. One map serves all windows, so a window's own period does
    not survive it. `periods_from="repeats"` folds the context itself, and computes only the horizon's row of the grid.
    """

    training_share = 1.5
    period_sources = ("repeats", "input", "hidden")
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
        periods_from: str = "repeats",
        kernels: int = 3,
        backbone: str = "inception",
        per_channel: bool = True,
        dropout: float = 0.1,
    ) -> None:
        require_switches(per_channel=per_channel)
        together = 1 if per_channel else shape.channels
        super().__init__(
            shape.context_length,
            together,
            width=width,
            hidden=hidden,
            layers=layers,
            periods=periods,
            periods_from=periods_from,
            kernels=kernels,
            backbone=backbone,
            dropout=dropout,
        )
        self.horizon = shape.horizon
        self.together = together
        self.folds_context = periods_from == "repeats"
        self.capturable = self.folds_context  # the other forms take their shapes from the periods that they find
        self.embed_features = nn.Linear(shape.features, width, bias=False) if shape.features else None
        if self.folds_context:
            self.extend = nn.Linear(shape.context_length, shape.horizon)
            self.embed_cycles = nn.Linear(together * periods * CYCLES, width, bias=False)
            self.shortcut = zero_linear(shape.context_length, shape.horizon)
            self.head = zero_linear(width, together)
        else:
            self.extend = nn.Linear(shape.context_length, shape.context_length + shape.horizon)
            self.head = nn.Linear(width, together)

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        context, centre, spread = standardise(context)
        groups = rearrange(context, "b l (g c) -> l b g c", c=self.together)
        steps = self._extended(groups, features)
        if self.folds_context:
            steps = self._under_cycles(steps, context)
            centre = centre + self.shortcut(context.mT).mT * spread
        else:
            steps = self.encoded(steps, groups.flatten(1, 2), self.horizon)
        return rearrange(self.head(steps), "h (b g) c -> b h (g c)", b=len(context)) * spread + centre

    def _under_cycles(self, steps: Tensor, context: Tensor) -> Tensor:
        """The horizon's H×B×d steps as the grid's last row: one map reads each column, and the blocks run along it."""
        cycles = folded(context.mT.flatten(0, 1), self.horizon, self.periods)
        steps = steps + self.embed_cycles(rearrange(cycles, "(b c) h n -> h b (c n)", c=self.together))
        for block in self.blocks:
            steps = steps + cast(TimesBlock, block).along_row(self.norm(steps))
        return steps

    def _extended(self, groups: Tensor, features: Tensor | None) -> Tensor:
        steps = self.embedded(groups)
        if self.embed_features is not None and features is not None:
            steps = steps + self.embed_features(features.transpose(0, 1))[:, :, None]
        extended = torch.addmm(self.extend.bias[:, None], self.extend.weight, self.dropout(steps).flatten(1))
        return extended.unflatten(1, (-1, steps.shape[-1])).to(groups.dtype)


class TimesBlock(nn.Module):
    """The backbone's results at the strongest periods, weighted by their amplitudes, for the last `wanted` steps."""

    def __init__(self, backbone: Inception | ConvNeXt, periods: int) -> None:
        super().__init__()
        self.backbone, self.periods = backbone, periods

    def forward(self, steps: Tensor, wanted: int, found: Periods | None = None) -> Tensor:
        periods, weights = found or strongest_periods(steps, self.periods, shared=self.training)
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

    def along_row(self, steps: Tensor) -> Tensor:
        _, transposed = self.backbone.maps()
        return transposed(steps[:, None])[:, 0]


def strongest_periods(steps: Tensor, count: int, *, shared: bool) -> Periods:
    """The paper's periods of T×B×d hidden steps: each window's own, or those of the batch's mean spectrum."""
    amplitude = torch.fft.rfft(steps, dim=0)[1:].abs().mean(-1).T
    ranked = amplitude.mean(0, keepdim=True) if shared else amplitude
    strongest = ranked.topk(min(count, ranked.shape[1])).indices.expand(len(amplitude), -1)
    return len(steps) // (strongest + 1), amplitude.gather(1, strongest).softmax(1)


@torch.no_grad()
def input_periods(values: Tensor, waves: Tensor, count: int, *, shared: bool) -> Periods:
    """The peaks of the spectrum of L×B×C values, weighted by their amplitudes: each window's own, or the batch's."""
    with torch.autocast(values.device.type, enabled=False):
        amplitude = torch.tensordot(values.to(waves.dtype), waves, ([0], [0])).norm(dim=-1).mean(1) + 1e-3
    ranked = amplitude.mean(0, keepdim=True) if shared else amplitude
    is_peak = ranked >= functional.max_pool1d(ranked, 3, stride=1, padding=1)
    order = (ranked * is_peak).argsort(dim=1, descending=True, stable=True)
    strongest = order[:, :count].expand(len(amplitude), -1)
    weights = amplitude.gather(1, strongest)
    return strongest + SHORTEST, weights / weights.sum(1, keepdim=True)


def fold(steps: Tensor, period: int) -> Tensor:
    """T×B×d to rows×period×B×d, with zeros to fill the last row."""
    missing = -len(steps) % period
    return (functional.pad(steps, (0, 0, 0, 0, 0, missing)) if missing else steps).unflatten(0, (-1, period))
