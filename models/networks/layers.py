"""The small parts that the networks have in common."""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from .shape import Shape

VARIANCE_FLOOR = 1e-5  # keeps a flat window finite


def standardise(context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel of each window at mean 0 and variance 1, with the B×1×C centre and spread that undo it."""
    centre = context.mean(1, keepdim=True)
    centred = context - centre
    spread = (centred.square().mean(1, keepdim=True) + VARIANCE_FLOOR).sqrt()
    return centred / spread, centre, spread


def pad_oldest(steps: Tensor, length: int) -> Tensor:
    """Lengthen B×L×· to `length` steps by repeating the oldest, so that patches end at the origin."""
    missing = length - steps.shape[1]
    return torch.cat([steps[:, :1].expand(-1, missing, -1), steps], 1) if missing else steps


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    """A linear map that starts at zero, so that training need not first undo a random one."""
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def sinusoids(length: int, width: int) -> Tensor:
    """The Transformer's fixed positions, length×width: sines in the even columns and cosines in the odd."""
    column = torch.arange(width)
    angle = torch.arange(length)[:, None] * 10_000 ** (-(column - column % 2) / width)
    return torch.where(column % 2 == 0, angle.sin(), angle.cos())


class Seasonal(nn.Module):
    """From B×C×L values, the B×C×H seasonal naive forecast and the changes from each season to the next."""

    def __init__(self, shape: Shape, season: int) -> None:
        super().__init__()
        require_counts(season=season)
        self.season = season if season < shape.context_length else 1
        self.changes = shape.context_length - self.season  # the length of the changes that `forward` returns
        self.repeated = nn.Buffer(torch.arange(shape.horizon) % self.season - self.season, persistent=False)

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[..., self.repeated], values[..., self.season :] - values[..., : -self.season]


class Dropout(nn.Module):
    """Dropout that cuts each random 64-bit word into four draws, because drawing is most of its cost on a CPU."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        if isinstance(rate, bool) or not isinstance(rate, int | float) or not 0 <= rate < 1:
            raise ValueError(f"dropout is {rate!r}; use a number from 0 up to, but not including, 1")
        self.rate = rate

    def forward(self, values: Tensor) -> Tensor:
        if not (self.training and self.rate):
            return values
        words = values.new_empty(values.numel() // 4 + 1, dtype=torch.int64).random_(-(2**63), None)
        draws = words.view(torch.int16)[: values.numel()].view(values.shape)
        kept = draws.ge_(int(self.rate * 2**16) - 2**15).to(values.dtype)
        return values * kept.div_(1 - self.rate)


def require_counts(**settings: object) -> None:
    for name, value in settings.items():
        if isinstance(value, bool) or not isinstance(value, int) or value < 1:
            raise ValueError(f"{name} is {value!r}; use a whole number of 1 or more")


def require_switches(**settings: object) -> None:
    for name, value in settings.items():
        if not isinstance(value, bool):
            raise ValueError(f"{name} is {value!r}; use true or false")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; use one of {', '.join(choices)}")
