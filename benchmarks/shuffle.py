"""Ingest's own shuffle beside Ray Data's `repartition(keys=...)`, from Parquet files to blocks of whole series.

    python benchmarks/shuffle.py 1000000 10000000

Both read, summarise and build blocks with the same functions. Ray's is told the grid, which ours has to wait for.
"""

import argparse
import signal
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import ray
import ray.data
from generated import panel_keys
from ray.data.block import BlockMetadata
from ray.data.context import ShuffleStrategy

from nightcast.pipelines.cluster.connection import running_ray
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.ingest import shuffle, stage
from nightcast.pipelines.ingest.buckets import build_block, with_keys
from nightcast.pipelines.ingest.grid_spec import GridSpec, specify_grid
from nightcast.pipelines.readers.source import Source, open_source
from nightcast.pipelines.readers.splits import Split, read_splits

STEPS = 8
CPUS = 2
PATIENCE = 3  # times our own seconds
LEAST_PATIENCE = 30  # seconds
STRATEGIES = ("shuffle_v2", "hash_shuffle")  # the defaults of Ray 2.61 and 2.55


class TooSlow(BaseException):
    """Not an Exception, which Ray Data might catch."""


def give_up(*_: Any) -> None:
    raise TooSlow


def with_ours(source: Source, config: ForecastConfig) -> tuple[GridSpec, int]:
    """The grid, and the number of series in the blocks."""
    rows = stage._read(source, config.scope, None, None, cpus=CPUS, may_stay_grouped=False)
    summary = rows.summary()
    spec = specify_grid(summary, source.column_types, config.scope, cpus=CPUS)
    counts = ray.get([count for _, count in rows.build(spec, summary.series)])
    return spec, sum(count.series for count in counts)


def with_rays(source: Source, spec: GridSpec, strategy: str) -> int:
    """The number of series in the blocks. A series that was split would count twice."""
    data = spec.scope.data

    def read(splits: list[Split]) -> Iterator[pa.Table]:
        for rows in read_splits(splits, source.column_types, data, None, None):
            shuffle._summarise(with_keys(rows), data, None)
            yield rows

    def build(rows: pa.Table) -> pa.Table:
        return build_block(spec, rows)[0]

    ray.data.DataContext.get_current().shuffle_strategy = ShuffleStrategy(strategy)
    unknown = BlockMetadata(num_rows=None, size_bytes=None, exec_stats=None)
    # Whole files, as a part of one may hold no rows, and Ray 2.61's shuffle fails on an empty block.
    tasks = [ray.data.ReadTask(partial(read, [Split(file, 0, 1)]), unknown) for file in source.files]
    rows = ray.data.read_datasource(stage._ReadTasks(tasks), override_num_blocks=len(tasks))
    grouped = rows.repartition(spec.blocks, keys=["id0"])
    return grouped.map_batches(build, batch_size=None, batch_format="pyarrow").materialize().count()


def compare(folder: Path, series: int) -> None:
    config = parse_config(ForecastConfig, panel_keys(folder, series, STEPS, 1) | {"horizon": 2}, folder)
    source = open_source(config.data, config.output)
    with running_ray(CPUS):
        began = time.perf_counter()
        spec, found = with_ours(source, config)
        ours = time.perf_counter() - began
    print(f"{series:,} series, {spec.blocks} blocks. Ours: {ours:.1f} s, {found:,} series", flush=True)

    limit = max(round(PATIENCE * ours), LEAST_PATIENCE)
    for strategy in STRATEGIES:
        try:
            with running_ray(CPUS):
                signal.alarm(limit)
                began = time.perf_counter()
                found = with_rays(source, spec, strategy)
                rays = time.perf_counter() - began
                signal.alarm(0)
            print(f"  {strategy}: {rays:.1f} s, {rays / ours:.2f} times ours, {found:,} series", flush=True)
        except TooSlow:
            print(f"  {strategy}: did not finish in {limit} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", type=int, nargs="+")
    signal.signal(signal.SIGALRM, give_up)
    for count in parser.parse_args().series:
        with tempfile.TemporaryDirectory() as scratch:
            compare(Path(scratch), count)
