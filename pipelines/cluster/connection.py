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
from ..core.credentials import redact
from ..core.errors import InputError
from .embedded import embedded_ray
from .environment import attributes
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
    from ray.data import DataContext

    with ExitStack() as stack:
        stack.enter_context(quiet_ray())
        if not ray.is_initialized():
            handles_signals = threading.current_thread() is threading.main_thread()
            if handles_signals:  # Ray sets a handler and leaves it there
                stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
            if str(Path.cwd()) not in sys.path:  # for the user's own models
                sys.path.append(str(Path.cwd()))
            address = os.environ.get("RAY_ADDRESS") or "local"
            stack.enter_context(embedded_ray(num_cpus) if address == "local" else _joined(address))
            if handles_signals:  # Ray's own would print a native stack trace first
                signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        # Making the context takes slow imports, which here pass while the workers start.
        stack.enter_context(attributes(DataContext.get_current(), enable_progress_bars=False))
        yield


@contextmanager
def _joined(address: str) -> Iterator[None]:
    """Join a cluster through Ray's public interfaces only, as it may run a later version of Ray."""
    import ray
    from ray.exceptions import AuthenticationError

    if "://" in address:
        raise InputError(
            f"RAY_ADDRESS is {redact(address)}, but a run must be on a node of the cluster. "
            "Submit it with `ray job submit -- python -m nightcast run CONFIG`, or unset RAY_ADDRESS to run here."
        )
    try:
        ray.init(address, log_to_driver=False, runtime_env=_finding_our_code())
    except AuthenticationError:
        raise InputError(f"The Ray cluster at {address} refused this client. {NO_TOKEN}") from None
    try:
        yield
    finally:
        shut_down_quietly()


def _finding_our_code() -> dict[str, Any] | None:
    """Ray shows workers the driver's current folder and a job's working dir, but not a clone that lies elsewhere."""
    root = Path(nightcast.__file__).parents[1]
    is_found = root == Path.cwd() or root.name.endswith("-packages") or "PYTHONPATH" in os.environ
    return None if is_found else {"env_vars": {"PYTHONPATH": str(root)}}
