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
from nightcast.pipelines.cluster import plan_workers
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
from nightcast.pipelines.training.defaults import CHEAP, Course
from nightcast.pipelines.training.fitting import Trainer
from nightcast.pipelines.training.syllabus import plan_syllabus
from nightcast.pipelines.training.train import Feed, on_workers, worker_trainer

REPEATS = 3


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


def training(folder: Path) -> None:
    """Both sides take the same steps on the same windows, since TimesNet's cost depends on what it has learnt."""
    config = parse_config(panel_keys(folder, 20_000, 500, 2), folder)
    with running_ray():
        blocks, survey = ingest(open_source(config), config)
        syllabus = plan_syllabus(config, survey, take_sample(blocks, config, survey.series))
        feed, plan = Feed.of(blocks, syllabus), plan_workers(config)
        torch.set_num_threads(threads_for(plan.cpus_per_worker))

        def rates(trainer: Trainer, *, ready: bool) -> list[float]:
            return [
                max(_windows_per_second(trainer, course, ready=ready) for _ in range(REPEATS))
                for course in syllabus.courses
            ]

        work = [lambda plan: rates(worker_trainer(feed, plan), ready=False)]
        (inside,) = on_workers(work, plan, 600, str(folder / "checkpoints"))
        bare = rates(feed.trainer(), ready=True)
    for course, ours, theirs in zip(syllabus.courses, inside, bare, strict=True):
        print(f"training {course.member.name}: {ours:,.0f} windows/s, {theirs:,.0f} bare: {ours / theirs:.0%}")


def _windows_per_second(trainer: Trainer, course: Course, *, ready: bool) -> float:
    """After a first step, which loads the shard."""
    torch.manual_seed(0)
    steps = 400 if course.member.name in CHEAP else 100
    model, batches = build(course.member, trainer.schema), trainer.batches(course, hidden=0, recency=1.5)
    batches = iter(list(itertools.islice(batches, 1 + steps))) if ready else batches
    recipe = Recipe(steps, course.learning_rate, bfloat16=trains_in_bfloat16(model))
    stepper = Stepper(model, partial(quantile_loss, levels=model.quantiles.levels), batches, recipe)
    stepper.take_step(0)
    began = time.perf_counter()
    for step in range(steps):
        stepper.take_step(step / steps)
    return steps * course.batch_size / (time.perf_counter() - began)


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
