"""Keep Ray off the console. Its messages still reach its log files."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .environment import attributes, variables

STDERR = 2


@contextmanager
def quiet_ray() -> Iterator[None]:
    from ray.util.annotations import RayDeprecationWarning

    from .ray_private import muted_handlers

    with (
        muted_handlers(),
        attributes(logging, raiseExceptions=False),  # under an ASCII locale, Ray Data cannot write its own log
        variables({"RAY_AIR_NEW_OUTPUT": "0"}),  # Tune's new output prints a table even at verbose=0
        warnings.catch_warnings(action="ignore", category=RayDeprecationWarning),
    ):
        warnings.filterwarnings("ignore", module=r"ray(\.|$)")
        yield


def shut_down_quietly() -> None:
    """Leaving Ray kills the tasks that still run, and its native code may report that straight to the descriptor."""
    import ray

    with Path(os.devnull).open("w") as nowhere:  # first, as it takes the descriptor's place if that is closed
        console = os.dup(STDERR)
        try:
            os.dup2(nowhere.fileno(), STDERR)
            ray.shutdown()
        finally:
            os.dup2(console, STDERR)
            os.close(console)
