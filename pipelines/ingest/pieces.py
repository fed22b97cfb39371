"""The work of the shuffle's tasks, as plain functions over tables."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.panel import offsets_of
from ..readers.rows import row_keys
from .counts import BlockCounts, count_block
from .grid import build_panel
from .grid_spec import GridSpec

ROWS_AT_ONCE = 500_000  # so that the work stays in the processor's cache
LOOKED_AT = 2_000  # rows, to guess whether a column has runs of equal values
LEAST_RUN = 8
INLINE_BYTES = 100 << 10  # Ray keeps a smaller result in the driver's memory


@dataclass(frozen=True)
class Piece:
    """Rows on their way between tasks, in the narrowest types that lose nothing."""

    narrow: pa.Table
    schema: pa.Schema

    @classmethod
    def of(cls, rows: pa.Table) -> "Piece":
        narrow = pa.table([_narrowed(column.combine_chunks()) for column in rows.columns], rows.column_names)
        return cls(rows.combine_chunks() if narrow.nbytes < INLINE_BYTES < rows.nbytes else narrow, rows.schema)

    def rows(self) -> pa.Table:
        columns = [pc.run_end_decode(each) if pa.types.is_run_end_encoded(each.type) else each for each in self.narrow]
        return pa.table(columns, self.schema.names).cast(self.schema, safe=False)


Rows = pa.Table | Piece
Keyed = list[tuple[pa.Table, np.ndarray]]  # rows in parts, each with its rows' keys


def with_keys(*sources: Rows) -> Keyed:
    rows = _joined(sources)
    parts = [rows.slice(first, ROWS_AT_ONCE).combine_chunks() for first in range(0, len(rows) or 1, ROWS_AT_ONCE)]
    return [(part, row_keys(part)) for part in parts]


def divide(keyed: Keyed, buckets: int, divided: int = 1) -> list[Piece]:
    """The rows by bucket, after they have been `divided` so many ways already.

    The low bits of the key decide, so a sample of the least keys draws on every bucket.
    """
    parts = []
    for rows, keys in keyed:
        bucket = (keys // np.uint64(divided) if divided > 1 else keys) % np.uint64(buckets)
        edges = offsets_of(np.bincount(bucket.view(np.int64), minlength=buckets))
        parts.append((rows.take(np.argsort(bucket.astype(np.min_scalar_type(buckets - 1)), kind="stable")), edges))
    return [Piece.of(pa.concat_tables(rows[at[i] : at[i + 1]] for rows, at in parts)) for i in range(buckets)]


def build_block(spec: GridSpec, *sources: Rows) -> tuple[pa.Table, BlockCounts]:
    panel, nameless = build_panel(_joined(sources), spec)
    return panel.to_arrow(), count_block(panel, nameless, spec)


def looks_grouped(rows: pa.Table) -> bool:
    """Whether rows of one series follow each other."""
    return _has_runs(row_keys(rows.slice(0, LOOKED_AT)))


def shared_keys(*keys: np.ndarray) -> tuple[np.ndarray, int]:
    """Those that stand in more than one of these sets, and how many they are."""
    ordered = np.sort(np.concatenate(keys))
    shared = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    return shared, len(shared)


def build_without(spec: GridSpec, shared: np.ndarray, rows: pa.Table) -> tuple[pa.Table, BlockCounts, Piece]:
    """The block of all series but the `shared`, and the rows of those."""
    apart = np.concatenate([pc.is_in(keys, pa.array(shared)) for _, keys in with_keys(rows)])
    return *build_block(spec, rows.filter(~apart)), Piece.of(rows.filter(apart))


def _joined(sources: tuple[Rows, ...]) -> pa.Table:
    return pa.concat_tables(each.rows() if isinstance(each, Piece) else each for each in sources)


def _narrowed(column: pa.Array) -> pa.Array:
    if column.null_count or len(column) < LOOKED_AT:
        return column
    if column.type == pa.float64():
        with np.errstate(over="ignore"):
            single = (values := column.to_numpy()).astype(np.float32)
        return pa.array(single) if not ((single != values) & (values == values)).any() else column
    if column.type != pa.int64():
        return column
    values = column.to_numpy()
    if _has_runs(values[:LOOKED_AT]):
        return pc.run_end_encode(column)
    return pa.array(values.astype(np.int32)) if values.min() >= -(2**31) and values.max() < 2**31 else column


def _has_runs(values: np.ndarray) -> bool:
    return LEAST_RUN * np.count_nonzero(values[1:] != values[:-1]) < len(values)
