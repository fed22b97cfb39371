"""Every series and total of a run, in the order of their names.

Axes: E entries, C targets. A *level* is a place in `Entries.levels`: first the series, then each grouping of totals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..forecast.forecaster.sums import SERIES, grouping_name
from ..forecast.inputs.status import STATUSES
from ..forecast.inputs.subtotals import MARK
from .published import Published, as_text

DIGITS = 10  # of numbers within ids, which sort by value


@dataclass(frozen=True)
class Entries:
    levels: dict[str, list[str]]  # the columns that name an entry of each level
    key: np.ndarray  # E
    level: np.ndarray  # E
    labels: dict[str, pa.Array]  # E texts for each label column; null where a total sums over it
    status: np.ndarray  # E×C places in STATUSES
    subtotals: np.ndarray  # keys of the series that are sums of others, and so no part of a total

    @classmethod
    def of(cls, published: Published) -> "Entries":
        config, names = published.config, published.label_columns
        ids, targets = config.data.id, len(config.data.targets)
        levels = {SERIES: ids} | {grouping_name(each): each for each in sorted(config.totals, key=len)}
        wanted = [*(f"id{place}" for place in range(len(ids))), "key", "status"]
        table = pa.concat_tables(each.select(wanted) for each in published.series())
        status = pc.index_in(table["status"], pa.array(STATUSES)).to_numpy().astype(np.int8).reshape(-1, targets)
        table = table.take(np.arange(0, len(table), targets))
        parts = [_sorted(table["key"].to_numpy(), np.zeros(len(table), np.int8), table.columns[:-2], len(names))]
        status = status[parts[0]["order"].to_numpy()]
        if batches := list(published.totals()):
            keys, groupings, labels = zip(*batches, strict=True)
            key, first = np.unique(np.concatenate(keys), return_index=True)
            level = pc.index_in(pa.chunked_array(groupings), pa.array(list(levels))).to_numpy().astype(np.int8)
            columns = [pa.chunked_array(each).take(first) for each in zip(*labels, strict=True)]
            parts.insert(0, _sorted(key, level[first], columns, len(names)))
            status = np.concatenate([np.zeros((len(key), targets), np.int8), status])
        table = pa.concat_tables(parts)
        texts = {name: table[str(place)].combine_chunks() for place, name in enumerate(names)}
        return cls(levels, table["key"].to_numpy(), table["level"].to_numpy(), texts, status, _subtotals(published))

    def places(self, keys: np.ndarray) -> np.ndarray:
        """The entry of each key, or −1."""
        order, ordered = self._by_key
        found = np.searchsorted(ordered, keys).clip(max=len(order) - 1)
        return np.where(ordered[found] == keys, order[found], -1)

    def find(self, level: str, labels: Sequence[str]) -> int | None:
        if level not in self.levels or len(labels) != len(self.levels[level]):
            return None
        found = np.flatnonzero(self.at(level) & self.having(dict(zip(self.levels[level], labels, strict=True))))
        return int(found[0]) if len(found) else None

    def at(self, level: str) -> np.ndarray:
        return self.level == list(self.levels).index(level)

    def having(self, labels: dict[str, str]) -> np.ndarray:
        """Whether each entry has these labels. A blank one is ""."""
        matches = (pc.equal(self.labels[name], text).fill_null(text == "") for name, text in labels.items())
        return reduce(np.logical_and, map(np.asarray, matches), np.ones(len(self.key), bool))

    def level_of(self, entry: int) -> str:
        return list(self.levels)[self.level[entry]]

    def named(self, entry: int, columns: Sequence[str] | None = None) -> dict[str, str]:
        """Its labels in these columns, or in those that name it."""
        columns = self.levels[self.level_of(entry)] if columns is None else columns
        return {name: self.labels[name][entry].as_py() or "" for name in columns}

    def levels_below(self, level: str) -> list[str]:
        """Those whose entries are parts of this level's, the coarsest first."""
        finer = [
            name for name, columns in self.levels.items() if name != SERIES and set(columns) > set(self.levels[level])
        ]
        return [] if level == SERIES else [*finer, SERIES]

    def totals_above(self, entry: int) -> list[int]:
        """Those that it is a part of, the coarsest first."""
        above = [level for level in self.levels if self.level_of(entry) in self.levels_below(level)]
        found = (self.find(level, list(self.named(entry, self.levels[level]).values())) for level in above)
        return [total for total in found if total is not None]

    @cached_property
    def _by_key(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.key)
        return order, self.key[order]


def _subtotals(published: Published) -> np.ndarray:
    keys = [np.zeros(0, np.uint64)]
    for table in published.series():
        if MARK not in table.column_names:
            break
        keys.append(table["key"].to_numpy()[table[MARK].to_numpy() > 0])
    return np.concatenate(keys)


def _sorted(key: np.ndarray, level: np.ndarray, labels: Sequence[pa.ChunkedArray], count: int) -> pa.Table:
    """By level and labels, with each row's earlier place as `order`. Blank label columns make up the `count`."""
    texts = [as_text(column.combine_chunks()) for column in labels]
    ranks = pa.table({"level": level, **{str(place): _numbers_padded(text) for place, text in enumerate(texts)}})
    order = pc.sort_indices(ranks, [(name, "ascending") for name in ranks.column_names])
    texts += [pa.nulls(len(key), pa.string())] * (count - len(texts))
    table = pa.table({"key": key, "level": level, **{str(place): text for place, text in enumerate(texts)}})
    return table.take(order).append_column("order", order)


def _numbers_padded(texts: pa.Array) -> pa.Array:
    """So that store-9 comes before store-10."""
    longer = pc.replace_substring_regex(pc.utf8_lower(texts), r"\d+", "0" * DIGITS + r"\0")
    return pc.replace_substring_regex(longer, rf"0*(\d{{{DIGITS}}})", r"\1")
