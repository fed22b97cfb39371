"""The rows of a database, copied to Parquet files on this machine and then read like any others.

A run may read its input several times. With a copy it sees the same rows each time, and holds no transaction open
while it trains.
"""

import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...core.data_config import SQL, DataConfig
from ...core.errors import InputError
from ...core.outages import retried
from ..cells.names import fold
from .file import File, Listing
from .snapshots import AS_WRITTEN, REMEDY, snapshot

if TYPE_CHECKING:
    from sqlalchemy import Connection

BATCH_CELLS = 500_000  # all that is in memory at once, and the size of a file
RETRY_SECONDS = (1, 4, 15)  # the wait before each further attempt
# By the number of the type. Python has only one kind of integer, and would keep the spaces that fill a char(n).
POSTGRES_INTEGERS: dict[int | None, pa.DataType] = {21: pa.int16(), 23: pa.int32()}
POSTGRES_CHAR = 1042


class Copies:
    """The results of a config's queries. Their files are removed with this object, but not with a pickled one."""

    def __init__(self, data: DataConfig) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="nightcast-query-"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self.listings: dict[tuple[str, str], Listing] = {}  # by URL and query
        self.names = {query: _name_of(query, data) for _, query in data.queries}
        by_database: dict[str, list[str]] = {}
        for url, query in data.queries:
            by_database.setdefault(url, []).append(query)
        for url, queries in by_database.items():
            copy = partial(self._copy, url, queries, data)
            retried(copy, RETRY_SECONDS, when=lambda error: isinstance(error, ConnectionError))

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder}  # a task has no use for the credentials

    def _copy(self, url: str, queries: list[str], data: DataConfig) -> None:
        """All or nothing, as rows from before an outage do not belong with those from after it."""
        attempt = Path(tempfile.mkdtemp(dir=self.folder))
        try:
            with snapshot(url, queries) as (connection, statements):
                for number, query in enumerate(queries):
                    name = self.names[query]
                    tables = _tables(connection, statements[number], name, data)
                    self.listings[url, query] = _write(tables, attempt / str(number), name)
        except BaseException:
            shutil.rmtree(attempt)
            raise


def _name_of(query: str, data: DataConfig) -> str:
    """For a message. A query is named by its key, as its text may hold a password."""
    if not SQL.match(query):
        return f"the table `{query}`"
    entries = [entry.query for entry in data.join]
    if query in entries:
        return f"the query in entry {entries.index(query) + 1} of `data.join`"
    return "the query in `data.query`"


def _tables(connection: "Connection", statement: str, name: str, data: DataConfig) -> Iterator[pa.Table]:
    """The result in batches. A column that the config does not name is left empty."""
    with connection.exec_driver_sql(statement, execution_options=AS_WRITTEN | {"stream_results": True}) as result:
        if not result.returns_rows:
            raise InputError(f"There are no rows from {name}. {REMEDY}")
        names = list(result.keys())
        is_postgres = connection.dialect.name == "postgresql"
        codes: list[Any] = [column[1] if is_postgres else None for column in result.cursor.description]
        ids = set(map(fold, data.id))
        wanted = set(map(fold, names if data.layout == "wide" else data.columns_to_read))
        for rows in result.partitions(max(BATCH_CELLS // len(names), 1)):
            columns = [
                _to_array(values, code, fold(each) in ids) if fold(each) in wanted else pa.nulls(len(rows))
                for each, code, values in zip(names, codes, zip(*rows, strict=True), strict=True)
            ]
            yield pa.table(columns, names)


def _to_array(values: Sequence[Any], postgres_type: int | None, is_id: bool) -> pa.Array:
    if postgres_type == POSTGRES_CHAR:
        return pc.utf8_rtrim(pa.array(values, pa.string()), " ")
    first = next((value for value in values if value is not None), None)
    if isinstance(first, Decimal) and not is_id:
        return pa.array(np.array(values, np.float64), from_pandas=True)
    if isinstance(first, UUID):
        return _as_text(values)
    try:
        column = pa.array(values, POSTGRES_INTEGERS.get(postgres_type))
    except (pa.ArrowException, OverflowError, TypeError):  # in SQLite, each cell has a type of its own
        return _as_text(values)
    if pa.types.is_decimal128(column.type):  # or its precision would depend on the batch
        return column.cast(pa.decimal128(38, column.type.scale))
    return column


def _as_text(values: Sequence[Any]) -> pa.Array:
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def _write(tables: Iterator[pa.Table], folder: Path, name: str) -> Listing:
    """A file for each batch, so that batches may differ in their types as files do. A checksum stands for its date."""
    folder.mkdir()
    files = []
    for number, table in enumerate(tables):
        path = folder / f"{number}.parquet"
        pq.write_table(table, path)
        content = path.read_bytes()
        files.append(File(str(path), len(content), zlib.crc32(content), origin=name))
    return Listing(files)
