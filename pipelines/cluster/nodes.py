"""The nodes that a cluster has, and those that its autoscaler may add."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from .embedded import is_embedded

# `ray up` leaves the cluster's YAML here on the head. Ray has no call that tells what the autoscaler may start.
CLUSTER_FILE = "~/ray_bootstrap_config.yaml"


@dataclass(frozen=True)
class Node:
    cpus: int
    gpus: int = 0


def live_nodes() -> dict[str, Node]:
    """By node id."""
    import ray

    return {node["NodeID"]: _node(node["Resources"]) for node in ray.nodes() if node["Alive"]}


def scalable_nodes() -> list[Node]:
    """Every node besides the head when the autoscaler is at its limits, those with GPUs first."""
    path = Path(CLUSTER_FILE).expanduser()
    if is_embedded() or not path.exists():
        return []
    return declared_nodes(yaml.safe_load(path.read_bytes()) or {})


def declared_nodes(cluster: dict[str, Any]) -> list[Node]:
    """The worker nodes that a cluster's YAML allows."""
    limit = cluster.get("max_workers", 2)  # Ray's default
    nodes = []
    for name, kind in cluster.get("available_node_types", {}).items():
        count = kind.get("max_workers", 0 if name == cluster.get("head_node_type") else limit)
        nodes += [_node(kind.get("resources", {}))] * count
    return sorted(nodes, key=lambda node: not node.gpus)[:limit]


def _node(resources: dict[str, float]) -> Node:
    return Node(cpus=int(resources.get("CPU", 0)), gpus=int(resources.get("GPU", 0)))
