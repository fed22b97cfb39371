"""A table in memory, read as a file would be."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from ..core.data_config import DataConfig
from ..core.errors import InputError
from .cells.names import match_columns
from .cells.numbers import plain_array
from .formats.parquet import unwrap
from .layout.wide import Unpivot
from .values.column_types import ColumnTypes, missing_column, settle_column_types

Frame = Any  # of pandas or Polars, an Arrow table, or whatever else offers Arrow's stream interface
NIXTLA = {"id": "unique_id", "time": "ds", "targets": "y"}


def read_frame(frame: Frame, data: DataConfig) -> tuple[pa.Table, ColumnTypes]:
    """The config's columns, and what they mean. A pandas index counts as columns."""
    found = _columns(as_frame(frame))
    if not found or not len(found[0][1]):
        raise InputError("The frame has no rows.")
    if data.layout == "wide":
        arrays = [_to_array(values) for _, values in found]
        unpivot = Unpivot([(name, array.type) for (name, _), array in zip(found, arrays, strict=True)], data)
        found = _columns(unpivot.apply(pa.table({name: arrays[i] for name, i in unpivot.positions.items()})))
    if data.count and data.count not in dict(found):
        found.append((data.count, pd.Series(1, range(len(found[0][1])))))
    stored = [name for name, _ in found]
    positions = match_columns(data.columns_to_read, stored)
    for name in data.columns:
        if name not in positions:
            raise missing_column(name, data, stored, "The frame")
    raw = pa.table({name: _to_array(found[position][1]) for name, position in positions.items()})

    def scan(names: Sequence[str], accept: Callable[[pa.DataType], bool], cells: int | None) -> Iterator[pa.Table]:
        if accepted := [name for name in names if accept(raw[name].type)]:
            yield raw.select(accepted)

    return raw, settle_column_types({field.name: [field.type] for field in raw.schema}, scan, data)


def as_frame(frame: Frame) -> pd.DataFrame | pa.Table:
    """Something that can be read more than once, as a lazy frame or a stream cannot."""
    if isinstance(frame, pd.DataFrame | pa.Table):
        return frame
    frame = frame.collect() if hasattr(frame, "collect_schema") and hasattr(frame, "collect") else frame
    if isinstance(frame, pd.Series) or not hasattr(frame, "__arrow_c_stream__"):
        raise InputError(f"Expected a pandas, Polars or Arrow table, and got {type(frame).__name__}.")
    return pa.table(frame)


def with_default_columns(frame: Frame, keys: Mapping[str, Any]) -> dict[str, Any]:
    """The `data` keys, with Nixtla's names for those that are not given. Keys that are complete stay as they are."""
    if {"time", "targets"} <= set(keys):
        return dict(keys)
    names = column_names(frame)
    return {key: name for key, name in NIXTLA.items() if name in names} | dict(keys)


def column_names(frame: Frame) -> list[str]:
    return list(dict.fromkeys(name for name, _ in _columns(as_frame(frame))))


def _columns(frame: pd.DataFrame | pa.Table) -> list[tuple[str, Any]]:
    """Names and values. A name may occur twice, but a column hides an index of its name."""
    if isinstance(frame, pa.Table):
        return list(zip(frame.column_names, frame.columns, strict=True))
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    levels = ["index" if name is None else str(name) for name in frame.index.names]
    index = {name: frame.index.get_level_values(level) for level, name in enumerate(levels) if name not in names}
    return [*index.items(), *((name, frame.iloc[:, position]) for position, name in enumerate(names))]


def _to_array(values: Any) -> pa.Array:
    if isinstance(values, pa.ChunkedArray):
        column = values.combine_chunks()
        if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
            column = pa.DictionaryArray.from_arrays(column.indices, column.dictionary.cast(pa.large_string()))
        elif pa.types.is_string_view(column.type):
            column = plain_array(values)
    else:
        try:
            column = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # objects of several types
            column = pa.array(values.astype("str"), from_pandas=True)
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return unwrap(column, pa.field("", column.type))
