"""Sums over series (`totals`) and over steps (`cumulative`, `periods`): which parts each holds, and its quantiles.

With deviations d of its terms, a sum's variance is taken as scale · ((1 - correlation) · Σd² + correlation · (Σd)²).
That is all that is said of how errors go together. It is learnt for each level from the backtest, as part of the
level's *spread*, and holds for sums of any size, so a sample of the series can teach it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pyarrow as pa

from ....models.arrays import ParallelArrays
from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from ...readers.cells.hashing import hash_ids
from ..inputs.config import ForecastConfig
from ..inputs.periods import WORDS
from ..inputs.schema import Schema
from ..inputs.subtotals import label_column

if TYPE_CHECKING:
    from scipy import sparse

SERIES = "series"  # the level that sums nothing
WIDTH = 2.563  # of a normal distribution's 80% interval, in deviations
MOST_SKEW = 9  # the deviation over the mean, beyond which the approximation of a gamma distribution fails

TERMS = 5
MEAN, SQUARES, DEVIATIONS, SIGNED, FRACTIONAL = range(TERMS)  # the last axis of terms and of their sums


class Spread(NamedTuple):
    """What turns a level's sums of terms into quantiles."""

    scale: float
    correlation: float
    lift: float = 0  # for its quantiles, a sum that expects n sales is taken to expect √(n² + lift²·√n)
    rounding: float = 0  # 1 if a sum of whole numbers has whole quantiles


@dataclass(frozen=True)
class Sums:
    """What the backtest showed of sums, as a forecaster stores it."""

    weights: dict[str, float] = field(default_factory=dict)  # of the members, in a total's own forecast
    spreads: dict[str, list[float]] = field(default_factory=dict)  # by level, the fields of a Spread
    scores: dict[str, dict[str, float | None]] = field(default_factory=dict)  # by level
    goes_by_variance: bool = False  # whether that is the leeway of parts and totals when they are reconciled

    def mismatch(self, config: ForecastConfig) -> str | None:
        for levels in families_of_levels(config):
            for level in levels:
                if level not in self.spreads:
                    return f"it has not learnt the sums of the level `{level}`"
        return None


def grouping_name(columns: list[str]) -> str:
    return f"by {' and '.join(sorted(set(columns)))}" if columns else "grand total"


def steps_name(steps: int) -> str:
    return f"first {steps} steps"


def period_name(kind: str, level: str = SERIES) -> str:
    """Of the sums of a level over calendar periods."""
    return f"{level} per {WORDS[kind]}"


def families_of_levels(config: ForecastConfig) -> list[list[str]]:
    """The levels that the config asks for. Those of one family are alike enough to learn from each other."""
    groupings = [grouping_name(columns) for columns in config.totals]
    over_steps = [*map(steps_name, config.cumulative), *map(period_name, config.periods)]
    over_both = [period_name(kind, grouping) for kind in config.periods for grouping in groupings]
    return [groupings, over_steps, over_both]


@dataclass(frozen=True)
class Groups:
    """T totals, and the rows that they sum. A total is known by a hash, as a series is."""

    keys: np.ndarray  # T, in order
    of_row: np.ndarray  # rows×G places in `keys`, one for each grouping
    first_row: np.ndarray  # T
    grouping: np.ndarray  # T

    @classmethod
    def of(cls, keys: np.ndarray) -> "Groups":
        """From rows×G keys."""
        distinct, first, places = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        first_row, grouping = np.divmod(first, keys.shape[1])
        return cls(distinct, places.reshape(keys.shape), first_row, grouping)

    def matrix(self) -> "sparse.csr_array":
        """T×rows, with a 1 where a total holds a row."""
        from scipy import sparse

        rows, count = self.of_row.shape
        by_row = (np.ones(self.of_row.size), self.of_row.ravel(), np.arange(rows + 1) * count)
        return sparse.csr_array(by_row, shape=(rows, len(self.keys))).T

    def sum(self, rows: np.ndarray) -> np.ndarray:
        flat = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
        return (self.matrix() @ flat).reshape(len(self.keys), *rows.shape[1:])


@dataclass(frozen=True)
class Partial(ParallelArrays):
    """Sums, as far as some blocks hold their parts."""

    keys: np.ndarray

    summed: ClassVar[tuple[str, ...]]  # the fields that add up. The others are those of the first part

    def order(self) -> np.ndarray:
        """Of the rows, which decides the first part."""
        return np.arange(len(self.keys))

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        every = cls.join(parts)
        every = every.where(every.order())
        groups = Groups.of(every.keys[:, None])
        return replace(every.where(groups.first_row), **{name: groups.sum(getattr(every, name)) for name in cls.summed})

    @classmethod
    def split(cls, parts: Sequence[Self], shards: int) -> list[Self]:
        """Merged, and divided so that each sum always falls into the same shard."""
        whole = cls.merge(parts)
        return [whole.where(np.flatnonzero(whole.keys % np.uint64(shards) == shard)) for shard in range(shards)]


