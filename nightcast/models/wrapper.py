"""What every network gets around it: covariates in, quantiles out, and the loss on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from einops import einsum, rearrange, repeat
from torch import Tensor, nn

from nightcast.models.shape import Shape

RECENT = 4  # steps of features that the wrapper itself reads
TRAITS = 4  # numbers that describe each channel of a window
WIDTH = 32


class Windows(NamedTuple):
    """A batch. Targets are standardised by their own context, and hold no NaN."""

    past_target: Tensor  # B×L×C
    past_mask: Tensor  # B×L×C, true where observed
    zero: Tensor  # B×C, where zero lies on the standardised scale
    past_features: Tensor  # B×(L or RECENT)×K: the calendar, then past covariates
    known: Tensor  # B×(L+H)×K: known-future covariates
    future_calendar: Tensor  # B×H×K
    static: Tensor  # B×K
    future_target: Tensor  # B×H×C; empty at prediction
    future_weight: Tensor  # B×H×C, 0 where missing; empty at prediction


@dataclass(frozen=True)
class Widths:
    """How many features of each kind a window has."""

    calendar: int = 0
    past: int = 0
    known: int = 0
    static: int = 0


class Wrapper(nn.Module):
    def __init__(
        self, build: Callable[[Shape], nn.Module], shape: Shape, widths: Widths, levels: Sequence[float], season: int
    ) -> None:
        super().__init__()
        self.shape, self.median = shape, list(levels).index(0.5)
        self.season = season if season < shape.context_length else 1
        self.recent = min(RECENT, shape.context_length)
        constant = TRAITS * shape.channels + (WIDTH // 4 if widths.static else 0)
        stepwise = widths.calendar + widths.past + widths.known
        self.network = build(replace(shape, features=stepwise + constant))
        self.static = nn.Linear(widths.static, WIDTH // 4) if widths.static else nn.Identity()
        self.effect = _KnownEffect(widths.known, shape.channels) if widths.known else None
        self.of_window = nn.Linear(self.recent * stepwise + constant, WIDTH)
        self.of_channel = nn.Sequential(nn.Linear(TRAITS + self.recent, WIDTH), nn.GELU(), nn.Linear(WIDTH, WIDTH))
        self.of_step = nn.Linear(widths.calendar + widths.known + 1, WIDTH)
        self.of_point = nn.Parameter(0.3 * torch.randn(WIDTH))
        self.channel = nn.Parameter(0.3 * torch.randn(shape.channels, WIDTH))
        self.head = nn.Linear(WIDTH, len(levels))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.levels: Tensor
        self.ladder: Tensor
        self.ahead: Tensor
        self.register_buffer("levels", torch.tensor(list(levels)), persistent=False)
        self.register_buffer("ladder", _ladder(self.levels, self.median), persistent=False)
        self.register_buffer("ahead", torch.arange(1, shape.horizon + 1).log()[:, None] - 1, persistent=False)

    def forward(self, windows: Windows) -> Tensor:
        """B×H×C×Q quantiles that never cross."""
        length, context = self.shape.context_length, windows.past_target
        traits, unit = self._describe(windows)
        constant = torch.cat([traits.flatten(1), self.static(windows.static)], 1)
        steps = windows.past_features.shape[1]
        stepwise = torch.cat([windows.past_features, windows.known[:, length - steps : length]], -1)
        features = torch.cat([stepwise, repeat(constant, "b k -> b l k", l=steps)], -1)
        if self.effect is None:
            point = self.network(context, features).float()
        else:
            # The network sees the series as it would have been without the known events, which are then added back.
            effect = self.effect(windows)
            point = self.network(context - effect[:, :length] * windows.past_mask, features) + effect[:, length:]

        ahead = self.ahead.expand(len(context), -1, -1)
        of_step = self.of_step(torch.cat([windows.future_calendar, windows.known[:, length:], ahead], -1))
        of_window = self.of_window(torch.cat([stepwise[:, -self.recent :].flatten(1), constant], 1))
        of_channel = self.of_channel(torch.cat([traits, context[:, -self.recent :].mT], -1)) + self.channel
        state = of_step[:, :, None] + (of_window[:, None] + of_channel).to(of_step.dtype)[:, None]  # B×H×C×WIDTH
        state = torch.addcmul(state, point.detach().to(state.dtype)[..., None], self.of_point.to(state.dtype))
        raw = self.head(state.relu()).float()
        with torch.autocast(raw.device.type, enabled=False):
            offsets = raw.clamp(max=8).exp() @ self.ladder + raw[..., self.median, None]
        return torch.addcmul(point[..., None], offsets, rearrange(unit, "b c -> b 1 c 1"))

    def _describe(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """B×C×TRAITS of what standardising hides or a small head cannot see, and B×C sizes of a likely error."""
        values = windows.past_target.mT
        seen = windows.past_mask.mT.sum(-1) / values.shape[-1]
        stepwise, seasonal = (
            (values[..., lag:] - values[..., :-lag]).abs().mean(-1) / (seen + 1e-3) + 0.01 for lag in (1, self.season)
        )
        traits = torch.stack([stepwise.log(), seasonal.log(), seen, windows.zero.clamp(-50, 50).asinh()], -1)
        return traits, seasonal.clamp(max=2)


class _KnownEffect(nn.Module):
    """What known-future covariates add to each step: an effect common to all series, and one read off this window."""

    def __init__(self, features: int, channels: int) -> None:
        super().__init__()
        self.common = nn.Sequential(nn.Linear(features, WIDTH), nn.GELU(), nn.Linear(WIDTH, channels))
        self.trust = nn.Parameter(torch.full((features, channels), 0.5 / features))

    def forward(self, windows: Windows) -> Tensor:
        length = windows.past_target.shape[1]
        known = windows.known - windows.known[:, :length].mean(1, keepdim=True)
        past = known[:, :length]
        slope = einsum(past, windows.past_target, "b l k, b l c -> b k c") / (past.square().sum(1)[..., None] + 1)
        return (self.common(windows.known) + known @ (slope * self.trust)).float()


def _ladder(levels: Tensor, median: int) -> Tensor:
    """Q×Q: sums positive gaps outwards from the median. Gaps of 1 give a normal distribution's quantiles."""
    normal = torch.special.ndtri(levels)
    ladder = torch.zeros(len(levels), len(levels))
    for level in range(len(levels)):
        if level > median:
            ladder[level, level:] = normal[level] - normal[level - 1]
        elif level < median:
            ladder[level, : level + 1] = normal[level] - normal[level + 1]
    return ladder


def quantile_loss(model: nn.Module, batch: tuple[Tensor, ...], levels: Tensor) -> Tensor:
    """Twice the pinball loss, weighted; a missing value has no weight."""
    windows = Windows(*batch)
    miss = windows.future_target[..., None] - model(windows)
    slope = (levels - (miss.detach() < 0).float()) * windows.future_weight[..., None]
    return 2 * (miss * slope).mean()
