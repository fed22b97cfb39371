"""Ingest, training and prediction, each beside its bare baseline. `scale.py` runs these."""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
import ray
import torch
from generated import panel_keys

from nightcast.models.networks.base.quantiles import quantile_loss
from nightcast.models.training import Recipe, Stepper
from nightcast.pipelines.cluster.connection import running_ray
from nightcast.pipelines.cluster.workers import WorkerPlan, plan_workers, threads_for
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.core.run import Run
from nightcast.pipelines.forecast.adjustments.normal import normalise
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.inputs.reading import read_input
from nightcast.pipelines.forecast.learning.setup import TrainingSetup, set_up_training
from nightcast.pipelines.forecast.members.member import BATCH_CELLS
from nightcast.pipelines.forecast.members.network import NetworkMember
from nightcast.pipelines.forecast.outputs.predictor import Predictor
from nightcast.pipelines.inference.write import write_tables
from nightcast.pipelines.ingest.stage import ingest
from nightcast.pipelines.readers.source import open_source
from nightcast.pipelines.training.ray_train import on_workers
from nightcast.pipelines.training.train import Feed

REPEATS = 3
TURNS, TURN_STEPS = 16, 32


def timed(work: Callable[[], Any], repeats: int) -> list[float]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(round(time.perf_counter() - start, 2))
    return seconds


def ingesting(folder: Path) -> None:
    config = parse_config(ForecastConfig, panel_keys(folder, 20_000, 500, 2), folder)
    with running_ray():
        ours = timed(lambda: ingest(open_source(config.data, config.output), config.scope), REPEATS)
    bare = min(
        timed(lambda: pq.read_table(config.data.path).sort_by([("id", "ascending"), ("time", "ascending")]), REPEATS)
    )
    print(f"ingest of 10 M rows: {ours} s, pyarrow {bare} s: {ours[0] / bare:.2f}× cold, {min(ours) / bare:.2f}× warm")


class Loop:
    """The product's training steps, on windows that are cut as they are needed or `ready` beforehand."""

    def __init__(self, feed: Feed, setup: TrainingSetup, learner: NetworkMember, threads: int, *, ready: bool) -> None:
        torch.set_num_threads(threads)
        torch.manual_seed(0)
        data = setup.data_for(feed.worker())
        model, batches = learner.build(setup.schema), learner.batches(data, recency=1.5)
        began = time.perf_counter()
        next(batches)
        self.loading = (time.perf_counter() - began) / learner.steps_on(data.shards[0]())  # per step
        batches = iter(list(itertools.islice(batches, TURNS * TURN_STEPS))) if ready else batches
        recipe = Recipe(1, learner.learning_rate, bfloat16=learner.traits.mixed_precision)
        self.stepper = Stepper(model, partial(quantile_loss, levels=torch.tensor(setup.schema.levels)), batches, recipe)

    def seconds_per_step(self) -> float:
        began = time.perf_counter()
        for _ in range(TURN_STEPS):
            self.stepper.take_step(0.5)
        return (time.perf_counter() - began) / TURN_STEPS


def training(folder: Path) -> None:
    """A Train worker and a bare process take turns at the same steps, so that other load slows both alike."""
    config = parse_config(ForecastConfig, panel_keys(folder, 20_000, 500, 2), folder)
    with running_ray():
        data = read_input(Run(config), open_source(config.data, config.output))
        setup, feed = set_up_training(config, data.survey, data.sample), Feed.of(data.blocks)
        networks = [each for each in setup.learners.values() if isinstance(each, NetworkMember)]

        def compare(learner: NetworkMember, threads: int) -> str:
            inside = Loop(feed, setup, learner, threads, ready=False)
            outside = ray.remote(num_cpus=0)(Loop).remote(feed, setup, learner, threads, ready=True)
            turns = [(ray.get(outside.seconds_per_step.remote()), inside.seconds_per_step()) for _ in range(TURNS)]
            bare, ours = learner.batch_size / (np.mean(turns[1:], axis=0) + np.array([0, inside.loading]))
            return f"training {learner.name}: {ours:,.0f} windows/s, {bare:,.0f} bare: {ours / bare:.0%}"

        def work(plan: WorkerPlan) -> str:
            return "\n".join(compare(learner, threads_for(plan.cpus_per_worker)) for learner in networks)

        print(*on_workers([work], plan_workers(config), 600, str(folder / "checkpoints")))


def predicting(config: ForecastConfig, forecaster: TrainedForecaster, folder: Path) -> None:
    """The stage that forecasts, writes and verifies, beside the forward pass of the forecaster's only network."""
    (member,) = (forecaster.members[name] for name in forecaster.weights)
    schema, turns = forecaster.schema, itertools.count()
    with running_ray():
        blocks, survey = ingest(
            open_source(config.data, config.output), config.scope, history=forecaster.history, calendar=schema.calendar
        )
        predictor = Predictor(forecaster.for_prediction(), config, survey)
        ours = timed(lambda: write_tables(blocks, predictor, survey.series, str(folder / str(next(turns)))), REPEATS)
        panel = Panel.from_blocks(ray.get(blocks.to_arrow_refs()))
        panel = normalise(replace(panel.take(np.arange(len(panel))), ids={}), schema, forecaster.effects).panel
    model, cutter = member.build(schema).eval(), member.cutter(panel, schema)
    parts = np.array_split(np.arange(len(panel)), -(-len(panel) * member.context_length // BATCH_CELLS))
    batches = [cutter.cut(series, panel.origin[series])[0] for series in parts]
    forward: Callable[[], Any] = torch.inference_mode()(lambda: [model(batch) for batch in batches])
    bare = min(timed(forward, REPEATS))
    print(f"prediction stage: {ours} s, bare {bare} s: {bare / ours[0]:.0%} cold, {bare / min(ours):.0%} warm")
