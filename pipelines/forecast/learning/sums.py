"""Learning from the held-out stretch how to forecast totals, and how the errors in a sum move together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...core.panel import Panel
from ..adjustments.normal import normalise
from ..forecaster.reconciliation import History, predict_in_one
from ..forecaster.sums import (
    SERIES,
    Groups,
    Sums,
    group_keys,
    grouping_name,
    learn_spreads,
    steps_name,
    terms_of,
    values_of_sums,
)
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.metrics import error_scale, sum_scores
from ..inputs.status import SKIPPED
from .weights import weigh

MOST_ORIGINS = 12
MOST_WINDOWS = 4_000  # counting each target
MOST_TOTALS = 200  # that choose the members' weights

HeldOut = tuple[TrainedForecaster, list[int]]  # a fold's forecaster, and the offsets of the origins it has not seen


def learn_sums(folds: Sequence[HeldOut], sample: Panel, config: ForecastConfig) -> Sums:
    if not (config.totals or config.cumulative):
        return Sums()
    count = max(1, min(MOST_ORIGINS, MOST_WINDOWS // sample.was_negative.size) // len(folds))
    folds = [
        (each, sorted(set(np.quantile(offsets, np.linspace(1, 0, count), method="nearest").tolist())))
        for each, offsets in folds
    ]
    weights = _weights_for_totals(folds, sample, config) if config.totals else {}
    found = defaultdict(list)
    for forecaster, offsets in folds:
        for offset in offsets:
            for level, sums in _sums_at(replace(forecaster, sums=Sums(weights)), sample, config, offset):
                found[level].append(sums.reshape(-1, sums.shape[-1]))
    points = {level: np.concatenate(parts) for level, parts in found.items()}
    by_level = {level: (each[each[:, -1] > 0, :4], each[each[:, -1] > 0, 4]) for level, each in points.items()}
    spreads: dict[str, list[float]] = {}
    for names in (map(grouping_name, config.totals), map(steps_name, config.cumulative)):
        spreads |= learn_spreads({name: by_level[name] for name in names})

    scores = {}
    for level, (sums, actual) in by_level.items():
        scores[level] = sum_scores(actual=actual, mean=sums[:, 0])
        if level in spreads and len(actual):
            low, high, _ = values_of_sums(sums, spreads[level], [0.1, 0.9]).T
            scores[level]["coverage"] = float(np.mean((low <= actual) & (actual <= high)))
    return Sums(weights, spreads, scores)


def _sums_at(
    forecaster: TrainedForecaster, sample: Panel, config: ForecastConfig, offset: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Each level's sums of the terms, of the actual values, and of a count, all over the values that were observed."""
    schema = forecaster.schema
    panel = sample.rewind(offset, len(schema.past)).tail(forecaster.history)
    prediction = predict_in_one(forecaster, panel, config)
    actual = sample.gather(sample.targets, np.arange(len(sample)), panel.origin + 1, schema.horizon)[..., None]
    terms = np.concatenate([terms_of(prediction.values, panel, schema), actual, np.ones_like(actual)], axis=-1)
    terms = np.where(np.isfinite(actual) & (prediction.status != SKIPPED)[:, None, :, None], terms, 0)
    yield SERIES, terms
    if config.totals:
        groups = Groups.of(group_keys(panel, config))
        totals = groups.sum(terms)
        for number, grouping in enumerate(config.totals):
            yield grouping_name(grouping), totals[groups.grouping == number]
    for steps in config.cumulative:
        yield steps_name(steps), terms[:, :steps].sum(axis=1)


def _weights_for_totals(folds: Sequence[HeldOut], sample: Panel, config: ForecastConfig) -> dict[str, float]:
    """Totals are smoother than their parts, so other members may suit them."""
    first = folds[0][0]
    names, schema = [name for name in first.members if name in config.models] or first.voters, first.schema
    groups, errors = Groups.of(group_keys(sample, config)), defaultdict(list)
    length = max(first.members[name].context_length for name in names) + max(max(offsets) for _, offsets in folds)
    for forecaster, offsets in folds:
        normal = normalise(sample, schema, forecaster.effects, hidden=max(offsets)).panel
        counted, means = np.ones(sample.was_negative.shape, bool), np.zeros((len(sample), 1, 1))
        history = History.of(normal, schema, groups, counted, means, min(length, int(normal.lengths.max()) + 1))
        totals = history.where(np.argsort(-history.counts.sum(axis=(1, 2)), kind="stable")[:MOST_TOTALS])
        panel = totals.panel(schema, int(normal.origin.max()))
        series = np.tile(np.arange(len(panel)), len(offsets))
        origins = panel.origin[series] - np.repeat(offsets, len(panel))
        actual = panel.gather(panel.targets, series, origins + 1, schema.horizon)
        scale = error_scale(panel.rewind(max(offsets), 0), schema.season)[series, None]
        for name in names:
            error = (forecaster.members[name].forecast(panel, schema, series, origins)[..., -1] - actual) / scale
            errors[name].append(error.ravel())
    table = np.array([np.concatenate(errors[name]) for name in names])
    return weigh(names, list(table[:, np.isfinite(table).all(axis=0)]), np.abs)
