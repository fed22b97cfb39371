"""The checks that come before Ray, and before the slow imports."""

import time
from pathlib import Path

from ..cluster.paths import lasting_folder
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
    return Run(outliving_the_job(config), as_of, say, started), source


def outliving_the_job(config: C) -> C:
    """Ray deletes a job's working dir, so nothing that a run writes may lie in it."""

    def lasting(place: str) -> str:
        if database := sqlite_file(place):
            return with_file(place, lasting_folder(database, config.name))
        if storage.is_local(place):
            return str(lasting_folder(Path(storage.locate(place)[1]), config.name))
        return place

    stores = {"tracking_uri": config.tracking_uri, "registry_uri": config.registry_uri}
    moved = {key: lasting(uri) for key, uri in stores.items() if uri and sqlite_file(uri)}
    deliveries = [each.model_copy(update={"to": lasting(each.to)}) for each in config.deliver]
    return config.model_copy(update={"output": lasting(config.output), "deliver": deliveries, **moved})
