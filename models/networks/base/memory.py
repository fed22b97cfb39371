"""A history that is far longer than a network's context, summarised as a few guides to each step. It has no weights.

Axes: M steps of memory, G guides, T = L + H steps of the context and the horizon.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..shape import Shape
from .settings import Settings

# The parts of the guides in a history's pattern before training: the profiles, then the echoes of the long season.
USUAL_PROFILE_PARTS = (0.0, 0.2, 0.3, 0.3)
USUAL_ECHO_PARTS = (0.0, 0.2, 0.1)


@dataclass(frozen=True)
class Memory:
    shape: Shape
    settings: Settings
    season: int  # 1 if there is none
    long_season: int  # 0 if there is none

    @classmethod
    def of(cls, shape: Shape, settings: Settings, seasons: Sequence[int]) -> "Memory":
        held = [season for season in seasons if 1 < season < settings.memory] or [1]
        return cls(shape, settings, held[0], held[-1] if len(held) > 1 else 0)

    @property
    def steps(self) -> int:
        return self.settings.memory

    @property
    def span(self) -> int:
        """The steps of one cycle of a level."""
        return max(self.season, self.settings.least_span)

    @property
    def attended_cycles(self) -> int:
        """The horizon's last step needs older ones than its first."""
        wanted = self.settings.analogues and self.settings.analogues + (self.shape.horizon - 1) // self.fold
        return min(wanted, self.steps // self.fold)

    @property
    def fold(self) -> int:
        """The steps between one analogue and the next."""
        return self.season if self.steps >= self.settings.least_folds * self.season else 1

    @property
    def usual_parts(self) -> list[float]:
        profiles = USUAL_PROFILE_PARTS if self.season > 1 else ()
        return [*profiles, *(USUAL_ECHO_PARTS if self.long_season else ())]

    @torch.no_grad()
    def recall(self, history: Tensor) -> tuple[Tensor, Tensor]:
        """From a B×C×M history with NaN in its gaps: B×C×G×T guides, and B×C×· levels over ever longer spans."""
        seen = (history == history).to(history.dtype)
        values = history.nan_to_num(0)
        sums = functional.pad(values.cumsum(-1), (1, 0))
        counts = functional.pad(seen.cumsum(-1), (1, 0))
        starts = [max(self.steps - times * self.span, 0) if times else 0 for times in self.settings.level_cycles]
        levels = _since(sums, starts) / _since(counts, starts).clamp(min=1)
        if self.season == 1:
            return values.new_zeros(*values.shape[:2], 0, self.shape.context_length + self.shape.horizon), levels

        level = _change_over(sums, self.season) / _change_over(counts, self.season).clamp(min=1)
        profiles = self._profiles((values - level) * seen, seen)
        guides = self._repeated(profiles, self.shape.context_length, self.shape.horizon)
        if self.long_season:
            rest = (values - self._repeated(profiles[:, :, -1], self.steps, 0) - levels[..., -1:]) * seen
            guides = torch.cat([guides, self._echoes(rest, seen)], 2)
        return guides, levels

    def usual_change(self, history: Tensor, otherwise: Tensor) -> Tensor:
        """B×C: the mean size of the newest changes over a season, where there are any."""
        if self.season == 1:
            return otherwise
        newest = history[..., -max(self.settings.change_cycles * self.season, self.settings.least_change_steps) :]
        size = (newest[..., self.season :] - newest[..., : -self.season]).abs_().nanmean(-1)
        return torch.where(size.isnan(), otherwise, (size + 0.01).clamp(max=4))

    def _profiles(self, values: Tensor, seen: Tensor) -> Tensor:
        """B×C×·×season: the mean at each place in the season. The last place is the origin's."""
        cycles = -(-self.steps // self.season)
        age = torch.arange(cycles, 0, -1, device=values.device)
        taken = torch.stack([age <= (count or cycles) for count in self.settings.profile_cycles]).to(values.dtype)
        sums = taken @ _in_cycles(values, self.season, cycles)
        return sums / (taken @ _in_cycles(seen, self.season, cycles)).clamp(min=1)

    def _repeated(self, profiles: Tensor, before: int, after: int) -> Tensor:
        """Over so many steps up to the origin, and after it."""
        first = -before % self.season
        times = -(-(first + before + after) // self.season)
        return profiles.tile(times)[..., first : first + before + after]

    def _echoes(self, values: Tensor, seen: Tensor) -> Tensor:
        """B×C×3×T: the value a long season before each step, the mean over all earlier ones, and that mean smoothed."""
        length = self.shape.context_length
        lag = self.long_season
        ahead = min(self.shape.horizon, lag)
        lags = range(lag, self.steps + ahead, lag)
        padding = (length + lags[-1] - self.steps if length + lags[-1] > self.steps else 0, 0)
        values = functional.pad(values, padding)
        seen = functional.pad(seen, padding)
        firsts = [values.shape[-1] - length - each for each in lags]
        earlier = [values[..., first : first + length + ahead] for first in firsts]
        count = sum(seen[..., first : first + length + ahead] for first in firsts)
        mean = torch.stack(earlier).sum(0) / torch.as_tensor(count).clamp(min=1)
        echoes = torch.stack([earlier[0], mean, moving_mean(mean, self.season // 2, self.season // 2)], 2)
        if ahead == self.shape.horizon:
            return echoes
        beyond = echoes[..., length:].tile(-(-self.shape.horizon // lag))[..., : self.shape.horizon]
        return torch.cat([echoes[..., :length], beyond], -1)


def moving_mean(values: Tensor, before: int, after: int) -> Tensor:
    """Along the last axis: of each step with so many before and after it, as far as there are any."""
    length = values.shape[-1]
    steps = torch.arange(length, device=values.device)
    first = (steps - before).clamp(min=0)
    stop = (steps + after + 1).clamp(max=length)
    sums = functional.pad(values.cumsum(-1), (1, 0))
    return (sums.index_select(-1, stop) - sums.index_select(-1, first)) / (stop - first)


def _since(sums: Tensor, starts: list[int]) -> Tensor:
    """From running sums, the sum since each start. As an index, the list would be copied to a GPU at every step."""
    return sums[..., -1:] - torch.stack([sums[..., start] for start in starts], -1)


def _change_over(sums: Tensor, steps: int) -> Tensor:
    """From running sums that start with a zero, the sum over the newest `steps` at each step."""
    return sums[..., 1:] - functional.pad(sums[..., :-steps], (steps - 1, 0))


def _in_cycles(values: Tensor, season: int, cycles: int) -> Tensor:
    return functional.pad(values, (cycles * season - values.shape[-1], 0)).unflatten(-1, (cycles, season))
