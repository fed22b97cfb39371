"""Forecast every series through Ray Data, write the tables, and verify them as they lie in storage."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import ray
from ray.data import Dataset

from nightcast.pipelines import storage
from nightcast.pipelines.config import Config
from nightcast.pipelines.forecasting.forecaster import Forecaster
from nightcast.pipelines.forecasting.tables import Unverified, forecast_table, series_table, verify
from nightcast.pipelines.ingest.survey import Survey
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.publish import TABLES
from nightcast.pipelines.status import SKIPPED

FILE_ROWS = 1_000_000

Watch = tuple[int, int]  # a series' key and a target's place, whose forecast the driver wants to see


@dataclass(frozen=True)
class Written:
    forecast_rows: int
    statuses: Counter[tuple[str, str]]  # targets of series, by status and reason
    watched: dict[Watch, np.ndarray]  # H×3: the 80% interval around the median


def write_tables(
    blocks: Dataset, forecaster: Forecaster, config: Config, survey: Survey, folder: str, watches: Sequence[Watch] = ()
) -> Written:
    shared = ray.put(forecaster.for_prediction())

    def write_block(block: pa.Table) -> pa.Table:
        files = write_panel(Panel.from_arrow(block), ray.get(shared), config, survey, folder, watches)
        return pa.table({"file": [json.dumps(file) for file in files]})

    records = blocks.map_batches(write_block, batch_size=None, batch_format="pyarrow").take_all()
    files = [json.loads(record["file"]) for record in records]
    if (series := sum(file["series"] for file in files)) != survey.series:
        raise Unverified(f"{series:,} series were written of the {survey.series:,} that were read")
    for table in TABLES:
        found = [name for name in storage.list_names(storage.join(folder, table)) if not name.startswith(".")]
        if found != sorted(file["name"] for file in files):
            raise Unverified(f"the files of the {table} table are not those that were written")
    statuses: Counter[tuple[str, str]] = Counter()
    for file in files:
        statuses.update({(status, reason): count for status, reason, count in file["statuses"]})
    watched = {(key, target): np.array(values) for file in files for key, target, values in file["watched"]}
    return Written(sum(file["rows"] for file in files), statuses, watched)


def write_panel(
    panel: Panel, forecaster: Forecaster, config: Config, survey: Survey, folder: str, watches: Sequence[Watch]
) -> list[dict]:
    """Returns a record of each pair of files. Their names follow from the series, so a retried task doubles nothing."""
    schema, files = forecaster.schema, []
    rows = len(panel) * len(schema.targets) * schema.horizon
    parts = np.array_split(np.arange(len(panel)), min(len(panel), -(-rows // FILE_ROWS)))
    for number, series in enumerate(parts):
        part = panel if len(parts) == 1 else panel.take(series)
        name = f"part-{panel.key.min():016x}-{number:04d}.parquet"
        prediction = forecaster.predict(part, config)
        made = forecast_table(part, prediction, forecaster, survey), series_table(part, prediction, schema)
        stored = []
        for table, content in zip(TABLES, made, strict=True):
            storage.write_parquet(uri := storage.join(folder, table, name), content)
            stored.append(pq.read_table(pa.BufferReader(storage.read_bytes(uri)), use_threads=False))
        forecast, statuses = stored
        verify(forecast, statuses, list(panel.ids), schema)
        counts = statuses.group_by(["status", "reason"]).aggregate([([], "count_all")]).to_pylist()
        counted = [(row["status"], row["reason"], row["count_all"]) for row in counts]
        interval = [schema.place(level) for level in (0.1, 0.5, 0.9)]
        watched = [
            (key, target, prediction.quantiles[place, :, target][:, interval].tolist())
            for key, target in watches
            for place in np.flatnonzero(part.key == np.uint64(key))
            if prediction.status[place, target] != SKIPPED
        ]
        files.append(
            {"name": name, "series": len(part), "rows": len(forecast), "statuses": counted, "watched": watched}
        )
    return files
