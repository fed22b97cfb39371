"""What will apply a model tonight: the CPUs that are free, and the free GPUs that work."""

from contextlib import suppress
from dataclasses import dataclass

from .devices import try_gpu
from .embedded import is_embedded
from .nodes import Node, free_nodes, live_nodes

TRIAL_SECONDS = 60  # a worker has to start, and to import torch

_gpus_work: dict[str, bool] = {}  # by node id


@dataclass(frozen=True)
class Capacity:
    cpus: int  # at least 1, and counting those that feed the GPUs
    gpus: int = 0


def free_capacity(*, gpus: bool = False) -> Capacity:
    """What a stage that starts now can count on. GPUs are counted only if `gpus` asks, as each node's must be tried."""
    nodes = usable_nodes()
    cpus = max(sum(node.cpus for node in nodes.values()), 1)
    if not gpus:
        return Capacity(cpus)
    with_gpus = {node_id: node.gpus for node_id, node in nodes.items() if node.gpus and node.cpus}
    _try_gpus_of([node_id for node_id in with_gpus if node_id not in _gpus_work])
    return Capacity(cpus, sum(count for node_id, count in with_gpus.items() if _gpus_work.get(node_id)))


def usable_nodes() -> dict[str, Node]:
    """What other jobs leave of each node. An embedded Ray has none."""
    return live_nodes() if is_embedded() else free_nodes()


def _try_gpus_of(node_ids: list[str]) -> None:
    import ray
    from ray.exceptions import RayError
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    task = ray.remote(num_cpus=0, num_gpus=1, max_retries=0)(try_gpu)
    tries = {}
    for node_id in node_ids:
        there = NodeAffinitySchedulingStrategy(node_id, soft=False)
        tries[task.options(scheduling_strategy=there).remote()] = node_id
    answered, unanswered = ray.wait(list(tries), num_returns=len(tries), timeout=TRIAL_SECONDS) if tries else ([], [])
    for answer in answered:
        with suppress(RayError):  # the node is lost, or its driver has crashed the worker
            _gpus_work[tries[answer]] = not ray.get(answer).fault
    for answer in unanswered:
        ray.cancel(answer, force=True)
