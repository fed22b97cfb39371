"""Seasonal adjustment of many series at once, for the statistical methods."""

from collections.abc import Callable, Sequence

import numpy as np

from ..gaps import fill_forward, in_cycles, mean_observed

Method = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]
MEMORY = 0.8  # the weight of each cycle against the next newer one


def with_seasons(
    method: Method, context: np.ndarray, seasons: Sequence[int], horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """Take the seasons out, forecast the rest with `method`, and put them back.

    Seasons multiply for a series that stays clear of zero, and add for any other.
    """
    length = context.shape[1]
    level = mean_observed(context)[:, None]
    multiplies = (np.nanmin(context, axis=1, keepdims=True) > 0.05 * level) & (level > 0)
    rest = np.where(
        multiplies, np.log(np.where(multiplies, context / np.where(multiplies, level, 1), 1)), context - level
    )
    pattern = np.zeros((len(context), length + horizon))
    for season in seasons:
        if 1 < season < length:
            pattern += _profile(rest - pattern[:, :length], season)[:, (np.arange(length + horizon) - length) % season]
    factor, shift = np.exp(np.where(multiplies, pattern, 0)), np.where(multiplies, 0, pattern)
    adjusted = (context - shift[:, :length]) / factor[:, :length] - level
    forecast, error = method(adjusted, horizon)
    return (forecast + level) * factor[:, length:] + shift[:, length:], error * factor[:, length:]


def _profile(values: np.ndarray, season: int) -> np.ndarray:
    """B×season, starting with the step after the context, shrunk by how little the cycles agree."""
    detrended = values - _trend(values, season)
    cycles = in_cycles(detrended, season)
    weight = ~np.isnan(cycles) * MEMORY ** np.arange(cycles.shape[1])[::-1, None]
    total = weight.sum(axis=1) + 1e-300
    profile = (np.nan_to_num(cycles) * weight).sum(axis=1) / total

    # What one cycle shares with the next is signal; the rest is noise, which averaging over cycles reduces.
    newer, older = detrended[:, season:], detrended[:, :-season]
    signal = np.maximum(np.nan_to_num(mean_observed(newer * older)), 0)[:, None]
    noise = np.nan_to_num(mean_observed((newer - older) ** 2))[:, None] / 2
    profile *= signal / (signal + noise * ((weight / total[:, None]) ** 2).sum(axis=1) + 1e-300)
    return profile - profile.mean(axis=1, keepdims=True)


def _trend(values: np.ndarray, season: int) -> np.ndarray:
    """The centred mean over one season, continued to both ends along the series' mean slope."""
    length = values.shape[1]
    slope = np.nan_to_num(mean_observed(values[:, season:] - values[:, :-season]))[:, None] / season
    line = slope * np.arange(length)
    filled = fill_forward(values - line)
    sums = np.pad(np.nan_to_num(filled).cumsum(axis=1), ((0, 0), (1, 0)))
    first = np.minimum(np.isnan(filled).sum(axis=1, keepdims=True), length - season)
    begin = np.clip(np.arange(length) - season // 2, first, length - season)
    return line + (np.take_along_axis(sums, begin + season, 1) - np.take_along_axis(sums, begin, 1)) / season
