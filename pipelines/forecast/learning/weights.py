"""From a backtest to the members' weights and the calibration of their quantiles."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..inputs.metrics import pinball
from .backtest import Backtest
from .setup import TrainingSetup

MOST_POINTS = 40_000
PICKS = 20
LEAST_WEIGHT = 0.05
BAND_POINTS = 500  # steps are calibrated together until they have this many points
FACTORS = np.geomspace(1 / 4, 4, 41)

Losses = Callable[[np.ndarray], np.ndarray]  # of a blend, from its errors


def choose_weights(backtest: Backtest, names: Sequence[str]) -> dict[str, float]:
    """The members' weights in the quantiles, by their quantile loss."""
    return weigh(names, *_quantile_errors(backtest, names))


def blend_loss(backtest: Backtest, weights: dict[str, float]) -> float:
    errors, losses = _quantile_errors(backtest, list(weights))
    return float(losses(np.tensordot(list(weights.values()), errors, 1)).sum())


def _quantile_errors(backtest: Backtest, names: Sequence[str]) -> tuple[list[np.ndarray], Losses]:
    points = _some_points(backtest)
    actual, unit = backtest.actual[points, None], backtest.unit[points, None]
    errors = [(backtest.forecasts[name][points, :-1] - actual) * unit for name in names]
    floor = backtest.floor[points, None]
    least = np.where(np.isinf(floor), -1e30, (np.nan_to_num(floor, neginf=0) - actual) * unit).astype(np.float32)
    levels, zero = np.array(backtest.schema.levels, np.float32), np.zeros(len(points), np.float32)
    return errors, lambda error: pinball(actual=zero, forecast=np.maximum(error, least), levels=levels)


def choose_mean_weights(backtest: Backtest, names: Sequence[str]) -> dict[str, float]:
    """Their weights in the mean, by each series' root mean squared error, so that no one series decides."""
    points = _some_points(backtest)
    actual, scale = backtest.actual[points], backtest.root_scale[points]
    unit = np.nan_to_num(1 / scale) if np.isfinite(scale).any() else 1
    errors = [(backtest.bounded(backtest.forecasts[name][points, -1:], points)[:, 0] - actual) * unit for name in names]
    _, series, counts = np.unique(backtest.series[points], return_inverse=True, return_counts=True)
    return weigh(names, errors, lambda error: np.sqrt(np.bincount(series, error**2) / counts))


def _some_points(backtest: Backtest) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(backtest.actual))[:MOST_POINTS]


def weigh(names: Sequence[str], by_member: list[np.ndarray], losses: Losses) -> dict[str, float]:
    """Greedy selection with replacement (Caruana et al., 2004), averaged with an even mix of those near the best.

    A backtest flatters whichever member its stretch happened to suit; the even mix guards against that.
    """
    errors = np.array(by_member, np.float32)
    if len(names) == 1 or not errors.size:
        return {names[-1]: 1.0}

    def loss(error: np.ndarray) -> float:
        return float(losses(error).mean()) + 1e-12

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
            tried = backtest.bounded(tried, points)
            losses = (
                pinball(actual=backtest.actual[points], forecast=tried, levels=levels[pair]) @ backtest.unit[points]
            )
            best = np.argmin(losses + 1e-9 * (1 + losses.min()) * np.abs(np.log(FACTORS)))  # in a tie, change least
            logs[band, pair] = np.log(FACTORS[best]) * len(points) / (len(points) + 30)
    origins = len(np.unique(backtest.offset))
    logs *= origins / (origins + 1)  # one origin may have met an unusual time, however many series it has
    centres = [steps.mean() for steps in bands]
    return np.exp(np.array([np.interp(np.arange(1, horizon + 1), centres, column) for column in logs.T]).T)


PRICE = 0.02  # share of the loss that a night twice as long must save
FREE_SECONDS = 5.0  # of one CPU. Members that take no longer together are not asked to earn their time
# What a night takes of one CPU besides its members: to start, to read a value, and to write and verify a point.
START_SECONDS, VALUE_SECONDS, POINT_SECONDS = 10.0, 3e-7, 7e-7

Shares = dict[str, float]


@dataclass(frozen=True)
class Bill:
    """A night's seconds of one CPU."""

    without_members: float
    by_member: dict[str, float]

    def members(self, names: Iterable[str]) -> float:
        return sum(self.by_member[name] for name in names)

    def surcharge(self, names: Iterable[str]) -> float:
        """As a factor on the loss."""
        return 1 + PRICE * math.log2(1 + self.members(names) / self.without_members)


def worthwhile_weights(
    setup: TrainingSetup, backtest: Backtest, names: list[str], most_seconds: float
) -> tuple[Shares, Shares]:
    """The members' weights in the quantiles, and in the mean. They take at most `most_seconds` of a CPU, if any can."""
    series, config = setup.survey.series, setup.config
    each = setup.circumstances.history * VALUE_SECONDS + config.horizon * POINT_SECONDS
    costs = {name: series * backtest.cost[name] for name in names}
    bill = Bill(START_SECONDS + series * len(config.data.targets) * each, costs)
    free = min(FREE_SECONDS, most_seconds)
    weights = choose_weights(backtest, names)
    if bill.members(weights) > free:
        weights = min(
            _ever_cheaper(backtest, names, weights, bill),
            key=lambda blend: (
                max(bill.members(blend), most_seconds),
                blend_loss(backtest, blend) * bill.surcharge(blend),
            ),
        )
    return weights, choose_mean_weights(backtest, names if bill.members(names) <= free else list(weights))


def _ever_cheaper(backtest: Backtest, names: list[str], weights: Shares, bill: Bill) -> list[Shares]:
    """The blends that are left as the member with the worst value for its time is dropped, and each member alone."""
    blends, left = [weights], list(names)
    while len(left) > 2:
        left.remove(max(blends[-1], key=lambda name: bill.by_member[name] / blends[-1][name]))
        blends.append(choose_weights(backtest, left))
    return blends + [{name: 1.0} for name in names]
