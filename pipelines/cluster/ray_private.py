"""Every use of Ray's private interfaces. Each is done without if Ray has changed.

The shortcuts keep an embedded Ray from starting the helpers that serve a dashboard or an autoscaler. Each helper is a
Python process that takes from half a second to two seconds of CPU to start.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import ray

from .environment import attributes, variables

# A shortcut may find its names and still be wrong, so a later version starts the slow, public way.
HAS_SHORTCUTS = ray.__version__.startswith("2.61.")
CHANGED = (ImportError, AttributeError)  # what a private name raises once Ray has moved it
AGENT_PORTS = ("metrics_agent_port", "metrics_export_port", "dashboard_agent_listen_port")
SYSTEM_CONFIG = {
    "enable_metrics_collection": False,
    "kill_idle_workers_interval_ms": 0,  # after training, prediction finds workers that have done their imports
    "preload_python_modules": ["nightcast_worker", "ray.data"],
    # The raylet often tries its own object store a moment too early. Ray's ten tries are a second apart.
    "raylet_client_connect_timeout_milliseconds": 20,
    "raylet_client_num_connect_attempts": 500,
}


def available_by_node() -> dict[str, dict[str, float]]:
    """The resources that nothing holds, by node id. Failing that, each node is given those of the whole cluster."""
    try:
        from ray._private.state import available_resources_per_node
    except ImportError:
        return {node["NodeID"]: ray.available_resources() for node in ray.nodes()}
    return available_resources_per_node()


def reload_token() -> None:
    """Ray caches the mode and the token that it first saw."""
    with suppress(*CHANGED):
        from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

        Config.initialize("")
        AuthenticationTokenLoader.instance().reset_cache()


def muted_handlers() -> AbstractContextManager[None]:
    """Each Ray library sets up its loggers anew when it is imported, but all reach the console through one class."""
    return _replaced("log.PlainRayHandler", emit=_skip)


@contextmanager
def private_node() -> Iterator[None]:
    """Around the life of an embedded Ray. Ray read its environment on import, so its constants are replaced."""
    with (
        _replaced("ray_constants", ENABLE_RAY_CLUSTER=False),
        # Under `uv run`, Ray would copy the current folder, data and all, and install packages into the copy.
        _replaced("ray_constants", RAY_ENABLE_UV_RUN_RUNTIME_ENV=False),
        _replaced("worker", print_to_stdstream=_skip),
    ):
        yield


@contextmanager
def trimmed_start() -> Iterator[None]:
    """A shortcut around `ray.init`: no API server, dashboard agent, autoscaler or log relay."""
    from ray._private import node, ray_constants, services, utils
    from ray._raylet import persist_port  # type: ignore[attr-defined]

    start_raylet = node.Node.start_raylet
    python_for = services._build_python_executable_command_memory_profileable

    def publish_a_closed_port(head: Any, **_: Any) -> None:
        """Ray Data asks the API server about slow tasks, and would wait long for an address."""
        key = ray_constants.DASHBOARD_ADDRESS.encode()
        head.get_gcs_client().internal_kv_put(key, b"127.0.0.1:0", True, ray_constants.KV_NAMESPACE_DASHBOARD)

    def command(component: str, *arguments: Any) -> list[str]:
        """The raylet lives only as long as its agents, so the dashboard's waits for the raylet to close its input."""
        if component == ray_constants.PROCESS_TYPE_DASHBOARD_AGENT:
            return [sys.executable, "-I", "-S", "-c", "open(0).read()"]
        return python_for(component, *arguments)

    def start(head: Any, *arguments: Any) -> None:
        """Return as soon as the node is up, which Ray would check only once a second. A failure is left to Ray."""
        for name in AGENT_PORTS:  # the raylet waits for the dashboard agent to report these
            persist_port(head.get_session_dir_path(), head.node_id, name, -1)
        start_raylet(head, *arguments)
        deadline = time.monotonic() + 10
        while not head.get_gcs_client().get_all_node_info() and time.monotonic() < deadline:
            time.sleep(0.02)

    folders = [os.environ.get("PYTHONPATH"), str(Path(__file__).with_name("preload"))]
    with (
        attributes(node.Node, start_api_server=publish_a_closed_port, start_raylet=start),
        attributes(node.Node, start_monitor=_skip, start_log_monitor=_skip),
        attributes(services, _build_python_executable_command_memory_profileable=command),
        attributes(utils, get_dashboard_dependency_error=_skip),  # a slow trial import, for that agent's sake
        variables({"PYTHONPATH": os.pathsep.join(filter(None, folders))}),
    ):
        yield


@contextmanager
def trimmed_data() -> Iterator[None]:
    """A shortcut: Ray Data without the actors that report to a dashboard and to an autoscaler."""
    from ray.data import ExecutionResources
    from ray.data._internal.cluster_autoscaler import ClusterAutoscaler
    from ray.data._internal.execution import streaming_executor
    from ray.data._internal.stats import _StatsManager

    class FixedSize(ClusterAutoscaler):
        __init__ = try_trigger_scaling = on_executor_shutdown = _skip

        def get_total_resources(self) -> ExecutionResources:
            return resources

    # Told of twice the CPUs, Ray Data has the next task waiting when a worker finishes one.
    real = ray.cluster_resources()
    resources = ExecutionResources.from_resource_dict(real | {"CPU": 2 * real.get("CPU", 0)})
    reports = ("register_dataset_to_stats_actor", "update_execution_metrics", "update_iteration_metrics")
    with (
        attributes(_StatsManager, **dict.fromkeys(reports, _skip)),
        attributes(streaming_executor, create_cluster_autoscaler=FixedSize),
    ):
        yield


def without_cleaner(trainer: Any) -> Any:
    """A Trainer class without the placement groups' cleaner. With no API server, it takes 12 s to stop."""

    class Trainer(trainer):
        def _create_default_callbacks(self) -> list[Any]:
            callbacks = super()._create_default_callbacks()
            return [each for each in callbacks if type(each).__name__ != "PlacementGroupCleanerCallback"]

    return Trainer if HAS_SHORTCUTS else trainer


def job_config_with_path(folders: list[str]) -> Any:
    """Ray would put the current folder first on each worker's path, where a user's random.py breaks it."""
    from ray.job_config import JobConfig

    class FixedSearchPath(JobConfig):
        # A worker inserts each entry at the front, hence the reversal.
        _py_driver_sys_path: Any = property(lambda _: folders[::-1], lambda _, value: None)

    return FixedSearchPath()


@contextmanager
def _replaced(owner: str, **values: object) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(*CHANGED):
            stack.enter_context(attributes(resolve_name(f"ray._private.{owner}"), **values))
        yield


def _skip(*_: Any, **__: Any) -> None:
    pass
