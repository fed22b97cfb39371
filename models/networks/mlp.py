"""A residual multi-layer perceptron over each channel's context, which also sees the other channels' newest values."""

from typing import ClassVar

import torch
from einops import rearrange
from torch import Tensor, nn

from .layers import Dropout, Seasonal, require_counts, zero_linear
from .shape import Shape

RECENT = 6  # how many of all channels' newest steps each channel sees
SUMMARY = 32  # width of the summary in which it sees them


class MLP(nn.Module):
    search_space: ClassVar[dict[str, list]] = {
        "width": [128, 256, 512],
        "layers": [1, 2, 3],
        "dropout": [0.0, 0.1, 0.3],
    }
    learning_rate = 6e-3
    mixed_precision = True
    feature_steps = 1
    training_share = 2.0
    cheap = True
    starts_large = True

    @staticmethod
    def suggest(windows: int) -> dict[str, int]:
        return {"width": 128 if windows < 20_000 else 256}

    def __init__(
        self, shape: Shape, *, season: int = 1, width: int = 256, layers: int = 2, dropout: float = 0.3
    ) -> None:
        super().__init__()
        require_counts(width=width, layers=layers)
        self.shape = shape
        self.seasonal = Seasonal(shape, season)
        self.notes = nn.Sequential(
            nn.Linear(min(RECENT, shape.context_length) * shape.channels + shape.features, 2 * SUMMARY),
            nn.GELU(),
            nn.Linear(2 * SUMMARY, shape.channels * SUMMARY),
        )
        self.embed = nn.Linear(shape.context_length + self.seasonal.changes + 1 + SUMMARY, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), Dropout(dropout), nn.Linear(width, width)
            )
            for _ in range(layers)
        )
        self.head = zero_linear(width, 3 * shape.horizon)

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        values = context.mT  # B×C×L
        # In a very regular series the changes between seasons are tiny but matter most, so they are scaled apart.
        naive, changes = self.seasonal(values)
        size = changes.abs().mean(-1, keepdim=True) + 1e-3
        newest = context.new_zeros(len(context), self.shape.features) if features is None else features[:, -1]
        recent = torch.cat([context[:, -RECENT:].flatten(1), newest], 1)
        summaries = rearrange(self.notes(recent), "b (c n) -> b c n", n=SUMMARY)
        hidden = self.embed(torch.cat([values, changes / size, size.log(), summaries], -1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        # The base lies between the last value and seasonal naive. It is corrected at two scales.
        trust, fine, coarse = self.head(hidden).float().chunk(3, -1)
        base = torch.lerp(values[..., -1:], naive, torch.sigmoid(trust) * 1.2 - 0.1)
        return (base + size * fine + 0.3 * coarse).mT
