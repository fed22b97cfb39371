"""Every use of Ray's private interfaces. Each is done without if Ray has changed.

Most keep an embedded Ray from starting the helpers that serve a dashboard or an autoscaler. Each helper is a Python
process that takes a second or two of CPU to start, which is most of a short run.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import ray

from .environment import variables

# A shortcut may find its names and still be wrong, so other versions start the slow, public way.
KNOWN_VERSIONS = ((2, 55), (2, 61))
CHANGED = (ImportError, AttributeError)  # what a private name raises once Ray has moved it
AGENT_PORTS = ("metrics_agent_port", "metrics_export_port", "dashboard_agent_listen_port")


def is_known() -> bool:
    oldest, newest = KNOWN_VERSIONS
    return oldest <= tuple(map(int, ray.__version__.split(".")[:2])) <= newest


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


@contextmanager
def private_node() -> Iterator[None]:
    """Around the life of an embedded Ray. Ray read its environment on import, so its constants are patched."""
    with ExitStack() as stack:
        _patch(stack, "ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)
        # Under `uv run`, Ray would copy the current folder, data and all, and build an environment in the copy.
        _patch(stack, "ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)
        _patch(stack, "ray._private.worker.print_to_stdstream", _skip)
        yield


@contextmanager
def without_api_server() -> Iterator[bool]:
    """Around `ray.init`, to keep it from starting the API server. Gives whether that can be done."""
    with ExitStack() as stack:
        try:
            from ray._private.ray_constants import DASHBOARD_ADDRESS, KV_NAMESPACE_DASHBOARD
        except ImportError:
            works = False
        else:
            works = is_known()

        def publish_a_closed_port(node: Any, **_: Any) -> None:
            """Ray Data asks the server about slow tasks, and would wait long for an address."""
            key = DASHBOARD_ADDRESS.encode()
            node.get_gcs_client().internal_kv_put(key, b"127.0.0.1:0", True, KV_NAMESPACE_DASHBOARD)

        yield works and _patch(stack, "ray._private.node.Node.start_api_server", publish_a_closed_port)


@contextmanager
def trimmed_start() -> Iterator[dict[str, Any]]:
    """Around `ray.init`, for which it gives options: no dashboard agent, autoscaler or log relay."""
    if not is_known():
        yield {}
        return
    with ExitStack() as stack:
        _patch(stack, "ray._private.node.Node.start_monitor", _skip)
        _patch(stack, "ray._private.node.Node.start_log_monitor", _skip)
        _patch(stack, "ray._private.utils.get_dashboard_dependency_error", _skip)  # a slow trial import
        with suppress(*CHANGED):
            _idle_dashboard_agent(stack)
        folders = [os.environ.get("PYTHONPATH"), str(Path(__file__).with_name("preload"))]
        stack.enter_context(variables({"PYTHONPATH": os.pathsep.join(filter(None, folders))}))
        system = {
            "enable_metrics_collection": False,
            "kill_idle_workers_interval_ms": 0,  # after training, prediction finds workers that have done their imports
            "preload_python_modules": ["nightcast_worker", "ray.data"],
            # The raylet often tries its own object store a moment too early. Ray's ten tries are a second apart.
            "raylet_client_connect_timeout_milliseconds": 20,
            "raylet_client_num_connect_attempts": 500,
        }
        yield {"_system_config": system}


@contextmanager
def trimmed_data() -> Iterator[None]:
    """Ray Data without the actors that report to a dashboard and to an autoscaler."""
    with ExitStack() as stack:
        if is_known():
            for name in ("register_dataset_to_stats_actor", "update_execution_metrics", "update_iteration_metrics"):
                _patch(stack, f"ray.data._internal.stats._StatsManager.{name}", _skip)
            with suppress(*CHANGED):
                _without_autoscaler(stack)
        yield


def without_cleaner(trainer: Any) -> Any:
    """A Trainer class without the placement groups' cleaner. With no API server, it takes 12 s to stop."""
    if not (is_known() and hasattr(trainer, "_create_default_callbacks")):
        return trainer

    class Trainer(trainer):
        def _create_default_callbacks(self) -> list[Any]:
            callbacks = super()._create_default_callbacks()
            return [each for each in callbacks if type(each).__name__ != "PlacementGroupCleanerCallback"]

    return Trainer


def job_config_with_path(folders: list[str]) -> Any:
    """Ray would put the current folder first on each worker's path, where a user's random.py breaks it."""
    from ray.job_config import JobConfig

    class FixedSearchPath(JobConfig):
        # A worker inserts each entry at the front, hence the reversal.
        _py_driver_sys_path: Any = property(lambda _: folders[::-1], lambda _, value: None)

    return FixedSearchPath()


def _patch(stack: ExitStack, target: str, replacement: Any) -> bool:
    try:
        stack.enter_context(patch(target, replacement))
    except CHANGED:
        return False
    return True


def _skip(*_: Any, **__: Any) -> None:
    pass


def _idle_dashboard_agent(stack: ExitStack) -> None:
    from ray._private import node, ray_constants, services
    from ray._raylet import persist_port  # type: ignore[attr-defined]

    agent, start_raylet = ray_constants.PROCESS_TYPE_DASHBOARD_AGENT, node.Node.start_raylet
    python_for = services._build_python_executable_command_memory_profileable

    def command(component: str, *arguments: Any, **options: Any) -> list[str]:
        """The raylet lives only as long as its agents, so this one waits for the raylet to close its input."""
        idle = [sys.executable, "-I", "-S", "-c", "open(0).read()"]
        return idle if component == agent else python_for(component, *arguments, **options)

    def start(head: Any, *arguments: Any, **options: Any) -> None:
        """Return as soon as the node is up, which Ray would check only once a second. A failure is left to Ray."""
        for name in AGENT_PORTS:  # the raylet waits for the dashboard agent to report these
            persist_port(head.get_session_dir_path(), head.node_id, name, -1)
        start_raylet(head, *arguments, **options)
        deadline = time.monotonic() + 10
        while not head.get_gcs_client().get_all_node_info() and time.monotonic() < deadline:
            time.sleep(0.02)

    stack.enter_context(patch.object(node.Node, "start_raylet", start))
    stack.enter_context(patch.object(services, python_for.__name__, command))


def _without_autoscaler(stack: ExitStack) -> None:
    from ray.data import ExecutionResources
    from ray.data._internal.cluster_autoscaler import ClusterAutoscaler

    class FixedSize(ClusterAutoscaler):
        try_trigger_scaling = on_executor_shutdown = _skip

        def __init__(self, *_: Any, **__: Any) -> None:
            # Told of twice the CPUs, Ray Data has the next task waiting when a worker finishes one.
            real = ray.cluster_resources()
            self.resources = ExecutionResources.from_resource_dict(real | {"CPU": 2 * real.get("CPU", 0)})

        def get_total_resources(self) -> ExecutionResources:
            return self.resources

    _patch(stack, "ray.data._internal.execution.streaming_executor.create_cluster_autoscaler", FixedSize)
