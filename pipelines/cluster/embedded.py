"""A private Ray for one run: on loopback, behind a token of its own, and gone afterwards."""

import os
import secrets
import shlex
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from .environment import variables
from .quiet import shut_down_quietly
from .sweeper import sweeper

MARK = "NIGHTCAST_RAY_IS_EMBEDDED"
LONGEST_TEMP = 35  # bytes; Ray adds up to 68 for a socket, whose whole path may have 103
SYSTEM = {  # Ray adds to the dict that it is given, so it gets a copy
    "enable_metrics_collection": False,
    "preload_python_modules": ["ray.data"],
    # The raylet often tries its own object store a moment too early. Ray's ten tries are a second apart.
    "raylet_client_connect_timeout_milliseconds": 20,
    "raylet_client_num_connect_attempts": 500,
}


def is_embedded() -> bool:
    """Workers can tell too, as they inherit the environment."""
    return MARK in os.environ


@contextmanager
def embedded_ray(num_cpus: int | None, options: dict[str, Any]) -> Iterator[None]:
    import ray

    from .ray_private import trimmed_data, trimmed_start

    environment = {
        MARK: "1",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),  # without one Ray would write ~/.ray/auth_token
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # a process that waits for a cloud to take nodes away
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps every port on loopback
        **({"GLOO_SOCKET_IFNAME": "lo"} if os.uname().sysname == "Linux" else {}),
    }
    if (python := shlex.quote(sys.executable)) != sys.executable:  # Ray would hand it to a shell as it is
        options = {**options, "runtime_env": {"py_executable": python}}
    with ExitStack() as stack:
        stack.callback(_reload_token)
        stack.enter_context(variables(environment))
        _reload_token()
        stack.enter_context(_plain_temp_path())
        stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))  # read at import
        tagged = variables(stack.enter_context(sweeper()))
        stack.callback(shut_down_quietly)
        with tagged, trimmed_start():
            ray.init("local", num_cpus=num_cpus, include_dashboard=False, _system_config={**SYSTEM}, **options)
        with trimmed_data():
            yield


@contextmanager
def _plain_temp_path() -> Iterator[None]:
    """Reach an awkward temporary folder through a link, so that logs and spilt objects still go into it."""
    from ray._common.utils import get_default_system_temp_dir

    folder = Path(get_default_system_temp_dir()).absolute()
    if len(bytes(folder)) <= LONGEST_TEMP and not {"?", "#"} & set(str(folder)):  # torch reads the path as a URL
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        (link := Path(short) / "link").symlink_to(folder)
        with variables({"RAY_TMPDIR": str(link)}):
            yield


def _reload_token() -> None:
    """Ray caches the mode and the token that it first saw."""
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()
