"""The checks that come before Ray, and before the slow imports."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from nightcast.pipelines import storage
from nightcast.pipelines.cluster import lasting_folder
from nightcast.pipelines.config import Config
from nightcast.pipelines.ingest.source import open_source
from nightcast.pipelines.sqlite import sqlite_file, with_file
from nightcast.pipelines.training.defaults import check_settings

if TYPE_CHECKING:
    from nightcast.pipelines.night import Night


def begin_night(config: Config, as_of: str | None, say: Callable[[str], None]) -> "Night":
    started = time.monotonic()
    source = open_source(config)
    check_settings(config)

    from nightcast.pipelines.night import Night

    return Night(_outliving_the_job(config), source, as_of, say, started)


def _outliving_the_job(config: Config) -> Config:
    """Ray deletes a job's working dir, so nothing that a run writes may lie in it."""
    output, tracking_uri = config.output, str(config.tracking_uri)
    if storage.is_local(output):
        output = str(lasting_folder(Path(storage.locate(output)[1]), config.name))
    if database := sqlite_file(tracking_uri):
        tracking_uri = with_file(tracking_uri, lasting_folder(database, config.name))
    return config.model_copy(update={"output": output, "tracking_uri": tracking_uri})
