"""The checks that come before Ray, and before the slow imports."""

import time
from pathlib import Path

from ..cluster import lasting_folder
from ..core import storage
from ..core.config_file import C
from ..core.frequency import parse_frequency
from ..core.progress import Say
from ..core.run import Run
from ..core.sqlite import sqlite_file, with_file
from ..readers.source import Source, open_source
from .alerts import alerting


def begin_run(config: C, as_of: str | None = None, say: Say = lambda _: None) -> tuple[Run[C], Source]:
    started = time.monotonic()
    with alerting(config):
        if config.data.frequency:
            parse_frequency(config.data.frequency)
        source = open_source(config.data, config.output)
    return Run(_outliving_the_job(config), as_of, say, started), source


def _outliving_the_job(config: C) -> C:
    """Ray deletes a job's working dir, so nothing that a run writes may lie in it."""
    moved: dict[str, str] = {}
    if storage.is_local(config.output):
        moved["output"] = str(lasting_folder(Path(storage.locate(config.output)[1]), config.name))
    for key, uri in {"tracking_uri": config.tracking_uri, "registry_uri": config.registry_uri}.items():
        if uri and (database := sqlite_file(uri)):
            moved[key] = with_file(uri, lasting_folder(database, config.name))
    return config.model_copy(update=moved)
