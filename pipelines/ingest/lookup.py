"""A joined table's rows, and finding those that belong to each series.

The rows have the columns `key`, a hash of the ids and static values that they are matched on; k0, k1, ..., the same as
text; `time`; and v0, v1, ..., the values that the table gives.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import DAY, Calendar, from_wall, to_wall
from ..core.errors import InputError
from ..core.panel import ranges
from ..readers.cells.dates import NO_TIME
from ..readers.cells.hashing import hash_ids
from ..readers.cells.numbers import is_text, plain_array
from ..readers.layout.reader import BATCH_CELLS
from ..readers.source import Join
from ..readers.values.column_types import ColumnTypes
from ..readers.values.rows import read_values
from ..readers.values.times import as_text, to_instants
from .merge import merge_rows

LARGE_BYTES = 4 << 20  # of files. A larger table is not given whole to every block
LARGE_ROWS = 500_000


def is_large(join: Join, calendar: Calendar) -> bool:
    """A row with a date may stand for every step of its day."""
    source = join.source
    steps_per_row = max(DAY / calendar.duration, 1) if join.keys and source.data.time and calendar.has_dates else 1
    return source.bytes > LARGE_BYTES or source.rows * steps_per_row > LARGE_ROWS


def match_keys(ids: Sequence[pa.Array], static: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Ids are compared as text, so that 7 in a database is 7 in a CSV file, and neither is 007."""
    bits = [pa.array(np.where(np.isnan(values), np.nan, values + 0.0).view(np.int64)) for values in static]
    return hash_ids([*map(_text, ids), *bits], count)


def read_joined(join: Join, main_types: ColumnTypes, as_of: int | None) -> Iterator[pa.Table]:
    for raw in join.source.raw_tables(join.source.data.columns, BATCH_CELLS):
        yield normalise_joined(raw, join, main_types, as_of)


def normalise_joined(raw: pa.Table, join: Join, main_types: ColumnTypes, as_of: int | None) -> pa.Table:
    """Rows without a key or a time, such as blank lines, are left out."""
    data = join.source.data
    types = replace(join.source.column_types, categorical=main_types.categorical)
    values = {name: read_values(raw, name, types, data) for name in join.given}
    static = [read_values(raw, name, types, data) for name in join.static_keys]
    texts = [_text(plain_array(raw[name])) if name in raw.column_names else pa.nulls(len(raw)) for name in join.keys]
    texts = [text.cast(pa.large_binary()).fill_null(b"") for text in texts]

    keep = np.full(len(raw), not texts)
    for text in texts:
        keep |= pc.binary_length(text).to_numpy() > 0
    time = np.zeros(len(raw), np.int64)
    if data.time:
        has_value = np.logical_or.reduce([~np.isnan(column) for column in values.values()])
        time = to_instants([plain_array(raw[name]) for name in data.time], data.time, types.time, has_value)
        keep &= time != NO_TIME
    is_hidden = time > as_of if data.time and as_of is not None else False

    columns = {"key": match_keys(texts[: len(data.id)], static, len(raw)), "time": time}
    columns |= {f"k{index}": text for index, text in enumerate(texts)}
    for index, (name, column) in enumerate(values.items()):
        is_masked = np.isinf(column) | (is_hidden & (name not in data.known_ahead))
        columns[f"v{index}"] = np.where(is_masked, np.nan, column)
    return pa.table(columns).filter(keep)


