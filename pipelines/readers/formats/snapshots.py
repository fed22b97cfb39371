"""Seeing a database at one moment, however its tables are being loaded."""

import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from ...core.data_config import SQL
from ...core.databases import database_errors, limit_lock_waits, open_engine
from ...core.errors import InputError
from ...core.outages import is_lock_timeout
from ...core.sqlite import sqlite_file

if TYPE_CHECKING:
    from sqlalchemy import Connection

REMEDY = "Check `data.path`, `data.query` and `data.join`."
MYSQL = ("mysql", "mariadb")
AS_WRITTEN = {"no_parameters": True}  # so % and : in a query stay as they are
# Shorter than PostgreSQL's `deadlock_timeout`: a load that locks the tables in another order must not be its victim.
LOCK_TRY_MS = 500
_PART_OF_NAME = re.compile(r'"((?:[^"]|"")+)"|`([^`]+)`|\[([^]]+)\]|([^.]+)')

_OWN_LOCKS = """pg_locks left join pg_class c on c.oid = relation
    where pid = pg_backend_pid() and locktype = 'relation'"""
_LOCKABLE = f"""select distinct c.oid::regclass::text from {_OWN_LOCKS} and relkind in ('r', 'p', 'v')
    and has_table_privilege(c.oid, 'select') and has_schema_privilege(relnamespace, 'usage')"""
# `pg_class` is seen as it was at the snapshot, and the function gives the file that a table has at present.
_REWRITTEN = f"""select relation::regclass::text from {_OWN_LOCKS}
    and (c.oid is null or relkind in ('r', 'm') and relfilenode not in (0, pg_relation_filenode(relation)))"""
_LOCKED_BY_OTHERS = """select string_agg(format('%s by process %s', relation::regclass, pid), ', ') from pg_locks
    join pg_class c on c.oid = relation join pg_database d on d.oid = database
    where datname = current_database() and mode = 'AccessExclusiveLock' and relkind in ('r', 'p', 'v', 'm', 'f')"""


@contextmanager
def snapshot(url: str, queries: Sequence[str] = ()) -> Iterator[tuple["Connection", list[str]]]:
    """A connection, and the statement for each query or table's name. Nothing is ever committed."""
    file = sqlite_file(url)
    if file and not file.is_file():  # it would be created
        raise InputError(f"There is no database at {file}. Check `data.path` and `data.join`.")
    options = {"read_only": True} if file and url.startswith("duckdb") else {}
    with database_errors(url, REMEDY, queries), open_engine(url, "data.path", **options).connect() as connection:
        dialect = connection.dialect.name
        if dialect in MYSQL:
            limit_lock_waits(connection)  # first, as even looking for a table may wait
        statements = [_statement(connection, query.strip()) for query in queries]
        connection.rollback()
        if dialect == "sqlite":
            connection.exec_driver_sql("pragma query_only = on")
            connection.exec_driver_sql("begin")  # its driver starts a transaction only to write
        elif dialect in MYSQL:
            connection.execution_options(isolation_level="REPEATABLE READ")
            connection.exec_driver_sql("start transaction read only")
        elif dialect == "postgresql":
            connection.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
            _lock_tables(connection, statements)
            _read_infinity_as_null(connection)
        yield connection, statements
        if dialect == "postgresql":
            _require_unchanged(connection)


def _statement(connection: "Connection", query: str) -> str:
    """A table's name is taken as it is spelt, or else as SQL would read it, or else as one name with dots in it."""
    import sqlalchemy as sa

    if SQL.match(query):
        return query.removesuffix(";")
    found = list(_PART_OF_NAME.finditer(query))
    spelt = [part[part.lastindex or 0].replace('""', '"') for part in found]
    folded = [part[4].lower() if part[4] else name for part, name in zip(found, spelt, strict=True)]

    def exists(parts: list[str]) -> bool:
        with suppress(sa.exc.DBAPIError, NotImplementedError):  # the query itself will say what is wrong
            return bool(parts) and sa.inspect(connection).has_table(parts[-1], parts[-2] if len(parts) > 1 else None)
        return False

    parts = next(filter(exists, [spelt, folded, [query]]), spelt)
    quoted = ".".join(map(connection.dialect.identifier_preparer.quote, parts))
    if connection.dialect.paramstyle in ("format", "pyformat"):  # `quote` expects the driver to look for parameters
        quoted = quoted.replace("%%", "%")
    return f"select * from {quoted}"


def _lock_tables(connection: "Connection", statements: list[str]) -> None:
    """Before the snapshot is taken, as a table that is truncated and refilled after it would look empty."""
    from sqlalchemy.exc import DBAPIError

    seconds = limit_lock_waits(connection)
    deadline = time.monotonic() + seconds
    has_told = False
    while True:
        try:
            _try_locks(connection, statements)
            break
        except DBAPIError as error:
            if not is_lock_timeout(error.orig):
                raise
        connection.rollback()
        locks = connection.exec_driver_sql(_LOCKED_BY_OTHERS, execution_options=AS_WRITTEN).scalar()
        if time.monotonic() > deadline:
            raise TimeoutError(
                f"The database is still locked after {seconds:g} s: {locks}. Run again once it is loaded, "
                "or end the URL with `?options=-clock_timeout=30min` to wait that long."
            )
        if locks and not has_told:
            print(f"Waiting up to {seconds:g} s for locked tables: {locks}", file=sys.stderr)
            has_told = True
    connection.exec_driver_sql(f"set local lock_timeout = {round(1000 * seconds)}")


def _try_locks(connection: "Connection", statements: list[str]) -> None:
    """Planning a query shows its tables, but takes a snapshot. So they are locked in a new transaction."""
    connection.exec_driver_sql(f"set local lock_timeout = {LOCK_TRY_MS}")
    for statement in statements:
        connection.exec_driver_sql(f"explain {statement}", execution_options=AS_WRITTEN)
    tables = connection.exec_driver_sql(_LOCKABLE).scalars().all()
    connection.rollback()
    connection.exec_driver_sql(f"set local lock_timeout = {LOCK_TRY_MS}")
    if tables:
        connection.exec_driver_sql(f"lock {', '.join(tables)} in access share mode", execution_options=AS_WRITTEN)


def _require_unchanged(connection: "Connection") -> None:
    """For what could not be locked beforehand, such as a materialised view or a table that a function reads."""
    if table := connection.exec_driver_sql(_REWRITTEN).scalar():
        raise ConnectionError(f"`{table}` was emptied or replaced while the database was being read.")


def _read_infinity_as_null(connection: "Connection") -> None:
    """PostgreSQL has dates and times that Python has not, and psycopg would stop at the first."""
    if connection.dialect.driver != "psycopg":
        return
    from psycopg import DataError, pq
    from psycopg.adapt import Loader
    from psycopg.postgres import adapters

    class Lenient(Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            strict: Any = adapters.get_loader(oid, pq.Format.TEXT)
            self.strictly = strict(oid, context).load

        def load(self, data: Any) -> Any:
            try:
                return self.strictly(data)
            except DataError:
                return None

    driver: Any = connection.connection.driver_connection
    for kind in ("date", "timestamp", "timestamptz", "time", "timetz", "interval"):
        driver.adapters.register_loader(kind, Lenient)
