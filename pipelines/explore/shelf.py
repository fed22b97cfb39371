"""Rows kept on disk and found by their series' key, so that memory does not grow with the data."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.panel import offsets_of

BUCKET_ROWS = 250_000
BYTES_AT_ONCE = 24 << 20


class Shelf:
    """Each batch of rows is split into buckets by its `key` column. A look-up reads one bucket of each batch.

    The file has no name, so nothing is left behind however the process ends.
    """

    def __init__(self, tables: Iterable[pa.Table], buckets: int) -> None:
        self.buckets, self._file = buckets, tempfile.TemporaryFile()  # noqa: SIM115  # closed with the shelf
        weakref.finalize(self, self._file.close)
        self._edges = [self._write(batch) for batch in _batches(tables)]
        self._file.flush()

    def bucket(self, number: int) -> pa.Table | None:
        """All rows of the series whose key leaves this remainder. None if there are none."""
        return _joined(self._read(number))

    def find(self, key: int) -> pa.Table | None:
        wanted = pa.scalar(key, pa.uint64())
        return _joined(part.filter(pc.equal(part["key"], wanted)) for part in self._read(key % self.buckets))

    def _write(self, rows: pa.Table) -> np.ndarray:
        """Returns where in the file each bucket starts, and the last one ends."""
        bucket = (rows["key"].to_numpy() % np.uint64(self.buckets)).astype(np.min_scalar_type(self.buckets))
        rows, counts = rows.take(np.argsort(bucket, kind="stable")), np.bincount(bucket, minlength=self.buckets)
        edges, options = [self._file.tell()], pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        for first, count in zip(offsets_of(counts), counts, strict=False):
            if count:
                with pa.ipc.new_stream(sink := pa.BufferOutputStream(), rows.schema, options=options) as writer:
                    writer.write(rows.slice(first, count))
                self._file.write(sink.getvalue())
            edges.append(self._file.tell())
        return np.array(edges)

    def _read(self, number: int) -> Iterator[pa.Table]:
        options = pa.ipc.IpcReadOptions(use_threads=False)
        for start, end in (edges[number : number + 2] for edges in self._edges):
            if end > start:
                yield pa.ipc.open_stream(os.pread(self._file.fileno(), end - start, start), options=options).read_all()


def _batches(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting, size = [], 0
    for table in tables:
        waiting.append(table)
        if (size := size + table.nbytes) >= BYTES_AT_ONCE:
            yield _joined(waiting)
            waiting, size = [], 0
    if (rest := _joined(waiting)) is not None:
        yield rest


def _joined(tables: Iterable[pa.Table]) -> pa.Table | None:
    filled = [table for table in tables if len(table)]
    return pa.concat_tables(filled, promote_options="permissive").combine_chunks() if filled else None
