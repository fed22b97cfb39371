"""A forecaster's tables for tonight's input, written on Ray."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray
from ray.data import Dataset

from ...core.panel import Panel
from ...inference.write import Written, check_parts, write_and_read_back, write_parts, write_tables
from ...ingest.pacing import Pacer
from ...readers.source import ColumnValues, Source
from ..forecaster.reconciliation import Job, reconcile, reconciled
from ..forecaster.sums import static_columns
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.reading import Input
from ..members.kinds import gains_from_gpus
from .predictor import Findings, Predictor, Watch
from .totals import Totals, totals_table, verified_sums, verify_adding_up


def write_forecast(
    config: ForecastConfig, data: Input, forecaster: TrainedForecaster, folder: str, watches: Sequence[Watch] = ()
) -> Written[Findings]:
    # Tonight's calendar has the same grid, and knows how tonight's files store times.
    forecaster = replace(forecaster, schema=replace(forecaster.schema, calendar=data.survey.calendar))
    predictor = Predictor(forecaster.for_prediction(), config, data.survey, watches)
    if config.totals:
        return write_with_totals(data.blocks, predictor, data.source, folder)
    gpus = gains_from_gpus(config, forecaster.weights)
    return write_tables(data.blocks, predictor, data.survey.series, folder, gpus=gpus)


BLOCKS_PER_SHARD = 4


def write_with_totals(blocks: Dataset, predictor: Predictor, source: Source, folder: str) -> Written[Findings]:
    refs, survey = blocks.to_arrow_refs(), predictor.survey
    shards = -(-len(refs) // BLOCKS_PER_SHARD)
    job = ray.put(Job.of(predictor.forecaster, predictor.config, survey.origin, survey.first, shards))
    shared, call = ray.put(predictor), partial(_call, Pacer())
    written = [
        call(_write_block, 1 + shards, job, shared, folder, block, *handles)
        for block, handles in zip(refs, reconcile(call, job, shards, refs), strict=True)
    ]
    written_as = ray.put(source.column_values(static_columns(predictor.config)))
    summed = [
        call(_write_totals, 1, shared, written_as, folder, shard, *(each[1 + shard] for each in written))[0]
        for shard in range(shards)
    ]
    tables = check_parts(
        [part for parts in ray.get([each[0] for each in written]) for part in parts], survey.series, folder
    )
    rows, sums = zip(*ray.get(summed), strict=True)
    verify_adding_up(np.sum(sums, axis=0), Findings.join(tables.notes).means)
    return replace(tables, rows=Counter({**tables.rows, "totals": sum(rows)}))


def _call(pacer: Pacer, function: Callable[..., Sequence[Any]], returns: int, *arguments: Any) -> list[Any]:
    handles = pacer.submit(_run, returns, function, *arguments)
    return handles if returns > 1 else [handles]


@ray.remote
def _run(function: Callable[..., Sequence[Any]], *arguments: Any) -> Any:
    results = function(*arguments)
    return tuple(results) if len(results) > 1 else results[0]


def _write_block(job: Job, predictor: Predictor, folder: str, block: pa.Table, *drafted: Any) -> list[Any]:
    panel, prediction = Panel.from_arrow(block), reconciled(*drafted)
    parts = write_parts(block, replace(predictor, ready=(panel.key, prediction)), folder)
    totals = Totals.of(panel, prediction, job.forecaster.schema, job.config)
    return [parts, *(totals.take(np.flatnonzero(job.shard_of(totals.keys) == shard)) for shard in range(job.shards))]


def _write_totals(
    predictor: Predictor, written_as: ColumnValues, folder: str, shard: int, *by_block: Totals
) -> list[tuple[int, np.ndarray]]:
    forecaster, config, totals = predictor.forecaster, predictor.config, Totals.merge(by_block)
    table = totals_table(totals, forecaster, config, predictor.survey, written_as)
    stored = write_and_read_back({"totals": table}, folder, f"part-{shard:04d}.parquet")["totals"]
    return [(len(stored), verified_sums(stored, totals, forecaster.schema, config))]
