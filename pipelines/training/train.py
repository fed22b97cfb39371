"""Ray Train around a task's training: workers, their shards, and checkpoints to resume from."""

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

from ...models.training import mean_over_workers
from ..cluster import WorkerPlan, is_embedded, threads_for
from ..core import storage
from ..core.panel import Panel
from .rendezvous import torch_config
from .results import Result, load_results, save_results
from .worker import Worker

SHARD_BYTES = 128 * 2**20  # of the panel in a worker's memory at a time
LANE_SECONDS = 60  # less does not repay the start of a second Train run
GRACE_SECONDS = 1200  # for an autoscaler to bring machines up; Ray Train counts each minute's wait as a failure

Results = dict[str, Result]
# Trains the models that it is given the results so far of, within so many seconds. It offers its progress for a
# checkpoint by calling the last argument, which all workers must do together.
Fit = Callable[[Worker, Results, float, Callable[[Results], None]], Results]


@dataclass(frozen=True)
class Feed:
    """The panel as workers get it: references to its blocks in the object store."""

    blocks: list[ray.ObjectRef]
    block_bytes: float

    @classmethod
    def of(cls, dataset: Dataset) -> "Feed":
        blocks = dataset.to_arrow_refs()
        return cls(blocks, dataset.size_bytes() / len(blocks))

    def worker(self, rank: int = 0, workers: int = 1, device: str = "cpu") -> Worker:
        by_block = len(self.blocks) >= 2 * workers
        mine = self.blocks[rank::workers] if by_block else self.blocks
        size = max(1, int(SHARD_BYTES // self.block_bytes))
        part = (0, 1) if by_block else (rank, workers)
        shards: list[Callable[[], Panel]] = [
            partial(_load, mine[i : i + size], *part) for i in range(0, len(mine), size)
        ]
        shards = [cache(shards[0])] if len(shards) == 1 else shards
        # A node may declare a GPU that this build of torch cannot use.
        return Worker(shards, rank, device if torch.cuda.is_available() else "cpu")


def train(
    dataset: Dataset, fit: Fit, shares: dict[str, float], plan: WorkerPlan, seconds: float, folder: str
) -> Results:
    """Fit every model, in as few Train runs as keep the CPUs busy.

    `shares` weighs the time that each model needs. `folder` holds checkpoints meanwhile.
    """
    feed, shared, lanes = Feed.of(dataset), ray.put(fit), _lanes(shares, plan, seconds)
    plan = replace(plan, cpus_per_worker=plan.cpus_per_worker // len(lanes))
    works = [partial(_fit_with_checkpoints, feed, shared, names, seconds, time.time() + seconds) for names in lanes]
    return {name: result for results in on_workers(works, plan, seconds, folder) for name, result in results.items()}


def _lanes(shares: dict[str, float], plan: WorkerPlan, seconds: float) -> list[list[str]]:
    """Two sets of models of about equal shares, if a lone CPU worker has the time: a second thread speeds networks
    this small up far less than a second process."""
    split = plan.workers == 1 and not plan.use_gpu and plan.cpus_per_worker > 1 and seconds >= LANE_SECONDS
    lanes: list[list[str]] = [[] for _ in range(min(len(shares), 2 if split else 1))]
    for name in sorted(shares, key=lambda name: -shares[name]):
        min(lanes, key=lambda lane: sum(shares[each] for each in lane)).append(name)
    return lanes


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


def this_worker(feed: Feed, plan: WorkerPlan) -> Worker:
    """To be called on a worker of a Train run."""
    torch.set_num_threads(threads_for(plan.cpus_per_worker))
    context = ray.train.get_context()
    return feed.worker(context.get_world_rank(), context.get_world_size(), str(ray.train.torch.get_device()))


def _fit_with_checkpoints(
    feed: Feed, fit: ray.ObjectRef, names: list[str], planned: float, deadline: float, plan: WorkerPlan
) -> Results:
    worker, resumed = this_worker(feed, plan), {name: Result() for name in names}
    if checkpoint := ray.train.get_checkpoint():
        with checkpoint.as_directory() as folder:
            resumed = load_results(Path(folder))
    saved, interval = time.monotonic(), min(max(planned / 20, 2), 120)

    def save(results: Results) -> None:
        nonlocal saved
        if mean_over_workers(time.monotonic() - saved, worker.device) < interval:
            return
        with tempfile.TemporaryDirectory() as folder:
            if worker.rank == 0:
                save_results(results, Path(folder))
            ray.train.report({}, Checkpoint.from_directory(folder) if worker.rank == 0 else None)
        saved = time.monotonic()

    # Waiting for machines may have used up the time; a late result is better than an untrained one.
    seconds = mean_over_workers(max(deadline - time.time(), planned / 4), worker.device)
    return ray.get(fit)(worker, resumed, seconds, save)


def _load(blocks: Sequence[ray.ObjectRef], rank: int, workers: int) -> Panel:
    """With too few series to share out evenly, every worker draws its own windows from all of them."""
    panel = Panel.from_blocks(ray.get(list(blocks)))
    return panel.take(np.arange(rank, len(panel), workers)) if workers > 1 and len(panel) >= 4 * workers else panel
