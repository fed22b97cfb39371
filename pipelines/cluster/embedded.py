"""A private Ray for one run: on loopback, behind a token of its own, in a closed folder, and gone afterwards."""

import ipaddress
import os
import secrets
import shlex
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import nightcast

from ..core.errors import InputError
from .environment import variables
from .quiet import shut_down_quietly
from .sweeper import sweeper

MARK = "NIGHTCAST_RAY_IS_EMBEDDED"
LONGEST_PATH = 35  # bytes; Ray adds up to 68 for a socket, whose whole path may have 103


def is_embedded() -> bool:
    """Whether Nightcast started this Ray. Workers can tell too, as they inherit the environment."""
    return MARK in os.environ


@contextmanager
def embedded_ray(num_cpus: int | None) -> Iterator[None]:
    import ray

    from . import ray_private

    environment = {
        MARK: "1",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),  # without one Ray would write ~/.ray/auth_token
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # a process that waits for a cloud to take nodes away
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps every port on loopback
        # Numpy's arrays reuse freed memory, instead of getting new pages from the system each time.
        "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
        "MALLOC_TRIM_THRESHOLD_": str(512 << 20),
        **({"GLOO_SOCKET_IFNAME": "lo"} if os.uname().sysname == "Linux" else {}),
    }
    runtime_env: dict[str, Any] = {}
    if (python := shlex.quote(sys.executable)) != sys.executable:  # Ray would hand it to a shell as it is
        runtime_env["py_executable"] = python
    with ExitStack() as stack:
        stack.callback(ray_private.reload_token)
        stack.enter_context(variables(environment))
        ray_private.reload_token()
        stack.enter_context(private_temporary_folder())
        stack.enter_context(ray_private.private_node())
        if not ipaddress.ip_address(ray.util.get_node_ip_address()).is_loopback:
            raise InputError("This Ray would listen on the network. Set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0.")
        with ExitStack() as start:
            start.enter_context(variables(stack.enter_context(sweeper())))
            if ray_private.HAS_SHORTCUTS:
                start.enter_context(ray_private.trimmed_start())
            else:
                runtime_env["env_vars"] = {"HOME": str(Path.home())}
                start.enter_context(variables({"HOME": stack.enter_context(_home_of_a_local_cluster())}))
            stack.callback(shut_down_quietly)
            ray.init(
                "local",
                num_cpus=num_cpus,
                include_dashboard=False,
                log_to_driver=False,
                job_config=ray_private.job_config_with_path(_search_path()),
                runtime_env=runtime_env or None,
                _system_config=dict(ray_private.SYSTEM_CONFIG) if ray_private.HAS_SHORTCUTS else None,
            )
        with ray_private.trimmed_data() if ray_private.HAS_SHORTCUTS else nullcontext():
            yield


@contextmanager
def private_temporary_folder() -> Iterator[None]:
    """For logs, sockets and the rows that do not fit in memory. Ray opens every folder that it makes to all users."""
    usual = os.environ.get("TMPDIR", "/tmp") if sys.platform == "linux" else "/tmp"
    folder = _closed_folder_in(Path(os.environ.get("RAY_TMPDIR", usual)).absolute())
    with ExitStack() as stack:
        if len(bytes(folder)) > LONGEST_PATH or {"?", "#"} & set(str(folder)):  # torch reads the path as a URL
            link = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")), "link")
            link.symlink_to(folder)
            folder = link
        stack.enter_context(variables({"RAY_TMPDIR": str(folder)}))
        yield


def _closed_folder_in(parent: Path) -> Path:
    """The same one for each run of a user, unless someone else has taken its name or may enter it."""
    folder = parent / f"nightcast-{os.geteuid()}"
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700, parents=True)
    found = folder.lstat()
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077:
        return folder
    return Path(tempfile.mkdtemp(prefix=f"{folder.name}-", dir=parent))


def _search_path() -> list[str]:
    """The driver's import path, for the workers.

    The current folder goes last, unless it is Nightcast's own clone or that clone has already been put last.
    """
    here = str(Path.cwd())
    folders = list(dict.fromkeys(str(Path(folder).absolute()) for folder in sys.path))
    if str(Path(nightcast.__file__).parents[1]) not in (here, folders[-1]):
        folders.sort(key=lambda folder: folder == here)
    return folders


@contextmanager
def _home_of_a_local_cluster() -> Iterator[str]:
    """Even with no dashboard and no usage data, Ray's API server asks three cloud metadata addresses where it is,
    unless its home folder says so."""
    with tempfile.TemporaryDirectory() as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        yield home
