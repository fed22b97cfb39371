"""The quantiles of a sum, from the deviations of its terms and from how their errors move together.

With deviations d, a sum's variance is taken as scale · ((1 - correlation) · Σd² + correlation · (Σd)²). The two numbers
are learnt for each level from the backtest. They hold for sums of any size, so a sample of the series can teach them.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from ..metrics import pinball
from ..schema import Schema

WIDTH = 2.563  # of a normal distribution's 80% interval, in deviations
SCALES = np.geomspace(1 / 2, 4, 13)
CORRELATIONS = np.array([0, *np.geomspace(3e-4, 1, 24)])
MOST_POINTS = 4_000
PRIOR_POINTS = 30  # how much all levels together count beside a level's own points

MEAN, SQUARES, DEVIATIONS, SIGNED = range(4)  # the last axis of terms and of their sums


def deviations(values: np.ndarray, schema: Schema) -> np.ndarray:
    """Of …×(Q+1) forecasts."""
    low, median, high = (values[..., schema.place(level)] for level in (0.1, 0.5, 0.9))
    return np.hypot((high - low) / WIDTH, values[..., -1] - median)


def terms_of(values: np.ndarray, panel: Panel, schema: Schema) -> np.ndarray:
    """S×H×C×4 from the panel's published forecast: what has to be summed to know a sum's distribution."""
    mean, deviation = values[..., -1], deviations(values, schema)
    may_be_zero = (values[..., schema.place(0.1)] == 0) & (mean > 0)
    if len(series := np.flatnonzero(may_be_zero.any(axis=(1, 2)))):
        # The quantiles of sparse demand are mostly zero, so its variance comes from the usual size of a sale.
        length = min(RATE_STEPS, int(panel.lengths[series].max()))
        sales = np.nan_to_num(panel.gather(panel.targets, series, panel.origin[series] + 1 - length, length))
        size = ((sales**2).sum(axis=1) / (np.abs(sales).sum(axis=1) + 1e-300))[:, None]
        lumpy = np.sqrt(np.maximum(mean[series] * (size - mean[series]), 0)) * may_be_zero[series]
        deviation[series] = np.maximum(deviation[series], lumpy)
    return np.stack([mean, deviation**2, deviation, values.min(axis=-1) < 0], axis=-1)


def values_of_sums(sums: np.ndarray, spread: Sequence[float], levels: Sequence[float]) -> np.ndarray:
    """…×(Q+1) from …×4 sums of terms.

    The quantiles are a gamma distribution's (after Wilson and Hilferty, 1931), or a normal one's if a term is signed.
    """
    scale, correlation = spread
    mean, scores = sums[..., MEAN, None], np.array([NormalDist().inv_cdf(level) for level in levels])
    deviation = np.sqrt(scale * ((1 - correlation) * sums[..., SQUARES] + correlation * sums[..., DEVIATIONS] ** 2))
    skewed = (sums[..., SIGNED, None] == 0) & (mean > 0)
    third = np.minimum(deviation[..., None] / np.where(skewed, 3 * mean, np.inf), 3)
    gamma = mean * np.maximum(1 - third**2 + scores * third, 0) ** 3
    normal = np.maximum(mean + scores * deviation[..., None], np.where(sums[..., SIGNED, None] == 0, 0, -np.inf))
    return np.concatenate([np.where(skewed, gamma, normal), mean], axis=-1)


def learn_spreads(by_level: dict[str, tuple[np.ndarray, np.ndarray]]) -> dict[str, list[float]]:
    """From each level's P×4 sums of terms and P actual sums, by the quantile loss of the 80% interval."""
    tried = [[float(scale), float(correlation)] for scale in SCALES for correlation in CORRELATIONS]
    levels, losses, counts = np.array([0.1, 0.9]), {}, {}
    for name, (sums, actual) in by_level.items():
        points = np.random.default_rng(0).permutation(np.flatnonzero(sums[:, SQUARES] > 0))[:MOST_POINTS]
        sums, actual = sums[points], actual[points]
        unit = 1 / np.sqrt(0.9 * sums[:, SQUARES] + 0.1 * sums[:, DEVIATIONS] ** 2)
        edges = (values_of_sums(sums, spread, levels.tolist())[:, :2] for spread in tried)
        loss = np.array([pinball(actual=actual, forecast=each, levels=levels) @ unit for each in edges])
        losses[name], counts[name] = loss / (loss.min() + 1e-300), len(points)
    pooled = sum(losses.values()) / max(len(losses), 1)
    tie_breaker = 1e-3 * np.array([abs(np.log(scale)) + abs(correlation - 0.1) for scale, correlation in tried])
    return {
        name: tried[
            np.argmin((counts[name] * loss + PRIOR_POINTS * pooled) / (counts[name] + PRIOR_POINTS) + tie_breaker)
        ]
        for name, loss in losses.items()
    }
