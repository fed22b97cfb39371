"""Tonight's input, ingested on Ray."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import ray
from ray.data import Dataset

from ...core import storage
from ...core.panel import Panel
from ...core.run import Run
from ...inference.kept import Kept
from ...inference.mapping import transform_blocks
from ...ingest.stage import ingest, map_panels
from ...readers.source import Source
from .config import ForecastConfig
from .edits import Edits
from .lifecycle_table import LifecycleTable
from .overview import Overview, take_overview
from .range_stage import change_blocks
from .schema import Schema
from .subtotals import Matches, Rows, looks_for_subtotals, marked, matches_in, search, split_by_group
from .succession import Succession


@dataclass(frozen=True)
class Input(Overview):
    source: Source
    blocks: Dataset
    history: int | None  # the steps that were read, if those are only what a forecast needs
    lifecycle: LifecycleTable | None = None
    edits: Edits | None = None


def read_input(
    run: Run[ForecastConfig], source: Source, schema: Schema | None = None, history: int | None = None
) -> Input:
    """All rows; or, for a forecaster with this `schema`, only the `history` steps that it reads."""
    config = run.config
    lifecycle = LifecycleTable.read(config.data, source.column_types)
    steps = None if history is None else history + config.horizon
    read = partial(
        ingest,
        source,
        as_of=run.as_of,
        history=steps,
        calendar=schema.calendar if schema else None,
        categorical=schema.categorical if schema else None,
    )
    is_enough = True
    with run.stage("ingest", f"Reading {storage.redact(config.data.path)}"):
        blocks, survey = read(config.scope)
        if lifecycle:
            succession = Succession.of(lifecycle, config, survey, partial(map_panels, blocks))
            if succession.explains_thin_end:
                blocks, survey = read(replace(config.scope, expects_thin_end=True))
                succession = Succession.of(lifecycle, config, survey, partial(map_panels, blocks))
            is_enough = not (steps and succession.needs_all_rows(steps))
            blocks, survey = change_blocks(blocks, succession, source)
        blocks = _mark_subtotals(blocks, config)
        overview = take_overview(partial(map_panels, blocks), config, survey)
    # A series that looks new may have had values.
    if not is_enough or (history is not None and overview.status_counts.longest_wait >= history):
        return read_input(run, source, schema)
    edits = Edits.read(config, source.column_types, overview, partial(map_panels, blocks))
    run.warn(*overview.warnings(config), *(edits.warnings if edits else []))
    return Input(survey, overview.sample, overview.status_counts, source, blocks, history, lifecycle, edits)


def _mark_subtotals(blocks: Dataset, config: ForecastConfig) -> Dataset:
    """A group's series may lie in any block."""
    if not looks_for_subtotals(config):
        return blocks
    kept = Kept.of(blocks, lambda block: {"series": Rows.of(Panel.from_arrow(block), config)})

    def by_shard(known: np.ndarray) -> list[Matches]:
        split = partial(split_by_group, config, known)
        return ray.get(kept.exchange("series", split, lambda _, pieces: matches_in(pieces)))

    keys = search(by_shard)
    if not len(keys):
        return blocks
    return transform_blocks(blocks, lambda block: marked(Panel.from_arrow(block), keys).to_arrow())
