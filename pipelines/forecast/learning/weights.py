"""From a backtest to the members' weights, and to the calibration of their quantiles."""

from collections.abc import Callable, Sequence

import numpy as np

from ...training import budget
from ..forecaster.prediction import Shares
from ..inputs.metrics import pinball
from .backtest import Backtest

MOST_POINTS = 40_000
PICKS = 20
NEARNESS = 25  # a member whose loss is 4% above the best one's has 1/e of its part in the even mix
LEAST_WEIGHT = 0.05
NO_FLOOR = -1e30  # finite, as it may be multiplied by a weight of zero

BAND_POINTS = 500  # steps are calibrated together until they have this many points
MOST_BANDS = 6
MOST_BAND_POINTS = 10_000
PRIOR_POINTS = 30  # how much a factor of 1 counts beside a band's points
FACTORS = np.geomspace(1 / 4, 4, 41)

Losses = Callable[[np.ndarray], np.ndarray]  # of a blend, from its errors


def worthwhile_weights(
    backtest: Backtest, names: list[str], bill: budget.Bill, most_seconds: float
) -> tuple[Shares, Shares]:
    """The members' weights in the quantiles, and in the mean. They take at most `most_seconds`, if any can.

    On a large panel, a member that adds little must not double the night.
    """
    free = min(budget.FREE_SECONDS, most_seconds)
    weights = choose_weights(backtest, names)

    def rank(blend: Shares) -> tuple[float, float]:
        overrun = max(bill.members(blend) - most_seconds, 0)
        return overrun, _blend_loss(backtest, blend) * bill.surcharge(blend)

    if bill.members(weights) > free:
        weights = min(_ever_cheaper(backtest, names, weights, bill), key=rank)
    for_the_mean = names if bill.members(names) <= free else list(weights)
    return weights, choose_mean_weights(backtest, for_the_mean)


def _ever_cheaper(backtest: Backtest, names: list[str], weights: Shares, bill: budget.Bill) -> list[Shares]:
    """The blends that are left as the member with the worst value for its time is dropped, and each member alone."""
    blends = [weights]
    left = list(names)
    while len(left) > 2:
        left.remove(max(blends[-1], key=lambda name: bill.by_member[name] / blends[-1][name]))
        blends.append(choose_weights(backtest, left))
    return blends + [{name: 1.0} for name in names]


def choose_weights(backtest: Backtest, names: Sequence[str]) -> Shares:
    """The members' weights in the quantiles, by their quantile loss."""
    return weigh(names, *_quantile_errors(backtest, names))


def choose_mean_weights(backtest: Backtest, names: Sequence[str]) -> Shares:
    """Their weights in the mean, by each series' root mean squared error, so that no one series decides."""
    points = _some_points(backtest)
    scale = backtest.root_scale[points]
    unit = np.nan_to_num(1 / scale) if np.isfinite(scale).any() else 1
    unit = unit * backtest.importance.weight[points]
    errors = []
    for name in names:
        mean = backtest.bounded(backtest.forecasts[name][points, -1:], points)[:, 0]
        errors.append((mean - backtest.actual[points]) * unit)
    _, series, counts = np.unique(backtest.series[points], return_inverse=True, return_counts=True)
    return weigh(names, errors, lambda error: np.sqrt(np.bincount(series, error**2) / counts))


def weigh(names: Sequence[str], by_member: list[np.ndarray], losses: Losses) -> Shares:
    """Greedy selection with replacement (Caruana et al., 2004), averaged with an even mix of those near the best.

    A backtest flatters whichever member its stretch happened to suit; the even mix guards against that.
    """
    errors = np.array(by_member, np.float32)
    if len(names) == 1 or not errors.size:
        return {names[-1]: 1.0}

    def loss(error: np.ndarray) -> float:
        return float(losses(error).mean()) + 1e-12  # it divides below

    picked = np.zeros(len(names))
    total = np.zeros_like(errors[0])
    for size in range(1, PICKS + 1):
        pick = np.argmin([loss((total + error) / size) for error in errors])
        picked[pick] += 1 / PICKS
        total += errors[pick]
    alone = np.array([loss(error) for error in errors])
    near = np.exp(NEARNESS * (1 - alone / alone.min()))
    weights = (picked + near / near.sum()) / 2
    weights[weights < min(LEAST_WEIGHT, weights.max())] = 0
    return {name: float(weight / weights.sum()) for name, weight in zip(names, weights, strict=True) if weight}


def _blend_loss(backtest: Backtest, weights: Shares) -> float:
    errors, losses = _quantile_errors(backtest, list(weights))
    return float(losses(np.tensordot(list(weights.values()), errors, 1)).sum())


def _quantile_errors(backtest: Backtest, names: Sequence[str]) -> tuple[list[np.ndarray], Losses]:
    points = _some_points(backtest)
    actual = backtest.actual[points, None]
    unit = backtest.unit[points, None]
    errors = [(backtest.forecasts[name][points, :-1] - actual) * unit for name in names]
    floor = backtest.floor[points, None]
    least = np.where(np.isinf(floor), NO_FLOOR, (np.nan_to_num(floor, neginf=0) - actual) * unit).astype(np.float32)
    levels = np.array(backtest.schema.levels, np.float32)
    zero = np.zeros(len(points), np.float32)
    return errors, lambda error: pinball(actual=zero, forecast=np.maximum(error, least), levels=levels)


def _some_points(backtest: Backtest) -> np.ndarray:
    return np.random.default_rng(0).permutation(np.flatnonzero(backtest.is_voted_on))[:MOST_POINTS]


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
    losses = by_point @ backtest.unit[points]
    tie_breaker = 1e-9 * (1 + losses.min()) * np.abs(np.log(FACTORS))  # in a tie, change least
    return FACTORS[np.argmin(losses + tie_breaker)]
