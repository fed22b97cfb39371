"""A forecaster's tables for tonight's input, written through `inference/`.

Without totals that is one pass over the blocks. Totals tie the blocks together, so they take two: the first drafts
each block's forecast, and the second writes it once the totals have had their say.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import ray

from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from ...inference.gpus import GpuPool
from ...inference.kept import Kept, Parts, combined
from ...inference.write import Written, check_parts, write_and_read_back, write_parts, write_tables
from ...readers.source import ColumnValues
from ..forecaster.reconciliation import Contribution, DraftedBlock, Reconciler, solve
from ..forecaster.sums import static_columns
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.periods import periods_history
from ..inputs.reading import Input
from ..members.kinds import gains_from_gpus
from .predictor import Findings, Predictor, Watch
from .totals import Totals, totals_tables, verified_sums, verify_adding_up


def write_forecast(
    config: ForecastConfig,
    data: Input,
    forecaster: TrainedForecaster,
    folder: str,
    watches: Sequence[Watch] = (),
    *,
    gpus: GpuPool | None = None,
) -> Written[Findings]:
    """Each table becomes a verified folder of Parquet files in `folder`."""
    # Tonight's calendar has the same grid, and knows how tonight's files store times.
    forecaster = replace(forecaster, schema=replace(forecaster.schema, calendar=data.survey.calendar))
    predictor = Predictor(forecaster.for_prediction(), config, data.survey, watches)
    gpus = gpus if gains_from_gpus(config, forecaster.voters) else None
    if config.totals:
        return _write_with_totals(data, predictor, folder, gpus=gpus)
    return write_tables(data.blocks, predictor, data.survey.series, folder, gpus=gpus)


def _write_with_totals(data: Input, predictor: Predictor, folder: str, *, gpus: GpuPool | None) -> Written[Findings]:
    survey = data.survey
    reconciler = Reconciler(predictor.forecaster, predictor.config, survey.origin, survey.first)
    drafts = Kept.of(data.blocks, partial(_draft_block, reconciler), gpus=gpus)
    gaps = drafts.exchange("contribution", Contribution.split, lambda _, parts: reconciler.forecast_totals(parts))
    multipliers = combined(solve, gaps)

    blocks = drafts.map("draft", partial(_write_block, predictor, multipliers, folder))
    written_as = data.source.column_values(static_columns(predictor.config))
    by_shard = ray.get(blocks.exchange("totals", Totals.split, partial(_write_totals, predictor, written_as, folder)))

    parts = [part for of_block in blocks.fetch("parts") for part in of_block]
    written = check_parts(parts, survey.series, folder)
    rows = Counter(written.rows)
    for counts, _ in by_shard:
        rows.update(counts)
    verify_adding_up(np.sum([sums for _, sums in by_shard], axis=0), Findings.join(written.notes).means)
    return replace(written, rows=rows)


def _draft_block(reconciler: Reconciler, block: pa.Table) -> Parts:
    panel = Panel.from_arrow(block)
    drafted, contribution = reconciler.draft_block(panel)
    read_by_tables = max(RATE_STEPS, periods_history(reconciler.config.periods, reconciler.forecaster.schema.calendar))
    return {"draft": (panel.tail(read_by_tables), drafted), "contribution": contribution}


def _write_block(
    predictor: Predictor, multipliers: ray.ObjectRef, folder: str, draft: tuple[Panel, DraftedBlock]
) -> Parts:
    panel, drafted = draft
    prediction = drafted.reconciled(ray.get(multipliers))
    parts = write_parts(panel, replace(predictor, ready=(panel.key, prediction)), folder)
    return {"parts": parts, "totals": Totals.of(panel, prediction, predictor.forecaster, predictor.config)}


def _write_totals(
    predictor: Predictor, written_as: ColumnValues, folder: str, shard: int, pieces: Sequence[Totals]
) -> tuple[dict[str, int], np.ndarray]:
    """The rows of each table, and the sums of the means as they lie in storage."""
    totals = Totals.merge(pieces)
    tables = totals_tables(totals, predictor.forecaster, predictor.config, predictor.survey, written_as)
    stored = write_and_read_back(tables, folder, f"part-{shard:04d}.parquet")
    sums = verified_sums(stored, totals, predictor.forecaster.schema, predictor.config, predictor.survey)
    return {name: len(table) for name, table in stored.items()}, sums
