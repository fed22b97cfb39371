"""Keep Ray off the console. Its messages still reach its log files."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from .environment import variables

STDERR = 2


@contextmanager
def quiet_ray() -> Iterator[None]:
    with (
        _muted_console(),
        patch("logging.raiseExceptions", False),  # under an ASCII locale, Ray Data cannot write its own log
        variables({"RAY_AIR_NEW_OUTPUT": "0"}),  # Tune's new output prints a table even at verbose=0
        warnings.catch_warnings(),
    ):
        from ray.data import DataContext
        from ray.util.annotations import RayDeprecationWarning

        warnings.filterwarnings("ignore", module=r"ray(\.|$)")
        warnings.filterwarnings("ignore", category=RayDeprecationWarning)
        with patch.multiple(DataContext.get_current(), enable_progress_bars=False, print_on_execution_start=False):
            yield


@contextmanager
def _muted_console() -> Iterator[None]:
    """Each Ray library sets up its loggers anew when it is imported, so handlers are muted as messages are made."""
    make_record, muted = logging.getLogRecordFactory(), set()

    def refuse(_: logging.LogRecord) -> bool:
        return False

    def mute_and_make(name: str | None, *arguments: Any, **options: Any) -> logging.LogRecord:
        logger = logging.getLogger(name) if name and name.partition(".")[0] == "ray" else None
        while logger and logger.parent:
            for handler in logger.handlers:
                if isinstance(handler, logging.StreamHandler) and not isinstance(handler, logging.FileHandler):
                    handler.addFilter(refuse)
                    muted.add(handler)
            logger = logger.parent
        return make_record(name, *arguments, **options)

    logging.setLogRecordFactory(mute_and_make)
    try:
        yield
    finally:
        logging.setLogRecordFactory(make_record)
        for handler in muted:
            handler.removeFilter(refuse)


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
