"""Learning from the held-out stretch how the errors in a sum move together."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..forecaster.prediction import Shares
from ..forecaster.sums import (
    MEAN,
    MOST_SKEW,
    SERIES,
    SIGNED,
    SQUARES,
    TERMS,
    Groups,
    Spread,
    Sums,
    deviation_of_sums,
    families_of_levels,
    group_keys,
    grouping_name,
    period_name,
    steps_name,
    terms_of,
    values_of_sums,
)
from ..forecaster.trained import FORECASTER
from ..inputs.config import ForecastConfig
from ..inputs.importance import restraint
from ..inputs.metrics import pinball, sum_scores
from ..inputs.periods import periods_after
from ..inputs.subtotals import is_subtotal
from .backtest import Backtest
from .calibration import in_other_unit

MOST_POINTS = 4_000  # of a level, that choose its spread
PRIOR_POINTS = 30  # how much all levels together count beside a level's own points
POOLED_POINTS = 100  # of each level, that stand for it among all
USUAL = Spread(scale=1.0, correlation=0.1, rounding=1)
TRIED: dict[str, Iterable[float]] = {
    "correlation": [0, *np.geomspace(3e-4, 1, 24)],
    "scale": np.geomspace(1 / 2, 4, 13),
    "lift": [0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1, 1.3],
}
ROUNDS = 2  # of choosing each of these in turn
ODDNESS_COST = 5e-4  # in deviations: in a near tie, the most usual spread wins
ORDINARY_ERROR = 3  # deviations. A series or total whose errors are usually smaller is never restrained
INTERVAL = [0.1, 0.9]
COVERAGES = ("coverage", "lower_coverage", "upper_coverage")

ACTUAL, COUNT, WEIGHT, LINE = range(TERMS, TERMS + 4)  # after the terms, on the last axis of observed sums


def learn_sums(backtest: Backtest, older: Sequence[Backtest], config: ForecastConfig, weights: Shares) -> Sums:
    """The spread and the scores of each level, from a backtest that has the forecaster's own forecasts.

    The `older` backtests count only for the spreads.
    """
    if not config.has_sums:
        return Sums()
    by_level = _sums_by_level(backtest, config)
    by_backtest = [by_level, *(_sums_by_level(each, config) for each in older)]
    origins = sum(len(np.unique(each.offset)) for each in (backtest, *older))
    spreads: dict[str, list[float]] = {}
    for family in families_of_levels(config):
        observed = {level: np.concatenate([sums[level] for sums in by_backtest]) for level in family}
        for level, spread in learn_spreads(observed, backtest.schema.levels).items():
            spreads[level] = list(towards_usual(spread, origins))
    scores = {}
    for level, sums in by_level.items():
        scores[level] = sum_scores(actual=sums[:, ACTUAL], mean=sums[:, MEAN]) | dict.fromkeys(COVERAGES)
        if level in spreads and len(sums):
            scores[level] |= _coverages(sums, spreads[level], config.quantiles or INTERVAL)
    return Sums(weights, spreads, scores)


def _coverages(sums: np.ndarray, spread: Sequence[float], asked: Sequence[float]) -> dict[str, float]:
    """The shares of the sums inside the 80% interval, not below the lowest quantile, and not above the highest."""
    actual = sums[:, ACTUAL]
    low, high, lowest, highest, _ = values_of_sums(sums, spread, [*INTERVAL, min(asked), max(asked)]).T
    held = (low <= actual) & (actual <= high), lowest <= actual, actual <= highest
    return {name: float(each.mean()) for name, each in zip(COVERAGES, held, strict=True)}


def _sums_by_level(backtest: Backtest, config: ForecastConfig) -> dict[str, np.ndarray]:
    """A row for each sum that holds an observed value, from all origins."""
    # NaN marks every sum that it goes into as one to learn nothing from.
    weight = np.where(in_other_unit(backtest, backtest.forecasts[FORECASTER]), np.nan, backtest.importance.weight)
    found = defaultdict(list)
    for offset in np.unique(backtest.offset).tolist():
        for level, sums in _observed_sums(backtest, weight, config, offset):
            places = np.indices(sums.shape[:-1])
            line = places[0] * len(backtest.schema.targets) + places[-1]
            flat = np.column_stack([sums.reshape(-1, LINE), line.ravel()])
            found[level].append(flat[flat[:, COUNT] > 0])
    levels = [SERIES, *(level for family in families_of_levels(config) for level in family)]
    return {level: np.concatenate([np.empty((0, LINE + 1)), *found[level]]) for level in levels}


def _observed_sums(
    backtest: Backtest, weight: np.ndarray, config: ForecastConfig, offset: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Each level's sums from one origin, over what was observed: of the terms, actual values, count and `weight`."""
    schema = backtest.schema
    panel = replace(backtest.sample, origin=backtest.sample.origin - offset)
    points = np.flatnonzero(backtest.offset == offset)
    places = backtest.series[points], backtest.step[points] - 1, backtest.target[points]
    shape = len(panel), schema.horizon, len(schema.targets)
    values = np.zeros((*shape, len(schema.levels) + 1))
    values[places] = backtest.bounded(backtest.forecasts[FORECASTER][points], points)
    observed = np.zeros((*shape, 3))
    observed[places] = np.column_stack([backtest.actual[points], np.ones(len(points)), weight[points]])

    by_level = {SERIES: np.concatenate([terms_of(values, panel, schema), observed], axis=-1)}
    if config.totals:
        groups = Groups.of(group_keys(panel, config))
        totals = groups.sum(by_level[SERIES] * ~is_subtotal(panel)[:, None, None, None])
        for number, grouping in enumerate(config.totals):
            by_level[grouping_name(grouping)] = totals[groups.grouping == number]
    yield from by_level.items()
    for steps in config.cumulative:
        yield steps_name(steps), by_level[SERIES][:, :steps].sum(axis=1)
    for kind in config.periods:
        # Only the lengths of the sums matter here, so one series' origin serves for all.
        for period in periods_after(int(panel.origin.max()), schema.horizon, kind, schema.calendar):
            for level, terms in by_level.items():
                yield period_name(kind, level), terms[:, period.steps].sum(axis=1)


