"""One linear map from context to horizon, shared by all series and channels (after Zeng et al., arXiv 2205.13504).

It also reads the changes from one season to the next and starts as seasonal naive. Neighbouring values are nearly
collinear, so gradient descent on them alone is slow to find the fine structure that these changes show directly.
"""

from typing import ClassVar

import torch
from torch import Tensor, nn

from .layers import Seasonal, zero_linear
from .shape import Shape


class Linear(nn.Module):
    search_space: ClassVar[dict[str, list]] = {}
    learning_rate = 6e-3
    feature_steps = 1
    training_share = 0.5  # it stops improving early
    cheap = True

    def __init__(self, shape: Shape, *, season: int = 1) -> None:
        super().__init__()
        self.seasonal = Seasonal(shape, season)
        self.map = zero_linear(shape.context_length + self.seasonal.changes, shape.horizon)

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        values = context.mT  # B×C×L
        naive, changes = self.seasonal(values)
        return (naive + self.map(torch.cat([values, changes], -1))).mT
