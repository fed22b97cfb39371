"""Bringing each series' rows together, in plain Ray tasks.

Ray Data's `repartition(keys=...)` also keeps each series whole. This is here for speed, and benchmarks/shuffle.py times
the two. No task makes more than `MOST_BUCKETS` pieces, so their number grows in step with the rows; a bucket that is
too large is divided again. No task keeps state, so Ray can make any lost block again.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import ray

from ..core.data_config import DataConfig
from .buckets import Keyed, Rows, build_block, build_without, divide, shared_keys, with_keys
from .grid_spec import MOST_BUCKETS, GridSpec
from .pacing import Pacer
from .row_summary import RowSummary, merge_summaries, summarise_rows

Handle = Any  # to something in Ray's object store
Built = tuple[Handle, Handle]  # a block and its counts
Buckets = deque[Sequence[Handle]]  # the pieces of each
MOST_SHARED = 0.1  # of the series. With more in several blocks of rows, the input is not grouped after all


class Shuffle:
    """Takes blocks of rows as they are read. Each is divided at once, so that the rows are never all held twice."""

    def __init__(self, data: DataConfig, cutoff: int | None, buckets: int) -> None:
        self.data, self.cutoff, self.buckets = data, cutoff, buckets
        self.summaries: list[Handle] = []
        self.pieces: list[list[Handle]] = []
        self.submit = Pacer().submit

    def add(self, rows: Handle) -> None:
        summary, *pieces = self.submit(
            _summarise_and_divide, 1 + self.buckets, self.data, self.cutoff, self.buckets, rows
        )
        self.summaries.append(summary)
        self.pieces.append(pieces)

    def summary(self) -> RowSummary:
        merged: list[RowSummary] = []
        for start in range(0, len(self.summaries), 100):
            merged = [merge_summaries(merged + ray.get(self.summaries[start : start + 100]))]
        return merged[0]

    def build(self, spec: GridSpec, series: float) -> list[Built]:
        """The blocks of about so many `series`. It can be called only once, as it lets go of the rows."""
        buckets: Buckets = deque(zip(*self.pieces, strict=True))
        self.pieces = []
        return self._blocks(spec, buckets, spec.blocks, at_once=self.buckets)

    def _blocks(self, spec: GridSpec, buckets: Buckets, count: int, at_once: int) -> list[Built]:
        """Join buckets, or divide them further, into about `count` blocks. A task divides `at_once` pieces at most.

        Each bucket is popped as its task is submitted, so that Ray frees its pieces after that task.
        """
        divided = len(buckets)
        ways = min(round(count / divided + 0.25), MOST_BUCKETS)
        if ways <= 1:
            built, together = [], max(1, divided // count)
            while buckets:
                pieces = [piece for _ in range(min(together, len(buckets))) for piece in buckets.popleft()]
                built.append(self.submit(_build_block, 2, spec, *pieces))
            return built
        finer: Buckets = deque()
        while buckets:
            bucket = buckets.popleft()
            shares = (bucket[first : first + at_once] for first in range(0, len(bucket), at_once))
            finer += zip(*(self.submit(_divide, ways, ways, divided, *share) for share in shares), strict=True)
        return self._blocks(spec, finer, count, at_once=ways)


class NoShuffle(Shuffle):
    """For input that is grouped by series. Only the few series that lie in more than one block of rows are moved."""

    def add(self, rows: Handle) -> None:
        summary, keys = self.submit(_summarise_and_list, 2, self.data, self.cutoff, rows)
        self.summaries.append(summary)
        self.pieces.append([rows, keys])

    def build(self, spec: GridSpec, series: float) -> list[Built]:
        (rows, keys), self.pieces = map(deque, zip(*self.pieces, strict=True)), []
        shared, shared_count = self.submit(_shared_keys, 2, *keys)
        share = ray.get(shared_count) / series
        if share > MOST_SHARED or spec.blocks > 4 * len(rows):
            return self._blocks(spec, deque([list(rows)]), spec.blocks, at_once=1)
        built = [self.submit(_build_without, 3, spec, shared, rows.popleft()) for _ in keys]
        shared_rows = [left for *_, left in built]
        moved = self._blocks(spec, deque([shared_rows]), max(1, round(spec.blocks * share)), at_once=16)
        return [(block, counts) for block, counts, _ in built] + moved


_build_block = ray.remote(build_block)
_build_without = ray.remote(build_without)
_shared_keys = ray.remote(shared_keys)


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
