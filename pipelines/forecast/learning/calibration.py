"""From a backtest to the factors that give the blend's intervals their right width."""

from dataclasses import replace

import numpy as np

from ....models.registry import BASELINE
from ..forecaster.prediction import Shares, among, blend
from ..forecaster.trained import FORECASTER, Calibration, shares_of_kinds
from ..inputs.metrics import FAR_OFF, has_other_unit, pinball
from .backtest import Backtest

KINDS = [0.08, 0.3, 0.65, 0.9]  # the vagueness of steady, unsteady, noisy and sparse series
BAND_POINTS = 500  # steps are calibrated together until they have this many points
MOST_BANDS = 6
MOST_BAND_POINTS = 10_000
PRIOR_POINTS = 30  # how much a factor of 1 counts beside a band's points
PRIOR_SERIES = 10  # how much all series together count beside those of a kind
FACTORS = np.geomspace(1 / 4, 4, 41)


def learn_calibration(folds: list[Backtest], weights: Shares) -> Calibration:
    """Of the blend with these weights, from backtests that may each lack some of its members."""
    blends = []
    for fold in folds:
        blended = blend(fold.forecasts, among(weights, fold.forecasts) or {BASELINE: 1.0})
        blends.append(replace(fold, forecasts={FORECASTER: blended}))
    backtest = Backtest.join(blends[::-1])
    return calibrate(backtest, backtest.forecasts[FORECASTER][:, :-1])


def calibrate(backtest: Backtest, forecast: np.ndarray) -> Calibration:
    """What minimises the quantile loss of the P×Q `forecast`.

    A quantile shares its factor with its mirror, so that a stretch in which all series happened to rise adds no bias.
    """
    steps = np.arange(1, backtest.schema.horizon + 1)
    quantiles = len(backtest.schema.levels)
    bands = np.array_split(steps, np.clip(len(forecast) // BAND_POINTS, 1, min(len(steps), MOST_BANDS)))
    is_usable = backtest.is_voted_on & ~in_other_unit(backtest, forecast)
    logs = np.zeros((len(KINDS), len(bands), quantiles))
    for number, band in enumerate(bands):
        points = np.flatnonzero(np.isin(backtest.step, band) & is_usable)
        points = np.random.default_rng(0).permutation(points)[:MOST_BAND_POINTS]
        trust = len(points) / (len(points) + PRIOR_POINTS)
        says = _says(backtest, forecast[points], points)
        for lower in range(quantiles // 2):
            pair = [lower, quantiles - 1 - lower]
            factors = _best_factors(backtest, forecast[points], points, says, pair)
            logs[:, number, pair] = trust * np.log(factors)[:, None]
    origins = len(np.unique(backtest.offset))
    logs *= origins / (origins + 1)  # one origin may have met an unusual time, however many series it has
    centres = [band.mean() for band in bands]
    by_step = np.apply_along_axis(lambda by_band: np.interp(steps, centres, by_band), 1, logs)
    return Calibration(KINDS, np.exp(by_step))


def in_other_unit(backtest: Backtest, forecast: np.ndarray) -> np.ndarray:
    """P: whether the unit has changed between a point's origin and its time, as the P×Q `forecast` shows."""
    schema = backtest.schema
    occasion = (backtest.offset * schema.horizon + backtest.step) * len(schema.targets) + backtest.target
    lower, upper = (forecast[:, schema.place(level)] for level in (0.1, 0.9))
    return has_other_unit(backtest.actual, lower, upper, occasion)


def _says(backtest: Backtest, forecast: np.ndarray, points: np.ndarray) -> np.ndarray:
    """K×P: how much each of these points, whose `forecast` this is, counts in the factors of each kind."""
    # What is at stake is the width. An error stands in only if it is far more, or a few large sales would silence
    # the sparse series that had them, and narrow the intervals.
    errors = np.abs(backtest.actual[points] - forecast[:, forecast.shape[1] // 2])
    unit = backtest.unit_for(points, np.maximum(np.ptp(forecast, axis=1), errors / FAR_OFF))
    in_every_kind = PRIOR_SERIES / max(len(np.unique(backtest.line[points])), 1)
    return (shares_of_kinds(forecast, KINDS, backtest.schema) + in_every_kind) * unit


def _best_factors(
    backtest: Backtest, forecast: np.ndarray, points: np.ndarray, says: np.ndarray, pair: list[int]
) -> np.ndarray:
    """For each kind, of one pair of quantiles."""
    median = forecast[:, forecast.shape[1] // 2, None]
    tried = median + (forecast[:, pair] - median) * FACTORS[:, None, None]
    levels = np.array(backtest.schema.levels)[pair]
    by_point = pinball(actual=backtest.actual[points], forecast=backtest.bounded(tried, points), levels=levels)
    losses = says @ by_point.T
    tie_breaker = 1e-9 * (1 + losses.min(axis=1, keepdims=True)) * np.abs(np.log(FACTORS))  # in a tie, change least
    return FACTORS[np.argmin(losses + tie_breaker, axis=1)]
