"""Tonight's input, ingested on Ray."""

from dataclasses import dataclass
from functools import partial

from ray.data import Dataset

from ...core import storage
from ...core.run import Run
from ...ingest.stage import ingest, map_blocks
from ...readers.source import Source
from .config import ForecastConfig
from .overview import Overview, take_overview
from .schema import Schema
from .subtotals_on_ray import mark_subtotals_on_ray


@dataclass(frozen=True)
class Input(Overview):
    source: Source
    blocks: Dataset
    history: int | None  # the steps that were read, if those are only what a forecast needs


def read_input(
    run: Run[ForecastConfig], source: Source, schema: Schema | None = None, history: int | None = None
) -> Input:
    """All rows; or, for a forecaster with this `schema`, only the `history` steps that it reads."""
    config = run.config
    with run.stage("ingest", f"Reading {storage.redact(config.data.path)}"):
        blocks, survey = ingest(
            source,
            config.scope,
            as_of=run.as_of,
            history=None if history is None else history + config.horizon,
            calendar=schema.calendar if schema else None,
            categorical=schema.categorical if schema else None,
        )
        blocks = mark_subtotals_on_ray(blocks, config)
        overview = take_overview(partial(map_blocks, blocks), config, survey)
    if history is not None and overview.census.may_have_missed_returns(history):
        return read_input(run, source, schema)
    run.warn(*overview.warnings(config))
    return Input(survey, overview.sample, overview.census, source, blocks, history)
