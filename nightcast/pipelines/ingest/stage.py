"""Ingest on Ray: read with Ray Data, plan from a sketch, shuffle once by id, and build a panel from each bucket.

The shuffle is made of plain tasks. Ray Data's own would split and join blocks by size, but a block here must hold
whole series. No task keeps state, so Ray can make any lost block again.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import ray
import ray.data
from ray.data.block import BlockMetadata
from ray.exceptions import RayError

from nightcast.pipelines.calendar import Calendar
from nightcast.pipelines.config import Config
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.ingest.blocks import build_block, split_rows
from nightcast.pipelines.ingest.pieces import latest_recorded, read_pieces, share_out
from nightcast.pipelines.ingest.plan import MOST_STRAYS, Plan, make_plan
from nightcast.pipelines.ingest.rows import parse_as_of
from nightcast.pipelines.ingest.sketch import Sketch, merge_sketches, sketch_rows
from nightcast.pipelines.ingest.source import Source, no_rows
from nightcast.pipelines.ingest.survey import Survey
from nightcast.pipelines.ingest.tally import conclude

MARGIN = 32  # steps read beyond the history, because the origin is only guessed when reading starts

_sketch, _split, _build = ray.remote(sketch_rows), ray.remote(split_rows), ray.remote(build_block)


def ingest(
    source: Source,
    config: Config,
    *,
    as_of: str | None = None,
    history: int | None = None,
    calendar: Calendar | None = None,
) -> tuple[ray.data.Dataset, Survey]:
    """Blocks of whole series, as `Panel.to_arrow()` tables.

    `calendar` is used if the data fits it, and then only the last `history` steps up to the origin are kept.
    """
    instant = parse_as_of(as_of, source.layout)
    cpus = max(1, int(ray.cluster_resources().get("CPU", 1)))
    planned = partial(make_plan, layout=source.layout, config=config, as_of=instant, history=history, known=calendar)
    with _plain_errors():
        plan = None
        cutoff = _cutoff(source, config, instant, history, calendar)
        if cutoff is not None:
            rows, sketch = _read(source, config, instant, cutoff, cpus)
            if len(sketch.times) > MOST_STRAYS:
                plan = planned(sketch, is_cut=True, cpus=cpus)
        if plan is None or not _covers(plan, cutoff):
            rows, sketch = _read(source, config, instant, None, cpus)
            plan = planned(sketch, cpus=cpus)
        built = _shuffle(rows, plan)
        del rows  # each block of rows is freed as soon as it has been split
        tallies = ray.get([tally for _, tally in built])
        survey = conclude(tallies, plan, sketch.rows)
        blocks = [block for (block, _), tally in zip(built, tallies, strict=True) if tally.series]
        return ray.data.from_arrow_refs(blocks), survey


class _Rows(ray.data.Datasource):
    def __init__(self, tasks: list[ray.data.ReadTask]) -> None:
        super().__init__()
        self.tasks = tasks

    def estimate_inmemory_data_size(self) -> None:
        return None

    def get_read_tasks(self, parallelism: int, *_: Any, **__: Any) -> list[ray.data.ReadTask]:
        return self.tasks


def _read(source: Source, config: Config, as_of: int | None, cutoff: int | None, cpus: int) -> tuple[list[Any], Sketch]:
    unknown = BlockMetadata(num_rows=None, size_bytes=None, exec_stats=None)
    # The last share starts first: with files named by date and a cutoff, it takes the longest.
    tasks = [
        ray.data.ReadTask(partial(read_pieces, pieces, source.layout, config.data, as_of, cutoff), unknown)
        for pieces in reversed(share_out(source, cpus))
    ]
    rows, sketches = [], []
    for bundle in ray.data.read_datasource(_Rows(tasks), override_num_blocks=len(tasks)).iter_internal_ref_bundles():
        for block, metadata in zip(bundle.block_refs, bundle.metadata, strict=True):
            if metadata.num_rows:
                rows.append(block)
                sketches.append(_sketch.remote(block, config.data, cutoff))
    if not rows and as_of is not None:
        raise InputError("Every row is after --as-of. Give a later time.")
    if not rows:
        raise no_rows(config.data.path)
    merged: list[Sketch] = []
    for start in range(0, len(sketches), 100):
        merged = [merge_sketches(merged + ray.get(sketches[start : start + 100]))]
    return rows, merged[0]


def _shuffle(rows: list[Any], plan: Plan) -> list[Any]:
    """A block and its tally for each bucket."""
    build = _build.options(num_returns=2)
    if plan.blocks == 1:
        return [build.remote(plan, *rows)]
    split = _split.options(num_returns=plan.blocks)
    shards = [split.remote(plan.blocks, block) for block in rows]
    return [build.remote(plan, *bucket) for bucket in zip(*shards, strict=True)]


def _cutoff(
    source: Source, config: Config, as_of: int | None, history: int | None, calendar: Calendar | None
) -> int | None:
    """An instant before which rows are probably not needed."""
    if not history or not calendar or config.origin == "per_series":
        return None
    latest = latest_recorded(source, config.data) if as_of is None else as_of
    if latest is None:
        return None
    ahead = config.horizon if as_of is None else 0  # known-future rows may share a row group with the last targets
    return int(calendar.instants(calendar.bins(np.array([latest])) - history - ahead - MARGIN)[0])


def _covers(plan: Plan, cutoff: int | None) -> bool:
    """Whether the guess was good: every step that is kept lies after the cutoff."""
    if not plan.history or cutoff is None:
        return False
    return bool(plan.calendar.bins(np.array([cutoff]))[0] <= plan.origin - plan.history)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Ray wraps an error from a task in its own, with the traceback in the message."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while isinstance(cause, RayError) or (cause is not None and not isinstance(cause, InputError)):
            cause = getattr(cause, "cause", None) or cause.__cause__
        if cause is None:
            raise
        raise InputError(str(cause)) from None
