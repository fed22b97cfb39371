"""The rows of a database, copied to Parquet files on this machine and then read like any others.

A run may read its input several times. With a copy it sees the same rows each time, and holds no transaction open
while it trains.
"""

import shutil
import tempfile
import time
import weakref
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..core.data_config import SQL, DataConfig
from ..core.databases import database_errors, open_engine
from ..core.errors import InputError
from ..core.sqlite import sqlite_file
from .file import File, Listing
from .names import fold

if TYPE_CHECKING:
    from sqlalchemy import Connection

BATCH_CELLS = 500_000  # all that is in memory at once, and the size of a file
RETRY_SECONDS = (1, 4, 15)  # the wait before each further attempt
POSTGRES_INTEGERS = {21: pa.int16(), 23: pa.int32()}  # by the number of the type. Python has only one kind
REMEDY = "Check `data.path`, `data.query` and `data.join`."


class Copies:
    """The results of a config's queries. Their files are removed with this object, but not with a pickled one."""

    def __init__(self, data: DataConfig) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="nightcast-query-"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self.listings: dict[tuple[str, str], Listing] = {}  # by URL and query
        by_database: dict[str, list[str]] = {}
        for url, query in data.queries:
            by_database.setdefault(url, []).append(query)
        for url, queries in by_database.items():
            self._copy_with_retries(url, queries, data)

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder}  # a task has no use for the credentials

    def _copy_with_retries(self, url: str, queries: list[str], data: DataConfig) -> None:
        for seconds in RETRY_SECONDS:
            try:
                return self._copy(url, queries, data)
            except ConnectionError:
                time.sleep(seconds)
        return self._copy(url, queries, data)

    def _copy(self, url: str, queries: list[str], data: DataConfig) -> None:
        """All or nothing, as rows from before an outage do not belong with those from after it."""
        attempt = Path(tempfile.mkdtemp(dir=self.folder))
        try:
            with snapshot(url) as connection:
                for number, query in enumerate(queries):
                    tables = _tables(connection, query, data)
                    self.listings[url, query] = _write(tables, attempt / str(number), name_of(query))
        except BaseException:
            shutil.rmtree(attempt)
            raise


def name_of(query: str) -> str:
    """For a message."""
    if not SQL.match(query):
        return f"the table `{query}`"
    line = " ".join(query.split())
    return f"the query `{line[:60]}{'...' * (len(line) > 60)}`"


@contextmanager
def snapshot(url: str) -> Iterator["Connection"]:
    """A connection whose queries all see the database at one moment. Nothing is ever committed."""
    file = sqlite_file(url)
    if file and not file.is_file():  # SQLite would create it
        raise InputError(f"There is no database at {file}. Check `data.path` and `data.join`.")
    with database_errors(url, REMEDY), open_engine(url, "data.path").connect() as connection:
        dialect = connection.dialect.name
        if dialect == "sqlite":
            connection.exec_driver_sql("pragma query_only = on")
            connection.exec_driver_sql("begin")  # its driver starts a transaction only to write
        elif dialect in ("postgresql", "mysql", "mariadb"):
            connection.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
        yield connection


def _tables(connection: "Connection", query: str, data: DataConfig) -> Iterator[pa.Table]:
    """The result in batches. A column that the config does not name is left empty."""
    import sqlalchemy as sa

    options = {"stream_results": True, "no_parameters": True}  # so % and : in a query stay as they are
    if SQL.match(query):
        result = connection.exec_driver_sql(query.strip().removesuffix(";"), execution_options=options)
    else:
        schema, _, name = query.strip().replace('"', "").rpartition(".")
        whole_table = sa.select(sa.text("*")).select_from(sa.table(name, schema=schema or None))
        result = connection.execute(whole_table, execution_options={"stream_results": True})
    with result:
        if not result.returns_rows:
            raise InputError(f"There are no rows from {name_of(query)}. {REMEDY}")
        names = list(result.keys())
        integers: dict[Any, pa.DataType] = POSTGRES_INTEGERS if connection.dialect.name == "postgresql" else {}
        kinds = [integers.get(column[1]) if integers else None for column in result.cursor.description]
        ids = set(map(fold, data.id))
        wanted = set(map(fold, names if data.layout == "wide" else data.columns))
        for rows in result.partitions(max(BATCH_CELLS // len(names), 1)):
            columns = [
                _to_array(values, kind, fold(name) in ids) if fold(name) in wanted else pa.nulls(len(rows))
                for name, kind, values in zip(names, kinds, zip(*rows, strict=True), strict=True)
            ]
            yield pa.table(columns, names)


def _to_array(values: Sequence[Any], kind: pa.DataType | None, is_id: bool) -> pa.Array:
    first = next((value for value in values if value is not None), None)
    if isinstance(first, Decimal) and not is_id:
        return pa.array(np.array(values, np.float64), from_pandas=True)
    if isinstance(first, UUID):
        return _as_text(values)
    try:
        column = pa.array(values, kind)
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
