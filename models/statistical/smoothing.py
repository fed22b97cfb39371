"""Exponential smoothing with a damped trend (Gardner and McKenzie, 1985) on the seasonally adjusted series.

Nothing is optimised: a fixed grid of rates runs over all series at once, and is averaged by likelihood.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..gaps import mean_observed
from .decomposition import with_seasons

STEPS = 160  # older values have no say at any rate of the grid
LEVEL_RATES = (0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.0)
TRENDS = ((0.0, 0.0), (0.03, 0.98), (0.2, 0.9))  # the trend's rate as a share of the level's, and its damping


def smoothing(context: np.ndarray, seasons: Sequence[int], horizon: int) -> tuple[np.ndarray, np.ndarray]:
    return with_seasons(smooth, context, seasons, horizon)


def smooth(
    values: np.ndarray, horizon: int, trends: Sequence[tuple[float, float]] = TRENDS
) -> tuple[np.ndarray, np.ndarray]:
    """The forecast and its typical error. G, the grid, is the first axis of the state."""
    level_rate, share, damping = np.array([(rate, *trend) for rate, trend in product(LEVEL_RATES, trends)]).T[..., None]
    trend_rate = level_rate * share
    values = values[:, -STEPS:]
    observed = ~np.isnan(values)
    seen = observed.cumsum(axis=1)
    level = np.tile(mean_observed(np.where(seen <= 4, values, np.nan)), (len(level_rate), 1))
    trend = (damping > 0) * np.nan_to_num(mean_observed(np.diff(values)))
    missed = np.zeros_like(level)
    for step in np.flatnonzero(seen.any(axis=0)):
        started = seen[:, step] > 0
        trend *= np.where(started, damping, 1)
        level += trend * started
        error = np.where(observed[:, step], values[:, step] - level, 0)
        level += level_rate * error
        trend += trend_rate * error
        missed += np.abs(error)

    count = np.maximum(seen[:, -1], 1)
    # A Laplace likelihood, flattened so that the nearly best rates keep some weight, with a penalty for a trend.
    score = -0.5 * count * np.log(missed / (missed.min(axis=0) + 1e-300) + 1e-300) - (damping > 0)
    weight = np.exp(score - score.max(axis=0))
    weight /= weight.sum(axis=0)
    reach = (damping ** np.arange(1, horizon + 1)).cumsum(axis=1)  # G×H
    growth = np.sqrt(1 + np.pad(((level_rate + trend_rate * reach) ** 2).cumsum(axis=1), ((0, 0), (1, 0)))[:, :-1])
    forecast = (weight * level).sum(axis=0)[:, None] + (weight * trend).T @ reach
    return forecast, (weight * missed / count).T @ growth
