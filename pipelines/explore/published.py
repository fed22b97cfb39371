"""The latest run and those before it, as rows that carry the key of their series or total."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..core import storage
from ..core.calendar import Calendar
from ..forecast.forecaster.sums import static_columns
from ..forecast.forecaster.trained import TrainedForecaster
from ..forecast.inputs.config import ForecastConfig
from ..publish import MODEL, latest_manifest, manifests, nothing_published, run_folder
from ..readers.cells.hashing import hash_ids
from ..readers.cells.numbers import plain_array

MOST_EARLIER = 7  # runs
MOST_EARLIER_ROWS = 50_000_000
BATCH_ROWS = 250_000
RUN_KEYS = (
    "name",
    "data",
    "horizon",
    "quantiles",
    "origin",
    "holidays",
    "importance",
    "bounds",
    "totals",
    "cumulative",
    "periods",
)

Manifest = dict[str, Any]


@dataclass(frozen=True)
class Published:
    config: ForecastConfig  # as the run had it, but with today's places of the input and the output
    forecaster: TrainedForecaster
    runs: list[Manifest]  # the latest, and then earlier ones from new to old

    @classmethod
    def open(cls, today: ForecastConfig) -> "Published":
        latest = latest_manifest(today.output)
        if latest is None:
            raise nothing_published(today.output)
        keys = {key: value for key, value in latest["config"].items() if key in RUN_KEYS}
        places = today.data.model_dump(include={"path", "query", "join"})  # a manifest holds no credentials
        if keys["data"].get("lifecycle") and today.data.lifecycle:
            places["lifecycle"] = today.data.lifecycle
        keys |= {"data": keys["data"] | places, "output": today.output}
        forecaster = TrainedForecaster.load(
            storage.join(run_folder(today.output, latest["run_id"]), MODEL), today.output
        )
        earlier = [run for run in manifests(today.output)[::-1] if _comes_before(run, latest)][:MOST_EARLIER]
        rows = np.cumsum([run["rows"]["forecast"] for run in earlier])
        runs = [latest, *earlier[: max(1, int((rows <= MOST_EARLIER_ROWS).sum()))]]
        return cls(ForecastConfig.model_validate(keys), forecaster, runs)

    @property
    def label_columns(self) -> list[str]:
        """Those that name a series or a total."""
        return [*self.config.data.id, *static_columns(self.config)]

    def series(self) -> Iterator[pa.Table]:
        """The `series` table, with a `key`. Its id columns are named id0, id1 and so on."""
        count = len(self.config.data.id)
        for table in self._read(self.runs[0], "series"):
            names = [*(f"id{place}" for place in range(count)), *table.column_names[count:]]
            columns = dict(zip(names, map(plain_array, table.columns), strict=True))
            yield pa.table(columns | {"key": self._series_keys(table)})

    def totals(self) -> Iterator[tuple[np.ndarray, pa.Array, list[pa.Array]]]:
        """The key, grouping and labels of each total with a forecast, once for each of its targets."""
        for table in self._read(self.runs[0], "totals"):
            table = table.filter(pc.and_(pc.equal(table["step"], 1), table["forecast"].is_valid()))
            labels = list(map(plain_array, table.columns[: len(self.label_columns)]))
            yield self._total_keys(table), plain_array(table["grouping"]), labels

    def forecasts(self, name: str, calendar: Calendar) -> Iterator[pa.Table]:
        """Every run's `forecast`, `totals` or `edits`: `key`, `run`, `target` (a place), `at` (a step) and values."""
        for number, run in enumerate(self.runs):
            if name == "totals" and not _share(run, self.runs[0], "totals", "static"):
                continue
            for table in self._read(run, name):
                place = table.column_names.index("target")
                times = plain_array(table.column(place - 1)).dictionary_encode()
                values = table.select(range(table.column_names.index("forecast"), table.num_columns))
                columns = {
                    "key": self._total_keys(table) if name == "totals" else self._series_keys(table),
                    "run": np.full(len(table), number, np.int8),
                    "target": pc.index_in(table["target"], pa.array(self.config.data.targets)),
                    "at": calendar.steps(times.dictionary)[times.indices.to_numpy()],
                    **{each.rstrip("_"): values[each] for each in values.column_names if each != "grouping"},
                }
                yield pa.table(columns).drop_null()  # of targets that the latest run lacks, and totals with no part

    def sums(self) -> Iterator[pa.Table]:
        """The latest run's sums over steps: `key`, `target` (a place), `step` (the last that is summed) and values."""
        for name in ("cumulative", "periods", "period_totals"):
            for table in self._read(self.runs[0], name):
                values = table.select(range(table.column_names.index("forecast"), table.num_columns))
                columns = {
                    "key": self._total_keys(table) if name == "period_totals" else self._series_keys(table),
                    "target": pc.index_in(table["target"], pa.array(self.config.data.targets)),
                    "step": table["step"],
                    **{each.rstrip("_"): values[each] for each in values.column_names},
                }
                yield pa.table(columns)

    def alarms(self, calendar: Calendar) -> Iterator[pa.Table]:
        """The events that `nightcast detect` has published for the same series."""
        output = storage.join(self.config.output, "detect")
        run = latest_manifest(output)
        if run and _is_alike(run, self.runs[0]):
            for table in self._read(run, "events", output):
                at = calendar.steps(plain_array(table["peak"]))
                yield pa.table({"key": self._series_keys(table), "at": at, "target": table["target"]})

    def _series_keys(self, table: pa.Table) -> np.ndarray:
        return hash_ids([plain_array(column) for column in table.columns[: len(self.config.data.id)]], len(table))

    def _total_keys(self, table: pa.Table) -> np.ndarray:
        labels = [as_text(plain_array(column)) for column in table.columns[: len(self.label_columns)]]
        return total_keys(plain_array(table["grouping"]), labels)

    def _read(self, run: Manifest, table: str, output: str | None = None) -> Iterator[pa.Table]:
        folder = storage.join(run_folder(output or self.config.output, run["run_id"]), table)
        for name in storage.list_names(folder):
            if not name.startswith("."):
                filesystem, path = storage.locate(storage.join(folder, name))
                with pq.ParquetFile(path, filesystem=filesystem) as file:
                    for batch in filter(len, file.iter_batches(BATCH_ROWS, use_threads=False)):
                        yield pa.Table.from_batches([batch])


def total_keys(grouping: pa.Array, labels: Sequence[pa.Array]) -> np.ndarray:
    """`labels` has the texts of each label column, with nulls where a total sums over it."""
    return hash_ids([grouping, *labels], len(grouping))


def as_text(column: pa.Array) -> pa.Array:
    """Ids as pages and links spell them."""
    if "binary" in str(column.type):
        return pa.array([None if value is None else value.hex() for value in column.to_pylist()], pa.string())
    return column.cast(pa.string())


def _share(run: Manifest, other: Manifest, *keys: str) -> bool:
    """Whether their configs agree on these keys, which may be those of the `data` section."""
    ours, theirs = (each["config"] | each["config"]["data"] for each in (run, other))
    return all(ours.get(key) == theirs.get(key) for key in keys)


def _is_alike(run: Manifest, latest: Manifest) -> bool:
    return run["frequency"] == latest["frequency"] and _share(run, latest, "id")


def _comes_before(run: Manifest, latest: Manifest) -> bool:
    return _is_alike(run, latest) and run["origin_step"] < latest["origin_step"]
