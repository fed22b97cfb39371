"""What every network gets around it: covariates in, quantiles out, and the loss on them.

Quantile levels are sorted and symmetric, so that the median is the middle one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from einops import einsum, rearrange, repeat
from torch import Tensor, nn
from torch.nn import functional

from .guidance import Guidance
from .layers import zero_linear
from .memory import Memory
from .shape import Shape
from .windows import Windows, at_steps

RECENT = 4  # steps of features that the wrapper itself reads
TRAITS = 6  # numbers that describe each channel of a window
WIDTH = 48
GUIDED_EFFECT_WIDTH = 16  # it is paid at every step of the context, and the guidance learns the finer effects
TRAINED_STEPS = 32  # of a longer horizon, drawn for each window. Neighbouring steps teach much the same


@dataclass(frozen=True)
class Widths:
    """How many features of each kind a window has."""

    calendar: int = 0
    past: int = 0
    known: int = 0
    static: int = 0
    looks_ahead: bool = False  # whether the network itself is given the horizon's calendar and known covariates


class Wrapper(nn.Module):
    """The network that `build` makes, with covariates as its features and quantiles around its forecast."""

    def __init__(
        self,
        build: Callable[[Shape], nn.Module],
        shape: Shape,
        widths: Widths,
        levels: Sequence[float],
        season: int,
        memory: Memory | None = None,
    ) -> None:
        super().__init__()
        self.shape = shape
        self.season = season if season < shape.context_length else 1
        self.recent = min(RECENT, shape.context_length)
        constant = TRAITS * shape.channels + (WIDTH // 4 if widths.static else 0)
        stepwise = widths.calendar + widths.past + widths.known
        self.looks_ahead = widths.looks_ahead
        ahead = (widths.calendar + widths.known) * widths.looks_ahead
        self.network = build(replace(shape, features=stepwise + constant + ahead))
        self.static = nn.Linear(widths.static, WIDTH // 4) if widths.static else nn.Identity()
        effect_width = GUIDED_EFFECT_WIDTH if memory else WIDTH
        self.effect = _KnownEffect(widths.known, shape.channels, effect_width) if widths.known else None
        self.of_window = nn.Linear(self.recent * stepwise + constant, WIDTH)
        self.of_channel = nn.Linear(TRAITS + self.recent, WIDTH)
        self.channel = nn.Parameter(0.3 * torch.randn(shape.channels, WIDTH))
        self.quantiles = _Quantiles(levels, shape.horizon, widths.calendar + widths.known)
        self.guidance = Guidance(memory, WIDTH, widths.calendar, widths.known) if memory else None

    def forward(self, windows: Windows, steps: Tensor | None = None) -> Tensor:
        """B×C×Q×H quantiles that never cross; or only those of each window's B×S `steps`, counted from 0."""
        length, context = self.shape.context_length, windows.past_target
        traits, unit = self._describe(windows)
        constant = torch.cat([traits.flatten(1), self.static(windows.static)], 1)
        with_features = windows.past_features.shape[1]
        stepwise = torch.cat([windows.past_features, windows.known[:, length - with_features : length]], -1)
        features = torch.cat([stepwise, repeat(constant, "b k -> b l k", l=with_features)], -1)
        ahead = torch.cat([windows.future_calendar, windows.known[:, length:]], -1)
        if self.looks_ahead:
            features = torch.cat([features, _laid_over(ahead, with_features)], -1)
        in_float32 = partial(torch.autocast, context.device.type, enabled=False)

        # The network sees the series without the known events and the remembered seasons, which are then added back.
        taken_out = self.effect(windows) if self.effect else None
        rest = context if taken_out is None else context - taken_out[:, :length] * windows.past_mask
        if self.guidance:
            with in_float32():
                recalled = self.guidance.recall(windows.history)
            base = recalled.base.mT
            rest = rest - base[:, :length]
            taken_out = base if taken_out is None else taken_out + base
        point = self.network(rest, features).float()
        if taken_out is not None:
            point = point + taken_out[:, length:]
        if steps is not None:
            point = at_steps(point, steps)
            ahead = at_steps(ahead, steps)

        with in_float32():  # too small to gain, and precision matters here
            of_window = self.of_window(torch.cat([stepwise[:, -self.recent :].flatten(1), constant], 1))
            of_channel = self.of_channel(torch.cat([traits, context[:, -self.recent :].mT], -1))
            state = of_window[:, None] + of_channel + self.channel
            if not self.guidance:
                return self.quantiles(point.mT, unit, state, ahead, steps)
            point, widths = self.guidance(point.mT, recalled, windows, unit, state, steps)
            return self.quantiles(point, unit, state, ahead, steps, widths)

    def _describe(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """B×C×TRAITS of what standardising hides or a small head cannot see, and B×C sizes of a likely error."""
        values = windows.past_target.mT
        seen = windows.past_mask.mT.sum(-1, dtype=values.dtype) / values.shape[-1]
        stepwise, seasonal = ((values[..., lag:] - values[..., :-lag]).abs_() for lag in (1, self.season))
        sizes = [changes.mean(-1) / (seen + 1e-3) + 0.01 for changes in (stepwise, seasonal)]
        lately = [changes[..., -max(self.season, 6) :].mean(-1) + 0.01 for changes in (stepwise, seasonal)]
        logs = [size.log() + 1 for size in sizes + lately]
        return torch.stack([*logs, seen, windows.zero.clamp(-50, 50).asinh()], -1), sizes[1].clamp(max=2)


class _Quantiles(nn.Module):
    """Quantiles around a point forecast.

    Each channel of a window gets a shape for its distribution, and three curves over the horizon: a shift of the
    median, and the widths below and above it. The curves are sums of the steps' features, which keeps them cheap.
    """

    def __init__(self, levels: Sequence[float], horizon: int, features: int) -> None:
        super().__init__()
        steps = torch.arange(1.0, horizon + 1)
        self.basis = nn.Buffer(
            torch.stack([steps**0, steps.log() - steps.log().mean(), 1 / steps], 1), persistent=False
        )
        self.levels = nn.Buffer(torch.tensor(list(levels)), persistent=False)
        self.ladder = nn.Buffer(_ladder(self.levels), persistent=False)
        self.sizes = [len(levels), 3 * (features + self.basis.shape[1]), 3]
        last = zero_linear(WIDTH, sum(self.sizes))
        self.layers = nn.Sequential(nn.GELU(), nn.Linear(WIDTH, WIDTH), nn.GELU(), last)

    def forward(
        self,
        point: Tensor,
        unit: Tensor,
        state: Tensor,
        features: Tensor,
        steps: Tensor | None = None,
        widths: Tensor | None = None,
    ) -> Tensor:
        """From a B×C×H point, B×C units of error, a B×C×WIDTH state and B×H×K features of the steps.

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
        median, half = point[:, :, None] + shift * unit, len(self.levels) // 2
        lower = torch.addcmul(median, offsets[:, :, :half], below.clamp(max=6).exp())
        upper = torch.addcmul(median, offsets[:, :, half + 1 :], above.clamp(max=6).exp())
        return torch.cat([lower, median, upper], 2)


class _KnownEffect(nn.Module):
    """What known-future covariates add to each step: an effect common to all series, and one read off this window."""

    def __init__(self, features: int, channels: int, width: int) -> None:
        super().__init__()
        self.common = nn.Sequential(nn.Linear(features, width), nn.GELU(), nn.Linear(width, channels))
        self.trust = nn.Parameter(torch.full((features, channels), 0.5 / features))

    def forward(self, windows: Windows) -> Tensor:
        length = windows.past_target.shape[1]
        known = windows.known - windows.known[:, :length].mean(1, keepdim=True)
        past = known[:, :length]
        slope = einsum(past, windows.past_target, "b l k, b l c -> b k c") / (past.square().sum(1)[..., None] + 1)
        return (self.common(windows.known) + known @ (slope * self.trust)).float()


def _laid_over(ahead: Tensor, steps: int) -> Tensor:
    """B×H×K features of the horizon as those of the context's newest steps, averaged if there are too few of them."""
    if ahead.shape[1] > steps and ahead.shape[2]:
        return functional.adaptive_avg_pool1d(ahead.mT, steps).mT
    return functional.pad(ahead[:, :steps], (0, 0, max(steps - ahead.shape[1], 0), 0))


def _ladder(levels: Tensor) -> Tensor:
    """Q×Q: sums positive gaps outwards from the median. Gaps of 1 give a normal distribution's quantiles."""
    normal, median = torch.special.ndtri(levels), len(levels) // 2
    ladder = torch.zeros(len(levels), len(levels))
    for level in range(median):
        ladder[level, : level + 1] = normal[level] - normal[level + 1]
    return ladder - ladder.flip(0, 1)


def quantile_loss(model: nn.Module, batch: tuple[Tensor, ...], levels: Tensor) -> Tensor:
    """Twice the pinball loss, weighted; a missing value has no weight."""
    windows = Windows(*batch)
    actual = windows.future_target
    weight = windows.future_weight
    steps = None
    if model.training and windows.history.numel() and actual.shape[1] > TRAINED_STEPS:
        offsets = torch.rand(len(actual), 1, device=actual.device) + torch.arange(TRAINED_STEPS, device=actual.device)
        steps = (offsets * (actual.shape[1] / TRAINED_STEPS)).long().clamp(max=actual.shape[1] - 1)
        actual = at_steps(actual, steps)
        weight = at_steps(weight, steps)
    over = model(windows, steps) - actual.mT[:, :, None]
    slope = over.detach().sign().add_(1 - 2 * levels[:, None]).mul_(weight.mT[:, :, None] / over.numel())
    return (over * slope).sum()
