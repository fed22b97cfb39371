"""The nodes that a cluster has, how much of them is free, and the nodes that its autoscaler may add."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from .embedded import is_embedded

# `ray up` leaves the cluster's YAML here on the head. Ray has no call that tells what the autoscaler may start.
CLUSTER_FILE = "~/ray_bootstrap_config.yaml"
HEAD_RESOURCE = "node:__internal_head__"
SETTLING_SECONDS = 3  # Ray still counts a task's CPU as taken for a moment after it has ended
POLL_SECONDS = 0.05
TASKS_PER_CPU = 3  # so that the next is waiting when one ends


@dataclass(frozen=True)
class Node:
    cpus: int
    gpus: int = 0
    is_head: bool = False


def live_nodes() -> dict[str, Node]:
    """By node id."""
    import ray

    return {node["NodeID"]: _node(node["Resources"]) for node in ray.nodes() if node["Alive"]}


def free_nodes(*, settled: Callable[[Node], object] = lambda node: node) -> dict[str, Node]:
    """The part of each live node that nothing holds, by node id.

    This takes a few seconds if any of what `settled` picks from a node is in use.
    """
    from .ray_private import available_by_node

    deadline = time.monotonic() + SETTLING_SECONDS
    live = live_nodes()
    while True:
        available = available_by_node()
        free = {node_id: _part_of(node, available.get(node_id, {})) for node_id, node in live.items()}
        if all(settled(free[each]) == settled(live[each]) for each in live) or time.monotonic() > deadline:
            return free
        time.sleep(POLL_SECONDS)


def usable_nodes() -> dict[str, Node]:
    """What other jobs leave of each node. An embedded Ray has none."""
    return live_nodes() if is_embedded() else free_nodes()


def free_cpus() -> int:
    """How many a stage that starts now can count on, and at least one. The run itself may be holding the GPUs."""
    nodes = live_nodes() if is_embedded() else free_nodes(settled=lambda node: node.cpus)
    return max(sum(node.cpus for node in nodes.values()), 1)


def scalable_nodes() -> list[Node]:
    """Every node besides the head when the autoscaler is at its limits, those with GPUs first."""
    return declared_nodes(_cluster_file())


def absent_nodes(live: Sequence[Node], scalable: Sequence[Node]) -> list[Node]:
    """The nodes that the autoscaler has yet to start."""
    return list((Counter(scalable) - Counter(live)).elements())


def steady_nodes() -> list[Node]:
    """The nodes that are up every night: all but those that the autoscaler starts and stops."""
    cluster = _cluster_file()
    unscaled = Counter(live_nodes().values()) - Counter(declared_nodes(cluster))
    nodes = list(unscaled.elements())
    for kind in cluster.get("available_node_types", {}).values():
        nodes += [_node(kind.get("resources", {}))] * kind.get("min_workers", 0)
    return nodes


def declared_nodes(cluster: dict[str, Any]) -> list[Node]:
    """The worker nodes that a cluster's YAML allows."""
    limit = cluster.get("max_workers", 2)  # Ray's default
    nodes = []
    for name, kind in cluster.get("available_node_types", {}).items():
        count = kind.get("max_workers", 0 if name == cluster.get("head_node_type") else limit)
        nodes += [_node(kind.get("resources", {}))] * count
    return sorted(nodes, key=lambda node: not node.gpus)[:limit]


def cpus_within_reach() -> int | None:
    """How many CPUs can be asked for before the autoscaler starts a GPU machine for them. None if it never would."""
    scalable = scalable_nodes()
    if not scalable:
        return None
    live = list(live_nodes().values())
    absent = absent_nodes(live, scalable)
    if not any(node.gpus for node in absent):
        return None
    cpus = sum(node.cpus for node in live) + sum(node.cpus for node in absent if not node.gpus)
    return max(cpus, 1)


def tasks_at_once() -> int:
    """How many CPU tasks to have submitted at a time. It is those that wait that make an autoscaler add machines."""
    import ray

    ahead = TASKS_PER_CPU * max(int(ray.cluster_resources().get("CPU", 0)), 1)
    return min(ahead, cpus_within_reach() or ahead)


def _cluster_file() -> dict[str, Any]:
    path = Path(CLUSTER_FILE).expanduser()
    if is_embedded() or not path.exists():
        return {}
    return yaml.safe_load(path.read_bytes()) or {}


def _node(resources: dict[str, float]) -> Node:
    return Node(int(resources.get("CPU", 0)), int(resources.get("GPU", 0)), HEAD_RESOURCE in resources)


def _part_of(node: Node, resources: dict[str, float]) -> Node:
    part = _node(resources)
    return replace(node, cpus=min(node.cpus, part.cpus), gpus=min(node.gpus, part.gpus))
