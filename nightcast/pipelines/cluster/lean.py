"""What one private node does without. Ray has no options for most of this, so its own code is patched for a while.

Each helper is a Python process that takes a second or two of CPU to start, which is most of a short run.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import ray
from ray._private.node import Node
from ray._private.ray_constants import DASHBOARD_ADDRESS, KV_NAMESPACE_DASHBOARD
from ray.data import ExecutionResources
from ray.data._internal.cluster_autoscaler import ClusterAutoscaler
from ray.data._internal.stats import _StatsManager


@contextmanager
def lean_start() -> Iterator[None]:
    """Around `ray.init`: no API server, autoscaler or log relay.

    Even with no dashboard and no usage data, the API server would ask three cloud metadata addresses where it is.
    """
    with (
        patch.multiple(Node, start_api_server=_no_api_server, start_monitor=_skip, start_log_monitor=_skip),
        patch("ray._private.utils.get_dashboard_dependency_error", _skip),  # a slow trial import of the dashboard
    ):
        yield


@contextmanager
def lean_data() -> Iterator[None]:
    """Ray Data without the actors that report to a dashboard and to an autoscaler."""
    with (
        patch.multiple(
            _StatsManager,
            register_dataset_to_stats_actor=_skip,
            update_execution_metrics=_skip,
            update_iteration_metrics=_skip,
        ),
        patch("ray.data._internal.execution.streaming_executor.create_cluster_autoscaler", _FixedSize),
    ):
        yield


def _skip(*_: Any, **__: Any) -> None:
    pass


def _no_api_server(node: Node, **_: Any) -> None:
    """Register an address that refuses: Ray Data asks the server about slow tasks, and waits long for an address."""
    node.get_gcs_client().internal_kv_put(DASHBOARD_ADDRESS.encode(), b"127.0.0.1:0", True, KV_NAMESPACE_DASHBOARD)


class _FixedSize(ClusterAutoscaler):
    try_trigger_scaling = on_executor_shutdown = _skip

    def __init__(self, *_: Any, **__: Any) -> None:
        self.resources = ExecutionResources.from_resource_dict(ray.cluster_resources())

    def get_total_resources(self) -> ExecutionResources:
        return self.resources
