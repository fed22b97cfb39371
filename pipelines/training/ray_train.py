"""Running functions on the workers of Ray Train runs, and getting back what they return."""

import hmac
import os
import secrets
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import ray
import ray.train
import ray.train.torch
from ray import cloudpickle
from ray.train import CheckpointConfig, FailureConfig, RunConfig, ScalingConfig

from ..cluster import WorkerPlan, is_embedded
from ..cluster.arrival import FIRST_SECONDS
from ..cluster.ray_private import without_cleaner
from ..core import storage
from ..core.background import in_background
from .rendezvous import torch_config


def on_workers(
    works: Sequence[Callable[[WorkerPlan], Any]], plan: WorkerPlan, seconds: float, folder: str
) -> list[Any]:
    """Give each work the plan's workers, all at once, and return what it returns on the first of them."""
    folders, key = [storage.join(folder, str(number)) for number in range(len(works))], secrets.token_bytes(32)
    outcomes = [
        _start(partial(_leave_result, work, plan, own, key), plan, own)
        for work, own in zip(works, folders, strict=True)
    ]
    try:
        if wait(outcomes, 2 * seconds + FIRST_SECONDS).not_done:
            raise TimeoutError(f"the cluster did not give training its {plan} in time")
        for outcome in outcomes:
            outcome.result()
        return [_take_result(own, key) for own in folders]
    finally:
        storage.remove(folder)


def _leave_result(work: Callable[[WorkerPlan], Any], plan: WorkerPlan, folder: str, key: bytes) -> None:
    """Older versions of Ray Train return nothing. The file is signed, as others may write to the same bucket."""
    result = work(plan)
    if ray.train.get_context().get_world_rank() == 0:
        pickled = cloudpickle.dumps(result)
        storage.write_bytes(storage.join(folder, "result"), hmac.digest(key, pickled, "sha256") + pickled)


def _take_result(folder: str, key: bytes) -> Any:
    signed = storage.read_bytes(storage.join(folder, "result"))
    if not hmac.compare_digest(signed[:32], hmac.digest(key, signed[32:], "sha256")):
        raise OSError(f"the result of training was changed in {folder}")
    return cloudpickle.loads(signed[32:])


def _start(work: Callable[[], None], plan: WorkerPlan, folder: str) -> Future[Any]:
    """One Train run. Lost workers are replaced, or done without."""
    os.environ.setdefault("RAY_TRAIN_HEALTH_CHECK_INTERVAL_S", "0.25")  # each report waits for the next check
    filesystem, path = storage.locate(folder)
    kind = without_cleaner(ray.train.torch.TorchTrainer) if is_embedded() else ray.train.torch.TorchTrainer
    trainer = kind(  # Ray swaps in newer config classes at run time than mypy sees
        lambda: work(),
        torch_config=torch_config(),
        scaling_config=ScalingConfig(
            num_workers=(1, plan.workers) if plan.workers > 1 else 1,  # type: ignore[arg-type]
            use_gpu=plan.use_gpu,
            resources_per_worker=plan.resources,
        ),
        run_config=RunConfig(
            name="train",
            storage_path=path,
            storage_filesystem=filesystem,
            # Each minute's wait for a machine counts as a failure of the controller.
            failure_config=FailureConfig(max_failures=3, controller_failure_limit=FIRST_SECONDS // 60),  # type: ignore[call-arg]
            checkpoint_config=CheckpointConfig(num_to_keep=1),
        ),
    )
    return in_background(trainer.fit)  # which can be given up on, and leaves Ctrl-C to us
