"""Many series on one time grid, as flat arrays with offsets.

Axes: S series, N rows of all series, C targets. Time is a whole number of steps; a `Calendar` says what they mean.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

AtEachBlock = Callable[[Callable[["Panel"], Any]], list[Any]]  # applies a function to every block, wherever those lie

STOCKOUT = "stockout"  # N×1: 1 where the flag is set
COMPARE = "compare"  # N×compare
SOLD = "sold"  # N×C: the targets as they were given, once demand has taken their place where the flag is set
LOST = "lost"  # N×C: how much more demand is expected to have been


@dataclass(frozen=True)
class Panel:
    """Series i owns rows offsets[i]:offsets[i + 1], one per step from start[i], possibly none. NaN is missing.

    Rows after a series' origin hold known-future covariates only. A category is stored as a hash of its text.
    """

    ids: dict[str, pa.Array]  # S each, under their output names; empty for a lone series
    key: np.ndarray  # S uint64, a hash of the id that is the same on every night
    start: np.ndarray  # S int64
    origin: np.ndarray  # S int64, the last step before the forecast
    offsets: np.ndarray  # S+1 int64, from 0
    targets: np.ndarray  # N×C float64
    covariates: np.ndarray  # N×(past + future) float64
    static: np.ndarray  # S×static float64
    was_negative: np.ndarray  # S×C bool: a negative value came before `start`, in rows that were not kept
    repairs: dict[str, np.ndarray]  # S×C int64 each: what ingest observed and mended, by column of the series table
    present: np.ndarray  # N bool: the input had a row at this step, if only a blank one
    carried: dict[str, np.ndarray] = field(default_factory=dict)  # N×· float64 each, by role: never inputs
    facts: dict[str, pa.Array] = field(default_factory=dict)  # S each: what a task has added, such as a series' end

    def __len__(self) -> int:
        return len(self.key)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def is_out(self) -> np.ndarray:
        """N bool: the stock-out flag is set, so the targets are only lower bounds of demand."""
        return self.carried[STOCKOUT][:, 0] > 0 if STOCKOUT in self.carried else np.zeros(len(self.targets), bool)

    def carry(self, move: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
        """The carried columns, for a panel whose rows `move` makes of these."""
        return {role: move(rows) for role, rows in self.carried.items()}

    def sum_by_series(self, rows: np.ndarray) -> np.ndarray:
        """N×C to S×C. Each sum is taken on its own, so a series' neighbours cannot change it."""
        if rows.dtype == bool:
            return self.count(rows, self.start, self.start + self.lengths - 1)
        sums = np.zeros((len(self), *rows.shape[1:]), np.result_type(rows, np.int64))
        filled = self.lengths > 0
        sums[filled] = np.add.reduceat(rows, self.offsets[:-1][filled], axis=0, dtype=sums.dtype)
        return sums

    def count(self, flags: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """N×C flags to S×C counts of those that are set, from each series' `first` step to its `last`."""
        begin, end = (self.offsets[:-1] + (step - self.start).clip(0, self.lengths) for step in (first, last + 1))
        end, columns = np.maximum(begin, end), math.prod(flags.shape[1:])
        is_common = 2 * np.count_nonzero(flags) > flags.size  # finding the rarer kind is far quicker than adding up
        rows, column = np.divmod(np.flatnonzero(~flags if is_common else flags), max(columns, 1))
        series = np.searchsorted(self.offsets, rows, side="right") - 1
        cells = (series * columns + column)[(rows >= begin[series]) & (rows < end[series])]
        found = np.bincount(cells, minlength=len(self) * columns).reshape(len(self), columns)
        return ((end - begin)[:, None] - found if is_common else found).reshape(len(self), *flags.shape[1:])

    def steps(self) -> np.ndarray:
        """The step of each of the N rows."""
        return ranges(self.start, self.lengths)

    def gather(self, rows: np.ndarray, series: np.ndarray, first: np.ndarray, length: int) -> np.ndarray:
        """B×length×columns of `rows` (targets or covariates) from each series' `first` step; NaN outside a series."""
        if not rows.size:
            return np.full((len(series), length, rows.shape[1]), np.nan)
        low, high = self.offsets[series], self.offsets[series + 1]
        begin = low + first - self.start[series]
        inside = (begin >= low) & (begin + length <= high)
        if length > len(rows):
            values = np.empty((len(series), length, rows.shape[1]), rows.dtype)
        else:
            values = sliding_window_view(rows, (length, rows.shape[1]))[np.where(inside, begin, 0), 0]
        index = begin[~inside, None] + np.arange(length)
        ragged = rows.take(index, axis=0, mode="clip")
        ragged[(index < low[~inside, None]) | (index >= high[~inside, None])] = np.nan
        values[~inside] = ragged
        return values

    def take(self, series: np.ndarray) -> "Panel":
        """The series at these positions."""
        lengths = self.lengths[series]
        rows = ranges(self.offsets[series], lengths)
        return Panel(
            ids={name: column.take(series) for name, column in self.ids.items()},
            key=self.key[series],
            start=self.start[series],
            origin=self.origin[series],
            offsets=offsets_of(lengths),
            targets=self.targets[rows],
            covariates=self.covariates[rows],
            static=self.static[series],
            was_negative=self.was_negative[series],
            repairs={name: counts[series] for name, counts in self.repairs.items()},
            facts={name: column.take(series) for name, column in self.facts.items()},
            present=self.present[rows],
            carried=self.carry(lambda columns: columns[rows]),
        )

    def at_each_block(self, work: Callable[["Panel"], Any]) -> list[Any]:
        """The `AtEachBlock` of a panel in memory, which is its own only block."""
        return [work(self)]

    def tail(self, history: int) -> "Panel":
        """Without the rows more than `history` steps before each origin."""
        dropped = np.clip(self.origin - history + 1 - self.start, 0, self.lengths)
        if not dropped.any():
            return self
        rows = ranges(self.offsets[:-1] + dropped, self.lengths - dropped)
        return replace(
            self,
            start=self.start + dropped,
            offsets=offsets_of(self.lengths - dropped),
            targets=self.targets[rows],
            covariates=self.covariates[rows],
            present=self.present[rows],
            carried=self.carry(lambda columns: columns[rows]),
            was_negative=self.negative_until(self.origin - history),
        )

    def rewind(self, steps: int | np.ndarray, past: int) -> "Panel":
        """As it stood `steps` earlier: later targets and flags, and the first `past` covariates, are hidden.

        Demand was estimated with hindsight, so the sales take its place again.
        """
        later = self.steps() > np.repeat(self.origin - steps, self.lengths)
        targets, covariates = self.targets.copy(), self.covariates.copy()
        if SOLD in self.carried:
            targets[self.is_out] = self.carried[SOLD][self.is_out]
        targets[later] = covariates[later, :past] = np.nan
        carried = {
            role: rows if role == COMPARE else np.where(later[:, None], np.nan, rows)
            for role, rows in self.carried.items()
            if role not in (SOLD, LOST)
        }
        return replace(self, origin=self.origin - steps, targets=targets, covariates=covariates, carried=carried)

    def negative_until(self, step: np.ndarray) -> np.ndarray:
        """S×C: whether a value up to each series' `step` was negative."""
        negative = self.targets < 0
        if not negative.any():
            return self.was_negative
        return self.was_negative | (self.count(negative, self.start, step) > 0)

    def to_arrow(self) -> pa.Table:
        """A Ray Data block with one row per series. The large arrays are shared, not copied."""
        one_row_each = np.arange(len(self) + 1)
        return pa.table(
            {
                **{f"id:{name}": column for name, column in self.ids.items()},
                **{f"fact:{name}": column for name, column in self.facts.items()},
                **{f"repair:{name}": _pack(counts, one_row_each) for name, counts in self.repairs.items()},
                **{f"carried:{rows.shape[1]}:{role}": _pack(rows, self.offsets) for role, rows in self.carried.items()},
                "key": self.key,
                "start": self.start,
                "origin": self.origin,
                "length": self.lengths,
                "covariate_count": np.full(len(self), self.covariates.shape[1], np.int32),
                "targets": _pack(self.targets, self.offsets),
                "covariates": _pack(self.covariates, self.offsets),
                "present": _pack(self.present[:, None], self.offsets),
                "static": _pack(self.static, one_row_each),
                "was_negative": _pack(self.was_negative, one_row_each),
            }
        )

    @classmethod
    def from_arrow(cls, block: pa.Table) -> "Panel":
        """The inverse of `to_arrow`, for a block with at least one series."""
        columns = {name: _whole(block[name]) for name in block.column_names}
        offsets = offsets_of(columns["length"].to_numpy())
        series, rows = len(block), int(offsets[-1])
        was_negative = _flat(columns["was_negative"]).reshape(series, -1)
        carried = {}
        for name, column in columns.items():
            if name.startswith("carried:"):
                _, width, role = name.split(":")
                carried[role] = _flat(column).reshape(rows, int(width))
        return cls(
            ids={name.removeprefix("id:"): column for name, column in columns.items() if name.startswith("id:")},
            facts={name.removeprefix("fact:"): column for name, column in columns.items() if name.startswith("fact:")},
            key=columns["key"].to_numpy(),
            start=columns["start"].to_numpy(),
            origin=columns["origin"].to_numpy(),
            offsets=offsets,
            targets=_flat(columns["targets"]).reshape(rows, was_negative.shape[1]),
            covariates=_flat(columns["covariates"]).reshape(rows, columns["covariate_count"][0].as_py()),
            static=_flat(columns["static"]).reshape(series, -1),
            was_negative=was_negative,
            present=_flat(columns["present"]),
            carried=carried,
            repairs={
                name.removeprefix("repair:"): _flat(column).reshape(series, -1)
                for name, column in columns.items()
                if name.startswith("repair:")
            },
        )

    @classmethod
    def from_blocks(cls, blocks: Sequence[pa.Table]) -> "Panel":
        return cls.from_arrow(pa.concat_tables(block for block in blocks if len(block)))


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """arange(start, start + length) for each pair, joined."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def _pack(rows: np.ndarray, offsets: np.ndarray) -> pa.Array:
    return pa.LargeListArray.from_arrays(offsets * rows.shape[1], pa.array(rows.ravel()))


def _flat(column: pa.Array) -> np.ndarray:
    return column.flatten().to_numpy(zero_copy_only=False)


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
