"""A table in memory, read as a file would be."""

from collections.abc import Callable, Iterator, Sequence

import pandas as pd
import pyarrow as pa

from ..core.data_config import DataConfig
from ..core.errors import InputError
from .column_types import ColumnTypes, missing_column, settle_column_types
from .names import match_columns
from .parquet import unwrap


def read_frame(frame: pd.DataFrame, data: DataConfig) -> tuple[pa.Table, ColumnTypes]:
    """The config's columns, and what they mean. The frame's index counts as columns."""
    raw = _to_table(frame, data)

    def scan(names: Sequence[str], accept: Callable[[pa.DataType], bool], cells: int | None) -> Iterator[pa.Table]:
        yield raw.select([name for name in names if accept(raw[name].type)])

    return raw, settle_column_types({field.name: [field.type] for field in raw.schema}, scan, data)


def _to_table(frame: pd.DataFrame, data: DataConfig) -> pa.Table:
    if frame.empty:
        raise InputError("The frame has no rows.")
    found = {str(name): frame.iloc[:, position] for position, name in enumerate(frame.columns)}
    for level, name in enumerate(frame.index.names):
        found.setdefault("index" if name is None else str(name), frame.index.get_level_values(level))
    positions, columns = match_columns(data.columns, list(found)), {}
    for name in data.columns:
        if name not in positions:
            raise missing_column(name, data, list(found), "The frame")
        values = list(found.values())[positions[name]]
        try:
            column = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # objects of several types
            column = pa.array(values.astype("str"), from_pandas=True)
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        columns[name] = unwrap(column, pa.field(name, column.type))
    return pa.table(columns)
