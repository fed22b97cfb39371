"""Ingest on Ray: Ray Data reads, a summary decides the grid, and the shuffle makes blocks of whole series."""

import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import ray
import ray.data
from ray.data.block import BlockMetadata
from ray.exceptions import RayError

from ..cluster.nodes import cpus_within_reach
from ..core.calendar import Calendar
from ..core.data_config import Scope
from ..core.errors import InputError
from ..core.panel import Panel
from ..readers.source import Source, no_rows
from ..readers.splits import latest_recorded, read_splits, share_out
from ..readers.values.rows import parse_as_of
from .buckets import looks_grouped
from .counts import conclude
from .grid_spec import GridSpec, count_buckets, specify_grid
from .join_stage import join_blocks, placement
from .pacing import Pacer
from .shuffle import NoShuffle, Shuffle
from .strays import MOST_STRAYS
from .survey import Survey
from .under_way import now

MARGIN = 32  # steps read beyond the history, because the origin is only guessed when reading starts
READ_AHEAD = 384 << 20  # bytes of rows for each CPU
T = TypeVar("T")


def ingest(
    source: Source,
    scope: Scope,
    *,
    as_of: str | None = None,
    history: int | None = None,
    calendar: Calendar | None = None,
    categorical: Collection[str] | None = None,
) -> tuple[ray.data.Dataset, Survey]:
    """Blocks of whole series, as `Panel.to_arrow()` tables.

    `calendar` is used if the data fits it, and then only the last `history` steps up to the origin are kept.
    `categorical` are the covariates that a trained model took for categories. Without a `history` the panel may be
    trained on, so each block is a random draw of the series, however the input is ordered.
    """
    source = replace(source, column_types=source.column_types.following(categorical))
    instant = parse_as_of(as_of, source.column_types)
    whole_scope = scope
    scope = replace(scope, data=source.data)  # the joined columns are added to the blocks, and are never shuffled
    cpus = max(1, int(ray.cluster_resources().get("CPU", 1)))
    specify = partial(
        specify_grid, column_types=source.column_types, scope=scope, as_of=instant, history=history, known=calendar
    )
    read = partial(_read, source, scope, instant, cpus=cpus, may_stay_grouped=bool(history))
    with plain_errors():
        spec = None
        cutoff = _cutoff(source, scope, instant, history, calendar)
        if cutoff is not None:
            shuffle = read(cutoff)
            summary = shuffle.summary()
            times = summary.observed.times
            # Few times, or only future ones, might be strays, which put the cutoff too late.
            if len(times) > MOST_STRAYS and times[0] < now(None):
                spec = specify(summary, is_cut=True, cpus=cpus)
        if spec is None or not _covers(spec, cutoff):
            shuffle = read(None)
            summary = shuffle.summary()
            spec = specify(summary, cpus=cpus)
        built = shuffle.build(spec, summary.series)
        counts = ray.get([count for _, count in built])
        survey = conclude(counts, spec, summary.rows)
        blocks = [block for (block, _), count in zip(built, counts, strict=True) if count.series]
        if source.joins:
            del built  # so that Ray frees each block as soon as it is joined
            blocks, survey = join_blocks(blocks, source, whole_scope, survey, instant)
        return ray.data.from_arrow_refs(blocks), survey


def map_panels(blocks: ray.data.Dataset, work: Callable[[Panel], T], most: int | None = None) -> list[T]:
    """What `work` returns for each block, or for the first `most`. It all comes to the driver, so it must be small."""
    refs = blocks.to_arrow_refs()[:most]
    if len(refs) == 1:
        return [work(Panel.from_arrow(ray.get(refs[0])))]
    task: Any = ray.remote(lambda block: work(Panel.from_arrow(block)))
    pacer = Pacer()
    return ray.get([pacer.submit(task, 1, block) for block in refs])


class _ReadTasks(ray.data.Datasource):
    def __init__(self, tasks: list[ray.data.ReadTask]) -> None:
        super().__init__()
        self.tasks = tasks

    def estimate_inmemory_data_size(self) -> None:
        return None

    def get_read_tasks(self, parallelism: int, *_: Any, **__: Any) -> list[ray.data.ReadTask]:
        return self.tasks


def _read(
    source: Source, scope: Scope, as_of: int | None, cutoff: int | None, *, cpus: int, may_stay_grouped: bool
) -> Shuffle:
    unknown = BlockMetadata(num_rows=None, size_bytes=None, exec_stats=None)
    # The last share starts first: with files named by date and a cutoff, it takes the longest.
    tasks = [
        ray.data.ReadTask(partial(read_splits, splits, source.column_types, scope.data, as_of, cutoff), unknown)
        for splits in reversed(share_out(source, cpus))
    ]
    dataset = ray.data.read_datasource(
        _ReadTasks(tasks), override_num_blocks=len(tasks), **_read_options(source, len(tasks))
    )
    options = dataset.context.execution_options  # or reading would run far ahead of the shuffle
    options.resource_limits = options.resource_limits.copy(
        cpu=cpus_within_reach(), object_store_memory=cpus * READ_AHEAD
    )
    shuffle = None
    for bundle in dataset.iter_internal_ref_bundles():
        for block, metadata in zip(bundle.block_refs, bundle.metadata, strict=True):
            if not metadata.num_rows:
                continue
            if shuffle is None:
                kind = NoShuffle if may_stay_grouped and looks_grouped(ray.get(block)) else Shuffle
                shuffle = kind(scope.data, cutoff, count_buckets(source.rows, scope.data, cpus))
            shuffle.add(block)
    if shuffle is None and as_of is not None:
        raise InputError("Every row is after --as-of. Give a later time.")
    if shuffle is None:
        raise no_rows(source.name)
    return shuffle


def _read_options(source: Source, tasks: int) -> dict[str, Any]:
    if source.is_shared:
        return {}
    most = min(tasks, os.cpu_count() or 1)  # or tasks that ask for no CPU would all start
    return placement(source) | {"concurrency": most}


def _cutoff(
    source: Source, scope: Scope, as_of: int | None, history: int | None, calendar: Calendar | None
) -> int | None:
    """An instant before which rows are probably not needed."""
    if not history or not calendar or scope.per_series:
        return None
    latest = latest_recorded(source, scope.data) if as_of is None else as_of
    if latest is None:
        return None
    ahead = scope.ahead if as_of is None else 0  # known-future rows may share a row group with the last targets
    return int(calendar.instants(calendar.bins(np.array([latest])) - history - ahead - MARGIN)[0])


def _covers(spec: GridSpec, cutoff: int | None) -> bool:
    """Whether the guess was good: every step that is kept lies after the cutoff."""
    if not spec.history or cutoff is None:
        return False
    return bool(spec.calendar.bins(np.array([cutoff]))[0] <= spec.origin - spec.history)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Raise a task's `InputError` as it was. Ray wraps it in its own error, with the traceback in the message."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while isinstance(cause, RayError) or (cause is not None and not isinstance(cause, InputError)):
            cause = getattr(cause, "cause", None) or cause.__cause__
        if cause is None:
            raise
        raise InputError(str(cause)) from None
