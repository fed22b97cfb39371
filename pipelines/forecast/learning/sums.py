"""Learning from the held-out stretch how the errors in a sum move together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..forecaster.prediction import Shares
from ..forecaster.sums import (
    DEVIATIONS,
    MEAN,
    SERIES,
    SQUARES,
    Groups,
    Sums,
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
from ..inputs.metrics import pinball, sum_scores
from ..inputs.periods import periods_after
from ..inputs.subtotals import is_subtotal
from .backtest import Backtest

MOST_POINTS = 4_000  # of a level, that choose its spread
PRIOR_POINTS = 30  # how much all levels together count beside a level's own points
SCALES = np.geomspace(1 / 2, 4, 13)
CORRELATIONS = np.array([0, *np.geomspace(3e-4, 1, 24)])
USUAL_CORRELATION = 0.1
INTERVAL = [0.1, 0.9]

ACTUAL, COUNT = 4, 5  # after the four terms, on the last axis of observed sums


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
        learnt = learn_spreads({level: np.concatenate([sums[level] for sums in by_backtest]) for level in family})
        spreads |= {level: towards_usual(spread, origins) for level, spread in learnt.items()}
    scores = {}
    for level, sums in by_level.items():
        actual = sums[:, ACTUAL]
        scores[level] = sum_scores(actual=actual, mean=sums[:, MEAN])
        if level in spreads and len(actual):
            low, high, _ = values_of_sums(sums, spreads[level], INTERVAL).T
            scores[level]["coverage"] = float(np.mean((low <= actual) & (actual <= high)))
    return Sums(weights, spreads, scores)


def _sums_by_level(backtest: Backtest, config: ForecastConfig) -> dict[str, np.ndarray]:
    """A row for each sum that holds an observed value, from all origins."""
    found = defaultdict(list)
    for offset in np.unique(backtest.offset).tolist():
        for level, sums in _observed_sums(backtest, config, offset):
            flat = sums.reshape(-1, sums.shape[-1])
            found[level].append(flat[flat[:, COUNT] > 0])
    levels = [SERIES, *(level for family in families_of_levels(config) for level in family)]
    return {level: np.concatenate([np.empty((0, COUNT + 1)), *found[level]]) for level in levels}


def _observed_sums(backtest: Backtest, config: ForecastConfig, offset: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each level's sums from one origin: of the terms, the actual values and a count, over what was observed."""
    schema = backtest.schema
    panel = replace(backtest.sample, origin=backtest.sample.origin - offset)
    points = np.flatnonzero(backtest.offset == offset)
    places = backtest.series[points], backtest.step[points] - 1, backtest.target[points]
    shape = len(panel), schema.horizon, len(schema.targets)
    values = np.zeros((*shape, len(schema.levels) + 1))
    values[places] = backtest.bounded(backtest.forecasts[FORECASTER][points], points)
    observed = np.zeros((*shape, 2))
    observed[places] = np.column_stack([backtest.actual[points], np.ones(len(points))])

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


def learn_spreads(by_level: dict[str, np.ndarray]) -> dict[str, list[float]]:
    """From each level's observed sums, by the quantile loss of the 80% interval."""
    tried = [[float(scale), float(correlation)] for scale in SCALES for correlation in CORRELATIONS]
    losses = {}
    counts = {}
    for level, sums in by_level.items():
        uncertain = np.flatnonzero(sums[:, SQUARES] > 0)
        sums = sums[np.random.default_rng(0).permutation(uncertain)[:MOST_POINTS]]
        loss = np.array([_interval_loss(sums, spread) for spread in tried])
        losses[level] = loss / (loss.min() + 1e-300)
        counts[level] = len(sums)
    pooled = sum(losses.values()) / max(len(losses), 1)
    oddness = np.array([abs(np.log(scale)) + abs(correlation - USUAL_CORRELATION) for scale, correlation in tried])
    spreads = {}
    for level, loss in losses.items():
        shrunk = (counts[level] * loss + PRIOR_POINTS * pooled) / (counts[level] + PRIOR_POINTS)
        spreads[level] = tried[np.argmin(shrunk + 1e-3 * oddness)]  # in a tie, the most usual
    return spreads


def towards_usual(spread: list[float], origins: int) -> list[float]:
    """All sums of one origin miss together if it met an unusual time, so the usual spread counts as one more origin."""
    scale, correlation = spread
    trust = origins / (origins + 1)
    return [scale**trust, trust * correlation + (1 - trust) * USUAL_CORRELATION]


def _interval_loss(sums: np.ndarray, spread: list[float]) -> float:
    usual_variance = (1 - USUAL_CORRELATION) * sums[:, SQUARES] + USUAL_CORRELATION * sums[:, DEVIATIONS] ** 2
    edges = values_of_sums(sums, spread, INTERVAL)[:, :2]
    return float(pinball(actual=sums[:, ACTUAL], forecast=edges, levels=np.array(INTERVAL)) @ usual_variance**-0.5)
