"""How a long memory, and each step's own covariates, enter any network's forecast.

The network reads its context less a pattern that is made of the memory's guides, so it need not learn the seasons.
A small perceptron then corrects each step of the horizon on its own.
Axes are as in memory.py; S are the steps asked for.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..layers import Dropout, zero_linear
from ..windows import Windows, at_steps
from .analogues import CONTROLS, GUESSES, SPREADS, Analogues, Anchor
from .memory import Memory, moving_mean

VIEWS = 5  # of each known covariate
WINDOW_DROPOUT = 0.3  # what describes a whole window is the easiest way to learn it by heart
STEP_DROPOUT = 0.1


class Recalled(NamedTuple):
    guides: Tensor  # B×C×G×T
    levels: Tensor  # B×C×·
    pattern: Tensor  # B×C×T


class Guidance(nn.Module):
    def __init__(self, memory: Memory, state: int, calendar: int, known: int, remembered: int) -> None:
        super().__init__()
        self.memory = memory
        settings = self.settings = memory.settings
        width = settings.width
        self.length = memory.shape.context_length
        self.span = min(memory.span, self.length)
        guides = len(memory.usual_parts)
        levels = len(settings.level_cycles)
        self.parts = nn.Parameter(torch.tensor(memory.usual_parts).repeat(memory.shape.channels, 1) / settings.pace)
        attends = bool(settings.analogues)
        self.analogues = Analogues(memory, state, remembered) if attends else None
        self.anchor = Anchor(settings) if attends else None
        pulls = guides + levels + 2 + attends * (GUESSES + 1)
        self.outputs = [pulls, 1, 2, attends * CONTROLS]
        self.of_window = nn.Linear(state, width)
        self.of_recent = nn.Linear(guides + levels + known, width, bias=False)
        self.of_step = nn.Linear(3 + calendar + VIEWS * known, width, bias=False)
        self.of_pulls = nn.Linear(pulls + 1 + attends * SPREADS, width, bias=False)
        self.hidden = nn.Linear(width, width)
        self.head = zero_linear(width, sum(self.outputs))
        self.drop_window = Dropout(WINDOW_DROPOUT * attends)
        self.drop_step = Dropout(STEP_DROPOUT * attends)

    def recall(self, history: Tensor) -> Recalled:
        guides, levels = self.memory.recall(history)
        return Recalled(guides, levels, (guides * (self.settings.pace * self.parts[..., None])).sum(2))

    def _of_steps(self, calendar: Tensor, known: Tensor, steps: Tensor) -> Tensor:
        """B×S×·, from the horizon's B×H×· calendar and the B×T×· known covariates."""
        number = (steps[..., None] + 1).to(calendar.dtype)
        features = [number / calendar.shape[1], number.log() / 2, 1 / number, at_steps(calendar, steps)]
        if known.shape[-1]:
            known = known[:, self.length - self.span :]
            places = steps + self.span
            features += [at_steps(known, (places + by).clamp(max=known.shape[1] - 1)) for by in (-1, 0, 1)]
            near = self.settings.near_steps
            for before, after in ((near, near), (self.span, 0)):
                features.append(at_steps(moving_mean(known.mT, before, after).mT, places))
        return self.of_step(self.drop_step(torch.cat(features, -1)))

    def forward(
        self, point: Tensor, recalled: Recalled, windows: Windows, unit: Tensor, state: Tensor, steps: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The B×C×S `point` corrected, and B×C×2×S logarithms of factors on the widths below and above it."""
        if steps is None:
            steps = torch.arange(point.shape[-1], device=point.device).expand(len(point), -1)
        context = windows.past_target
        known = windows.known
        of_steps = self._of_steps(windows.future_calendar, known, steps)
        recent = slice(self.length - self.span, self.length)
        guides = torch.cat([recalled.guides, recalled.pattern.detach()[:, :, None]], 2)
        guides = guides - guides[..., recent].mean(-1, keepdim=True)
        misfit = (guides[:, :, :-1, recent] - _centred(context[:, -self.span :].mT)[:, :, None]).abs().mean(-1)
        places = (steps + self.length)[:, None, None].expand(*guides.shape[:3], -1)
        guides, pattern = guides.gather(-1, places).mT.split([guides.shape[2] - 1, 1], -1)  # B×C×S×·

        # Each pull is the way from the forecast to another that might be right.
        fixed = point.detach()[..., None]
        levels = recalled.levels[:, :, None]
        zero = windows.zero.clamp(-self.settings.farthest_zero, self.settings.farthest_zero)
        ends = torch.stack([context[:, -1], zero], -1)[:, :, None]
        pulls = torch.cat([guides - pattern, levels + pattern - fixed, ends - fixed], -1)

        unit = unit[..., None]
        shown = [pulls, fixed]
        if self.analogues:
            likeness = self.analogues(windows, unit, state, steps)
            pulls = torch.cat([pulls, likeness.guesses - fixed, likeness.carry[..., None]], -1)
            shown = [_softened(pulls / unit[..., None]), fixed, likeness.spreads]

        lately = known[:, recent].mean(1, keepdim=True).expand(-1, point.shape[1], -1)
        of_recent = self.of_recent(torch.cat([(misfit / unit).log1p(), recalled.levels.clamp(-4, 4), lately], -1))
        of_window = self.of_window(self.drop_window(functional.gelu(state))) + of_recent
        hidden = self.of_pulls(torch.cat(shown, -1).clamp(-4, 4)) + of_steps[:, None] + of_window[:, :, None]
        hidden = hidden + self.hidden(hidden.relu())
        strengths, shift, widths, controls = self.head(self.drop_step(hidden.relu())).float().split(self.outputs, -1)
        point = point + self.settings.pull * (strengths * pulls).sum(-1) + unit * shift[..., 0]
        if not self.anchor:
            return point, widths.mT
        to_point, to_widths = self.anchor(point, context[:, -1, :, None], likeness, controls, steps)
        return point + to_point, (widths + to_widths).mT


def _softened(values: Tensor) -> Tensor:
    """Linear near zero, and like a square root far from it."""
    return values * (values.abs() + 1).rsqrt() / 2


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(-1, keepdim=True)
