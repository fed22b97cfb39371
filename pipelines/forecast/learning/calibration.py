"""From a backtest to the factors that give the blend's intervals their right width."""

from dataclasses import replace

import numpy as np

from ....models.registry import BASELINE
from ..forecaster.prediction import Shares, among, blend
from ..forecaster.trained import FORECASTER
from ..inputs.metrics import pinball
from .backtest import Backtest

BAND_POINTS = 500  # steps are calibrated together until they have this many points
MOST_BANDS = 6
MOST_BAND_POINTS = 10_000
PRIOR_POINTS = 30  # how much a factor of 1 counts beside a band's points
FACTORS = np.geomspace(1 / 4, 4, 41)


def learn_calibration(folds: list[Backtest], weights: Shares) -> np.ndarray:
    """Of the blend with these weights, from backtests that may each lack some of its members."""
    blends = []
    for fold in folds:
        blended = blend(fold.forecasts, among(weights, fold.forecasts) or {BASELINE: 1.0})
        blends.append(replace(fold, forecasts={FORECASTER: blended}))
    backtest = Backtest.join(blends[::-1])
    return calibrate(backtest, backtest.forecasts[FORECASTER][:, :-1])


def calibrate(backtest: Backtest, forecast: np.ndarray) -> np.ndarray:
    """H×Q factors for `stretch` that minimise the quantile loss of P×Q `forecast`.

    A quantile shares its factor with its mirror, so that a stretch in which all series happened to rise adds no bias.
    """
    steps = np.arange(1, backtest.schema.horizon + 1)
    quantiles = len(backtest.schema.levels)
    bands = np.array_split(steps, np.clip(len(forecast) // BAND_POINTS, 1, min(len(steps), MOST_BANDS)))
    logs = np.zeros((len(bands), quantiles))
    for number, band in enumerate(bands):
        points = np.flatnonzero(np.isin(backtest.step, band) & backtest.is_voted_on)
        points = np.random.default_rng(0).permutation(points)[:MOST_BAND_POINTS]
        trust = len(points) / (len(points) + PRIOR_POINTS)
        for lower in range(quantiles // 2):
            pair = [lower, quantiles - 1 - lower]
            logs[number, pair] = trust * np.log(_best_factor(backtest, forecast, points, pair))
    origins = len(np.unique(backtest.offset))
    logs *= origins / (origins + 1)  # one origin may have met an unusual time, however many series it has
    centres = [band.mean() for band in bands]
    return np.exp(np.array([np.interp(steps, centres, column) for column in logs.T]).T)


def _best_factor(backtest: Backtest, forecast: np.ndarray, points: np.ndarray, pair: list[int]) -> float:
    median = forecast[points, forecast.shape[1] // 2, None]
    tried = median + (forecast[points][:, pair] - median) * FACTORS[:, None, None]
    levels = np.array(backtest.schema.levels)[pair]
    by_point = pinball(actual=backtest.actual[points], forecast=backtest.bounded(tried, points), levels=levels)
    # A quantile loss is moved by the width that is stretched, and not by how far a value lies outside it.
    losses = by_point @ backtest.unit_for(points, np.ptp(forecast[points][:, pair], axis=1))
    tie_breaker = 1e-9 * (1 + losses.min()) * np.abs(np.log(FACTORS))  # in a tie, change least
    return FACTORS[np.argmin(losses + tie_breaker)]
