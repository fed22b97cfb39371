"""The Theta method (Assimakopoulos and Nikolopoulos, 2000): a smoothed level that drifts at half the series' slope."""

from collections.abc import Sequence

import numpy as np

from ..gaps import mean_observed
from .decomposition import with_seasons
from .smoothing import smooth


def theta(context: np.ndarray, seasons: Sequence[int], horizon: int) -> tuple[np.ndarray, np.ndarray]:
    return with_seasons(_drifting_level, context, seasons, horizon)


def _drifting_level(values: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    length = values.shape[1]
    steps = np.where(np.isnan(values), np.nan, np.arange(length))
    steps -= mean_observed(steps)[:, None]
    slope = mean_observed(steps * values) / np.maximum(mean_observed(steps**2), 1e-9)
    drift = slope[:, None] / 2 * np.arange(1 - length, horizon + 1)
    forecast, error = smooth(values - drift[:, :length], horizon, trends=[(0, 0)])
    return forecast + drift[:, length:], error
