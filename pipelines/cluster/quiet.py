"""Keep Ray off the console. Its messages still reach its log files."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from .environment import variables

STDERR = 2


@contextmanager
def quiet_ray() -> Iterator[None]:
    with (
        # Each Ray library resets its loggers when it is imported, so levels would not hold. They share this handler.
        patch("ray._private.log.PlainRayHandler.emit", lambda *_: None),
        patch("ray._private.worker.print_to_stdstream", lambda *_, **__: None),
        variables({"RAY_AIR_NEW_OUTPUT": "0"}),  # Tune's new output prints a table even at verbose=0
        warnings.catch_warnings(),
    ):
        from ray.data import DataContext
        from ray.util.annotations import RayDeprecationWarning

        warnings.filterwarnings("ignore", module=r"ray(\.|$)")
        warnings.filterwarnings("ignore", category=RayDeprecationWarning)
        with patch.multiple(DataContext.get_current(), enable_progress_bars=False, print_on_execution_start=False):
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
