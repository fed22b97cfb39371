"""Sums over series (`totals`) and over steps (`cumulative`, `periods`): their names, and which parts each holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pyarrow as pa

from ....models.arrays import ParallelArrays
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


def grouping_name(columns: list[str]) -> str:
    return f"by {' and '.join(sorted(set(columns)))}" if columns else "grand total"


def steps_name(steps: int | str) -> str:
    """By their number, or by the column that gives each series its own."""
    return f"first {steps} steps"


def period_name(kind: str, level: str = SERIES) -> str:
    """Of the sums of a level over calendar periods."""
    return f"{level} per {WORDS[kind]}"


def groupings_of(config: ForecastConfig) -> list[list[str]]:
    """Those whose series share some of their errors. Paths are summed over the whole panel too."""
    return [*config.totals, []] if config.paths and [] not in config.totals else config.totals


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
    return np.stack([keys_by(panel, config, columns, number) for number, columns in enumerate(config.totals)], axis=1)


def keys_by(panel: Panel, config: ForecastConfig, columns: list[str], number: int = 0) -> np.ndarray:
    """S keys that series share if they agree in these columns. The `number` tells one grouping's from another's."""
    labels = [label_column(panel, config, name) for name in columns]
    return hash_ids([pa.repeat(number, len(panel)), *labels], len(panel))


def static_columns(config: ForecastConfig) -> list[str]:
    """Those that group, other than ids."""
    grouping = set().union(*config.totals) - set(config.data.id)
    return [name for name in config.data.static if name in grouping]


def deviations(values: np.ndarray, schema: Schema) -> np.ndarray:
    """Of …×(Q+1) forecasts."""
    low, median, high = (values[..., schema.place(level)] for level in (0.1, 0.5, 0.9))
    return np.hypot((high - low) / WIDTH, values[..., -1] - median)
