"""Rows in the one form that the rest of ingest knows, whatever they were read from.

The columns are id0, id1, ... in their own types; `time`, an instant or NO_TIME; and v0, v1, ...,
the float64 values of the targets and of the other columns of `DataConfig.values`.
"""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.calendar import COUNT, SECOND, from_wall
from ...core.data_config import DataConfig
from ...core.errors import InputError
from ..cells.dates import NO_TIME, parse_times
from ..cells.flags import to_flags
from ..cells.hashing import hash_ids
from ..cells.numbers import is_text, plain_array, says_invalid, to_categories, to_numbers
from .column_types import ColumnTypes
from .spellings import loose
from .times import to_instants

TOTAL = r"(?i)\b((sub)?totaa?l(e|s|es)?|sum|summe|gesamt\w*|average|mean)\b"


def normalise(raw: pa.Table, column_types: ColumnTypes, data: DataConfig, as_of: int | None) -> pa.Table:
    """`raw` has the config's names for its columns, and may lack value columns."""
    try:
        values = {name: read_values(raw, name, column_types, data) for name in data.values}
    except InputError:
        if not is_text(raw[data.time[0]].type):
            raise
        # Try again without repeated headers and rows of units, which have no digit in their time.
        raw = raw.filter(pc.match_substring_regex(plain_array(raw[data.time[0]]).cast(pa.string()), r"\pN"))
        values = {name: read_values(raw, name, column_types, data) for name in data.values}
    ids = [_ids(plain_array(raw[name]), kind, name) for name, kind in zip(data.id, column_types.id_types, strict=True)]
    ids = _with_blank_parts(ids)
    has_value = np.zeros(len(raw), bool)
    for name in (*data.targets, *data.future):
        has_value |= ~np.isnan(values[name])
    time = to_instants([plain_array(raw[name]) for name in data.time], data.time, column_types.time, has_value)

    keep = has_value | (time != NO_TIME)  # the others are blank lines and notes
    ids = without_totals(ids, time == NO_TIME)
    for column in ids:
        if column.null_count:
            time = np.where(column.is_null(), NO_TIME, time)
    if as_of is not None and (hidden := time > as_of).any():
        values = {name: v if name in data.known_ahead else np.where(hidden, np.nan, v) for name, v in values.items()}
        keep &= ~hidden | bool(data.known_ahead)
    rows = pa.table(
        {
            **{f"id{index}": column for index, column in enumerate(ids)},
            "time": time,
            **{f"v{index}": column for index, column in enumerate(values.values())},
        }
    )
    return rows if keep.all() else rows.filter(keep)


def row_keys(rows: pa.Table) -> np.ndarray:
    """The hash of each row's id."""
    return hash_ids(_id_columns(rows), len(rows))


def loose_keys(rows: pa.Table) -> np.ndarray:
    """A hash that all spellings of an id share."""
    return hash_ids([loose(column) for column in _id_columns(rows)], len(rows))


def with_ids(rows: pa.Table, ids: Sequence[pa.Array], places: pa.Array) -> pa.Table:
    """Each row gets the one of the `ids` at its place. Where that is null, it keeps its own."""
    for index, (new, own) in enumerate(zip(ids, _id_columns(rows), strict=True)):
        column = pc.if_else(places.is_valid(), new.cast(own.type).take(places), own)
        rows = rows.set_column(index, f"id{index}", column)
    return rows


def _id_columns(rows: pa.Table) -> list[pa.Array]:
    return [plain_array(rows[name]) for name in rows.column_names if re.fullmatch(r"id\d+", name)]


def observed(rows: pa.Table, data: DataConfig) -> np.ndarray:
    """Whether each row holds a target."""
    seen = np.zeros(len(rows), bool)
    for index in range(len(data.targets)):
        seen |= np.isfinite(rows[f"v{index}"].to_numpy())
    return seen


def parse_as_of(text: str | None, column_types: ColumnTypes) -> int | None:
    """The instant of --as-of. Without an offset it is local time."""
    if text is None:
        return None
    if column_types.time.spelling == COUNT:
        if not re.fullmatch(r"-?\d{1,11}", str(text)):
            raise InputError(f"--as-of {text} is not a whole number, as the times are. Write it as 100.")
        return int(text) * SECOND
    written = parse_times(pa.array([str(text)]), column_types.time.order)
    if written.wall[0] == NO_TIME:
        raise InputError(f"--as-of {text} is not a time. Write it as 2024-01-31 or 2024-01-31T18:00.")
    if column_types.time.zone and written.offset[0] != NO_TIME:
        return int(written.wall[0] - written.offset[0])
    return int(from_wall(written.wall, column_types.time.zone)[0])


def _ids(column: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    elif is_text(column.type) and pc.min(lengths := pc.binary_length(column)).as_py() == 0:
        column = pc.if_else(pc.equal(lengths, 0), None, column)
    try:
        cast = column.cast(kind.value_type if pa.types.is_dictionary(kind) else kind)
        # Text such as 007 would merge with 7.
        if not is_text(column.type) or is_text(kind) or cast.cast(column.type).equals(column):
            return cast
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        pass
    raise InputError(f"Column `{name}` holds {column.type} here and {kind} in other files. Store it as one type.")


def _with_blank_parts(ids: list[pa.Array]) -> list[pa.Array]:
    """Part of a compound id may be empty text, as the province is for a country that has none."""
    if len(ids) < 2 or not any(column.null_count for column in ids):
        return ids
    is_named = np.logical_or.reduce([np.asarray(column.is_valid()) for column in ids])
    return [pc.if_else(is_named, column.fill_null(""), column) if is_text(column.type) else column for column in ids]


def read_values(raw: pa.Table, name: str, column_types: ColumnTypes, data: DataConfig) -> np.ndarray:
    if name not in raw.column_names:
        return np.full(len(raw), np.nan)
    is_category = name in column_types.categorical
    column = plain_array(raw[name])
    if name == data.stockout:
        return to_flags(column, name, data.missing)
    values = (
        to_categories(column, data.missing)
        if is_category
        else to_numbers(column, name, data.missing, column_types.decimal)
    )
    if (status := data.status.get(name)) and status in raw.column_names:
        invalid = says_invalid(plain_array(raw[status]), status, data.missing)
        return np.where(invalid, np.nan if is_category else np.inf, values)
    return values


def without_totals(ids: list[pa.Array], timeless: np.ndarray) -> list[pa.Array]:
    """The ids, with null in rows that say `Total` and have no time. Such rows are set aside and make no series."""
    if not timeless.any():
        return ids
    is_total = np.zeros(len(timeless), bool)
    for texts in (column.filter(timeless).cast(pa.string()) for column in ids if is_text(column.type)):
        is_total[timeless] |= np.asarray(pc.match_substring_regex(texts, TOTAL).fill_null(False))
    return [pc.if_else(is_total, None, column) for column in ids]
