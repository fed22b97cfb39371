"""Waiting for the machines of a plan, and finding out what they can do."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..core.config import Config
from ..core.run import Run
from .devices import Gpu, try_gpu
from .nodes import live_nodes
from .workers import WorkerPlan, plan_for, plan_workers

FIRST_SECONDS = 1200  # for an autoscaler to bring up a machine
OTHERS_SECONDS = 300  # after the first; training then starts with those that have come


def await_workers(run: Run[Config]) -> WorkerPlan:
    """The workers that are there. If GPUs do not come or do not work, the CPUs that are up stand in."""
    plan = plan_workers(run.config)
    with run.stage("wait"), reserved(plan) as groups:
        gpus = _try_gpus(groups) if plan.use_gpu else []
    fault = next((gpu.fault for gpu in gpus if gpu.fault), None)
    if not groups:
        run.degrade(f"The cluster did not give the run its {plan} in {FIRST_SECONDS // 60} minutes.")
    elif fault:
        (run.degrade if run.config.gpus else run.warn)(f"A GPU cannot be used, so CPUs do its work: {fault}")
    else:
        if len(groups) < plan.workers:
            run.warn(f"Only {len(groups)} of {plan.workers} workers came up.")
        return replace(plan, workers=len(groups), gpu_memory=min((gpu.memory for gpu in gpus), default=0.0))
    live = [node for node in live_nodes().values() if node.cpus]
    return plan_for(live, [], workers=None, gpus=False) if live else plan


@contextmanager
def reserved(plan: WorkerPlan) -> Iterator[list[Any]]:
    """A placement group for each worker that comes in time. Asking for them is what sets an autoscaler going."""
    import ray

    groups = [ray.util.placement_group([plan.resources]) for _ in range(plan.workers)]
    try:
        waiting = {group.ready(): group for group in groups}
        ready, _ = ray.wait(list(waiting), timeout=FIRST_SECONDS)
        if ready:
            ready, _ = ray.wait(list(waiting), num_returns=len(waiting), timeout=OTHERS_SECONDS)
        yield [waiting[each] for each in ready]
    finally:
        for group in groups:
            ray.util.remove_placement_group(group)


def _try_gpus(groups: list[Any]) -> list[Gpu]:
    import ray
    from ray.exceptions import RayError
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

    task = ray.remote(num_cpus=1, num_gpus=1, max_retries=0)(try_gpu)
    tries = [task.options(scheduling_strategy=PlacementGroupSchedulingStrategy(group)).remote() for group in groups]
    try:
        return ray.get(tries, timeout=OTHERS_SECONDS)
    except RayError as error:
        return [Gpu(fault=f"trying it ended in {type(error).__name__}. Run `nightcast doctor`.")]
