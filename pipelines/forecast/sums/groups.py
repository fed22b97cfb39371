"""Which total each series belongs to, in each grouping. A total is known by a hash, as a series is."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ...core.panel import Panel
from ...readers.hashing import hash_ids
from ..config import ForecastConfig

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
