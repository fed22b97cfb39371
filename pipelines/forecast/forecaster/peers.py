"""Forecasts for series with little or no recent history, from the series that are most like them."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ....models.gaps import mean_observed
from ...core.panel import Panel
from ..inputs.schema import Schema

PEERS = "peers"  # its name in the `model` column
LEAST_PEERS = 3
WIDER = 1.5  # than what the peers themselves show
LEAST_NOISE = 0.05  # as a share of the level: one observation is never certain
NEWEST = 8  # a series' own values that count
OWN_HISTORY = 400  # steps in which they are looked for


@dataclass(frozen=True)
class Group:
    """Series that share their first few static categories, or all series. Values are seasonally adjusted."""

    categories: list[float]
    quantiles: list[list[float]]  # C×Q of all its recent values
    mean: list[float]  # C
    between: list[float]  # C: the deviation of its series' levels, as a share of their size
    noise: list[float]  # C: the deviation of a value, as a share of its series' level
    profile: list[list[float]]  # C×season


def learn_peers(panel: Panel, schema: Schema) -> list[Group]:
    """From a normal panel: one group of all series, and then ever narrower ones."""
    season, everyone = schema.season, np.arange(len(panel))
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
    categories, which = _categories(panel, schema)[series], np.zeros(len(series), np.int64)
    for index, group in enumerate(groups):
        which[(categories[:, : len(group.categories)] == group.categories).all(axis=1)] = index
    quantiles, mean, between, noise, profile = (
        np.array([getattr(group, name) for group in groups])[which]
        for name in ("quantiles", "mean", "between", "noise", "profile")
    )
    steps = panel.origin[series, None] + np.arange(1 - OWN_HISTORY, schema.horizon + 1)
    seasonal = np.take_along_axis(profile.transpose(0, 2, 1), (steps % schema.season)[..., None], axis=1)  # B×T×C
    own = panel.gather(panel.targets, series, steps[:, 0], OWN_HISTORY)
    seen = np.isfinite(own) & (np.isfinite(own)[:, ::-1].cumsum(axis=1)[:, ::-1] <= NEWEST)
    exposure = (seasonal[:, :OWN_HISTORY] * seen).sum(axis=1)
    level = np.where(seen, own, 0).sum(axis=1) / np.maximum(exposure, 1e-9)

    # A series' own values count for more where peers differ much from each other and little from day to day.
    trust = exposure * between**2 / (exposure * between**2 + noise**2)
    trust = np.where(np.abs(level - mean) > 4 * np.abs(mean) * (between + noise), 1.0 * (exposure > 0), trust)
    positive = (level > 0) & (mean > 0)
    geometric = np.abs(level) ** trust * np.abs(mean) ** (1 - trust)
    level = np.where(positive, geometric, trust * level + (1 - trust) * mean)
    scores = np.array([NormalDist().inv_cdf(each) for each in schema.levels])
    spread = WIDER * np.abs(np.where(level != 0, level, mean)) * noise * np.sqrt(1 + 1 / np.maximum(exposure, 0.5))
    known = np.concatenate([level[..., None] + spread[..., None] * scores, level[..., None]], axis=-1)

    median = quantiles[..., len(scores) // 2, None]
    least = np.abs(median) * LEAST_NOISE * np.abs(scores)
    widened = median + WIDER * np.sign(scores) * np.maximum(np.abs(quantiles - median), least)
    unknown = np.concatenate([widened, mean[..., None]], axis=-1)
    return np.where((exposure > 0)[..., None], known, unknown)[:, None] * seasonal[:, OWN_HISTORY:, :, None]


def _categories(panel: Panel, schema: Schema) -> np.ndarray:
    """S×K, the column with the fewest categories first."""
    columns = [(len(each.categories), i) for i, each in enumerate(schema.static.values()) if each.categories]
    return np.nan_to_num(panel.static[:, [i for _, i in sorted(columns)]], nan=-1)


def _group(categories: list[float], values: np.ndarray, schema: Schema) -> Group:
    """From S×season×cycles×C values."""
    rows = [_describe(values[..., target], schema.levels) for target in range(values.shape[-1])]
    return Group(categories, *map(list, zip(*rows, strict=True)))


def _describe(values: np.ndarray, levels: list[float]) -> tuple[list[float], float, float, float, list[float]]:
    values, profile = values[np.isfinite(values).any(axis=(1, 2))], np.ones(values.shape[1])
    if not len(values):
        return [0.0] * len(levels), 0.0, 1.0, LEAST_NOISE, profile.tolist()
    level = mean_observed(values.reshape(len(values), -1))
    size = np.where(level != 0, np.abs(level), np.inf)[:, None, None]
    if not (values < 0).any() and level.any():
        by_slot = (values / size)[level > 0].transpose(1, 0, 2).reshape(len(profile), -1)
        profile = (np.nansum(by_slot, axis=1) + 1) / (np.isfinite(by_slot).sum(axis=1) + 1)
    values = values / profile[:, None]
    noise = np.sqrt(np.nanmean(((values - level[:, None, None]) / size) ** 2))
    between = level.std() / (np.abs(level).mean() or 1) if len(level) >= LEAST_PEERS else 1.0
    return (
        np.nanquantile(values, levels).tolist(),
        float(level.mean()),
        max(float(between), LEAST_NOISE),
        float(np.clip(noise, LEAST_NOISE, 3)),
        profile.tolist(),
    )
