"""A private Ray for one run: on loopback, behind a token of its own, and gone afterwards."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest.mock import patch


@contextmanager
def embedded_ray(num_cpus: int | None, options: dict[str, Any]) -> Iterator[None]:
    """If this process is killed, the kernel ends Ray's daemons, and their workers follow."""
    import ray
    from ray._private.node import Node

    environment = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),  # without one Ray would write ~/.ray/auth_token
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps every port on loopback
        **({"GLOO_SOCKET_IFNAME": "lo"} if os.uname().sysname == "Linux" else {}),
    }
    with ExitStack() as stack:
        stack.callback(_reload_token)
        for name, value in environment.items():
            stack.callback(_set_variable, name, os.environ.get(name))
            _set_variable(name, value)
        _reload_token()
        stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))  # read at import
        stack.callback(_stop)
        # Even with no dashboard and no usage data, Ray starts its API server, which asks three cloud metadata
        # addresses where it is. No option prevents that. The autoscaler and the log relay would only cost time.
        with patch.multiple(Node, start_api_server=_no_api_server, start_monitor=_skip, start_log_monitor=_skip):
            ray.init(
                "local",
                num_cpus=num_cpus,
                include_dashboard=False,
                _system_config={"enable_metrics_collection": False},
                **options,
            )
        yield


def _skip(node: Any) -> None:
    """Stands in for the start of a process that one private node does not need."""


def _no_api_server(node: Any, **_: Any) -> None:
    """Register an address that refuses at once: Ray Train looks the server up, and waits long if there is none."""
    from ray._private.ray_constants import DASHBOARD_ADDRESS, KV_NAMESPACE_DASHBOARD

    node.get_gcs_client().internal_kv_put(DASHBOARD_ADDRESS.encode(), b"127.0.0.1:0", True, KV_NAMESPACE_DASHBOARD)


def _stop() -> None:
    import ray

    import psutil  # isort: skip  # Ray's own copy, found once Ray is imported

    node = ray._private.worker._global_node
    workers = []
    for _, daemon in node.live_processes() if node else []:
        with suppress(psutil.NoSuchProcess):
            workers += psutil.Process(daemon.pid).children(recursive=True)
    try:
        ray.shutdown()
    finally:
        for worker in workers:  # Ray does not wait for them, and a busy one lingers
            with suppress(psutil.NoSuchProcess):
                worker.kill()


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _reload_token() -> None:
    """Ray caches the mode and the token that it first saw."""
    from ray._raylet import AuthenticationTokenLoader, Config

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()
