"""A task's training on the cluster: workers, their shards, and checkpoints to resume from."""

import json
import tempfile
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import ray
import ray.train
import ray.train.torch
import torch
from ray.data import Dataset
from ray.exceptions import RayError
from ray.train import Checkpoint

from ...models.workers import mean_over_workers
from ..cluster.arrival import FIRST_SECONDS, obtain
from ..cluster.devices import current_device
from ..cluster.embedded import is_embedded
from ..cluster.workers import WorkerPlan, threads_for
from ..core import storage
from ..core.errors import one_line
from ..core.panel import Panel
from ..core.progress import Say, Warn
from .board import Board, posting, watching
from .ray_train import on_workers
from .results import Result, Results, load_results, save_results
from .worker import Worker

HELD_BYTES = 128 * 2**20  # a worker's part of the panel stays in its memory, up to this size
SHARD_BYTES = 24 * 2**20  # a larger part is loaded so much at a time; every model waits for its first shard
BRIEF_SECONDS = 25  # starting Ray Train would take up to half of a shorter training
START_SECONDS = 60  # a Train run that takes longer to start has been waiting for a machine
MOST_POSTS = 300  # of a worker's standings during one training; on an object store each is a request
CLOCK = "clock.json"  # in a checkpoint, the seconds that were left

# fit(worker, results, seconds, save) trains the models that `results` names, going on from what it holds. It calls
# `save` whenever a checkpoint could be made, which all workers must do together.
Fit = Callable[[Worker, Results, float, Callable[[Results], None]], Results]
Work = Callable[[WorkerPlan], Results]  # a lane's, given the plan that it runs under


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
        size = (
            len(mine) if len(mine) * self.block_bytes <= HELD_BYTES else max(1, round(SHARD_BYTES / self.block_bytes))
        )
        part = (0, 1) if by_block else (rank, workers)
        shards: list[Callable[[], Panel]] = [
            partial(_load, mine[i : i + size], *part) for i in range(0, len(mine), size)
        ]
        shards = [cache(shards[0])] if len(shards) == 1 else shards
        return Worker(shards, rank, device)


@dataclass(frozen=True)
class Lane:
    """Models that take turns on the same workers, while the other lanes train theirs."""

    models: list[str]
    plan: WorkerPlan
    in_a_task: bool  # rather than on Ray Train


def train(
    dataset: Dataset,
    fit: Fit,
    shares: dict[str, float],
    plan: WorkerPlan,
    seconds: float,
    folder: str,
    say: Say,
    unshared: Collection[str] = (),
    leaders: Mapping[str, str] | None = None,
    warn: Warn = lambda _: None,
) -> Results:
    """Fit every model, in as few Train runs as keep the CPUs busy.

    `shares` weighs the time that each model needs. The `unshared` ones gain nothing from GPUs or further workers.
    A model is trained on the same workers as the one that `leaders` names for it. `folder` holds
    checkpoints meanwhile. `say` is told how the models stand, and `warn` of whatever slowed a GPU.
    """
    plan = obtain(plan, say)  # the clock starts once there is a machine; other work may have taken some since the plan
    feed = Feed.of(dataset)
    shared = ray.put(fit)
    lanes = plan_lanes(shares, unshared, plan, seconds, leaders)
    boards = [storage.join(folder, f"standings-{number}.json") for number in range(len(lanes))]
    deadline = time.time() + seconds
    works = []
    for lane, board in zip(lanes, boards, strict=True):
        fit_lane = _fit_in_a_task if lane.in_a_task else _fit_with_checkpoints
        works.append(partial(fit_lane, feed, shared, lane.models, board, seconds, deadline))
    storage.write_bytes(storage.join(folder, "begun"), b"")  # the standings need the folder
    try:
        with watching(boards, say, _post_seconds(seconds) / 2):
            by_lane = _run_lanes(lanes, works, seconds, storage.join(folder, "workers"), say, warn)
    finally:
        storage.remove(folder)
    return {name: result for results in by_lane for name, result in results.items()}