def learn_spreads(by_level: dict[str, np.ndarray], levels: Sequence[float]) -> dict[str, Spread]:
    """From each level's observed sums, by the loss of their quantiles at all `levels`."""
    samples = {level: _weighed_sample(sums) for level, sums in by_level.items()}
    if not samples:
        return {}
    pooled = np.concatenate([sums[:POOLED_POINTS] for sums in samples.values()])
    pooled[:, WEIGHT] *= min(PRIOR_POINTS / max(len(pooled), 1), 1)
    return {level: _best_spread(np.concatenate([sums, pooled]), levels) for level, sums in samples.items()}


def _weighed_sample(sums: np.ndarray) -> np.ndarray:
    """Some of the sums, in random order. Their WEIGHT is their parts' mean importance, and lets no few decide."""
    usable = np.flatnonzero((sums[:, SQUARES] > 0) & (sums[:, WEIGHT] > 0))
    sums = sums[np.random.default_rng(0).permutation(usable)[:MOST_POINTS]]
    errors = (sums[:, ACTUAL] - sums[:, MEAN]) / _error_scale(sums)
    sums[:, WEIGHT] *= restraint(errors / ORDINARY_ERROR, sums[:, LINE]) / sums[:, COUNT]
    return sums


def _error_scale(sums: np.ndarray) -> np.ndarray:
    """The usual deviation, or about one sale if that is more: a sum that expects next to none must not count most."""
    noise = np.sqrt(sums[:, SQUARES])
    is_amount = (sums[:, SIGNED] == 0) & (sums[:, MEAN] > 0)
    sale = noise * np.minimum(noise / np.where(is_amount, sums[:, MEAN], np.inf), MOST_SKEW)
    return np.hypot(deviation_of_sums(sums, USUAL), sale)


def _best_spread(sums: np.ndarray, levels: Sequence[float]) -> Spread:
    unit = sums[:, WEIGHT] / _error_scale(sums) / sums[:, WEIGHT].sum()

    def loss(spread: Spread) -> float:
        quantiles = values_of_sums(sums, spread, levels)[:, :-1]
        oddness = abs(np.log(spread.scale)) + abs(spread.correlation - USUAL.correlation) + spread.lift
        losses = pinball(actual=sums[:, ACTUAL], forecast=quantiles, levels=np.array(levels))
        return float(losses @ unit + ODDNESS_COST * oddness)

    spread = USUAL
    for _ in range(ROUNDS):
        for name, values in TRIED.items():
            spread = min([spread, *(spread._replace(**{name: float(value)}) for value in values)], key=loss)
    return spread


def towards_usual(spread: Spread, origins: int) -> Spread:
    """All sums of one origin miss together if it met an unusual time, so the usual spread counts as one more origin."""
    trust = origins / (origins + 1)
    correlation = trust * spread.correlation + (1 - trust) * USUAL.correlation
    return spread._replace(scale=spread.scale**trust, correlation=correlation)
