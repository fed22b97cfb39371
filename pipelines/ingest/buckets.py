"""The shuffle's tasks as plain functions: dividing rows into buckets by their keys, and making blocks of those."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.panel import offsets_of
from ..readers.values.rows import loose_keys
from .counts import BlockCounts, count_block
from .grid_spec import GridSpec
from .packed import LOOKED_AT, PackedRows, has_runs
from .respelling import build_respelt

ROWS_AT_ONCE = 500_000  # so that the work stays in the processor's cache

Rows: TypeAlias = pa.Table | PackedRows
Keyed = list[tuple[pa.Table, np.ndarray]]  # rows in parts, each with its rows' keys


def with_keys(*sources: Rows) -> Keyed:
    rows = _joined(sources)
    parts = [rows.slice(first, ROWS_AT_ONCE).combine_chunks() for first in range(0, len(rows) or 1, ROWS_AT_ONCE)]
    return [(part, loose_keys(part)) for part in parts]


def divide(keyed: Keyed, buckets: int, divided: int = 1) -> list[PackedRows]:
    """One piece of the rows for each bucket. `divided` is the number of buckets that earlier rounds have made.

    The low bits of the key decide, so a sample of the least keys draws on every bucket.
    """
    packed, parts, first = PackedRows.of(pa.concat_tables(rows for rows, _ in keyed)), [], 0
    for _, keys in keyed:
        bucket = (keys // np.uint64(divided) if divided > 1 else keys) % np.uint64(buckets)
        order = np.argsort(bucket.astype(np.min_scalar_type(buckets - 1)), kind="stable")
        edges = offsets_of(np.bincount(bucket.view(np.int64), minlength=buckets))
        parts.append((packed.narrow.slice(first, len(keys)).take(order), edges))
        first += len(keys)
    return [packed.piece(rows[edges[i] : edges[i + 1]] for rows, edges in parts) for i in range(buckets)]


def build_block(spec: GridSpec, *sources: Rows) -> tuple[pa.Table, BlockCounts]:
    panel, nameless, respellings = build_respelt(_joined(sources), spec)
    return panel.to_arrow(), count_block(panel, nameless, respellings, spec)


def looks_grouped(rows: pa.Table) -> bool:
    """Whether rows of one series follow each other."""
    return has_runs(loose_keys(rows.slice(0, LOOKED_AT)))


def shared_keys(*keys: np.ndarray) -> tuple[np.ndarray, int]:
    """The keys that are in more than one of these sets, and their number, which the driver can fetch alone."""
    ordered = np.sort(np.concatenate(keys))
    shared = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    return shared, len(shared)


def build_without(spec: GridSpec, shared: np.ndarray, rows: pa.Table) -> tuple[pa.Table, BlockCounts, PackedRows]:
    """The block of all series but the `shared`, and the rows of those."""
    apart = np.concatenate([pc.is_in(keys, pa.array(shared)) for _, keys in with_keys(rows)])
    return *build_block(spec, rows.filter(~apart)), PackedRows.of(rows.filter(apart))


def _joined(sources: tuple[Rows, ...]) -> pa.Table:
    return pa.concat_tables(each.rows() if isinstance(each, PackedRows) else each for each in sources)
