"""Rows on their way between the shuffle's tasks, in the narrowest types that lose nothing."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

LOOKED_AT = 2_000  # rows, to guess whether a column has runs of equal values
LEAST_RUN = 8  # rows in a run, on average, for the runs to count
INLINE_BYTES = 100 << 10  # Ray keeps a smaller result in the driver's memory


@dataclass(frozen=True)
class PackedRows:
    narrow: pa.Table
    schema: pa.Schema
    runs: dict[str, pa.ChunkedArray] = field(default_factory=dict)  # kept apart, as Ray cannot send them in a table

    @classmethod
    def of(cls, rows: pa.Table) -> "PackedRows":
        return cls(pa.table([_narrowed(column) for column in rows.columns], rows.column_names), rows.schema)

    def piece(self, parts: Iterable[pa.Table]) -> "PackedRows":
        """Some parts of `narrow` as one, ready to be sent.

        A piece is sent unpacked if only packing would make it small enough to end up in the driver's memory.
        """
        joined = pa.concat_tables(parts).combine_chunks()
        runs = {name: pc.run_end_encode(joined[name]) for name in joined.column_names if _goes_in_runs(joined[name])}
        piece = PackedRows(joined.drop_columns(list(runs)), self.schema, runs)
        is_small = sum(part.nbytes for part in (piece.narrow, *runs.values())) < INLINE_BYTES
        return PackedRows(wide, self.schema) if is_small and (wide := piece.rows()).nbytes > INLINE_BYTES else piece

    def rows(self) -> pa.Table:
        names = self.schema.names
        columns = [pc.run_end_decode(self.runs[name]) if name in self.runs else self.narrow[name] for name in names]
        return pa.table(columns, names).cast(self.schema, safe=False)


def has_runs(values: np.ndarray) -> bool:
    return bool(LEAST_RUN * np.count_nonzero(values[1:] != values[:-1]) < len(values))


def _narrowed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.null_count or len(column) < LOOKED_AT:
        return column
    if column.type == pa.float64():
        is_exact = all(_fits_float32(chunk.to_numpy()) for chunk in column.chunks)
        return column.cast(pa.float32(), safe=False) if is_exact else column
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        shortest, longest = pc.min_max(pc.binary_length(column)).as_py().values()
        return column.cast(pa.binary(longest)) if 0 < shortest == longest else column  # codes need no offsets
    with suppress(pa.ArrowInvalid):  # a number is too large
        return column.cast(pa.int32()) if column.type == pa.int64() else column
    return column


def _fits_float32(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return not ((values.astype(np.float32) != values) & ~np.isnan(values)).any()


def _goes_in_runs(column: pa.ChunkedArray) -> bool:
    is_whole = column.type in (pa.int32(), pa.int64()) and not column.null_count and len(column) >= LOOKED_AT
    return is_whole and has_runs(column[:LOOKED_AT].to_numpy())
