"""Rows on their way between the shuffle's tasks, in the narrowest types that lose nothing."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

LOOKED_AT = 2_000  # rows, to guess whether a column has runs of equal values
LEAST_RUN = 8
INLINE_BYTES = 100 << 10  # Ray keeps a smaller result in the driver's memory


@dataclass(frozen=True)
class PackedRows:
    narrow: pa.Table
    schema: pa.Schema

    @classmethod
    def of(cls, rows: pa.Table) -> "PackedRows":
        narrow = pa.table([_narrowed(column.combine_chunks()) for column in rows.columns], rows.column_names)
        return cls(rows.combine_chunks() if narrow.nbytes < INLINE_BYTES < rows.nbytes else narrow, rows.schema)

    def rows(self) -> pa.Table:
        columns = [pc.run_end_decode(each) if pa.types.is_run_end_encoded(each.type) else each for each in self.narrow]
        return pa.table(columns, self.schema.names).cast(self.schema, safe=False)


def _narrowed(column: pa.Array) -> pa.Array:
    if column.null_count or len(column) < LOOKED_AT:
        return column
    if column.type == pa.float64():
        with np.errstate(over="ignore"):
            single = (values := column.to_numpy()).astype(np.float32)
        return pa.array(single) if not ((single != values) & (values == values)).any() else column
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        shortest, longest = pc.min_max(pc.binary_length(column)).as_py().values()
        return column.cast(pa.binary(longest)) if 0 < shortest == longest else column  # codes need no offsets
    if column.type != pa.int64():
        return column
    values = column.to_numpy()
    if has_runs(values[:LOOKED_AT]):
        return pc.run_end_encode(column)
    return pa.array(values.astype(np.int32)) if values.min() >= -(2**31) and values.max() < 2**31 else column


def has_runs(values: np.ndarray) -> bool:
    return bool(LEAST_RUN * np.count_nonzero(values[1:] != values[:-1]) < len(values))
