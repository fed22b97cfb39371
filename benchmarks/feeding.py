"""How many windows a second a GPU could be given:  python benchmarks/feeding.py

No GPU is used. One stand-in costs nothing, and so shows how fast windows are cut. The other sleeps for as long as one
thread takes to cut a batch, as a busy GPU leaves the CPUs free.
"""

import time
from collections.abc import Iterator
from itertools import islice
from statistics import median

import numpy as np
import torch

from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.forecast.members.network import NetworkMember
from nightcast.pipelines.forecast.members.windows import Cutter, random_windows
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.starter.demo import HORIZON, demo_panel
from nightcast.pipelines.training.feeding import Feeder
from nightcast.pipelines.training.worker import Worker

BATCH = 1024
STEPS = 40
TURNS = 5
THREADS = (0, 1, 2)


def demo_cutter() -> Cutter:
    """Of TwinS, with its defaults for the demo's hourly sales."""
    data = {"path": "", "id": "store", "time": "hour", "targets": ["sales"], "future": ["promotion"]}
    config = ForecastConfig(data=data, horizon=HORIZON, models=["twins"])
    panel, survey = ingest_frame(demo_panel(), config.scope)
    setup = set_up_training(config, survey, panel)
    network = setup.learners["twins"]
    assert isinstance(network, NetworkMember)
    return network.cutter(setup.data_for(Worker([lambda: panel])).shards[0](), setup.schema)


def windows_a_second(cutter: Cutter, threads: int, pause: float) -> float:
    batches: Iterator[object] = random_windows(cutter, BATCH, 1, np.random.default_rng(0), Feeder(threads))
    next(batches)
    began = time.perf_counter()
    for _ in islice(batches, STEPS):
        time.sleep(pause)
    return BATCH * STEPS / (time.perf_counter() - began)


def main() -> None:
    torch.set_num_threads(1)
    cutter = demo_cutter()
    print(f"context {cutter.length}, memory {cutter.memory}")
    for pause in (0, BATCH / windows_a_second(cutter, 0, 0)):
        turns = [[windows_a_second(cutter, threads, pause) for threads in THREADS] for _ in range(TURNS)]
        rates = [median(column) for column in zip(*turns, strict=True)]
        for threads, rate in zip(THREADS, rates, strict=True):
            print(f"a step of {1000 * pause:.0f} ms, {threads} threads: {rate:,.0f} windows/s, {rate / rates[0]:.2f}×")


if __name__ == "__main__":
    main()