def plan_lanes(
    shares: dict[str, float],
    unshared: Collection[str],
    plan: WorkerPlan,
    seconds: float,
    leaders: Mapping[str, str] | None = None,
) -> list[Lane]:
    """All lanes on Ray Train have the same plan."""
    plans = plan.beside_a_task() if unshared else None
    if plans:
        left, of_the_task = plans
        aside = Lane([name for name in shares if name in unshared], of_the_task, in_a_task=True)
        others = {name: share for name, share in shares.items() if name not in unshared}
        return [*plan_lanes(others, (), left, seconds, leaders), aside] if others else [aside]

    is_brief = seconds < BRIEF_SECONDS
    in_tasks = plan.is_lone and is_embedded() and is_brief  # an embedded Ray has no node to lose
    # A second thread speeds networks this small up far less than a second process.
    is_halved = plan.is_lone and plan.cpus_per_worker > 1 and (in_tasks or not is_brief)
    groups = _in_even_groups(shares, leaders or {}, 2 if is_halved else 1)
    of_each = replace(plan, cpus_per_worker=plan.cpus_per_worker // len(groups))
    return [Lane(models, of_each, in_tasks) for models in groups]


def _post_seconds(planned: float) -> float:
    return max(planned / MOST_POSTS, 1)


def _in_even_groups(shares: dict[str, float], leaders: Mapping[str, str], count: int) -> list[list[str]]:
    def total(names: list[str]) -> float:
        return sum(shares[name] for name in names)

    families: dict[str, list[str]] = {}
    for name in shares:
        families.setdefault(leaders.get(name, name), []).append(name)
    groups: list[list[str]] = [[] for _ in range(min(len(families), count))]
    for family in sorted(families.values(), key=total, reverse=True):
        min(groups, key=total).extend(family)
    return groups


def _run_lanes(
    lanes: Sequence[Lane], works: Sequence[Work], seconds: float, folder: str, say: Say, warn: Warn
) -> list[Results]:
    """All at once. A task that is lost beside a Train run costs only its own models, as does a run on GPUs.

    The tasks end by their deadline and are never cancelled: cancelling one as it ends can crash Ray's driver.
    """
    with_works = list(zip(lanes, works, strict=True))
    task: Any = ray.remote(max_retries=1)(lambda work, plan: work(plan))
    started = {
        task.options(num_cpus=lane.plan.cpus_per_worker).remote(work, lane.plan): lane
        for lane, work in with_works
        if lane.in_a_task
    }
    on_train = [work for lane, work in with_works if not lane.in_a_task]
    if not on_train:
        return ray.get(list(started), timeout=2 * seconds + FIRST_SECONDS)
    first = lanes[0]
    try:
        by_lane = on_workers(on_train, first.plan, seconds, folder, say, warn)
    except Exception as error:
        if not first.plan.use_gpu:
            raise
        by_lane = [dict.fromkeys(first.models, Result(error=one_line(error)))]
    return by_lane + [_results_of(outcome, lane, seconds) for outcome, lane in started.items()]


def _results_of(task: ray.ObjectRef, lane: Lane, seconds: float) -> Results:
    try:
        return ray.get(task, timeout=seconds + FIRST_SECONDS)
    except RayError as error:
        return dict.fromkeys(lane.models, Result(error=f"Its task ended in {type(error).__name__}."))


def this_worker(feed: Feed, plan: WorkerPlan) -> Worker:
    """To be called on a worker of a Train run."""
    torch.set_num_threads(threads_for(plan.cpus_per_worker))
    context = ray.train.get_context()
    return feed.worker(context.get_world_rank(), context.get_world_size(), current_device())


def _fit_with_checkpoints(
    feed: Feed, fit: ray.ObjectRef, names: list[str], board: str, planned: float, deadline: float, plan: WorkerPlan
) -> Results:
    worker, resumed = replace(this_worker(feed, plan), board=Board(names)), {name: Result() for name in names}
    # After a restart, the wait for another machine is not taken from the time that was left.
    seconds = planned if time.time() > deadline - planned + START_SECONDS else deadline - time.time()
    if checkpoint := ray.train.get_checkpoint():
        with tempfile.TemporaryDirectory() as folder:  # the one that Ray would choose is open to all users
            checkpoint.to_directory(folder)
            resumed, seconds = load_results(Path(folder)), json.loads(Path(folder, CLOCK).read_text())
    seconds = mean_over_workers(max(seconds, planned / 4))  # a late result is better than an untrained one
    began = saved = time.monotonic()

    def save(results: Results) -> None:
        nonlocal saved
        if mean_over_workers(time.monotonic() - saved) < min(max(planned / 20, 2), 120):
            return
        with tempfile.TemporaryDirectory() as folder:
            if worker.rank == 0:
                save_results(results, Path(folder))
                Path(folder, CLOCK).write_text(json.dumps(seconds - (time.monotonic() - began)))
            mean_over_workers(0)  # if that has failed, the others must not wait in Ray's barrier
            ray.train.report({}, Checkpoint.from_directory(folder) if worker.rank == 0 else None)
        saved = time.monotonic()

    with posting(worker.board, board, _post_seconds(planned)) if worker.rank == 0 else nullcontext():
        return ray.get(fit)(worker, resumed, seconds, save)


def _fit_in_a_task(
    feed: Feed, fit: ray.ObjectRef, names: list[str], board: str, planned: float, deadline: float, plan: WorkerPlan
) -> Results:
    torch.set_num_threads(threads_for(plan.cpus_per_worker))
    worker, work = replace(feed.worker(), board=Board(names)), ray.get(fit)
    seconds = max(deadline - time.time(), planned / 4)
    with posting(worker.board, board, _post_seconds(planned)):
        return work(worker, {name: Result() for name in names}, seconds, lambda _: None)


def _load(blocks: Sequence[ray.ObjectRef], rank: int, workers: int) -> Panel:
    """With too few series to share out evenly, every worker draws its own windows from all of them."""
    panel = Panel.from_blocks(ray.get(list(blocks)))
    return panel.take(np.arange(rank, len(panel), workers)) if workers > 1 and len(panel) >= 4 * workers else panel
