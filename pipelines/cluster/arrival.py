"""Getting the workers of a plan: waiting for machines, making do with what others leave free, and trying the GPUs."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from ..core.config import Config
from ..core.errors import InputError, one_line
from ..core.progress import Say
from ..core.run import Run
from .devices import Gpu, try_gpu
from .nodes import Node, absent_nodes, free_nodes, live_nodes, scalable_nodes
from .workers import WorkerPlan, plan_without_gpus, plan_workers, shrunk

FIRST_SECONDS = 1200  # for an autoscaler to bring up a machine
OTHERS_SECONDS = 300  # after the first; training then starts with those that have come
CLAIM_SECONDS = 5  # what was free a moment ago and is not given by then has gone to another job
RETRY_SECONDS = 1

T = TypeVar("T")
Group = Any  # a placement group, which holds one worker's resources


def await_workers(run: Run[Config], *, gpus: bool = True) -> WorkerPlan:
    """The workers that can be had now. If GPUs are taken, do not come or do not work, the free CPUs stand in.

    `gpus` says whether any of the models could use one.
    """
    wanted = plan_workers(run.config)
    if wanted.use_gpu and not gpus:
        wanted = plan_without_gpus()
    with run.stage("wait"):
        plan = _await_gpus(run, wanted) if wanted.use_gpu else None
        if plan is None:
            wanted = plan_without_gpus() if wanted.use_gpu else wanted
            plan = obtain(wanted, run.say)
    if str(plan) != str(wanted):
        run.warn(f"Training got {plan} instead of {wanted}. The rest was in use, or did not come up.")
    return plan


def cpus_instead(run: Run[Config], failure: str) -> WorkerPlan:
    """The workers for what has failed on GPUs. The run is degraded."""
    run.degrade(f"CPUs took over from the GPUs. {failure}")
    with run.stage("wait"):
        return obtain(plan_without_gpus(), run.say)


def again_on_cpus(run: Run[Config], plan: WorkerPlan, work: Callable[[WorkerPlan], T]) -> T:
    """What `work` returns under the plan or, if it fails on GPUs, under one for the CPUs."""
    try:
        return work(plan)
    except Exception as error:
        if not plan.use_gpu or isinstance(error, InputError):
            raise
        return work(cpus_instead(run, one_line(error)))


def report_unusable(run: Run[Config], gpu: Gpu) -> None:
    """Whoever installs a torch without CUDA, and does not ask for GPUs, has not lost one."""
    tell = run.degrade if gpu.has_cuda or run.config.gpus else run.warn
    tell(f"A GPU cannot be used, so CPUs do its work: {gpu.fault}")


def obtain(wanted: WorkerPlan, say: Say = lambda _: None) -> WorkerPlan:
    """As much of the plan as can be had now. Nothing stays reserved.

    There is no limit to the wait for one CPU, because no other stage could run without one either.
    """
    with _reserved(wanted, FIRST_SECONDS if wanted.use_gpu else math.inf, say) as (plan, groups):
        if not groups:
            raise TimeoutError(f"the cluster did not give training its {wanted} in time")
        return plan


def _await_gpus(run: Run[Config], wanted: WorkerPlan) -> WorkerPlan | None:
    """None if there are none to train on. The run is then told why."""
    has_gpus = any(node.gpus for node in live_nodes().values())
    can_do_without = has_gpus and not run.config.gpus and not _can_add(wanted)
    with _reserved(wanted, 0 if can_do_without else FIRST_SECONDS, run.say) as (plan, groups):
        gpus = _try_gpus(groups)
    faulty = [gpu for gpu in gpus if gpu.fault]
    if gpus and not faulty:
        return replace(plan, gpu_memory=min(gpu.memory for gpu in gpus))
    if faulty:
        report_unusable(run, faulty[0])
    elif can_do_without:
        run.warn("Other work holds every GPU, so CPUs train instead. Set `gpus: true` to wait for one.")
    else:
        run.degrade(f"The cluster did not give the run its {wanted} in {FIRST_SECONDS // 60} minutes.")
    return None


@contextmanager
def _reserved(wanted: WorkerPlan, patience: float, say: Say) -> Iterator[tuple[WorkerPlan, list[Group]]]:
    """The plan as it was granted, and a group for each of its workers: none, if `patience` seconds brought none."""
    deadline = time.monotonic() + patience
    free = list(free_nodes().values())
    if _needs_machines(wanted, free):
        with _asked_for(wanted, FIRST_SECONDS, OTHERS_SECONDS) as groups:
            if groups:
                yield replace(wanted, workers=len(groups)), groups
                return
        free = list(free_nodes().values())
    elif patience and not shrunk(wanted, free):
        say(f"Waiting for other work to leave a {'GPU' if wanted.use_gpu else 'CPU'} free")
    while True:
        plan = shrunk(wanted, free)
        if plan:
            with _asked_for(plan, CLAIM_SECONDS, CLAIM_SECONDS) as groups:
                if groups:
                    yield replace(plan, workers=len(groups)), groups
                    return
        if time.monotonic() > deadline:
            yield wanted, []
            return
        time.sleep(RETRY_SECONDS)
        free = list(free_nodes().values())


def _needs_machines(plan: WorkerPlan, free: list[Node]) -> bool:
    """Whether to wait for the autoscaler: the machines that are up are too few, or have no room for any worker."""
    if not _can_add(plan):
        return False
    return shrunk(plan, list(live_nodes().values())) != plan or not shrunk(plan, free)


def _can_add(plan: WorkerPlan) -> bool:
    """Whether the autoscaler can start a machine that holds a whole worker."""
    one = replace(plan, workers=1)
    return shrunk(one, absent_nodes(list(live_nodes().values()), scalable_nodes())) == one


@contextmanager
def _asked_for(plan: WorkerPlan, first_seconds: float, others_seconds: float) -> Iterator[list[Group]]:
    """A group for each worker that comes in time. Asking for them is what sets an autoscaler going."""
    import ray

    groups = [ray.util.placement_group([plan.resources]) for _ in range(plan.workers)]
    try:
        waiting = {group.ready(): group for group in groups}
        ready, _ = ray.wait(list(waiting), timeout=first_seconds)
        if ready:
            ready, _ = ray.wait(list(waiting), num_returns=len(waiting), timeout=others_seconds)
        yield [waiting[each] for each in ready]
    finally:
        for group in groups:
            ray.util.remove_placement_group(group)


def _try_gpus(groups: list[Group]) -> list[Gpu]:
    import ray
    from ray.exceptions import RayError
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

    task = ray.remote(num_cpus=1, num_gpus=1, max_retries=0)(try_gpu)
    tries = [task.options(scheduling_strategy=PlacementGroupSchedulingStrategy(group)).remote() for group in groups]
    try:
        return ray.get(tries, timeout=OTHERS_SECONDS)
    except RayError as error:
        return [Gpu(fault=f"trying it ended in {type(error).__name__}. Run `nightcast doctor`.")]
