"""Running functions on the workers of Ray Train runs, and getting back what they return."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import ray
import ray.train
import ray.train.torch
from ray.train import CheckpointConfig, FailureConfig, RunConfig, ScalingConfig

from ..cluster.arrival import FIRST_SECONDS, obtain
from ..cluster.devices import GpuFailed, with_slowdowns
from ..cluster.embedded import is_embedded
from ..cluster.ray_private import without_cleaner
from ..cluster.workers import WorkerPlan
from ..core import storage
from ..core.background import in_background
from ..core.progress import Say, Warn
from .rendezvous import gpu_fault, nccl_fault, torch_config

MOST_STARTS = 20  # of one work, each time with the workers that are free by then
CLAIM_SECONDS = 30  # for a run to be given its workers; Ray Train notices a lost node within 20


def on_workers(
    works: Sequence[Callable[[WorkerPlan], Any]],
    plan: WorkerPlan,
    seconds: float,
    folder: str,
    say: Say = lambda _: None,
    warn: Warn = lambda _: None,
) -> list[Any]:
    """Give each work the plan's workers, all at once, and return what it returns on the first of them.

    A work is told the plan that it runs under, which is smaller if other jobs have taken part of this one.
    It is not begun if one of the plan's GPUs cannot be used: `GpuFailed` is raised instead.
    `warn` is told of whatever slowed the first worker's GPU.
    """
    outcomes = [
        in_background(partial(_run, work, plan, seconds, storage.join(folder, str(number)), say, warn))
        for number, work in enumerate(works)
    ]
    try:
        wait(outcomes)
        return [outcome.result() for outcome in outcomes]
    finally:
        storage.remove(folder)


def _run(work: Callable[[WorkerPlan], Any], plan: WorkerPlan, seconds: float, folder: str, say: Say, warn: Warn) -> Any:
    """Ray Train goes by a cluster's total resources, and would ask for ever for workers that another job holds.

    So a run whose workers do not start is followed by one that fits, which finds the checkpoints in the same folder.
    """
    for _ in range(MOST_STARTS):
        outcome = _start(partial(_on_a_worker, work, plan), plan, folder)
        if wait([outcome], 2 * seconds + FIRST_SECONDS).not_done:
            break
        if _found_no_workers(outcome.exception()):
            plan = obtain(plan, say)
            continue
        result, unusable, notes = outcome.result().return_value
        if unusable:
            raise GpuFailed(unusable)
        for note in notes:
            warn(note)
        return result
    raise TimeoutError(f"the cluster did not give training its {plan} in time")


def _found_no_workers(error: BaseException | None) -> bool:
    cause = getattr(error, "controller_failure", None)
    return type(cause).__name__.startswith("WorkerGroupStartup")  # Ray does not export these classes


def _on_a_worker(work: Callable[[WorkerPlan], Any], plan: WorkerPlan) -> tuple[Any, str | None, list[str]]:
    """What `work` returns, why a GPU cannot be used, and notes for the user."""
    result, notes = with_slowdowns(lambda: None if gpu_fault() else work(plan))
    if nccl_fault():
        notes.append(f"The GPUs exchanged gradients through Gloo, which is slower, because {nccl_fault()}")
    return result, gpu_fault(), notes


def _start(work: Callable[[], Any], plan: WorkerPlan, folder: str) -> Future[Any]:
    """One Train run. Lost workers are replaced, or done without."""
    os.environ.setdefault("RAY_TRAIN_HEALTH_CHECK_INTERVAL_S", "0.25")  # each report waits for the next check
    os.environ.setdefault("RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S", str(CLAIM_SECONDS))
    is_elastic = plan.workers > 1
    filesystem, path = storage.locate(folder)
    kind = without_cleaner(ray.train.torch.TorchTrainer) if is_embedded() else ray.train.torch.TorchTrainer
    trainer = kind(  # Ray swaps in newer config classes at run time than mypy sees
        lambda: work(),
        torch_config=torch_config(),
        scaling_config=ScalingConfig(
            num_workers=(1, plan.workers) if is_elastic else 1,  # type: ignore[arg-type]
            use_gpu=plan.use_gpu,
            resources_per_worker=plan.resources,
        ),
        run_config=RunConfig(
            name="train",
            storage_path=path,
            storage_filesystem=filesystem,
            # Workers that do not start are a failure of the controller. A second try does without a node just lost.
            failure_config=FailureConfig(max_failures=3, controller_failure_limit=int(is_elastic)),  # type: ignore[call-arg]
            checkpoint_config=CheckpointConfig(num_to_keep=1),
        ),
    )
    return in_background(trainer.fit)  # which can be given up on, and leaves Ctrl-C to us