@dataclass(frozen=True)
class Lookup:
    """R rows in the order of their key and step, no two alike in both. Without a time, each has the step 0."""

    keys: np.ndarray  # the distinct ones
    steps: np.ndarray  # the distinct ones
    codes: np.ndarray  # R: the place among `keys` times the number of `steps`, plus the place among those
    row_steps: np.ndarray  # R
    values: np.ndarray  # V×R

    @classmethod
    def of(
        cls, tables: Iterable[pa.Table], join: Join, calendar: Calendar, needed: range, categorical: frozenset[str]
    ) -> "Lookup":
        """`needed` are the steps that any series may have."""
        tables = [table for table in tables if len(table)]
        if not tables:
            nothing = np.zeros(0, np.int64)
            return cls(nothing.astype(np.uint64), nothing, nothing, nothing, np.zeros((len(join.given), 0)))
        rows = pa.concat_tables(tables).sort_by([("key", "ascending"), ("time", "ascending")])
        key, time = rows["key"].to_numpy(), rows["time"].to_numpy()
        is_new_key = np.r_[True, key[1:] != key[:-1]]
        if len(repeats := np.flatnonzero(~is_new_key[1:] & (time[1:] == time[:-1]))):
            raise _would_multiply(join, rows.slice(repeats[0], 1).to_pylist()[0])

        data = join.source.data
        if data.time:
            used, row_steps = _steps(time, calendar, needed, bool(data.aggregate))
        else:
            used, row_steps = np.arange(len(time)), time
        steps = np.unique(row_steps)
        codes = (np.cumsum(is_new_key) - 1)[used] * len(steps) + np.searchsorted(steps, row_steps)
        values = np.stack([rows[f"v{index}"].to_numpy()[used] for index in range(len(join.given))])
        if (codes[1:] == codes[:-1]).any():  # several times in one bin
            merged = merge_rows(codes, time[used], values.T, data, join.given, categorical)
            codes, values = merged.cells, merged.values.T
            row_steps = steps[codes % len(steps)]
        return cls(key[is_new_key], steps, codes, row_steps, values)

    def between(
        self, keys: np.ndarray, first: np.ndarray | int, last: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each key, where its rows from step `first` to step `last` begin, and how many they are."""
        place = np.searchsorted(self.keys, keys)
        is_known = np.searchsorted(self.keys, keys, side="right") > place
        base = place * len(self.steps)
        begin = np.searchsorted(self.codes, base + np.searchsorted(self.steps, first))
        end = np.searchsorted(self.codes, base + np.searchsorted(self.steps, last, side="right"))
        return begin, np.where(is_known, end - begin, 0).clip(min=0)


def _text(column: pa.Array) -> pa.Array:
    column = plain_array(pa.chunked_array([column]))
    return column if is_text(column.type) or pa.types.is_fixed_size_binary(column.type) else as_text(column)


def _steps(time: np.ndarray, calendar: Calendar, needed: range, is_binned: bool) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row and a step that it holds for. In a table of dates, a row holds for every step of its day."""
    instants, codes = np.unique(time, return_inverse=True)
    wall = to_wall(instants, calendar.zone)
    first = calendar.bins(instants)
    if is_binned and calendar.duration >= DAY:
        counts = np.ones_like(first)
    elif calendar.has_dates and not (wall % DAY).any():
        first = _first_step_from(instants, calendar)
        counts = _first_step_from(from_wall(wall + DAY, calendar.zone), calendar) - first
        is_needed = (first < needed.stop) & (first + counts > needed.start)
        counts = np.where(is_needed, counts, counts.clip(max=1))  # a calendar of decades would have too many minutes
    else:
        counts = (calendar.holds(instants) | is_binned).astype(np.int64)
    return np.repeat(np.arange(len(time)), counts[codes]), ranges(first[codes], counts[codes])


def _first_step_from(instants: np.ndarray, calendar: Calendar) -> np.ndarray:
    steps = calendar.bins(instants)
    return steps + (calendar.instants(steps) < instants)


def _would_multiply(join: Join, row: dict) -> InputError:
    source = join.source
    parts = [f"{name}={row[f'k{index}'].decode(errors='replace')}" for index, name in enumerate(join.keys)]
    if source.data.time:
        parts.append(f"{'/'.join(source.data.time)}={source.column_types.time.show(row['time'])}")
    return InputError(
        f"There are several rows for {', '.join(parts)} in {source.name}, so joining it would multiply rows. Keep one "
        "row for each, or name the column that tells them apart as it is named in `data.id` or `data.time`."
    )
