"""A simulated panel: ordinary series, on which mechanisms then act. Arrays are series × step, horizon included."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import nightcast

SPREADS = (0.03, 0.05, 0.1, 0.2)  # of multiplicative noise, over the mean
POISSON_SHARE = 0.25  # of the panels
DRIFTS = (0.0, 0.005, 0.015)  # the spread of a level's move in one spell
SHOP_WEEK = np.array([1, 0.9, 0.9, 1, 1.2, 1.4, 0.7])


@dataclass(frozen=True)
class Grid:
    """A frequency, with the sizes that suit it. Lengths are in steps."""

    frequency: str
    histories: tuple[int, ...]
    horizons: tuple[int, ...]
    spell: int  # how long something lasts to be more than a blip: a day of hours, a week of days
    per_year: int
    sizes: tuple[int, ...] = (8, 12, 20)

    @property
    def per_day(self) -> int:
        """Steps in a day, and 1 if a step is longer."""
        return max(self.per_year // 365, 1)


GRIDS = {
    "15min": Grid("15min", (2016, 2688), (96,), spell=96, per_year=35040, sizes=(8,)),
    "hourly": Grid("h", (1008, 1680), (48,), spell=24, per_year=8760, sizes=(8, 12)),
    "daily": Grid("D", (200, 420, 800), (14, 28), spell=7, per_year=365),
    "business": Grid("B", (150, 300, 560), (10, 20), spell=5, per_year=261),
    "weekly": Grid("W-MON", (160, 260), (8, 13), spell=4, per_year=52),
    "monthly": Grid("MS", (72, 120), (6, 12), spell=3, per_year=12),
}


@dataclass(frozen=True)
class Check:
    """Cells of the horizon (series × step) that a mechanism treats alike, so that they are judged together."""

    mechanism: str
    label: str
    cells: np.ndarray


class Panel:
    """Mechanisms change `factor`, which is part of the truth, or `corruption`, which only spoils the record."""

    def __init__(
        self,
        random: np.random.Generator,
        grid: Grid,
        times: pd.DatetimeIndex,
        horizon: int,
        country: str,
        event: pd.Timestamp,
    ) -> None:
        self.random = random
        self.grid = grid
        self.times = times
        self.horizon = horizon
        self.history = len(times) - horizon
        self.country = country
        self.event = event  # a day in the horizon, for the mechanism that goes by the calendar
        self.count = int(random.choice(grid.sizes))
        self.shape = (self.count, len(times))

        self.poisson = random.random() < POISSON_SHARE
        self.spread = float(random.choice(SPREADS))
        least, most = (8, 80) if self.poisson else (20, 2000)
        self.level = np.exp(random.uniform(np.log(least), np.log(most), (self.count, 1)))
        self.drift = self._drift()
        self.profile = self._profile()
        self.factor = np.ones(self.shape)
        self.corruption = np.ones(self.shape)
        self.signed: dict[int, float] = {}  # by series, its mean over its level

        self.future: dict[str, np.ndarray] = {}
        self.keys: dict[str, Any] = {}
        self.mechanisms: list[str] = []
        self.checks: list[Check] = []
        self._unclaimed = list(random.permutation(self.count))
        self._noise_seed = random.integers(2**32)

    def _drift(self) -> np.ndarray:
        """A random walk that stands still from the origin on, since its later moves cannot be known."""
        spread = self.random.choice(DRIFTS) / np.sqrt(self.grid.spell)
        moves = self.random.normal(0, spread, self.shape)
        moves[:, self.history :] = 0
        walk = moves.cumsum(axis=1)
        return np.exp(walk - walk[:, -1:])

    def _profile(self) -> np.ndarray:
        strength = self.random.uniform(0.3, 1) * self.random.uniform(0.8, 1.2, (self.count, 1))
        if self.grid.per_day > 1:
            hour = self.times.hour + self.times.minute / 60
            wave = -0.6 * np.cos(2 * np.pi * (hour.to_numpy() - 2) / 24)
        elif self.grid.frequency in ("D", "B"):
            wave = SHOP_WEEK[self.times.day_of_week] - 1
        else:
            year = self.times.day_of_year.to_numpy() / 365.25
            wave = 0.15 * np.sin(2 * np.pi * (year + self.random.random()))
        return 1 + strength * wave

    def claim(self) -> np.ndarray:
        """A quarter of the series, which no other mechanism has claimed."""
        return np.array([self._unclaimed.pop() for _ in range(self.count // 4)])

    def split(self, parts: int) -> list[np.ndarray]:
        """All series, in random groups of about one size."""
        return np.array_split(self.random.permutation(self.count), parts)

    def expect(self, label: str, series: Any = slice(None), steps: Any = True) -> None:
        """Have these series judged together at the marked steps of the horizon, and again at its other steps."""
        chosen = np.zeros((self.count, 1), bool)
        chosen[series] = True
        marked = np.broadcast_to(steps, self.shape)[:, self.history :]
        mechanism = self.mechanisms[-1] if self.mechanisms else "none"
        self.checks.append(Check(mechanism, label, chosen & marked))
        self.checks.append(Check(mechanism, f"beside {label}", chosen & ~marked))

    def per_step(self, daily: Callable[[pd.DatetimeIndex], np.ndarray]) -> np.ndarray:
        """The mean of `daily(days)` over the days that each step covers. A week or month is named by its first day."""
        if self.grid.frequency not in ("W-MON", "MS"):
            return np.asarray(daily(self.times.normalize()), float)
        days = pd.date_range(self.times[0], self.times[-1] + self.times.freq, inclusive="left")
        step = self.times.searchsorted(days, side="right") - 1
        return np.bincount(step, np.asarray(daily(days), float)) / np.bincount(step)

    @property
    def mean(self) -> np.ndarray:
        """The truth."""
        mean = self.level * self.drift * self.profile * self.factor
        for series, share in self.signed.items():
            mean[series] = share * self.level[series]
        return mean

    def noise(self, mean: np.ndarray) -> np.ndarray:
        """The standard deviation of values that have this mean."""
        noise = np.sqrt(np.abs(mean)) if self.poisson else self.spread * np.abs(mean)
        for series in self.signed:
            noise[series] = self.level[series] / 2
        return noise

    @property
    def values(self) -> np.ndarray:
        """What was recorded, which is nothing over the horizon."""
        random = np.random.default_rng(self._noise_seed)
        mean = self.mean
        if self.poisson:
            values = random.poisson(np.abs(mean)).astype(float)
        else:
            values = mean * random.gamma(self.spread**-2, self.spread**2, self.shape)
        for series in self.signed:
            values[series] = random.normal(mean[series], self.noise(mean)[series])
        values *= self.corruption
        values[:, self.history :] = np.nan
        return values.round() if self.poisson else values

    def table(self) -> pd.DataFrame:
        """Long rows of `id`, `time`, `y` and the known-future columns, which alone reach over the horizon."""
        table = pd.DataFrame(
            {
                "id": np.repeat(np.arange(self.count), len(self.times)),
                "time": np.tile(self.times, self.count),
                "y": self.values.ravel(),
            }
        )
        for name, column in self.future.items():
            table[name] = np.broadcast_to(column, self.shape).ravel()
        return table if self.future else table.dropna(subset="y")

    def forecast_mean(self, keys: dict[str, Any]) -> np.ndarray:
        """Nightcast's, with these further keys of the config: series × horizon, and NaN where it gives none."""
        columns = {"id": "id", "time": "time", "targets": ["y"], "future": list(self.future)}
        with warnings.catch_warnings(action="ignore"):
            table = nightcast.forecast(self.table(), horizon=self.horizon, **columns, **self.keys | keys)
        wide = table.pivot(index="id", columns="time", values="mean")
        return wide.reindex(index=range(self.count), columns=self.times[self.history :]).to_numpy(float)

    def __str__(self) -> str:
        noise = "Poisson" if self.poisson else f"noise {self.spread:.0%}"
        country = f", {self.country}" if "holidays" in self.keys else ""
        size = f"{self.count} × {self.history} {self.grid.frequency}"
        return f"{' + '.join(self.mechanisms) or 'none'} ({size}, {noise}{country})"
