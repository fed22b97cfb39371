"""The two halves of the shuffle, as plain functions over tables."""

import numpy as np
import pyarrow as pa

from ..core.panel import offsets_of
from .counts import BlockCounts, count_block
from .grid import build_panel
from .grid_spec import GridSpec


def bucket_rows(buckets: int, rows: pa.Table) -> list[pa.Table]:
    """The rows by bucket. The low bits of the key decide, so a sample of the least keys draws on every bucket."""
    bucket = (rows["key"].to_numpy() % np.uint64(buckets)).astype(np.min_scalar_type(buckets))
    order, edges = np.argsort(bucket, kind="stable"), offsets_of(np.bincount(bucket, minlength=buckets))
    rows = rows.drop_columns("key").combine_chunks()
    return [rows.take(order[edges[index] : edges[index + 1]]) for index in range(buckets)]


def build_block(spec: GridSpec, *shards: pa.Table) -> tuple[pa.Table, BlockCounts]:
    panel, nameless = build_panel(pa.concat_tables(shard for shard in shards if shard.num_columns), spec)
    return panel.to_arrow(), count_block(panel, nameless, spec)
