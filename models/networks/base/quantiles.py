"""Quantiles around a point forecast, and the loss on them. Levels are symmetric, so the median is the middle one."""

from collections.abc import Sequence

import torch
from einops import rearrange
from torch import Tensor, nn

from ..layers import zero_linear
from ..windows import Windows


class Quantiles(nn.Module):
    """Each channel of a window gets a shape for its distribution, and three curves over the horizon.

    They are a shift of the median, and the widths below and above it: sums of the steps' features, which are cheap.
    """

    def __init__(self, levels: Sequence[float], horizon: int, state: int, features: int) -> None:
        super().__init__()
        self.basis = nn.Buffer(step_basis(horizon), persistent=False)
        self.levels = nn.Buffer(torch.tensor(list(levels)), persistent=False)
        self.ladder = nn.Buffer(_ladder(self.levels), persistent=False)
        self.sizes = [len(levels), 3 * (features + self.basis.shape[1]), 3]
        last = zero_linear(state, sum(self.sizes))
        self.layers = nn.Sequential(nn.GELU(), nn.Linear(state, state), nn.GELU(), last)

    def forward(
        self,
        point: Tensor,
        unit: Tensor,
        state: Tensor,
        features: Tensor,
        steps: Tensor | None = None,
        widths: Tensor | None = None,
    ) -> Tensor:
        """From a B×C×H point, B×C units of error, a B×C×· state and B×H×K features of the steps.

        B×C×2×H `widths` are added to the two curves.
        """
        gaps, mix, slopes = self.layers(state).split(self.sizes, -1)
        basis = self.basis.expand(len(point), -1, -1) if steps is None else self.basis[steps]
        features = torch.cat([features / 2, basis], -1)
        curves = rearrange(mix, "b c (n k) -> b (c n) k", n=3) @ features.mT
        curves = rearrange(curves, "b (c n) h -> b c n h", n=3) + slopes[..., None] * point.detach().tanh()[:, :, None]
        shift, below, above = curves.split(1, 2)
        if widths is not None:
            below = below + widths[:, :, :1]
            above = above + widths[:, :, 1:]
        unit = unit[..., None, None]
        offsets = (gaps.clamp(max=6).exp() @ self.ladder)[..., None] * unit  # B×C×Q×1
        median = point[:, :, None] + shift * unit
        half = len(self.levels) // 2
        lower = torch.addcmul(median, offsets[:, :, :half], below.clamp(max=6).exp())
        upper = torch.addcmul(median, offsets[:, :, half + 1 :], above.clamp(max=6).exp())
        return torch.cat([lower, median, upper], 2)


def step_basis(horizon: int) -> Tensor:
    """H×3 smooth curves over the horizon."""
    steps = torch.arange(1.0, horizon + 1)
    return torch.stack([steps**0, steps.log() - steps.log().mean(), 1 / steps], 1)


def _ladder(levels: Tensor) -> Tensor:
    """Q×Q: sums positive gaps outwards from the median. Gaps of 1 give a normal distribution's quantiles."""
    normal = torch.special.ndtri(levels)
    ladder = torch.zeros(len(levels), len(levels))
    for level in range(len(levels) // 2):
        ladder[level, : level + 1] = normal[level] - normal[level + 1]
    return ladder - ladder.flip(0, 1)


def quantile_loss(model: nn.Module, batch: tuple[Tensor, ...], levels: Tensor) -> Tensor:
    """Twice the pinball loss, weighted; a missing value has no weight."""
    windows = Windows(*batch)
    over = model(windows, windows.future_steps) - windows.future_target.mT[:, :, None]
    slope = over.detach().sign().add_(1 - 2 * levels[:, None]).mul_(windows.future_weight.mT[:, :, None] / over.numel())
    return (over * slope).sum()
