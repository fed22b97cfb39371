"""The expected value of sparse demand, and of any forecast that is given as quantiles."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ..gaps import in_cycles, mean_observed

HALF_LIVES = (4, 12, 36)  # steps. A sparse series has too little to fit one by, so all three are averaged
RATE_STEPS = 160  # the context that `sparse_rate` can use


def sparse_rate(context: np.ndarray, season: int, horizon: int) -> np.ndarray:
    """B×H means from a B×L context: a smoothed level, times a seasonal profile as far as it stands out from noise."""
    values, seen = np.nan_to_num(context), ~np.isnan(context)
    profile = _profile(context, season) if 1 < season <= context.shape[1] // 2 else np.ones((len(context), 1))
    age = np.arange(context.shape[1])[::-1]
    exposure = seen * profile[:, (-1 - age) % profile.shape[1]]
    memories = 0.5 ** (age[:, None] / np.array(HALF_LIVES))
    level = (values @ memories / (exposure @ memories + 1e-300)).mean(axis=1)
    return level[:, None] * profile[:, np.arange(horizon) % profile.shape[1]]


def mean_of_quantiles(quantiles: np.ndarray, levels: Sequence[float], context: np.ndarray, season: int) -> np.ndarray:
    """B×H from B×H×Q quantiles and the B×L context.

    Where a series is often zero, most of its mean lies beyond the highest quantile, so the context's rate stands in.
    """
    median = quantiles[..., len(levels) // 2]
    mean = median + (quantiles - median[..., None]) @ _quadrature(levels)
    if not (context == 0).any():
        return mean
    is_zero = np.where(np.isnan(context), np.nan, context == 0)
    zeros = mean_observed(is_zero)
    rows = np.flatnonzero((zeros > 0.05) & ~(context < 0).any(axis=1))
    if not len(rows):
        return mean
    low, median = (np.maximum(quantiles[rows, :, place], 0) for place in (0, len(levels) // 2))
    may_be_zero = np.clip(2 - 4 * low / (median + 1e-300), 0, 1)
    # The rate also stands in on a weekday, say, that is mostly zero, unless the newest values have no zero any more.
    by_place = np.nan_to_num(mean_observed(in_cycles(is_zero[rows], season)))[:, np.arange(mean.shape[1]) % season]
    is_sparse = (by_place >= 0.5) & (context[rows, -6:] == 0).any(axis=1, keepdims=True)
    share = np.clip(2 * zeros[rows, None], 0, 1) * np.maximum(may_be_zero, is_sparse)
    dense = np.maximum(quantiles[rows], 0) @ _quadrature(levels)
    mean[rows] = dense + share * (sparse_rate(context[rows], season, mean.shape[1]) - dense)
    return mean


def _quadrature(levels: Sequence[float]) -> np.ndarray:
    """Q weights that give the mean if values are linear in the normal score between and beyond the quantiles."""
    scores = np.array([NormalDist().inv_cdf(level) for level in levels])
    grid = np.linspace(-4, 4, 401)
    density = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
    left = np.clip(np.searchsorted(scores, grid) - 1, 0, len(scores) - 2)
    share = (grid - scores[left]) / (scores[left + 1] - scores[left])
    return np.bincount(left, density * (1 - share), len(scores)) + np.bincount(left + 1, density * share, len(scores))


def _profile(context: np.ndarray, season: int) -> np.ndarray:
    """B×season, starting with the step after the context."""
    cycles = in_cycles(context, season)
    level = mean_observed(context)[:, None]
    slots = np.nan_to_num(mean_observed(cycles) - level)
    count = np.maximum((~np.isnan(context)).sum(axis=1) / season, 1.5)
    residuals = (cycles - (level + slots)[:, None]).reshape(len(context), -1)
    noise = np.nan_to_num(mean_observed(residuals**2)) / (count - 1)
    signal = np.clip(1 - 1.5 * noise / ((slots**2).mean(axis=1) + 1e-300), 0, 1)
    return np.nan_to_num(1 + signal[:, None] * slots / np.where(level > 0, level, np.inf), nan=1)
