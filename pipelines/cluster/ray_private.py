"""What one private node does without. Ray has no options for most of this, so its own code is patched for a while.

Each helper is a Python process that takes a second or two of CPU to start, which is most of a short run.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import ray
from ray._private.node import Node
from ray._private.ray_constants import DASHBOARD_ADDRESS, KV_NAMESPACE_DASHBOARD, PROCESS_TYPE_DASHBOARD_AGENT
from ray._private.services import _build_python_executable_command_memory_profileable as _python_for
from ray._raylet import persist_port  # type: ignore[attr-defined]
from ray.data import ExecutionResources
from ray.data._internal.cluster_autoscaler import ClusterAutoscaler
from ray.data._internal.stats import _StatsManager

AGENT_PORTS = ("metrics_agent_port", "metrics_export_port", "dashboard_agent_listen_port")
_start_raylet = Node.start_raylet


@contextmanager
def trimmed_start() -> Iterator[None]:
    """Around `ray.init`: no API server, dashboard agent, autoscaler, log relay or upload.

    Even with no dashboard and no usage data, the API server would ask three cloud metadata addresses where it is.
    """
    with (
        patch.multiple(Node, start_api_server=_no_api_server, start_monitor=_skip, start_log_monitor=_skip),
        patch.object(Node, "start_raylet", _start_trimmed_raylet),
        patch("ray._private.services._build_python_executable_command_memory_profileable", _idle_dashboard_agent),
        patch("ray._private.utils.get_dashboard_dependency_error", _skip),  # a slow trial import of the dashboard
        # Under `uv run`, Ray would copy the current folder, data and all, and build an environment in the copy.
        patch("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
    ):
        yield


@contextmanager
def trimmed_data() -> Iterator[None]:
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


def _idle_dashboard_agent(component: str, session_dir: str) -> list[str]:
    """The raylet lives only as long as its agents, so this one waits for the raylet to close its input."""
    idle = [sys.executable, "-I", "-S", "-c", "open(0).read()"]
    return idle if component == PROCESS_TYPE_DASHBOARD_AGENT else _python_for(component, session_dir)


def _start_trimmed_raylet(node: Node, *args: Any, **kwargs: Any) -> None:
    """Return as soon as the node is up, which Ray would check only once a second. A failure is left to Ray's check."""
    for name in AGENT_PORTS:  # the raylet waits for the dashboard agent to report these
        persist_port(node.get_session_dir_path(), node.node_id, name, -1)
    _start_raylet(node, *args, **kwargs)
    deadline = time.monotonic() + 10
    while not node.get_gcs_client().get_all_node_info() and time.monotonic() < deadline:
        time.sleep(0.02)


class _FixedSize(ClusterAutoscaler):
    try_trigger_scaling = on_executor_shutdown = _skip

    def __init__(self, *_: Any, **__: Any) -> None:
        self.resources = ExecutionResources.from_resource_dict(ray.cluster_resources())

    def get_total_resources(self) -> ExecutionResources:
        return self.resources
