"""Ingest against pyarrow reading and sorting the same files.

python benchmarks/ingest.py [--series 20000] [--steps 500] [--targets 2] [--repeats 3] [--history STEPS]
"""

import argparse
import os
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

FILE_CELLS = 4_000_000


def generate(folder: Path, series: int, steps: int, targets: int, seed: int = 0) -> None:
    """Write a panel with columns id, time, y0, y1, ... by date, so that every series is spread over all files.

    It is daily up to 1,000 steps and hourly beyond.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(seed)
    unit, season = ("D", 7) if steps <= 1000 else ("h", 24)
    ids = pc.binary_join_element_wise("s", pc.utf8_lpad(pa.array(np.arange(series)).cast(pa.string()), 7, "0"), "")
    level, phase = random.lognormal(3, 1, (targets, series)), random.uniform(0, 2 * np.pi, (targets, series))
    per_file = max(1, min(FILE_CELLS // (series * (targets + 2)), -(-steps // 4)))
    for first in range(0, steps, per_file):
        step = np.arange(first, min(first + per_file, steps))
        times = (np.datetime64("2025-01-01", unit) + step - steps).astype("M8[us]")
        columns = {"id": ids.take(np.tile(np.arange(series), len(step))), "time": np.repeat(times, series)}
        for target in range(targets):
            wave = np.sin(2 * np.pi * step[:, None] / season + phase[target])
            noise = random.standard_normal(wave.shape)
            columns[f"y{target}"] = (level[target] * (1 + 0.3 * wave + 0.05 * noise)).round(2).ravel()
        pq.write_table(pa.table(columns), folder / f"{first:09d}.parquet")


def timed(work: Callable[[], Any], repeats: int) -> list[float]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(round(time.perf_counter() - start, 2))
    return seconds


def main() -> None:
    os.environ.setdefault("RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES", str(2 << 30))
    # Imported here so that `generate` can be used without Ray.
    from nightcast.pipelines.cluster.connection import running_ray
    from nightcast.pipelines.config import parse_config
    from nightcast.pipelines.ingest.source import open_source
    from nightcast.pipelines.ingest.stage import ingest

    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"series": 20_000, "steps": 500, "targets": 2, "repeats": 3, "history": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--no-baseline", action="store_true", help="for data that pyarrow cannot sort in memory")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        generate(folder / "data", options.series, options.steps, options.targets)
        data = {"path": "data", "id": "id", "time": "time", "targets": [f"y{n}" for n in range(options.targets)]}
        config = parse_config({"data": data, "horizon": 14}, folder)
        print(f"{options.series * options.steps:,} rows, {options.series:,} series, {options.targets} targets")
        with running_ray():
            surveys = []

            def whole() -> None:
                dataset, survey = ingest(open_source(config), config)
                surveys.append((survey, f"{dataset.num_blocks()} blocks, {dataset.size_bytes() / 1e6:,.0f} MB"))

            seconds = timed(whole, options.repeats)
            survey, blocks = surveys[-1]
            print(f"ingest: {seconds} s, the first with cold workers; {blocks}")
            if options.history:
                recent = {"history": options.history, "calendar": survey.calendar}
                tail = timed(lambda: ingest(open_source(config), config, **recent), options.repeats)
                print(f"ingest of the last {options.history} steps: {tail} s")
        print(f"driver peak, generation included: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB")
        if not options.no_baseline:
            order = [("id", "ascending"), ("time", "ascending")]
            bare = timed(lambda: pq.read_table(folder / "data").sort_by(order), options.repeats)
            print(f"pyarrow read and sort: {bare} s")
            print(f"ratio: {seconds[0] / min(bare):.2f} cold, {min(seconds) / min(bare):.2f} at best; target 2.5")


if __name__ == "__main__":
    main()
