"""Ray Train around `fitting`: workers, their shards, and checkpoints to resume from."""

import os
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np
import ray
import ray.train
import ray.train.torch
import torch
from ray.data import Dataset
from ray.train import Checkpoint
from ray.train.v2._internal.callbacks.placement_group_callback import PlacementGroupCleanerCallback
from ray.train.v2.api.config import CheckpointConfig, FailureConfig, RunConfig, ScalingConfig

from nightcast.models.training import mean_over_workers
from nightcast.pipelines import storage
from nightcast.pipelines.cluster import WorkerPlan, is_embedded
from nightcast.pipelines.forecasting.network import threads_for
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.training.defaults import Course
from nightcast.pipelines.training.fitting import Trainer
from nightcast.pipelines.training.rendezvous import torch_config
from nightcast.pipelines.training.results import Result, load_results, save_results
from nightcast.pipelines.training.syllabus import Syllabus

SHARD_BYTES = 128 * 2**20  # of the panel in a worker's memory at a time
LANE_SECONDS = 60  # less does not repay the start of a second Train run
GRACE_SECONDS = 1200  # for an autoscaler to bring machines up; Ray Train counts each minute's wait as a failure


@dataclass(frozen=True)
class Feed:
    """The panel as workers get it: references to its blocks in the object store, and the syllabus."""

    blocks: list[ray.ObjectRef]
    block_bytes: float
    syllabus: ray.ObjectRef

    @classmethod
    def of(cls, dataset: Dataset, syllabus: Syllabus) -> "Feed":
        blocks = dataset.to_arrow_refs()
        return cls(blocks, dataset.size_bytes() / len(blocks), ray.put(syllabus))

    def trainer(self, rank: int = 0, workers: int = 1, device: torch.device | None = None) -> Trainer:
        syllabus: Syllabus = ray.get(self.syllabus)
        by_block = len(self.blocks) >= 2 * workers
        mine = self.blocks[rank::workers] if by_block else self.blocks
        size = max(1, int(SHARD_BYTES // self.block_bytes))
        part = (0, 1) if by_block else (rank, workers)
        shards: list[Callable[[], Panel]] = [
            partial(_load, mine[i : i + size], *part) for i in range(0, len(mine), size)
        ]
        shards = [cache(shards[0])] if len(shards) == 1 else shards
        # A node may declare a GPU that this build of torch cannot use.
        seed, device = syllabus.config.seed, device if device and torch.cuda.is_available() else torch.device("cpu")
        return Trainer(shards, syllabus.sample, syllabus.schema, syllabus.offsets, seed, rank, device)


def train(dataset: Dataset, syllabus: Syllabus, plan: WorkerPlan, seconds: float, folder: str) -> dict[str, Result]:
    """Fit every network, in as few Train runs as keep the CPUs busy. `folder` holds checkpoints meanwhile."""
    feed, lanes = Feed.of(dataset, syllabus), _lanes(syllabus.courses, plan, seconds)
    plan = replace(plan, cpus_per_worker=plan.cpus_per_worker // len(lanes))
    works = [partial(_fit_all, feed, names, seconds, time.time() + seconds) for names in lanes]
    return {name: result for results in on_workers(works, plan, seconds, folder) for name, result in results.items()}


def _lanes(courses: Sequence[Course], plan: WorkerPlan, seconds: float) -> list[list[str]]:
    """Two sets of networks of about equal shares, if a lone CPU worker has the time: a second thread speeds networks
    this small up far less than a second process."""
    split = plan.workers == 1 and not plan.use_gpu and plan.cpus_per_worker > 1 and seconds >= LANE_SECONDS
    lanes: list[list[Course]] = [[] for _ in range(min(len(courses), 2 if split else 1))]
    for course in sorted(courses, key=lambda course: -course.share):
        min(lanes, key=lambda lane: sum(each.share for each in lane)).append(course)
    return [[course.member.name for course in lane] for lane in lanes]


def on_workers(
    works: Sequence[Callable[[WorkerPlan], Any]], plan: WorkerPlan, seconds: float, folder: str
) -> list[Any]:
    """Give each work the plan's workers, all at once, and return what it returns on the first of them."""
    outcomes = [_start(work, plan, storage.join(folder, str(number))) for number, work in enumerate(works)]
    try:
        if wait(outcomes, 2 * seconds + GRACE_SECONDS).not_done:
            raise TimeoutError(f"the cluster did not give training its {plan} in time")
        return [outcome.result().return_value for outcome in outcomes]
    finally:
        storage.remove(folder)


class _TorchTrainer(ray.train.torch.TorchTrainer):
    def _create_default_callbacks(self) -> list[Any]:
        """The cleaner needs the API server. An embedded Ray has none, so every run would wait 12 s for it to stop."""
        callbacks = super()._create_default_callbacks()  # type: ignore[misc]  # Ray swaps in the base at run time
        return [each for each in callbacks if not (is_embedded() and isinstance(each, PlacementGroupCleanerCallback))]


def _start(work: Callable[[WorkerPlan], Any], plan: WorkerPlan, folder: str) -> Future[Any]:
    """One Train run. Lost workers are replaced, or done without."""
    os.environ.setdefault("RAY_TRAIN_HEALTH_CHECK_INTERVAL_S", "0.25")  # each report waits for the next check
    filesystem, path = storage.locate(folder)
    trainer = _TorchTrainer(
        lambda: work(plan),
        torch_config=torch_config(),
        scaling_config=ScalingConfig(
            num_workers=(1, plan.workers) if plan.workers > 1 else 1,
            use_gpu=plan.use_gpu,
            resources_per_worker={"CPU": plan.cpus_per_worker} | ({"GPU": 1} if plan.use_gpu else {}),
        ),
        run_config=RunConfig(  # type: ignore[arg-type]  # Ray swaps in this class at run time
            name="train",
            storage_path=path,
            storage_filesystem=filesystem,
            failure_config=FailureConfig(max_failures=3, controller_failure_limit=GRACE_SECONDS // 60),
            checkpoint_config=CheckpointConfig(num_to_keep=1),
        ),
    )
    # In a thread, `fit` can be given up on, and leaves Ctrl-C to us.
    outcome: Future[Any] = Future()

    def fit() -> None:
        try:
            outcome.set_result(trainer.fit())
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=fit, daemon=True).start()
    return outcome


def worker_trainer(feed: Feed, plan: WorkerPlan) -> Trainer:
    torch.set_num_threads(threads_for(plan.cpus_per_worker))
    context = ray.train.get_context()
    return feed.trainer(context.get_world_rank(), context.get_world_size(), ray.train.torch.get_device())


def _fit_all(feed: Feed, names: list[str], planned: float, deadline: float, plan: WorkerPlan) -> dict[str, Result]:
    trainer, results = worker_trainer(feed, plan), {}
    if checkpoint := ray.train.get_checkpoint():
        with checkpoint.as_directory() as folder:
            results = load_results(Path(folder))
    saved, interval = time.monotonic(), min(max(planned / 20, 2), 120)

    def save() -> None:
        nonlocal saved
        if mean_over_workers(time.monotonic() - saved, trainer.device) < interval:
            return
        with tempfile.TemporaryDirectory() as folder:
            if trainer.rank == 0:
                save_results(results, Path(folder))
            ray.train.report({}, Checkpoint.from_directory(folder) if trainer.rank == 0 else None)
        saved = time.monotonic()

    # Waiting for machines may have used up the time; a late forecast is better than an untrained one.
    seconds = mean_over_workers(max(deadline - time.time(), planned / 4), trainer.device)
    courses = [course for course in ray.get(feed.syllabus).courses if course.member.name in names]
    trainer.fit_all(courses, seconds, results, save)
    return results


def _load(blocks: Sequence[ray.ObjectRef], rank: int, workers: int) -> Panel:
    """With too few series to share out evenly, every worker draws its own windows from all of them."""
    panel = Panel.from_blocks(ray.get(list(blocks)))
    return panel.take(np.arange(rank, len(panel), workers)) if workers > 1 and len(panel) >= 4 * workers else panel
