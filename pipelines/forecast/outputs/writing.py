"""A forecaster's tables for tonight's input, written through `inference/`.

That is one pass over the blocks, unless totals or edits tie them together. Then a first pass drafts each block's
forecast, and a last one writes it once the totals and the edits have had their say.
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
from ..forecaster.editing import Claims, settle
from ..forecaster.prediction import Prediction
from ..forecaster.reconciliation import Contribution, DraftedBlock, Reconciler, solve
from ..forecaster.sums import static_columns
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.edits import Edits
from ..inputs.periods import periods_history
from ..inputs.reading import Input
from ..members.kinds import gains_from_gpus
from .predictor import Findings, Predictor, Watch
from .totals import Totals, totals_tables, verified_sums, verify_adding_up

Draft = tuple[Panel, DraftedBlock | Prediction]  # a block between the passes. Without totals, it needs no finishing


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
    if not (config.totals or config.edits):
        return write_tables(data.blocks, predictor, data.survey.series, folder, gpus=gpus)
    return _write_in_passes(data, predictor, folder, gpus=gpus)


def _write_in_passes(data: Input, predictor: Predictor, folder: str, *, gpus: GpuPool | None) -> Written[Findings]:
    survey = data.survey
    config = predictor.config
    multipliers = None
    if config.totals:
        reconciler = Reconciler(predictor.forecaster, config, survey.origin, survey.first)
        drafts = Kept.of(data.blocks, partial(_draft_block, reconciler), gpus=gpus)
        gaps = drafts.exchange("contribution", Contribution.split, lambda _, parts: reconciler.forecast_totals(parts))
        multipliers = combined(solve, gaps)
    else:
        drafts = Kept.of(data.blocks, partial(_predict_block, predictor), gpus=gpus)
    if data.edits:
        claims = drafts.map("draft", partial(_claim, data.edits, predictor, multipliers)).fetch("claims")
        predictor = replace(predictor, changes=settle(data.edits, claims))

    blocks = drafts.map("draft", partial(_write_block, predictor, multipliers, folder))
    written = check_parts([part for of_block in blocks.fetch("parts") for part in of_block], survey.series, folder)
    if not config.totals:
        return written
    written_as = data.source.column_values(static_columns(predictor.config))
    by_shard = ray.get(blocks.exchange("totals", Totals.split, partial(_write_totals, predictor, written_as, folder)))
    rows = Counter(written.rows)
    for counts, _ in by_shard:
        rows.update(counts)
    verify_adding_up(np.sum([sums for _, sums in by_shard], axis=0), Findings.join(written.notes).means)
    return replace(written, rows=rows)


def _draft_block(reconciler: Reconciler, block: pa.Table) -> Parts:
    panel = Panel.from_arrow(block)
    drafted, contribution = reconciler.draft_block(panel)
    return {
        "draft": (_read_by_tables(panel, reconciler.forecaster, reconciler.config), drafted),
        "contribution": contribution,
    }


def _predict_block(predictor: Predictor, block: pa.Table) -> Parts:
    panel = Panel.from_arrow(block)
    prediction = predictor.forecaster.predict(panel, predictor.config)
    return {"draft": (_read_by_tables(panel, predictor.forecaster, predictor.config), prediction)}


def _read_by_tables(panel: Panel, forecaster: TrainedForecaster, config: ForecastConfig) -> Panel:
    return panel.tail(max(RATE_STEPS, periods_history(config.periods, forecaster.schema.calendar)))


def _finished(draft: Draft, multipliers: ray.ObjectRef | None) -> tuple[Panel, Prediction]:
    panel, drafted = draft
    if isinstance(drafted, Prediction):
        return panel, drafted
    assert multipliers is not None
    return panel, drafted.reconciled(ray.get(multipliers))


def _claim(edits: Edits, predictor: Predictor, multipliers: ray.ObjectRef | None, draft: Draft) -> Parts:
    return {"claims": Claims.of(edits, *_finished(draft, multipliers), predictor.forecaster, predictor.config)}


def _write_block(predictor: Predictor, multipliers: ray.ObjectRef | None, folder: str, draft: Draft) -> Parts:
    panel, prediction = _finished(draft, multipliers)
    predictor = replace(predictor, ready=(panel.key, prediction))
    parts = write_parts(panel, predictor, folder)
    return {"parts": parts, "totals": predictor.totals(panel) if predictor.config.totals else None}


def _write_totals(
    predictor: Predictor, written_as: ColumnValues, folder: str, shard: int, pieces: Sequence[Totals]
) -> tuple[dict[str, int], np.ndarray]:
    """The rows of each table, and the sums of the means as they lie in storage."""
    totals = Totals.merge(pieces)
    tables = totals_tables(totals, predictor.forecaster, predictor.config, predictor.survey, written_as)
    stored = write_and_read_back(tables, folder, f"part-{shard:04d}.parquet")
    sums = verified_sums(stored, totals, predictor.forecaster.schema, predictor.config, predictor.survey)
    return {name: len(table) for name, table in stored.items()}, sums
