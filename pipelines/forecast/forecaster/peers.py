"""Forecasts for series with little or no recent history, from the series that are most like them.

Peers give the seasonal shape and the spread. They give the level only to a series that has never had a value.
"""

from dataclasses import dataclass

import numpy as np

from ....models.gaps import mean_observed
from ...core.panel import Panel
from ..inputs.metrics import normal_scores
from ..inputs.schema import Schema

PEERS = "peers"  # its name in the `model` column
LEAST_PEERS = 3  # series that share static categories, for them to be a group of peers
WIDER = 1.5  # than what the peers themselves show
LEAST_NOISE = 0.05  # as a share of the level: one observation is never certain
NEWEST = 28  # a series' own values that give its level, however old they are
QUIET = 0.25  # of the usual: a zero says nothing at a time when the peers have less
LEAST_EXPOSURE = 0.1  # of the usual, that a value counts for: the series may be open while its peers are closed


@dataclass(frozen=True)
class Group:
    """Series that share their first few static categories, or all series. Values are seasonally adjusted."""

    categories: list[float]
    quantiles: list[list[float]]  # C×Q of all its recent values
    mean: list[float]  # C
    noise: list[float]  # C: the deviation of a value, as a share of its series' level
    profile: list[list[float]]  # C×season


def learn_peers(panel: Panel, schema: Schema) -> list[Group]:
    """From a normal panel: one group of all series, and then ever narrower ones."""
    season = schema.season
    everyone = np.arange(len(panel))
    length = season * max(2, -(-12 // season), 4 * (season < 30))
    steps = panel.origin[:, None] + np.arange(1 - length, 1)
    values = panel.gather(panel.targets, everyone, steps[:, 0], length)
    values = np.take_along_axis(values, np.argsort(steps % season, axis=1, kind="stable")[..., None], axis=1)
    values = values.reshape(len(panel), season, -1, len(schema.targets))
    categories = _categories(panel, schema)
    groups = [_group([], values, schema)]
    for depth in range(1, categories.shape[1] + 1):
        kinds, counts = np.unique(categories[:, :depth], axis=0, return_counts=True)
        for kind in kinds[np.argsort(-counts, kind="stable")[: min((counts >= LEAST_PEERS).sum(), 100)]]:
            groups.append(_group(kind.tolist(), values[(categories[:, :depth] == kind).all(axis=1)], schema))
    return groups


def forecast_from_peers(groups: list[Group], panel: Panel, schema: Schema, series: np.ndarray) -> np.ndarray:
    """B×H×C×(Q+1) for a normal panel, with the mean last."""
    categories = _categories(panel, schema)[series]
    which = np.zeros(len(series), np.int64)
    for index, group in enumerate(groups):
        which[(categories[:, : len(group.categories)] == group.categories).all(axis=1)] = index
    quantiles, mean, noise, profile = (
        np.array([getattr(group, name) for group in groups])[which]
        for name in ("quantiles", "mean", "noise", "profile")
    )
    total, exposure = _own_values(panel.take(series), profile)
    level = total / np.maximum(exposure, 1e-9)
    # Among peers that often sell nothing, a few zeros do not rule out a sale. It is one unit, as they may be huge.
    may_yet_sell = (total == 0) & (quantiles[..., 0] == 0) & (mean > 0)
    level = np.divide(mean, 1 + mean * exposure, out=level, where=may_yet_sell)

    scores = normal_scores(schema.levels)
    spread = WIDER * np.abs(level) * noise * np.sqrt(1 + 1 / np.maximum(exposure, 0.5))
    known = np.concatenate([level[..., None] + spread[..., None] * scores, level[..., None]], axis=-1)

    median = quantiles[..., len(scores) // 2, None]
    least = np.abs(median) * LEAST_NOISE * np.abs(scores)
    widened = median + WIDER * np.sign(scores) * np.maximum(np.abs(quantiles - median), least)
    unknown = np.concatenate([widened, mean[..., None]], axis=-1)
    ahead = panel.origin[series, None] + np.arange(1, schema.horizon + 1)
    seasonal = profile[np.arange(len(series))[:, None], :, ahead % schema.season]  # B×H×C
    return np.where((exposure > 0)[..., None], known, unknown)[:, None] * seasonal[..., None]


def _own_values(panel: Panel, profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S×C sums of each series' newest values, and of its peers' S×C×season `profile` at the same steps."""
    series = np.repeat(np.arange(len(panel)), panel.lengths)
    seasonal = profile[series, :, panel.steps() % profile.shape[2]]
    is_telling = np.isfinite(panel.targets) & ((panel.targets != 0) | (seasonal >= QUIET))
    so_far = is_telling.cumsum(axis=0)
    is_newest = is_telling & (so_far[panel.offsets[series + 1] - 1] - so_far < NEWEST)
    total = panel.sum_by_series(np.where(is_newest, panel.targets, 0))
    return total, panel.sum_by_series(np.maximum(seasonal, LEAST_EXPOSURE) * is_newest)


def _categories(panel: Panel, schema: Schema) -> np.ndarray:
    """S×K, the column with the fewest categories first."""
    columns = [(len(each.categories), i) for i, each in enumerate(schema.static.values()) if each.categories]
    return np.nan_to_num(panel.static[:, [i for _, i in sorted(columns)]], nan=-1)


def _group(categories: list[float], values: np.ndarray, schema: Schema) -> Group:
    """From S×season×cycles×C values."""
    rows = [_describe(values[..., target], schema.levels) for target in range(values.shape[-1])]
    return Group(categories, *map(list, zip(*rows, strict=True)))


def _describe(values: np.ndarray, levels: list[float]) -> tuple[list[float], float, float, list[float]]:
    values = values[np.isfinite(values).any(axis=(1, 2))]
    profile = np.ones(values.shape[1])
    if not len(values):
        return [0.0] * len(levels), 0.0, LEAST_NOISE, profile.tolist()
    level = mean_observed(values.reshape(len(values), -1))
    size = np.where(level != 0, np.abs(level), np.inf)[:, None, None]
    if not (values < 0).any() and level.any():
        by_slot = (values / size)[level > 0].transpose(1, 0, 2).reshape(len(profile), -1)
        profile = (np.nansum(by_slot, axis=1) + 1) / (np.isfinite(by_slot).sum(axis=1) + 1)
    values = values / profile[:, None]
    noise = np.sqrt(np.nanmean(((values - level[:, None, None]) / size) ** 2))
    return (
        np.nanquantile(values, levels).tolist(),
        float(level.mean()),
        float(np.clip(noise, LEAST_NOISE, 3)),
        profile.tolist(),
    )
