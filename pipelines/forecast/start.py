"""From a config file to a run, with every check that needs neither Ray nor the slow imports."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from ..cluster.paths import lasting_folder
from ..core.config_file import load_config
from ..core.progress import Say
from ..core.run import Run
from ..lifecycle.alerts import alerting, noticing
from ..lifecycle.start import begin_run, outliving_the_job
from ..readers.source import Source
from .inputs.config import ForecastConfig
from .inputs.other_configs import require_own_output
from .members.kinds import check_settings

Begun = tuple[Run[ForecastConfig], Source]


def begin_forecast(
    path: str | Path, overrides: Sequence[str] = (), as_of: str | None = None, say: Say = lambda _: None
) -> Begun:
    return _begin(load_config(ForecastConfig, path, overrides), as_of, say)


@contextmanager
def begin_night(
    path: str | Path, overrides: Sequence[str] = (), as_of: str | None = None, say: Say = lambda _: None
) -> Iterator[Begun]:
    """A run that is to publish. If it does not, the readers of the latest one are told, unless it is a backfill."""
    config = outliving_the_job(load_config(ForecastConfig, path, overrides))
    file = str(lasting_folder(Path(path).resolve()))  # each job has its own copy, which is no other config
    with alerting(config):
        require_own_output(config, file)
    with nullcontext() if as_of else noticing(config.output):
        run, source = _begin(config, as_of, say)
        yield replace(run, config_file=file), source


def _begin(config: ForecastConfig, as_of: str | None, say: Say) -> Begun:
    run, source = begin_run(config, as_of, say)
    with alerting(run.config):
        check_settings(run.config)
    return run, source
