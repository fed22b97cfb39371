"""Joins on Ray. A small table goes whole to every block; of a large one, a block gets only the rows of its series."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from ..core.data_config import Scope
from ..core.panel import Panel, offsets_of, ranges
from ..readers.source import Join, Source
from ..readers.splits import Split, raw_splits, share_out
from ..readers.values.column_types import ColumnTypes
from .joining import Joiner, Misses
from .lookup import Lookup, is_large, normalise_joined, read_joined
from .pacing import Pacer
from .shuffle import Handle
from .survey import Survey


def placement(source: Source) -> dict[str, Any]:
    """Ray's options for a task that reads the table's files."""
    if source.is_shared:
        return {"num_cpus": 1}
    here = ray.get_runtime_context().get_node_id()
    cpus = next(node["Resources"].get("CPU", 0) for node in ray.nodes() if node["NodeID"] == here)
    return {"label_selector": {"ray.io/node-id": here}, "num_cpus": min(cpus, 1)}  # a head may offer no CPU


def join_blocks(
    blocks: list[Handle], source: Source, scope: Scope, survey: Survey, as_of: int | None
) -> tuple[list[Handle], Survey]:
    """The blocks with the joined columns. The list that is given is emptied, so that Ray can free them on the way."""
    joiner = Joiner.of(source, scope, survey.calendar, survey.first, survey.origin)
    shared, pacer = ray.put(joiner), Pacer()
    lookups: list[list[Handle]] = [[] for _ in blocks]  # of each block, one for each join
    for number, join in enumerate(source.joins):
        if is_large(join, survey.calendar):
            keys = [pacer.submit(_keys, 1, shared, block, *own) for block, own in zip(blocks, lookups, strict=True)]
            pieces = _shard(join, keys, source.column_types, as_of, pacer)
            for own in lookups:
                own.append(pacer.submit(_lookup, 1, shared, number, *pieces.popleft()))
        else:
            whole = ray.put(joiner.lookup(join, read_joined(join, source.column_types, as_of)))
            for own in lookups:
                own.append(whole)
    joined = [pacer.submit(_apply, 2, shared, blocks.pop(0), *lookups.pop(0)) for _ in range(len(blocks))]
    return [block for block, _ in joined], joiner.conclude(survey, ray.get([misses for _, misses in joined]))


def _shard(join: Join, keys: list[Handle], types: ColumnTypes, as_of: int | None, pacer: Pacer) -> deque[Any]:
    """The pieces of the table for each block, from the keys that each block wants."""
    routes = pacer.submit(_routes, 1, *keys)
    divide = ray.remote(**placement(join.source))(_divide)
    cpus = max(1, int(ray.cluster_resources().get("CPU", 1)))
    without_files = replace(join, source=replace(join.source, files=[]))
    by_task = [
        pacer.submit(divide, len(keys), without_files, splits, types, as_of, routes, len(keys))
        for splits in share_out(join.source, cpus)
    ]
    return deque([by_task] if len(keys) == 1 else zip(*by_task, strict=True))


@ray.remote
def _keys(joiner: Joiner, block: pa.Table, *earlier: Lookup) -> np.ndarray:
    return np.unique(joiner.keys(Panel.from_arrow(block), earlier))


@ray.remote
def _routes(*keys_by_block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keys in order, each with a block that wants it. An item's prices go to the block of each of its stores."""
    keys = np.concatenate(keys_by_block)
    blocks = np.repeat(np.arange(len(keys_by_block)), [len(each) for each in keys_by_block])
    order = np.argsort(keys)
    return keys[order], blocks[order]


def _divide(
    join: Join,
    splits: list[Split],
    types: ColumnTypes,
    as_of: int | None,
    routes: tuple[np.ndarray, np.ndarray],
    count: int,
) -> Any:
    """For each of `count` blocks, a list of tables."""
    keys, blocks = routes
    pieces: list[list[pa.Table]] = [[] for _ in range(count)]
    for raw in raw_splits(splits, join.source):
        rows = normalise_joined(raw, join, types, as_of)
        first = np.searchsorted(keys, rows["key"].to_numpy())
        copies = np.searchsorted(keys, rows["key"].to_numpy(), side="right") - first
        destination = blocks[ranges(first, copies)]
        ordered = np.repeat(np.arange(len(rows)), copies)[np.argsort(destination, kind="stable")]
        edges = offsets_of(np.bincount(destination, minlength=count))
        for block, piece in enumerate(pieces):
            piece.append(rows.take(ordered[edges[block] : edges[block + 1]]))
    return tuple(pieces) if count > 1 else pieces[0]


@ray.remote
def _lookup(joiner: Joiner, number: int, *pieces: list[pa.Table]) -> Lookup:
    return joiner.lookup(joiner.joins[number], (table for piece in pieces for table in piece))


@ray.remote
def _apply(joiner: Joiner, block: pa.Table, *lookups: Lookup) -> tuple[pa.Table, Misses]:
    panel, misses = joiner.apply(Panel.from_arrow(block), lookups)
    return panel.to_arrow(), misses
