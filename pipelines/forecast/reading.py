"""Tonight's input, ingested on Ray."""

from dataclasses import dataclass
from functools import partial

from ray.data import Dataset

from ..core import storage
from ..core.run import Run
from ..ingest.stage import ingest, map_blocks
from ..readers.source import Source
from .config import ForecastConfig
from .forecaster import TrainedForecaster
from .overview import Overview, take_overview


@dataclass(frozen=True)
class Input(Overview):
    source: Source
    blocks: Dataset
    is_whole: bool  # or only the rows that a forecast needs


def read_input(run: Run[ForecastConfig], source: Source, recent_for: TrainedForecaster | None = None) -> Input:
    """All rows, or only those that a forecast by `recent_for` reads."""
    config = run.config
    with run.stage("ingest", f"Reading {storage.redact(config.data.path)}"):
        calendar = recent_for.schema.calendar if recent_for else None
        categorical = recent_for.schema.categorical if recent_for else None
        history = recent_for.history + config.horizon if recent_for else None
        blocks, survey = ingest(
            source, config.scope, as_of=run.as_of, history=history, calendar=calendar, categorical=categorical
        )
        overview = take_overview(partial(map_blocks, blocks), config, survey)
    run.warn(*overview.warnings(config))
    return Input(survey, overview.sample, overview.census, source, blocks, is_whole=recent_for is None)
