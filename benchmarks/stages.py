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

from nightcast.models.training import Recipe, Stepper
from nightcast.models.wrapper import quantile_loss
from nightcast.pipelines.cluster import WorkerPlan, plan_workers
from nightcast.pipelines.cluster.connection import running_ray
from nightcast.pipelines.config import Config, parse_config
from nightcast.pipelines.forecasting.forecaster import Forecaster
from nightcast.pipelines.forecasting.member import BATCH_CELLS
from nightcast.pipelines.forecasting.network import build, cutter_for, threads_for, trains_in_bfloat16
from nightcast.pipelines.forecasting.predict import write_tables
from nightcast.pipelines.ingest.source import open_source
from nightcast.pipelines.ingest.stage import ingest
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.sample import take_sample
from nightcast.pipelines.training.defaults import Course
from nightcast.pipelines.training.fitting import steps_per_shard
from nightcast.pipelines.training.syllabus import plan_syllabus
from nightcast.pipelines.training.train import Feed, on_workers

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
    config = parse_config(panel_keys(folder, 20_000, 500, 2), folder)
    with running_ray():
        ours = timed(lambda: ingest(open_source(config), config), REPEATS)
    bare = min(
        timed(lambda: pq.read_table(config.data.path).sort_by([("id", "ascending"), ("time", "ascending")]), REPEATS)
    )
    print(f"ingest of 10 M rows: {ours} s, pyarrow {bare} s: {ours[0] / bare:.2f}× cold, {min(ours) / bare:.2f}× warm")


class Loop:
    """The product's training steps, on windows that are cut as they are needed or `ready` beforehand."""

    def __init__(self, feed: Feed, course: Course, threads: int, *, ready: bool) -> None:
        torch.set_num_threads(threads)
        torch.manual_seed(0)
        trainer = feed.trainer()
        model, batches = build(course.member, trainer.schema), trainer.batches(course, hidden=0, recency=1.5)
        began = time.perf_counter()
        next(batches)
        self.loading = (time.perf_counter() - began) / steps_per_shard(trainer.shards[0](), course)  # per step
        batches = iter(list(itertools.islice(batches, TURNS * TURN_STEPS))) if ready else batches
        recipe = Recipe(1, course.learning_rate, bfloat16=trains_in_bfloat16(model))
        self.stepper = Stepper(model, partial(quantile_loss, levels=model.quantiles.levels), batches, recipe)

    def seconds_per_step(self) -> float:
        began = time.perf_counter()
        for _ in range(TURN_STEPS):
            self.stepper.take_step(0.5)
        return (time.perf_counter() - began) / TURN_STEPS


def training(folder: Path) -> None:
    """A Train worker and a bare process take turns at the same steps, so that both meet the same load and periods."""
    config = parse_config(panel_keys(folder, 20_000, 500, 2), folder)
    with running_ray():
        blocks, survey = ingest(open_source(config), config)
        syllabus = plan_syllabus(config, survey, take_sample(blocks, config, survey.series))
        feed = Feed.of(blocks, syllabus)

        def compare(course: Course, threads: int) -> str:
            inside = Loop(feed, course, threads, ready=False)
            outside = ray.remote(num_cpus=0)(Loop).remote(feed, course, threads, ready=True)
            turns = [(ray.get(outside.seconds_per_step.remote()), inside.seconds_per_step()) for _ in range(TURNS)]
            bare, ours = course.batch_size / (np.mean(turns[1:], axis=0) + np.array([0, inside.loading]))
            return f"training {course.member.name}: {ours:,.0f} windows/s, {bare:,.0f} bare: {ours / bare:.0%}"

        def work(plan: WorkerPlan) -> str:
            return "\n".join(compare(course, threads_for(plan.cpus_per_worker)) for course in syllabus.courses)

        print(*on_workers([work], plan_workers(config), 600, str(folder / "checkpoints")))


def predicting(config: Config, forecaster: Forecaster, folder: Path) -> None:
    """The forecaster has one network."""
    (member,) = (forecaster.members[name] for name in forecaster.weights)
    schema, turns = forecaster.schema, itertools.count()
    with running_ray():
        blocks, survey = ingest(open_source(config), config, history=forecaster.history, calendar=schema.calendar)
        ours = timed(lambda: write_tables(blocks, forecaster, config, survey, str(folder / str(next(turns)))), REPEATS)
        panel = Panel.from_blocks(ray.get(blocks.to_arrow_refs()))
        panel = replace(panel.take(np.arange(len(panel))), ids={})
    model, cutter = build(member, schema).eval(), cutter_for(member, panel, schema)
    parts = np.array_split(np.arange(len(panel)), -(-len(panel) * member.context_length // BATCH_CELLS))
    batches = [cutter.cut(series, panel.origin[series])[0] for series in parts]
    forward: Callable[[], Any] = torch.inference_mode()(lambda: [model(batch) for batch in batches])
    bare = min(timed(forward, REPEATS))
    print(f"prediction stage: {ours} s, bare {bare} s: {bare / ours[0]:.0%} cold, {bare / min(ours):.0%} warm")
