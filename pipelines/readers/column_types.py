"""What the columns mean, settled once so that every task reads them alike."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from ..core.data_config import DataConfig
from ..core.errors import InputError, unknown
from .categories import find_categories
from .numbers import is_number, is_text, settle_decimal
from .time_style import settle_time_style
from .times import TimeStyle, is_written

JUDGED_CELLS = 10_000_000  # drawn evenly from all files. A later cell that contradicts them is an error

# scan(names, accept, cells) lazily yields batches of the named columns, from the files in which `accept` holds for
# their stored type. If `cells` is given, about that many are read, evenly from all files.
Scan = Callable[[Sequence[str], Callable[[pa.DataType], bool], int | None], Iterator[pa.Table]]


@dataclass(frozen=True)
class ColumnTypes:
    id_types: list[pa.DataType]
    time: TimeStyle
    decimal: str | None
    categorical: frozenset[str]
    either: frozenset[str]  # text covariates that can be read as numbers or as categories
    warnings: list[str]

    def following(self, categorical: Collection[str] | None) -> "ColumnTypes":
        """With the `either` columns read as a trained model read them: tonight's codes may all happen to be 0."""
        if categorical is None:
            return self
        return replace(self, categorical=(self.categorical - self.either) | (self.either & set(categorical)))


def plain_array(column: pa.ChunkedArray) -> pa.Array:
    """In one piece, without a dictionary or views."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.large_string()) if pa.types.is_string_view(array.type) else array


def missing_column(name: str, data: DataConfig, found: Sequence[str], place: str) -> InputError:
    roles = ("id", "time", "targets", "past", "future", "static")
    key = next((key for key in roles if name in getattr(data, key)), "status")
    nearest = unknown("column", name, found).partition(" Known:")[0]
    listed = ", ".join(found[:30]) + (", ..." if len(found) > 30 else "")
    place = re.sub("^the ", "The ", place)
    return InputError(f"{nearest} {place} has: {listed[:600]}. Mend `data.{key}` or the data.")


def settle_column_types(
    types: Mapping[str, Sequence[pa.DataType]], scan: Scan, data: DataConfig, delimiter: str | None = None
) -> ColumnTypes:
    """`types` lists the types that each column has in the files."""
    for name, kinds in types.items():
        for kind in kinds:
            if pa.types.is_nested(kind) or (name in data.values and not (is_written(kind) or name in data.id)):
                raise InputError(f"Column `{name}` holds {kind}, not numbers or text. Convert it, or leave it out.")
    texts = [name for name in data.values if any(map(is_text, types[name]))]
    # A joined table has no target to show whether it stores numbers as numbers.
    is_typed = not any(name in texts for name in data.targets) if data.targets else delimiter is None
    categorical, either = _categories(types, scan, data, is_typed)

    decimal: str | None = data.decimal
    warnings: list[str] = []
    if not decimal and (numeric := [name for name in texts if name not in categorical]):
        decimal, warnings = settle_decimal(_joined(scan, numeric), delimiter)
    id_types = [_id_type(types[name]) for name in data.id]
    if not data.time:  # a joined list of items
        return ColumnTypes(id_types, TimeStyle(), decimal, categorical, either, warnings)
    time_types = [_decoded(kind) for kind in types[data.time[0]] if not pa.types.is_null(kind)]

    def scan_times(count: int, accept: Callable[[pa.DataType], bool]) -> Iterator[list[pa.Array]]:
        names = data.time[:count]
        for table in scan(names, accept, JUDGED_CELLS if count > 1 else None):
            if table.num_columns == count:
                yield [plain_array(table[name]) for name in names]

    time, doubts = settle_time_style(time_types, scan_times, data)
    warnings += doubts
    return ColumnTypes(id_types, time, decimal, categorical, either, warnings)


def _joined(scan: Scan, names: Sequence[str]) -> Iterator[pa.Array]:
    """The texts of some columns, end to end."""
    for table in scan(names, is_text, None):
        columns = [plain_array(column) for column in table.columns]
        yield columns[0] if len(columns) == 1 else pa.concat_arrays([column.cast(pa.string()) for column in columns])


def _categories(
    types: Mapping[str, Sequence[pa.DataType]], scan: Scan, data: DataConfig, is_typed: bool
) -> tuple[frozenset[str], frozenset[str]]:
    """The covariates that are categories, and those that could be read either way."""
    texts = [name for name in data.values[len(data.targets) :] if any(map(is_text, types[name]))]
    certain = {*data.categorical, *(name for name in data.static if name in data.id)}
    certain |= {name for name in texts if any(map(pa.types.is_dictionary, types[name]))}
    names = [name for name in texts if name not in certain]
    batches = scan(names, is_text, JUDGED_CELLS) if names else ()
    tables = ({name: plain_array(table[name]) for name in table.column_names} for table in batches)
    verdicts, either = find_categories(tables, names, data.missing, is_typed)
    for name in names:
        is_number_elsewhere = any(is_number(kind) and not pa.types.is_null(kind) for kind in types[name])
        if verdicts.get(name, True) and not (is_number_elsewhere and name in either):
            certain.add(name)
    return frozenset(certain), frozenset(either)


def _decoded(kind: pa.DataType) -> pa.DataType:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _id_type(kinds: Sequence[pa.DataType]) -> pa.DataType:
    """The type that holds the ids of all files without merging any."""
    kinds = [kind for kind in kinds if not pa.types.is_null(kind)] or [pa.string()]
    plain = {_decoded(kind) for kind in kinds}
    if len(plain) == 1:
        return pa.dictionary(pa.int32(), *plain) if all(map(pa.types.is_dictionary, kinds)) else plain.pop()
    if any(map(pa.types.is_integer, plain)) and all(map(is_number, plain)):
        return pa.uint64() if pa.uint64() in plain else pa.int64()
    return pa.large_string()
