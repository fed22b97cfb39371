"""The input, read once and shelved, so that any series can be put on the time grid as the night did."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core import storage
from ..core.data_config import DataConfig
from ..core.errors import InputError
from ..core.panel import Panel
from ..core.run import started_at
from ..forecast.forecaster.sums import static_columns
from ..forecast.inputs.config import ForecastConfig
from ..forecast.inputs.inheritance import RangeChanges
from ..forecast.inputs.lifecycle_table import LifecycleTable
from ..forecast.inputs.range_changes import prepare
from ..forecast.inputs.succession import Succession
from ..ingest.grid import build_panel
from ..ingest.grid_spec import GridSpec, specify_grid
from ..ingest.joining import Joiner
from ..ingest.lookup import Lookup, read_joined
from ..ingest.row_summary import RowSummary, merge_summaries, summarise_rows
from ..ingest.survey import Survey
from ..readers.cells.numbers import plain_array, to_categories, to_numbers
from ..readers.source import Join, Source
from ..readers.values.column_types import ColumnTypes
from ..readers.values.rows import loose_keys, normalise, row_keys, with_ids
from .published import Published, as_text
from .shelf import BUCKET_ROWS, Shelf

BATCH_CELLS = 1_000_000


@dataclass(frozen=True)
class History:
    rows: Shelf  # of the main table
    spec: GridSpec
    joiner: Joiner
    joined_rows: list[Shelf]
    spellings: dict[str, dict[float, str]]  # by column: the text of each value, which a panel holds as a number
    has_changed: bool  # since the run
    changes: RangeChanges | None = None  # by `data.lifecycle`, as at the run's origin

    @classmethod
    def read(cls, published: Published, source: Source, buckets: int, say: Callable[[str], None]) -> "History":
        config, schema, run = published.config, published.forecaster.schema, published.runs[0]
        data = config.data
        types = source.column_types.following(schema.categorical)
        spelt = [name for name in (*data.past, *data.future) if name in types.categorical] + static_columns(config)
        spellings: dict[str, dict[float, str]] = {name: {} for name in spelt}
        summaries: list[RowSummary] = []  # merged into one as they come
        as_published = _respeller(published)

        def normalised() -> Iterator[pa.Table]:
            for raw in source.raw_tables(source.data.columns_to_read, BATCH_CELLS):
                rows = as_published(normalise(raw, types, source.data, None))
                keys = row_keys(rows)
                for name in spellings.keys() & set(raw.column_names):
                    spellings[name] = _spellings(raw, name, types, data) | spellings[name]
                summaries[:] = [merge_summaries([*summaries, summarise_rows(rows, keys, data)])]
                say(f"Reading the input: {summaries[0].rows:,} rows so far")
                yield rows.append_column("key", pa.array(keys))

        shelf = Shelf(normalised(), buckets)
        for join in source.joins:
            own_types = replace(types, decimal=join.source.column_types.decimal)
            for name in spellings.keys() & set(join.given):
                for raw in join.source.raw_tables([name], BATCH_CELLS):
                    if name in raw.column_names:
                        spellings[name] = _spellings(raw, name, own_types, data) | spellings[name]
        spec = specify_grid(summaries[0], types, config.scope, known=schema.calendar)
        if not spec.calendar.same_grid(schema.calendar):
            raise InputError(f"Its frequency is now {spec.calendar.frequency}, and the run's was {run['frequency']}.")
        spec = replace(spec, origin=max(spec.origin, run["origin_step"]))
        first = int(spec.calendar.bins(np.array([spec.earliest]))[0])
        joiner = Joiner.of(replace(source, column_types=types), config.scope, spec.calendar, first, spec.origin)
        joined_rows = [_shelved(join, types) for join in source.joins]
        fingerprint, modified = state_of(source, data)
        has_changed = fingerprint != run["input_fingerprint"] or modified > started_at(run["run_id"]).timestamp()
        history = cls(shelf, spec, joiner, joined_rows, spellings, has_changed)
        if lifecycle := LifecycleTable.read(data, types):
            say("Finding the series' predecessors")
            survey = Survey(spec.calendar, run["origin_step"], first, 0, 0, "", types.categorical, {}, [])
            return replace(history, changes=history._range_changes(lifecycle, config, survey, source))
        return history

    def series(self, key: int, origin: int | None = None) -> Panel | None:
        """With the history that it inherits: as it stands now, or cut at an earlier origin. None if it has gone."""
        keys = np.array([key], np.uint64)
        if self.changes:
            links = self.changes.links
            while len(earlier := np.setdiff1d(links.predecessor[np.isin(links.successor, keys)], keys)):
                keys = np.concatenate([keys, earlier])
        found = filter(None, map(self.rows.find, keys.tolist()))
        panels = [self._joined(self._on_grid(rows, origin)) for rows in found]
        if not self.changes:
            return panels[0] if panels else None
        panel = _changed(panels, self.changes, np.isin(self.changes.new.key, keys))
        return panel.take(np.flatnonzero(panel.key == keys[0])) if panel else None

    def bucket(self, number: int) -> Panel | None:
        """Its series, with their own values alone. Joined columns are left out where no score needs them."""
        data = self.spec.scope.data
        rows = self.rows.bucket(number)
        panels = [self._joined(self._on_grid(rows), needs_all=bool(data.stockout or data.compare))] if rows else []
        if not self.changes:
            return panels[0] if panels else None
        unlinked = replace(self.changes, links=self.changes.links.where(np.zeros(0, int)))
        return _changed(panels, unlinked, unlinked.new.key % np.uint64(self.rows.buckets) == number)

    def _range_changes(
        self, lifecycle: LifecycleTable, config: ForecastConfig, survey: Survey, source: Source
    ) -> RangeChanges:
        def at_each_bucket(work: Callable[[Panel], Any]) -> list[Any]:
            buckets = filter(None, map(self.rows.bucket, range(self.rows.buckets)))
            return [work(self._joined(self._on_grid(rows, survey.origin))) for rows in buckets]

        return prepare(Succession.of(lifecycle, config, survey, at_each_bucket), source, self._joined)[0]

    def _on_grid(self, rows: pa.Table, origin: int | None = None) -> Panel:
        spec = replace(self.spec, scope=replace(self.spec.scope, data=self.joiner.main))
        return build_panel(rows, spec if origin is None else replace(spec, origin=origin))[0]

    def _joined(self, panel: Panel, *, needs_all: bool = True) -> Panel:
        lookups: list[Lookup] = []
        for join, shelf in zip(self.joiner.joins, self.joined_rows, strict=True):
            is_needed = needs_all or set(join.given) & set(self.spec.scope.data.static)
            found = _rows_for(shelf, self.joiner.keys(panel, lookups)) if is_needed else iter(())
            lookups.append(self.joiner.lookup(join, found))
        return self.joiner.apply(panel, lookups)[0] if lookups else panel

    def texts(self, name: str, values: np.ndarray) -> pa.Array:
        """A panel's values of a column as the input writes them; null where they are blank."""
        distinct, places = np.unique(values, return_inverse=True)
        return pa.array(list(map(self.spellings[name].get, distinct.tolist())), pa.string()).take(places)


