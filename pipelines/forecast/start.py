"""From a config file to a run, with every check that needs neither Ray nor the slow imports."""

from collections.abc import Sequence
from pathlib import Path

from ..core.config_file import load_config
from ..core.progress import Say
from ..core.run import Run
from ..lifecycle.alerts import alerting
from ..lifecycle.start import begin_run
from ..readers.source import Source
from .inputs.config import ForecastConfig
from .members.kinds import check_settings


def begin_forecast(
    path: str | Path, overrides: Sequence[str] = (), as_of: str | None = None, say: Say = lambda _: None
) -> tuple[Run[ForecastConfig], Source]:
    run, source = begin_run(load_config(ForecastConfig, path, overrides), as_of, say)
    with alerting(run.config):
        check_settings(run.config)
    return run, source
