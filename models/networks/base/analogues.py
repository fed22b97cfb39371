"""The history folded by its season: each step attends to the same place in earlier cycles, its analogues.

Axes are as in guidance.py; A are the analogues, oldest first. An analogue's origin lies as far before it as ours does
before the step.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..layers import zero_linear
from ..windows import Windows
from .memory import Memory
from .settings import Settings

MASK = 1e4  # subtracted from a logit, it makes the weight 0

# What an analogue's traits add to its logit before training.
USUAL_AGE = -0.7
USUAL_SAME_IN_LONG_SEASON = 1.5
USUAL_UNLIKE_PAST = -1.0
USUAL_UNLIKE_COVARIATES = -2.0  # shared among them

USUAL_WIDTHS = (0.1, 0.7, 0.0)  # the powers of the spreads in an interval's width, before training
USUAL_HOLD = (0.5, 2.0, -0.7)  # the anchor's logit: a constant, per unit of persistence, and per log of the step

GUESSES = 6
SPREADS = 3
CONTROLS = 3


class Likeness(NamedTuple):
    """What the analogues say of each step."""

    guesses: Tensor  # B×C×S×GUESSES. The first goes on from the newest value
    carry: Tensor  # B×C×S: what the newest slope adds, as far as the analogues did not have it
    # B×C×S×SPREADS logarithms: of their values' spread, of that of their changes since their origins, and of the ratio
    # of the two, which is the persistence.
    spreads: Tensor


class Analogues(nn.Module):
    def __init__(self, memory: Memory, state: int, known: int) -> None:
        super().__init__()
        self.settings = memory.settings
        cycles = memory.attended_cycles
        fold = self.fold = memory.fold
        self.long_season = memory.long_season if fold > 1 else 0
        self.length = cycles * fold
        self.reach = max(cycles // 2, 1) * fold  # a farther step is treated as one within it
        self.spans = (1, max(3, fold // 6), fold) if fold > 3 else (1, 2, 4)
        self.lags = nn.Buffer(fold * torch.arange(cycles, 0, -1), persistent=False)
        self.lengths = nn.Buffer(torch.tensor([*self.spans, 1]), persistent=False)  # of the means in `_rises`
        of_covariates = [USUAL_UNLIKE_COVARIATES / known for _ in range(2 * known)]
        usual = [USUAL_UNLIKE_PAST, USUAL_AGE, USUAL_SAME_IN_LONG_SEASON, *of_covariates]
        self.usual = nn.Parameter(torch.tensor(usual) / self.settings.pace)
        self.query = zero_linear(state, len(usual))

    def forward(self, windows: Windows, unit: Tensor, state: Tensor, steps: Tensor) -> Likeness:
        """From B×C×1 units of error, a B×C×· state and the B×S steps that are asked for."""
        places = (steps % self.reach)[..., None] - self.lags  # B×S×A, where -1 is the origin
        values = _at(windows.history, places.clamp(max=-1))
        is_missing = values.isnan() | (places >= 0)[:, None]
        values = values.nan_to_num(0)
        weights = (self._logits(windows, state, steps, places) - MASK * is_missing).softmax(-1)

        now, rises = self._rises(windows.history)
        mean = (weights * values).sum(-1, keepdim=True)
        mean_rises, extra_slope = (weights @ rises).split([len(self.spans), 1], -1)
        shifted = mean + mean_rises
        with torch.no_grad():
            scaled = self._in_proportion(mean, mean_rises[..., ::2], now[:, :, None, ::2], windows.zero)
            decay = self.settings.slope_decay
            carry = extra_slope[..., 0] * (1 - torch.pow(decay, steps[:, None] + 1)) / (1 - decay)
            doubt = weights.square().sum(-1).square().maximum(is_missing.all(-1))  # one analogue alone has no spread
            of_values, of_changes = (
                ((misses.abs_() * weights).sum(-1) / unit + doubt + self.settings.least_spread).log()
                for misses in (values - mean, values + rises[:, :, None, :, 0] - shifted[..., :1])
            )
        spreads = torch.stack([of_values, of_changes, of_values - of_changes], -1)
        return Likeness(torch.cat([shifted, scaled, mean], -1), carry, spreads)

    def _logits(self, windows: Windows, state: Tensor, steps: Tensor, places: Tensor) -> Tensor:
        """B×C×S×A. Each window decides how much each trait of an analogue counts."""
        age = (self.fold - 1 - places.clamp(max=-1)) // self.fold
        is_same = self.lags % self.long_season == 0 if self.long_season else torch.zeros_like(self.lags)
        traits = torch.stack([age.log(), is_same.expand_as(age)], 1)
        if windows.remembered_known.numel():
            traits = torch.cat([traits, self._unlike_covariates(windows.remembered_known, steps, places)], 1)
        query = self.settings.pace * self.usual + self.query(functional.gelu(state))
        by_step = (query[..., 1:] @ traits.flatten(2)).unflatten(-1, places.shape[1:])
        return by_step + (query[..., :1] * self._unlike_past(windows.history))[:, :, None]

    def _unlike_covariates(self, known: Tensor, steps: Tensor, places: Tensor) -> Tensor:
        """B×2K×S×A: how far each covariate is from the step's own, there and over the half cycle before."""
        centred = known - known[..., : self.length].mean(-1, keepdim=True)
        known = centred / (centred[..., : self.length].abs().mean(-1, keepdim=True) + 0.02)
        span = self.fold // 2 + 1
        sums = functional.pad(known, (span, 0), "replicate").cumsum(-1)
        views = torch.cat([known, (sums[..., span:] - sums[..., :-span]) / span], 1)
        distance = _at(views, places + self.length) - _at(views, steps[..., None] + self.length)
        return distance.abs_().clamp_(max=self.settings.farthest_covariate)

    def _unlike_past(self, history: Tensor) -> Tensor:
        """B×C×A: how far the cycle before each analogue's origin is from the newest, over the mean of these."""
        cycles = history[..., -self.length :].unflatten(-1, (-1, self.fold))
        distance = (cycles[:, :, :-1] - cycles[:, :, -1:]).abs_().nanmean(-1)
        share = distance / (distance.nanmean(-1, keepdim=True) + 1e-3)
        return functional.pad(share.nan_to_num(1), (1, 0), value=1)

    def _rises(self, history: Tensor) -> tuple[Tensor, Tensor]:
        """B×C×· newest means over each span, and B×C×A×· rises of these since each origin; last, that of the slope."""
        counts = functional.pad((history == history).cumsum(-1, dtype=history.dtype), (1, 0))
        sums = functional.pad(history.nan_to_num(0).cumsum(-1), (1, 0))
        ends = history.shape[-1] - functional.pad(self.lags, (0, 1))  # of each analogue's past, and then of ours
        stops = torch.stack([*(ends for _ in self.spans), ends - 1], -1).clamp(min=0)
        firsts = (stops - self.lengths).clamp(min=0)
        means = (sums[..., stops] - sums[..., firsts]) / (counts[..., stops] - counts[..., firsts])

        newest, short, long, previous = (means[:, :, -1:] - means[:, :, :-1]).unbind(-1)
        slope = (newest - previous).nan_to_num(0)
        long = long.nan_to_num(0)
        short = torch.where(short.isnan(), long, short)  # over a gap, a wider span stands in
        newest = torch.where(newest.isnan(), short, newest)
        return means[:, :, -1, :-1].nan_to_num(0), torch.stack([newest, short, long, slope], -1)

    def _in_proportion(self, mean: Tensor, rises: Tensor, now: Tensor, zero: Tensor) -> Tensor:
        """The analogues' mean, grown by the factor by which the series has grown since their origins."""
        zero = zero[..., None, None]
        then = (now - rises - zero).abs() + self.settings.least_ratio_base * (now[..., -1:] - zero).abs() + 0.01
        return mean + (mean - zero) * (rises / then).clamp(*self.settings.growths)


