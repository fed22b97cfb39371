"""What the backtest showed of sums, as a forecaster stores it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from ...readers.hashing import hash_ids
from ..inputs.config import ForecastConfig
from ..inputs.metrics import pinball
from ..inputs.schema import Schema

SERIES = "series"  # the level that sums nothing


@dataclass(frozen=True)
class Sums:
    weights: dict[str, float] = field(default_factory=dict)  # of the members, in a total's own forecast
    spreads: dict[str, list[float]] = field(default_factory=dict)  # by level: the two numbers that `spread` describes
    scores: dict[str, dict[str, float | None]] = field(default_factory=dict)  # by level

    def mismatch(self, config: ForecastConfig) -> str | None:
        asked = [*map(grouping_name, config.totals), *map(steps_name, config.cumulative)]
        missing = [name for name in asked if name not in self.spreads]
        return f"it has not learnt the sums of the level `{missing[0]}`" if missing else None


def grouping_name(columns: list[str]) -> str:
    return f"by {' and '.join(sorted(set(columns)))}" if columns else "grand total"


def steps_name(steps: int) -> str:
    return f"first {steps} steps"


if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True)
class Groups:
    """T totals, and the rows that they sum."""

    keys: np.ndarray  # T, in order
    of_row: np.ndarray  # rows×G places in `keys`, one for each grouping
    first_row: np.ndarray  # T
    grouping: np.ndarray  # T

    @classmethod
    def of(cls, keys: np.ndarray) -> "Groups":
        """From rows×G keys."""
        distinct, first, places = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        return cls(distinct, places.reshape(keys.shape), *np.divmod(first, keys.shape[1]))

    def matrix(self) -> "sparse.csr_array":
        """T×rows, with a 1 where a total holds a row."""
        from scipy import sparse

        rows, count = self.of_row.shape
        by_row = (np.ones(self.of_row.size), self.of_row.ravel(), np.arange(rows + 1) * count)
        return sparse.csr_array(by_row, shape=(rows, len(self.keys))).T

    def sum(self, rows: np.ndarray) -> np.ndarray:
        flat = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
        return (self.matrix() @ flat).reshape(len(self.keys), *rows.shape[1:])


def group_keys(panel: Panel, config: ForecastConfig) -> np.ndarray:
    """S×G."""
    keys = [
        hash_ids([pa.repeat(number, len(panel)), *(_hashable(panel, config, name) for name in grouping)], len(panel))
        for number, grouping in enumerate(config.totals)
    ]
    return np.stack(keys, axis=1)


def static_columns(config: ForecastConfig) -> list[str]:
    """Those that group, other than ids."""
    return [
        name
        for name in config.data.static
        if name not in config.data.id and any(name in each for each in config.totals)
    ]


def _hashable(panel: Panel, config: ForecastConfig, name: str) -> pa.Array:
    if name in config.data.id:
        column = list(panel.ids.values())[config.data.id.index(name)]
        return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    values = panel.static[:, config.data.static.index(name)]
    return pa.array(np.nan_to_num(values + 0.0, nan=np.inf).view(np.int64))


WIDTH = 2.563  # of a normal distribution's 80% interval, in deviations
SCALES = np.geomspace(1 / 2, 4, 13)
CORRELATIONS = np.array([0, *np.geomspace(3e-4, 1, 24)])
MOST_POINTS = 4_000
PRIOR_POINTS = 30  # how much all levels together count beside a level's own points

MEAN, SQUARES, DEVIATIONS, SIGNED = range(4)  # the last axis of terms and of their sums


def deviations(values: np.ndarray, schema: Schema) -> np.ndarray:
    """Of …×(Q+1) forecasts."""
    low, median, high = (values[..., schema.place(level)] for level in (0.1, 0.5, 0.9))
    return np.hypot((high - low) / WIDTH, values[..., -1] - median)


def terms_of(values: np.ndarray, panel: Panel, schema: Schema) -> np.ndarray:
    """S×H×C×4 from the panel's published forecast: what has to be summed to know a sum's distribution."""
    mean, deviation = values[..., -1], deviations(values, schema)
    may_be_zero = (values[..., schema.place(0.1)] == 0) & (mean > 0)
    if len(series := np.flatnonzero(may_be_zero.any(axis=(1, 2)))):
        # The quantiles of sparse demand are mostly zero, so its variance comes from the usual size of a sale.
        length = min(RATE_STEPS, int(panel.lengths[series].max()))
        sales = np.nan_to_num(panel.gather(panel.targets, series, panel.origin[series] + 1 - length, length))
        size = ((sales**2).sum(axis=1) / (np.abs(sales).sum(axis=1) + 1e-300))[:, None]
        lumpy = np.sqrt(np.maximum(mean[series] * (size - mean[series]), 0)) * may_be_zero[series]
        deviation[series] = np.maximum(deviation[series], lumpy)
    return np.stack([mean, deviation**2, deviation, values.min(axis=-1) < 0], axis=-1)


def values_of_sums(sums: np.ndarray, spread: Sequence[float], levels: Sequence[float]) -> np.ndarray:
    """…×(Q+1) from …×4 sums of terms.

    The quantiles are a gamma distribution's (after Wilson and Hilferty, 1931), or a normal one's if a term is signed.
    """
    scale, correlation = spread
    mean, scores = sums[..., MEAN, None], np.array([NormalDist().inv_cdf(level) for level in levels])
    deviation = np.sqrt(scale * ((1 - correlation) * sums[..., SQUARES] + correlation * sums[..., DEVIATIONS] ** 2))
    skewed = (sums[..., SIGNED, None] == 0) & (mean > 0)
    third = np.minimum(deviation[..., None] / np.where(skewed, 3 * mean, np.inf), 3)
    gamma = mean * np.maximum(1 - third**2 + scores * third, 0) ** 3
    normal = np.maximum(mean + scores * deviation[..., None], np.where(sums[..., SIGNED, None] == 0, 0, -np.inf))
    return np.concatenate([np.where(skewed, gamma, normal), mean], axis=-1)


def learn_spreads(by_level: dict[str, tuple[np.ndarray, np.ndarray]]) -> dict[str, list[float]]:
    """From each level's P×4 sums of terms and P actual sums, by the quantile loss of the 80% interval."""
    tried = [[float(scale), float(correlation)] for scale in SCALES for correlation in CORRELATIONS]
    levels, losses, counts = np.array([0.1, 0.9]), {}, {}
    for name, (sums, actual) in by_level.items():
        points = np.random.default_rng(0).permutation(np.flatnonzero(sums[:, SQUARES] > 0))[:MOST_POINTS]
        sums, actual = sums[points], actual[points]
        unit = 1 / np.sqrt(0.9 * sums[:, SQUARES] + 0.1 * sums[:, DEVIATIONS] ** 2)
        edges = (values_of_sums(sums, spread, levels.tolist())[:, :2] for spread in tried)
        loss = np.array([pinball(actual=actual, forecast=each, levels=levels) @ unit for each in edges])
        losses[name], counts[name] = loss / (loss.min() + 1e-300), len(points)
    pooled = sum(losses.values()) / max(len(losses), 1)
    tie_breaker = 1e-3 * np.array([abs(np.log(scale)) + abs(correlation - 0.1) for scale, correlation in tried])
    return {
        name: tried[
            np.argmin((counts[name] * loss + PRIOR_POINTS * pooled) / (counts[name] + PRIOR_POINTS) + tie_breaker)
        ]
        for name, loss in losses.items()
    }
