"""Rows on their way between the shuffle's tasks, in the narrowest types that lose nothing."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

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

    @classmethod
    def of(cls, rows: pa.Table) -> "PackedRows":
        return cls(pa.table([_narrowed(column) for column in rows.columns], rows.column_names), rows.schema)

    def piece(self, parts: Iterable[pa.Table]) -> "PackedRows":
        """Some parts of `narrow` as one, ready to be sent.

        A piece is sent unpacked if only packing would make it small enough to end up in the driver's memory.
        """
        joined = pa.concat_tables(parts).combine_chunks()
        piece = replace(self, narrow=pa.table([_as_runs(column) for column in joined.columns], joined.column_names))
        is_small = piece.narrow.nbytes < INLINE_BYTES
        return replace(self, narrow=wide) if is_small and (wide := piece.rows()).nbytes > INLINE_BYTES else piece

    def rows(self) -> pa.Table:
        columns = [pc.run_end_decode(each) if pa.types.is_run_end_encoded(each.type) else each for each in self.narrow]
        return pa.table(columns, self.schema.names).cast(self.schema, safe=False)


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


def _as_runs(column: pa.ChunkedArray) -> pa.ChunkedArray:
    is_whole = column.type in (pa.int32(), pa.int64()) and not column.null_count and len(column) >= LOOKED_AT
    return pc.run_end_encode(column) if is_whole and has_runs(column[:LOOKED_AT].to_numpy()) else column