def state_of(source: Source, data: DataConfig) -> tuple[str, float]:
    """The input's fingerprint, and when `data.lifecycle` was last written, which no manifest records."""
    if not data.lifecycle:
        return source.fingerprint, 0
    filesystem, path = storage.locate(data.lifecycle)
    return source.fingerprint, (filesystem.get_file_info(path).mtime_ns or 0) / 1e9


def _changed(panels: list[Panel], changes: RangeChanges, is_wanted: np.ndarray) -> Panel | None:
    """Together with those of the series that the input lacks which are wanted."""
    pieces = [panel.to_arrow() for panel in (*panels, changes.new.take(np.flatnonzero(is_wanted))) if panel]
    return changes.applied(pieces) if pieces else None


def _respeller(published: Published) -> Callable[[pa.Table], pa.Table]:
    """A function that gives rows the spelling of their id that the run merged them under."""
    keys = []
    merged = []
    for series in published.series():
        keys.append(series["key"].combine_chunks())
        if "respelt" in series.column_names:
            merged.append(series.filter(pc.greater(series["respelt"], 0)))
    if not any(map(len, merged)):
        return lambda rows: rows
    kept = pa.concat_tables(merged)
    ids = [plain_array(column) for column in kept.columns[: len(published.config.data.id)]]
    wanted = pa.array(loose_keys(kept))
    known = pa.concat_arrays(keys)

    def respell(rows: pa.Table) -> pa.Table:
        is_own_series = pc.is_in(row_keys(rows), known)
        return with_ids(rows, ids, pc.if_else(is_own_series, None, pc.index_in(loose_keys(rows), wanted)))

    return respell


def _shelved(join: Join, types: ColumnTypes) -> Shelf:
    return Shelf(read_joined(join, types, None), 1 + join.source.rows // BUCKET_ROWS)


def _rows_for(shelf: Shelf, keys: np.ndarray) -> Iterator[pa.Table]:
    for number in np.unique(keys % np.uint64(shelf.buckets)):
        if rows := shelf.bucket(int(number)):
            yield rows.filter(pc.is_in(rows["key"], pa.array(keys)))


def _spellings(raw: pa.Table, name: str, types: ColumnTypes, data: DataConfig) -> dict[float, str]:
    written = plain_array(raw[name]).unique()[::-1]  # of two spellings of one value, the first is kept
    if name in types.categorical:
        values = to_categories(written, data.missing)
    else:
        values = to_numbers(written, name, data.missing, types.decimal)
    pairs = zip(values.tolist(), as_text(written).to_pylist(), strict=True)
    return {value: text for value, text in pairs if np.isfinite(value)}
