"""From a backtest to the members' weights and the calibration of their quantiles."""

from collections.abc import Sequence

import numpy as np

from ..metrics import pinball
from .backtest import Backtest

MOST_POINTS = 40_000
PICKS = 20
LEAST_WEIGHT = 0.05
BAND_POINTS = 500  # steps are calibrated together until they have this many points
FACTORS = np.geomspace(1 / 4, 4, 41)


def choose_weights(backtest: Backtest, names: Sequence[str]) -> dict[str, float]:
    """Greedy selection with replacement (Caruana et al., 2004), averaged with an even mix of those near the best.

    One held-out stretch flatters whichever member it happened to suit; the even mix guards against that.
    """
    points = np.random.default_rng(0).permutation(len(backtest.actual))[:MOST_POINTS]
    if len(names) == 1 or not len(points):
        return {names[-1]: 1.0}
    actual, unit = backtest.actual[points, None], backtest.unit[points, None]
    errors = np.array([(backtest.forecasts[name][points] - actual) * unit for name in names], np.float32)
    floor = (np.where(np.isinf(backtest.floor[points, None]), -1e30, -actual * unit)).astype(np.float32)
    levels, zero = np.array(backtest.schema.levels, np.float32), np.zeros(len(points), np.float32)

    def loss(error: np.ndarray) -> float:
        return float(pinball(actual=zero, forecast=np.maximum(error, floor), levels=levels).mean()) + 1e-12

    picked, total = np.zeros(len(names)), np.zeros_like(errors[0])
    for size in range(1, PICKS + 1):
        pick = np.argmin([loss((total + error) / size) for error in errors])
        picked[pick] += 1 / PICKS
        total += errors[pick]
    alone = np.array([loss(error) for error in errors])
    near = np.exp(25 * (1 - alone / alone.min()))
    weights = (picked + near / near.sum()) / 2
    weights[weights < min(LEAST_WEIGHT, weights.max())] = 0
    return {name: float(weight / weights.sum()) for name, weight in zip(names, weights, strict=True) if weight}


def calibrate(backtest: Backtest, forecast: np.ndarray) -> np.ndarray:
    """H×Q factors for `stretch` that minimise the quantile loss of P×Q `forecast`.

    A quantile shares its factor with its mirror, so that a stretch in which all series happened to rise adds no bias.
    """
    horizon, levels = backtest.schema.horizon, np.array(backtest.schema.levels)
    middle = len(levels) // 2
    bands = np.array_split(np.arange(1, horizon + 1), np.clip(len(forecast) // BAND_POINTS, 1, min(horizon, 6)))
    logs = np.zeros((len(bands), len(levels)))
    for band, steps in enumerate(bands):
        points = np.flatnonzero(np.isin(backtest.step, steps))
        points = np.random.default_rng(0).permutation(points)[: MOST_POINTS // 4]
        median = forecast[points, middle, None]
        for lower in range(middle):
            pair = [lower, len(levels) - 1 - lower]
            tried = median + (forecast[points][:, pair] - median) * FACTORS[:, None, None]
            tried = np.maximum(tried, backtest.floor[points, None])
            losses = (
                pinball(actual=backtest.actual[points], forecast=tried, levels=levels[pair]) @ backtest.unit[points]
            )
            best = np.argmin(losses + 1e-9 * (1 + losses.min()) * np.abs(np.log(FACTORS)))  # in a tie, change least
            logs[band, pair] = np.log(FACTORS[best]) * len(points) / (len(points) + 30)
    origins = len(np.unique(backtest.offset))
    logs *= origins / (origins + 1)  # one origin may have met an unusual time, however many series it has
    centres = [steps.mean() for steps in bands]
    return np.exp(np.array([np.interp(np.arange(1, horizon + 1), centres, column) for column in logs.T]).T)
