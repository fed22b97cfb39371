"""The two halves of the shuffle, as plain functions over tables."""

import numpy as np
import pyarrow as pa

from nightcast.pipelines.ingest.grid import build_panel
from nightcast.pipelines.ingest.plan import Plan
from nightcast.pipelines.ingest.tally import Tally, tally_panel
from nightcast.pipelines.panel import offsets_of


def split_rows(buckets: int, rows: pa.Table) -> list[pa.Table]:
    """The rows by bucket. The low bits of the key decide, so a sample of the least keys draws on every bucket."""
    bucket = (rows["key"].to_numpy() % np.uint64(buckets)).astype(np.min_scalar_type(buckets))
    order, edges = np.argsort(bucket, kind="stable"), offsets_of(np.bincount(bucket, minlength=buckets))
    rows = rows.drop_columns("key").combine_chunks()
    return [rows.take(order[edges[index] : edges[index + 1]]) for index in range(buckets)]


def build_block(plan: Plan, *shards: pa.Table) -> tuple[pa.Table, Tally]:
    panel, nameless = build_panel(pa.concat_tables(shard for shard in shards if shard.num_columns), plan)
    return panel.to_arrow(), tally_panel(panel, nameless, plan)
