"""A private Ray for one run: on loopback, behind a token of its own, and gone afterwards."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from nightcast.pipelines.cluster.environment import variables
from nightcast.pipelines.cluster.sweeper import sweeper


@contextmanager
def embedded_ray(num_cpus: int | None, options: dict[str, Any]) -> Iterator[None]:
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
        stack.enter_context(variables(environment))
        _reload_token()
        stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))  # read at import
        tagged = variables(stack.enter_context(sweeper()))
        stack.callback(ray.shutdown)
        # Even with no dashboard and no usage data, Ray starts its API server, which asks three cloud metadata
        # addresses where it is. No option prevents that. The autoscaler and the log relay would only cost time.
        lean = patch.multiple(Node, start_api_server=_no_api_server, start_monitor=_skip, start_log_monitor=_skip)
        with tagged, lean:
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


def _reload_token() -> None:
    """Ray caches the mode and the token that it first saw."""
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()
