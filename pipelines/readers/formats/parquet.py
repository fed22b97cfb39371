"""Parquet, read by row group so that large files are shared out and old rows can stay unread."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from ...core.errors import InputError


def open_parquet(filesystem: pafs.FileSystem, path: str) -> pq.ParquetFile:
    try:
        # In nanoseconds, Spark's 9999-12-31 would wrap around to an ordinary date.
        return pq.ParquetFile(path, filesystem=filesystem, coerce_int96_timestamp_unit="us")
    except pa.ArrowInvalid:
        with filesystem.open_input_file(path) as stream:
            start = stream.read(20)
        found = "it is cut short" if start.startswith(b"PAR1") else f"it starts with {start!r}"
        raise InputError(f"{path} is not a whole Parquet file: {found}. Export it again, or remove it.") from None


def read_groups(file: pq.ParquetFile, groups: list[int], columns: dict[str, int], rows: int) -> Iterator[pa.Table]:
    """The columns at these positions, under the given names."""
    schema = file.schema_arrow
    names = [schema.names[position] for position in columns.values()]
    for batch in file.iter_batches(rows, groups, list(dict.fromkeys(names)), use_threads=False) if groups else ():
        yield pa.table({new: unwrap(batch[old], schema.field(old)) for new, old in zip(columns, names, strict=True)})


def bounds(file: pq.ParquetFile, position: int) -> list[tuple[Any, Any]]:
    """The least and greatest value of a column in each row group: None if all are null, ... if not recorded."""
    field = file.schema_arrow.field(position)
    leaves = [file.schema.column(leaf).path for leaf in range(file.metadata.num_columns)]
    found: list[tuple[Any, Any]] = []
    for index in range(file.num_row_groups):
        group = file.metadata.row_group(index)
        usable = field.name in leaves and not _period(field)
        statistics = group.column(leaves.index(field.name)).statistics if usable else None
        if statistics is not None and statistics.has_min_max:
            found.append((statistics.min, statistics.max))
        else:
            all_null = statistics is not None and statistics.null_count == group.num_rows
            found.append((None, None) if all_null else (..., ...))
    return found


def unwrap(column: pa.Array, field: pa.Field) -> pa.Array:
    """Without extension types. A pandas period becomes its start."""
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    if frequency := _period(field):
        periods = pd.PeriodIndex.from_ordinals(column.fill_null(pd.NaT.value).to_numpy(), freq=frequency)
        return pa.array(periods.to_timestamp(), pa.timestamp("us"))
    return column


def current_name(field: pa.Field, names: Mapping[int | str, str] | None) -> str:
    """The column's name in its Iceberg table today. A dropped column gets a name that no config asks for."""
    if names is None:
        return str(field.name)
    number = (field.metadata or {}).get(b"PARQUET:field_id")
    return names.get(int(number) if number else field.name, f"{field.name} (dropped)")


def plain_type(field: pa.Field) -> pa.DataType:
    return pa.timestamp("us") if _period(field) else getattr(field.type, "storage_type", field.type)


def _period(field: pa.Field) -> str | None:
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return str(field.type.freq)
    metadata = field.metadata or {}  # where it is until pandas has registered its types
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    return None
