"""One linear map from context to horizon, shared by all series and channels (after Zeng et al., arXiv 2205.13504).

It also reads the changes from one season to the next and starts as seasonal naive. Neighbouring values are nearly
collinear, so gradient descent on them alone is slow to find the fine structure that these changes show directly.
"""

from typing import ClassVar

import torch
from torch import Tensor, nn

from nightcast.models.shape import Shape


class Linear(nn.Module):
    search_space: ClassVar[dict[str, list]] = {}
    learning_rate = 2e-3
    feature_steps = 1

    def __init__(self, shape: Shape, *, season: int = 1) -> None:
        super().__init__()
        self.season = season if season < shape.context_length else 1
        self.map = nn.Linear(2 * shape.context_length - self.season, shape.horizon)
        nn.init.zeros_(self.map.weight)
        nn.init.zeros_(self.map.bias)
        self.repeated: Tensor
        self.register_buffer("repeated", torch.arange(shape.horizon) % self.season - self.season, persistent=False)

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        values = context.mT  # B×C×L
        changes = values[..., self.season :] - values[..., : -self.season]
        return (values[..., self.repeated] + self.map(torch.cat([values, changes], -1))).mT
