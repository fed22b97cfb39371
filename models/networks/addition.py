"""A network that starts from the trained base, reads a long raw context, and learns what to add."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor, nn

from .base.quantiles import step_basis
from .shape import Shape
from .windows import Windows, at_steps
from .wrapper import Widths, laid_over

PACE = 8  # a handful of weights decide how much of the base stays, and must get there within a few hundred steps


class Addition(nn.Module):
    """Untrained, it gives the base's quantiles: with its `head` at zero, a network gives its context's mean.

    The network cannot see what the base has made of its far longer memory, and so could not take that back. So each
    channel also learns how much of the base's forecast to drop, and how far to narrow its intervals.
    """

    def __init__(self, base: nn.Module, build: Callable[[Shape], nn.Module], shape: Shape, widths: Widths) -> None:
        super().__init__()
        self.base = base.requires_grad_(False).eval()
        self.network = build(replace(shape, features=widths.calendar + widths.past + 2 * widths.known))
        for weights in self.network.get_submodule("head").parameters():
            nn.init.zeros_(weights)
        self.basis = nn.Buffer(PACE * step_basis(shape.horizon) * torch.tensor([1, 0.5, 1]), persistent=False)
        self.dropped = nn.Parameter(torch.zeros(self.basis.shape[1], shape.channels))
        self.widths = nn.Parameter(torch.zeros_like(self.dropped))

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.base.eval()
        return self

    def forward(self, windows: Windows, steps: Tensor | None = None) -> Tensor:
        """As `Wrapper.forward`."""
        context = windows.raw_target
        with torch.autocast(context.device.type, enabled=False):
            quantiles = self.base(windows, steps)
        features = torch.cat([windows.raw_features, laid_over(windows.raw_ahead, context.shape[1])], -1)
        level = context.mean(1, keepdim=True)
        found = self.network(context, features).float() - level
        basis = self.basis if steps is None else self.basis[steps]
        if steps is not None:
            found = at_steps(found, steps)

        median = quantiles[:, :, quantiles.shape[2] // 2, None]
        shift = found - (basis @ self.dropped).float() * (median[:, :, 0].mT - level)
        stretch = (basis @ self.widths).float().exp()
        return median + shift.mT[:, :, None] + (quantiles - median) * stretch.mT.unsqueeze(-2)
