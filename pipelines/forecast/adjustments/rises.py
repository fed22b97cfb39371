"""The brief rises of a window that come at no regular time, whether they were masked or not."""

import math
from typing import NamedTuple

import numpy as np

from ..inputs.cleaning_rules import CleaningRules
from .patterns import MEDIAN_CHANGE, median

MOST_REFUNDS = 0.02  # of the values. With more negative ones, a series is a net flow whose falls offset its rises
REGULAR = 0.75  # of a series' rises: if more have another a week, a month or a year away, they keep their dates


class Rise(NamedTuple):
    series: int
    target: int
    step: int
    excess: float  # the sum of its values over the level around it
    is_masked: bool
    level: float  # the mean of its window without rises
    steps: int  # of that window, at which the series was open


def without_peaks(levels: np.ndarray, rules: CleaningRules) -> np.ndarray:
    """With each step that towers over its neighbours at their level. Frequent ones pass for noise in `segment`."""
    padded = np.pad(levels, ((0, 0), (2, 2)), constant_values=np.nan)
    around = np.minimum(np.maximum(padded[:, 1:-3], padded[:, 3:-1]), np.maximum(padded[:, :-4], padded[:, 4:]))
    height = levels - around
    is_peak = height > math.log(rules.least_brief_change)
    rows = np.flatnonzero(is_peak.any(axis=1))
    noise = median(np.abs(np.diff(levels[rows])))[:, None] / MEDIAN_CHANGE
    is_peak[rows] &= (height[rows] > rules.clear * noise) & (noise > 0)  # a lump of sparse demand is no peak
    return np.where(is_peak, around, levels)


def measure_rises(
    values: np.ndarray, ordinary: np.ndarray, is_raised: np.ndarray, masked: np.ndarray, rules: CleaningRules
) -> list[Rise]:
    """Of one window, with its columns for steps. Its `ordinary` values are those without the rises."""
    steps = int(np.isfinite(ordinary).sum())
    if np.count_nonzero(values < 0) > MOST_REFUNDS * steps:
        return []
    firsts, ends = np.flatnonzero(np.diff(is_raised, prepend=False, append=False)).reshape(-1, 2).T
    is_wanted = masked[firsts]
    if not is_wanted.all() and not _keep_their_dates(firsts, steps, rules):
        is_wanted[:] = True
    excess = np.nan_to_num(values - ordinary)
    level = float(np.nansum(ordinary)) / steps
    return [
        Rise(0, 0, first, float(excess[first:end].sum()), masked[first], level, steps)
        for first, end in zip(firsts[is_wanted].tolist(), ends[is_wanted].tolist(), strict=True)
    ]


def _keep_their_dates(firsts: np.ndarray, steps: int, rules: CleaningRules) -> bool:
    lags = np.array([*rules.echoes, *(-lag for lag in rules.echoes)], int)
    by_chance = 1 - (1 - len(firsts) / steps) ** len(lags)
    echoes = firsts[:, None] + lags
    has_echo = (firsts.take(np.searchsorted(firsts, echoes), mode="clip") == echoes).any(axis=1)
    return has_echo.mean() > max(REGULAR, (1 + by_chance) / 2)
