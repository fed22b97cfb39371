"""Seasonal interpolation, the cheap rival in imputation."""

import numpy as np

from .series import bridged

MEMORY = 0.9  # the weight of a season, relative to the one next nearer


def interpolate(values: np.ndarray, season: int) -> np.ndarray:
    """Each gap follows the usual shape of the seasons around it, moved to meet the values at its two ends."""
    if season < 2 or len(values) < 2 * season:
        return bridged(values)
    from scipy.ndimage import uniform_filter1d  # slow to import

    shape = _usual(values - uniform_filter1d(bridged(values), season, axis=0, mode="reflect"), season)
    # A channel takes as much of the shape as its own changes follow, which for one without a season is none.
    changes, usual = np.diff(values, axis=0), np.diff(shape, axis=0)
    fit = np.nansum(changes * usual, 0) / (np.square(usual * ~np.isnan(changes)).sum(0) + 1e-12)
    shape *= np.where(np.isnan(changes).all(0), 1, fit.clip(0, 1))
    return bridged(values - shape) + shape


def _usual(values: np.ndarray, season: int) -> np.ndarray:
    """For each step, the weighted mean of the same step in the other seasons."""
    from scipy.signal import lfilter

    padded = np.pad(values, ((0, -len(values) % season), (0, 0)), constant_values=np.nan)
    seasons = padded.reshape(-1, season, values.shape[1])
    both = np.stack([np.nan_to_num(seasons), ~np.isnan(seasons)], -1)
    earlier, later = (lfilter([0, 1], [1, -MEMORY], side, axis=0) for side in (both, both[::-1]))
    total, weight = np.moveaxis(earlier + later[::-1], -1, 0)
    return (total / (weight + 1e-12)).reshape(padded.shape)[: len(values)]