def group_keys(panel: Panel, config: ForecastConfig) -> np.ndarray:
    """The key of each series' total in each grouping: S×G."""
    keys = []
    for number, grouping in enumerate(config.totals):
        columns = [label_column(panel, config, name) for name in grouping]
        keys.append(hash_ids([pa.repeat(number, len(panel)), *columns], len(panel)))
    return np.stack(keys, axis=1)


def static_columns(config: ForecastConfig) -> list[str]:
    """Those that group, other than ids."""
    grouping = set().union(*config.totals) - set(config.data.id)
    return [name for name in config.data.static if name in grouping]


def deviations(values: np.ndarray, schema: Schema) -> np.ndarray:
    """Of …×(Q+1) forecasts."""
    low, median, high = (values[..., schema.place(level)] for level in (0.1, 0.5, 0.9))
    return np.hypot((high - low) / WIDTH, values[..., -1] - median)


def terms_of(values: np.ndarray, panel: Panel, schema: Schema) -> np.ndarray:
    """What has to be summed to know a sum's distribution: S×H×C×TERMS from the panel's published forecast."""
    length = min(RATE_STEPS, int(panel.lengths.max(initial=1)))
    sales = np.nan_to_num(panel.gather(panel.targets, np.arange(len(panel)), panel.origin + 1 - length, length))
    is_whole = (sales == sales.round()).all(axis=1) & sales.any(axis=1)
    mean = values[..., -1]
    # The quantiles of sparse demand are mostly zero, so its variance comes from the usual size of a sale.
    size = ((sales**2).sum(axis=1) / (np.abs(sales).sum(axis=1) + 1e-300))[:, None]
    may_be_zero = (values[..., schema.place(0.1)] == 0) & (mean > 0)
    lumpy = np.sqrt(np.maximum(mean * (size - mean), 0)) * may_be_zero
    deviation = np.maximum(deviations(values, schema), lumpy)
    is_fractional = ~is_whole[:, None] & values.any(axis=-1)
    return as_terms(mean, deviation, is_signed=values.min(axis=-1) < 0, is_fractional=is_fractional)


def as_terms(
    mean: np.ndarray, deviation: np.ndarray, *, is_signed: np.ndarray, is_fractional: np.ndarray
) -> np.ndarray:
    return np.stack([mean, deviation**2, deviation, is_signed, is_fractional], axis=-1)


def deviation_of_sums(sums: np.ndarray, spread: Spread) -> np.ndarray:
    variance = (1 - spread.correlation) * sums[..., SQUARES] + spread.correlation * sums[..., DEVIATIONS] ** 2
    return np.sqrt(spread.scale * variance)


def values_of_sums(sums: np.ndarray, spread: Sequence[float], levels: Sequence[float]) -> np.ndarray:
    """The quantiles and the mean, …×(Q+1), from …×TERMS sums of terms.

    The quantiles are a gamma distribution's (after Wilson and Hilferty, 1931), or a normal one's if a term is signed.
    Rounded, they are near a negative binomial's.
    """
    spread = Spread(*spread)
    scores = np.array([NormalDist().inv_cdf(level) for level in levels])
    sums = sums[..., None, :]
    mean = sums[..., MEAN]
    is_unsigned = sums[..., SIGNED] == 0
    skewed = is_unsigned & (mean > 0)

    def relative(deviation: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return np.minimum(deviation / np.where(skewed, centre, np.inf), MOST_SKEW)

    # A rate that was read off a few sales is more often too low than too high, and no variance makes up for that.
    noise = np.sqrt(sums[..., SQUARES])
    rarity = relative(noise, mean)  # 1/√n, if n sales are expected
    centre = np.hypot(mean, spread.lift * noise * np.sqrt(rarity))
    deviation = np.sqrt(deviation_of_sums(sums, spread) ** 2 + (centre - mean) * skewed * noise * rarity)

    third = relative(deviation, centre) / 3
    gamma = centre * np.maximum(1 - third**2 + scores * third, 0) ** 3
    normal = np.maximum(mean + scores * deviation, np.where(is_unsigned, 0, -np.inf))
    quantiles = np.where(skewed, gamma, normal)
    if spread.rounding:
        quantiles = np.where(sums[..., FRACTIONAL] == 0, quantiles.round(), quantiles)
    return np.concatenate([quantiles, mean], axis=-1)
