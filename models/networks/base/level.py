"""What the base has in the place of a network."""

from typing import Any, ClassVar

from torch import Tensor, nn

from ..shape import Shape


class Level(nn.Module):
    """The context's mean."""

    learning_rate = 6e-3
    feature_steps = 1
    training_share = 3.0
    search_space: ClassVar[dict[str, list[Any]]] = {"width": [48, 96, 192], "analogues": [14, 28, 56]}

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.horizon = shape.horizon

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        return context.mean(1, keepdim=True).expand(-1, self.horizon, -1)
