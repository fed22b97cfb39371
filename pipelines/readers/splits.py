"""The input in splits for the read tasks. With a cutoff, older rows are read only as far as they matter.

They matter for three things: that a series exists, its static values, and whether it was ever negative.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import COUNT, SECOND
from ..core.data_config import DataConfig
from ..core.storage import locate
from .cells.dates import NO_TIME
from .cells.numbers import is_number, is_text
from .formats.file import File
from .formats.parquet import bounds
from .layout.files import PARQUET_NAME, reading
from .layout.reader import BATCH_CELLS, Reader, Request
from .source import Source, open_readers, require_keys, spread
from .values.column_types import ColumnTypes
from .values.rows import normalise
from .values.times import TimeStyle, to_instants

TASK_BYTES = (4 << 20, 32 << 20)  # the least and the most for one read task
OPENING_BYTES = 64 << 10  # what opening a file costs, in bytes read


@dataclass(frozen=True)
class Split:
    file: File
    part: int = 0
    parts: int = 1  # of the file's row groups


def share_out(source: Source, cpus: int) -> list[list[Split]]:
    """The splits of each read task: large files are divided and small ones packed together."""
    size = int(np.clip(source.bytes // (6 * cpus), *TASK_BYTES))
    tasks: list[list[Split]] = []
    load = size
    for file in source.files:
        parts = max(1, round(file.size / size)) if PARQUET_NAME.search(file.path) else 1
        for part in range(parts):
            if load >= size or parts > 1:
                tasks.append([])
                load = 0
            tasks[-1].append(Split(file, part, parts))
            load += file.size // parts + OPENING_BYTES
    return tasks


def read_splits(
    splits: Sequence[Split], column_types: ColumnTypes, data: DataConfig, as_of: int | None, cutoff: int | None
) -> Iterator[pa.Table]:
    filesystem, _ = locate(data.path)
    old: list[pa.Table] = []
    for split in splits:
        with reading(split.file.name):
            reader = Reader(filesystem, split.file, Request.of(data))
            require_keys(reader, data)
            for raw, is_old in _tables(reader, split, column_types, data, cutoff):
                rows = normalise(raw, column_types, data, as_of)
                if not is_old:
                    yield rows
                    continue
                old.append(rows)
                if sum(map(len, old[1:])) > BATCH_CELLS // rows.num_columns:  # the first may be thinned already
                    old = [_thin(old, data)]
    if old:
        yield _thin(old, data)


def raw_splits(splits: Sequence[Split], source: Source) -> Iterator[pa.Table]:
    """The table's columns as they are written."""
    for split in splits:
        with reading(split.file.name):
            reader = source.reader(split.file)
            for raw, _ in _tables(reader, split, source.column_types, source.data, None):
                yield raw


def latest_recorded(source: Source, data: DataConfig) -> int | None:
    """An instant that no observation is likely to be after, from Parquet's statistics alone."""
    latest = NO_TIME
    for reader in open_readers(data.path, spread(source.files), Request.of(data)):
        targets = _target_bounds(reader, data).values()
        for group, end in enumerate(_group_ends(reader, source.column_types, data)):
            if any(column[group][0] is not None for column in targets):
                latest = max(latest, end)
    return None if latest == NO_TIME else int(latest)


def _tables(
    reader: Reader, split: Split, column_types: ColumnTypes, data: DataConfig, cutoff: int | None
) -> Iterator[tuple[pa.Table, bool]]:
    """Raw tables, each with whether it is from before the cutoff."""
    groups = None
    if reader.parquet and not reader.is_empty:
        groups = np.array_split(np.arange(reader.parquet.num_row_groups), split.parts)[split.part].tolist()
        if cutoff is not None and not reader.unpivot:
            ends, targets = _group_ends(reader, column_types, data), _target_bounds(reader, data)
            old = {group for group in groups if NO_TIME < ends[group] < cutoff}
            groups = [group for group in groups if group not in old]
            for group in sorted(old):
                signed = [name for name, column in targets.items() if _may_be_negative(column[group][0])]
                names = [*data.id, *signed, *data.static, *(data.time if data.static or not data.id else [])]
                names += [data.status[name] for name in names if name in data.status]
                for raw in reader.tables(list(dict.fromkeys(names)), [group]):
                    if raw.column_names == data.id:
                        raw = raw.group_by(data.id, use_threads=False).aggregate([])
                    if data.time[0] not in raw.column_names:
                        end = _as_stored(int(ends[group]), column_types.time)
                        raw = raw.append_column(data.time[0], pa.repeat(end, len(raw)))
                    yield raw, True
    for raw in reader.tables(data.columns_to_read, groups):
        yield raw, False


def _as_stored(instant: int, style: TimeStyle) -> pa.Scalar:
    if style.spelling == COUNT:
        return pa.scalar(instant // SECOND)
    return pa.scalar(instant, pa.timestamp("us", style.zone))


def _group_ends(reader: Reader, column_types: ColumnTypes, data: DataConfig) -> np.ndarray:
    """The last instant in each row group; NO_TIME where it cannot be told."""
    if not reader.parquet or reader.unpivot:
        return np.zeros(0, np.int64)
    name, groups = data.time[0], reader.parquet.num_row_groups
    kind = reader.types[name]
    is_stored_text = is_text(kind) and not reader.partition(name)  # text does not sort by time
    if len(data.time) > 1 or column_types.time.weeks or is_stored_text:
        return np.full(groups, NO_TIME)
    if key := reader.partition(name):
        ends = [reader.constants[key].as_py()] * groups
    else:
        ends = [None if most is ... else most for _, most in bounds(reader.parquet, reader.columns[name])]
    return to_instants([pa.array(ends, kind)], [name], column_types.time, np.zeros(groups, bool))


def _target_bounds(reader: Reader, data: DataConfig) -> dict[str, list[tuple[Any, Any]]]:
    if not reader.parquet or reader.unpivot:
        return {}
    unknown = [(..., ...)] * reader.parquet.num_row_groups
    return {
        name: bounds(reader.parquet, reader.columns[name])
        if is_number(reader.types[name]) and not reader.partition(name)
        else unknown
        for name in data.targets
        if name in reader.columns
    }


def _may_be_negative(least: Any) -> bool:
    return least is ... or (least is not None and least < 0)


def _thin(tables: list[pa.Table], data: DataConfig) -> pa.Table:
    """One row for each series and set of static values, with its last time and least values."""
    rows = pa.concat_tables(tables)
    values = [f"v{index}" for index in range(len(data.values))]
    varying = values[: len(values) - len(data.static)]
    keys = [name for name in rows.column_names if name != "time" and name not in varying]
    finite = {name: pc.if_else(pc.is_finite(rows[name]), rows[name], np.nan) for name in varying}
    table = pa.table({**{name: rows[name] for name in (*keys, "time")}, **finite})
    thin = table.group_by(keys, use_threads=False).aggregate([("time", "max"), *((name, "min") for name in varying)])
    return thin.rename_columns([name.partition("_")[0] for name in thin.column_names]).select(rows.column_names)
