"""Join a cluster or start one."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import nightcast

from ..core.config import Config
from ..core.errors import InputError
from ..core.storage import redact
from .embedded import embedded_ray
from .paths import check_shared
from .quiet import quiet_ray, shut_down_quietly

NO_TOKEN = "Copy the cluster's token to ~/.ray/auth_token, or set RAY_AUTH_TOKEN."


@contextmanager
def connect(config: Config) -> Iterator[None]:
    """Have a Ray whose every node can reach the config's data and output."""
    with running_ray():
        check_shared(config)
        yield


@contextmanager
def running_ray(num_cpus: int | None = None) -> Iterator[None]:
    """Use the Ray that is initialised, else join RAY_ADDRESS (which a Ray job sets), else start an embedded one."""
    import ray

    with ExitStack() as stack:
        stack.enter_context(quiet_ray())
        if not ray.is_initialized():
            handles_signals = threading.current_thread() is threading.main_thread()
            if handles_signals:  # Ray sets a handler and leaves it there
                stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
            options = {"job_config": _job_config(), "log_to_driver": False}
            address = os.environ.get("RAY_ADDRESS") or "local"
            stack.enter_context(embedded_ray(num_cpus, options) if address == "local" else _joined(address, options))
            if handles_signals:  # Ray's own would print a native stack trace first
                signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        yield


@contextmanager
def _joined(address: str, options: dict[str, Any]) -> Iterator[None]:
    import ray
    from ray.exceptions import AuthenticationError

    if "://" in address:
        raise InputError(
            f"RAY_ADDRESS is {redact(address)}, but a run must be on a node of the cluster. "
            "Submit it with `ray job submit -- python -m nightcast run CONFIG`, or unset RAY_ADDRESS to run here."
        )
    try:
        ray.init(address, **options)
    except AuthenticationError:
        raise InputError(f"The Ray cluster at {address} refused this client. {NO_TOKEN}") from None
    try:
        yield
    finally:
        shut_down_quietly()


def _job_config() -> Any:
    """Have workers import what the driver imports, and look in the current folder last."""
    from ray.job_config import JobConfig

    here = str(Path.cwd())
    if here not in sys.path:
        sys.path.append(here)
    folders = list(dict.fromkeys(str(Path(folder).absolute()) for folder in sys.path))
    if Path(nightcast.__file__).parents[1] != Path(here):
        folders.sort(key=lambda folder: folder == here)

    class FixedSearchPath(JobConfig):
        # Ray would add the current folder in front, where a user's random.py breaks every worker.
        # A worker inserts each entry at the front, hence the reversal.
        _py_driver_sys_path: Any = property(lambda _: folders[::-1], lambda _, value: None)

    return FixedSearchPath()
