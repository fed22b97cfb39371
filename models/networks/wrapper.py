"""What a network gets around it: covariates in, the base's memory if it has one, and quantiles out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import torch
from einops import einsum
from torch import Tensor, nn
from torch.nn import functional

from .base.guidance import Guidance
from .base.memory import Memory
from .base.quantiles import Quantiles
from .shape import Shape
from .windows import Windows, at_steps

RECENT = 4  # steps of features that the wrapper itself reads
TRAITS = 6  # numbers that describe each channel of a window
WIDTH = 48
GUIDED_EFFECT_WIDTH = 16  # it is paid at every step of the context, and the guidance learns the finer effects


@dataclass(frozen=True)
class Widths:
    """How many features of each kind a window has."""

    calendar: int = 0
    past: int = 0
    known: int = 0
    static: int = 0
    remembered: int = 0  # the known covariates, as analogues are compared by them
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
        self.reads_known = not (memory and memory.settings.known_by_memory_alone)
        known = widths.known * self.reads_known
        stepwise = widths.calendar + widths.past + known
        self.looks_ahead = widths.looks_ahead
        ahead = (widths.calendar + known) * widths.looks_ahead
        self.network = build(replace(shape, features=stepwise + constant + ahead))
        self.static = nn.Linear(widths.static, WIDTH // 4) if widths.static else nn.Identity()
        effect_width = GUIDED_EFFECT_WIDTH if memory else WIDTH
        self.effect = _KnownEffect(known, shape.channels, effect_width) if known else None
        self.of_window = nn.Linear(self.recent * stepwise + constant, WIDTH)
        self.of_channel = nn.Linear(TRAITS + self.recent, WIDTH)
        self.channel = nn.Parameter(0.3 * torch.randn(shape.channels, WIDTH))
        self.quantiles = Quantiles(levels, shape.horizon, WIDTH, widths.calendar + known)
        self.guidance = Guidance(memory, WIDTH, widths.calendar, widths.known, widths.remembered) if memory else None
        self.attends = bool(memory and memory.settings.analogues)

    def forward(self, windows: Windows, steps: Tensor | None = None) -> Tensor:
        """B×C×Q×H quantiles that never cross; or only those of each window's B×S `steps`, counted from 0."""
        if steps is not None and self.attends:  # the anchor needs the first step
            return self._quantiles(windows, functional.pad(steps, (1, 0)))[..., 1:]
        return self._quantiles(windows, steps)

    def _quantiles(self, windows: Windows, steps: Tensor | None) -> Tensor:
        length = self.shape.context_length
        context = windows.past_target
        traits, unit = self._describe(windows)
        if self.guidance and self.attends:
            memory = self.guidance.memory
            unit = torch.lerp(unit, memory.usual_change(windows.history, unit), memory.settings.remembered_unit)
        constant = torch.cat([traits.flatten(1), self.static(windows.static)], 1)
        with_features = windows.past_features.shape[1]
        known = windows.known if self.reads_known else windows.known[..., :0]
        stepwise = side_by_side(windows.past_features, known[:, length - with_features : length])
        ahead = side_by_side(windows.future_calendar, known[:, length:])
        seen_ahead = laid_over(ahead if self.looks_ahead else ahead[..., :0], with_features)
        features = side_by_side(stepwise, constant[:, None], seen_ahead)
        in_float32 = partial(torch.autocast, context.device.type, enabled=False)

        # The network sees the series without the known events and the remembered seasons, which are then added back.
        taken_out = self.effect(windows) if self.effect else None
        rest = context if taken_out is None else context - taken_out[:, :length] * windows.past_mask
        if self.guidance:
            with in_float32():
                recalled = self.guidance.recall(windows.history)
            pattern = recalled.pattern.mT
            rest = rest - pattern[:, :length]
            taken_out = pattern if taken_out is None else taken_out + pattern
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


def side_by_side(*parts: Tensor) -> Tensor:
    """B×L×· features joined; a later part may be B×1×·. On a CPU, `torch.cat` is slow along a short last axis."""
    widths = [part.shape[-1] for part in parts]
    if widths[0] == sum(widths):
        return parts[0]
    joined = parts[0].new_empty(*parts[0].shape[:-1], sum(widths))
    for part, stop in zip(parts, accumulate(widths), strict=True):
        joined[..., stop - part.shape[-1] : stop] = part
    return joined


def laid_over(ahead: Tensor, steps: int) -> Tensor:
    """B×H×K features of the horizon as those of the context's newest steps, averaged if there are too few of them."""
    if ahead.shape[1] > steps and ahead.shape[2]:
        return functional.adaptive_avg_pool1d(ahead.mT, steps).mT
    return functional.pad(ahead[:, :steps], (0, 0, max(steps - ahead.shape[1], 0), 0))
