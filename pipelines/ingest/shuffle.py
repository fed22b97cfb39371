"""Bringing each series' rows together, in plain Ray tasks.

Ray Data's own shuffle would split and join blocks by size, but a block here must hold whole series. No task makes more
than `MOST_BUCKETS` pieces, so their number grows in step with the rows; a bucket that is too large is divided again.
No task keeps state, so Ray can make any lost block again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import ray

from ..core.data_config import DataConfig
from .buckets import Keyed, Rows, build_block, build_without, divide, shared_keys, with_keys
from .grid_spec import MOST_BUCKETS, GridSpec
from .row_summary import RowSummary, merge_summaries, summarise_rows

Handle = Any  # to something in Ray's object store
Built = tuple[Handle, Handle]  # a block and its counts
MOST_SHARED = 0.1  # of the series. With more in several blocks of rows, the input is not grouped after all


class Shuffle:
    """Takes blocks of rows as they are read. Each is divided at once, so that the rows are never all held twice."""

    def __init__(self, data: DataConfig, cutoff: int | None, buckets: int) -> None:
        self.data, self.cutoff, self.buckets = data, cutoff, buckets
        self.summaries: list[Handle] = []
        self.pieces: list[list[Handle]] = []

    def add(self, rows: Handle) -> None:
        task: Any = _summarise_and_divide.options(num_returns=1 + self.buckets)
        summary, *pieces = task.remote(self.data, self.cutoff, self.buckets, rows)
        self.summaries.append(summary)
        self.pieces.append(pieces)

    def summary(self) -> RowSummary:
        merged: list[RowSummary] = []
        for start in range(0, len(self.summaries), 100):
            merged = [merge_summaries(merged + ray.get(self.summaries[start : start + 100]))]
        return merged[0]

    def build(self, spec: GridSpec, series: float) -> list[Built]:
        """Once only, as it lets go of the rows."""
        pieces, self.pieces = self.pieces, []
        return _build(spec, list(zip(*pieces, strict=True)), spec.blocks, at_once=self.buckets)


class NoShuffle(Shuffle):
    """For input that is grouped by series. Only the few series that lie in more than one block of rows are moved."""

    def add(self, rows: Handle) -> None:
        task: Any = _summarise_and_list.options(num_returns=2)
        summary, keys = task.remote(self.data, self.cutoff, rows)
        self.summaries.append(summary)
        self.pieces.append([rows, keys])

    def build(self, spec: GridSpec, series: float) -> list[Built]:
        (rows, keys), self.pieces = zip(*self.pieces, strict=True), []
        shared, counted = _shared_keys.options(num_returns=2).remote(*keys)
        share = ray.get(counted) / series
        if share > MOST_SHARED or spec.blocks > 4 * len(rows):
            return _build(spec, [rows], spec.blocks, at_once=1)
        built = [_build_without.options(num_returns=3).remote(spec, shared, each) for each in rows]
        moved = _build(spec, [[left for *_, left in built]], max(1, round(spec.blocks * share)), at_once=16)
        return [(block, counts) for block, counts, _ in built] + moved


def _build(spec: GridSpec, buckets: Sequence[Sequence[Handle]], blocks: int, at_once: int) -> list[Built]:
    """About so many blocks from the buckets' pieces. A task has room for so many pieces `at_once`."""
    ways = min(round(blocks / len(buckets) + 0.25), MOST_BUCKETS)
    if ways <= 1:
        together = max(1, len(buckets) // blocks)
        groups = [buckets[first : first + together] for first in range(0, len(buckets), together)]
        task = _build_block.options(num_returns=2)
        return [task.remote(spec, *(piece for bucket in group for piece in bucket)) for group in groups]
    finer: list[Sequence[Handle]] = []
    divided, task = len(buckets), _divide.options(num_returns=ways)
    for pieces in buckets:
        starts = range(0, len(pieces), at_once)
        finer += zip(*(task.remote(ways, divided, *pieces[first : first + at_once]) for first in starts), strict=True)
    return _build(spec, finer, blocks, at_once=ways)


_build_block: Any = ray.remote(build_block)
_build_without: Any = ray.remote(build_without)
_shared_keys: Any = ray.remote(shared_keys)


@ray.remote
def _divide(buckets: int, divided: int, *sources: Rows) -> Any:
    return divide(with_keys(*sources), buckets, divided)


@ray.remote
def _summarise_and_divide(data: DataConfig, cutoff: int | None, buckets: int, rows: pa.Table) -> Any:
    keyed = with_keys(rows)
    return _summarise(keyed, data, cutoff), *divide(keyed, buckets)


@ray.remote
def _summarise_and_list(data: DataConfig, cutoff: int | None, rows: pa.Table) -> Any:
    keyed = with_keys(rows)
    return _summarise(keyed, data, cutoff), pc.unique(np.concatenate([keys for _, keys in keyed])).to_numpy()


def _summarise(keyed: Keyed, data: DataConfig, cutoff: int | None) -> RowSummary:
    return merge_summaries([summarise_rows(rows, keys, data, cutoff) for rows, keys in keyed])