class Anchor(nn.Module):
    """Makes a forecast start where the series stands, and its intervals open as the analogues drew apart."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.pace = settings.pace
        self.pull = settings.pull
        self.widths = nn.Parameter(torch.tensor(USUAL_WIDTHS)[:, None].repeat(1, 2) / self.pace)
        self.hold = nn.Parameter(torch.tensor(USUAL_HOLD) / self.pace)

    def forward(
        self, point: Tensor, newest: Tensor, likeness: Likeness, controls: Tensor, steps: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What to add to a B×C×S `point`, and to the B×C×S×2 logarithms of its widths. The first of `steps` is 0."""
        of_hold, of_change, of_carry = controls.unbind(-1)
        persistence = likeness.spreads[..., -1]
        at_first = persistence[..., :1]
        constant, by_persistence, by_step = self.pace * self.hold
        logit = constant + by_persistence * (at_first + persistence) / 2 + by_step * (steps[:, None] + 1).log()

        first = newest + (likeness.guesses[:, :, :1, 0] - newest) * (1 + self.pull * of_change[..., :1])
        carry = self.pull * likeness.carry * ((at_first - 1).sigmoid() + of_carry)
        shift = (logit + of_hold).sigmoid() * (first - point[..., :1] + carry)
        return shift, likeness.spreads @ (self.pace * self.widths)


def _at(values: Tensor, places: Tensor) -> Tensor:
    """B×K×S×A of B×K×· values, at B×S×A places. Negative ones count from the end."""
    flat = places.where(places >= 0, places + values.shape[-1]).flatten(1)
    return values.gather(-1, flat[:, None].expand(-1, values.shape[1], -1)).unflatten(-1, places.shape[1:])
