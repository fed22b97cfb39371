"""Delivery to a table of a SQL database, in one transaction."""

import hashlib
from typing import Any

import pyarrow as pa
import pyarrow.csv
import sqlalchemy as sa
from sqlalchemy.schema import CreateColumn

from ...core.config import Delivery
from ...core.databases import database_errors, open_engine
from ...core.errors import InputError
from .rows import ORIGIN, RUN_ID, Rows, not_ours, other_type

MARK = "nightcast_v1"
MARKED_BY_CONSTRAINT = ("postgresql", "sqlite")  # elsewhere the mark is the table's comment
LOCK_SECONDS = 120


class _Spelt(sa.TypeDecorator):
    """SQLite would drop a time's offset and round a decimal, so it gets them as text."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> str | None:
        return None if value is None else str(value)


def deliver_to_sql(delivery: Delivery, rows: Rows) -> bool:
    """Returns False, and changes nothing, if that would replace newer rows."""
    engine = open_engine(delivery.to, "deliver.to")
    table = _describe(delivery.table_name, rows.schema, engine.dialect)
    with database_errors(delivery.to, "Check `deliver`."), engine.begin() as connection:
        _take_turn(connection, table)
        _prepare(connection, table)
        if delivery.mode == "append":
            _append(connection, table, rows)
        elif _has_newer_rows(connection, table, rows):
            return False
        else:
            connection.execute(table.delete())  # TRUNCATE would block readers, and show some an empty table
            _insert(connection, table, rows)
    return True


def _describe(name: str, schema: pa.Schema, dialect: sa.Dialect) -> sa.Table:
    for each in (name, *schema.names):
        if len(each.encode()) > dialect.max_identifier_length:  # PostgreSQL would cut it short in silence
            raise InputError(f"The name `{each}` has more than {dialect.max_identifier_length} bytes. Shorten it.")
    columns = [
        sa.Column(field.name, _sql_type(field.type, dialect), key=_key(field.name), quote=True) for field in schema
    ]
    table = sa.Table(name, sa.MetaData(), *columns, quote=True)
    if dialect.name in MARKED_BY_CONSTRAINT:
        table.append_constraint(sa.CheckConstraint("1 = 1", name=_mark(table)))
    else:
        table.comment = _mark(table)
    return table


def _key(column: str) -> str:
    """What a statement's parameter is called. A user's name need not be fit for that."""
    return column if column in (ORIGIN, RUN_ID) else f"column_{_digest(column)}"


def _mark(table: sa.Table) -> str:
    """It goes when the table is dropped, and does not fit a copy under another name."""
    return f"{MARK}_{_digest(table.name)}"


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:12]


def _sql_type(kind: pa.DataType, dialect: sa.Dialect) -> sa.types.TypeEngine:
    if pa.types.is_timestamp(kind):
        return _Spelt() if kind.tz and dialect.name == "sqlite" else sa.DateTime(timezone=bool(kind.tz))
    if pa.types.is_decimal(kind):
        return _Spelt() if dialect.name == "sqlite" else sa.Numeric(kind.precision, kind.scale)
    plain: dict[pa.DataType, sa.types.TypeEngine] = {
        pa.int64(): sa.BigInteger(),
        pa.float64(): sa.Double(),
        pa.date32(): sa.Date(),
        pa.bool_(): sa.Boolean(),
        pa.binary(): sa.LargeBinary(),
        pa.string(): sa.Text(),
    }
    return plain[kind]


def _take_turn(connection: sa.Connection, table: sa.Table) -> None:
    """Two deliveries at once would not see each other's rows, and both would stay."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql(f"PRAGMA busy_timeout = {LOCK_SECONDS * 1000}")
        connection.exec_driver_sql("BEGIN IMMEDIATE")  # the driver would leave CREATE TABLE outside the transaction
    elif connection.dialect.name == "postgresql":
        connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")  # to see what was waited for
        connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{LOCK_SECONDS}s'")
        lock = sa.literal(int(_digest(table.name), 16), sa.BigInteger)
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(lock)))


def _prepare(connection: sa.Connection, table: sa.Table) -> None:
    """Create the table, or add the columns that it lacks. It is never dropped, so views and grants stay."""
    inspector = sa.inspect(connection)
    dialect = connection.dialect
    if not inspector.has_table(table.name):
        table.create(connection)
        return
    if not _is_ours(connection, table):
        raise not_ours(f"the table `{table.name}`", "name")
    held = {column["name"]: column["type"] for column in inspector.get_columns(table.name)}
    for column in table.columns:
        if column.name not in held:
            definition = CreateColumn(column).compile(dialect=dialect)
            name = dialect.identifier_preparer.format_table(table)
            connection.exec_driver_sql(f"ALTER TABLE {name} ADD {definition}")
        elif _values_of(held[column.name]) != _values_of(column.type):  # a database might round, or drop the hours
            raise other_type(column.name, held[column.name].compile(dialect), column.type.compile(dialect))


def _values_of(kind: sa.types.TypeEngine) -> tuple[type, bool]:
    return str if isinstance(kind, _Spelt) else kind.python_type, getattr(kind, "timezone", False)


def _is_ours(connection: sa.Connection, table: sa.Table) -> bool:
    if connection.dialect.name == "sqlite":  # SQLAlchemy's parser of its constraints is misled by unusual names
        definition = sa.text("select sql from sqlite_master where type = 'table' and name = :name")
        return _mark(table) in (connection.scalar(definition, {"name": table.name}) or "")
    inspector = sa.inspect(connection)
    if connection.dialect.name in MARKED_BY_CONSTRAINT:
        return _mark(table) in [constraint["name"] for constraint in inspector.get_check_constraints(table.name)]
    return _mark(table) in (inspector.get_table_comment(table.name)["text"] or "")


def _has_newer_rows(connection: sa.Connection, table: sa.Table, rows: Rows) -> bool:
    """By the rule that keeps a run from becoming the latest."""
    newer = sa.select(table.c.run_id)
    if rows.origin is not None:
        newer = newer.where(table.c.origin > rows.origin)
    if not rows.is_backfill:
        newer = newer.where(table.c.run_id > rows.run_id)
    return connection.scalar(newer.limit(1)) is not None


def _append(connection: sa.Connection, table: sa.Table, rows: Rows) -> None:
    connection.execute(table.delete().where((table.c.origin == rows.origin) | (table.c.run_id == rows.run_id)))
    _insert(connection, table, rows)
    if rows.earlier_origins:
        keys = [_key(name) for name in rows.series_and_origin()]
        new = table.alias()
        stalled = sa.select(*new.c[*keys]).where(new.c.run_id == rows.run_id, new.c.origin < rows.origin)
        is_repeated = sa.tuple_(*table.c[*keys]).in_(stalled.distinct().subquery().select())
        connection.execute(table.delete().where(table.c.run_id != rows.run_id, is_repeated))


def _insert(connection: sa.Connection, table: sa.Table, rows: Rows) -> None:
    can_copy = connection.dialect.driver == "psycopg" and pa.binary() not in rows.schema.types
    for batch in rows.batches():
        if can_copy:
            _copy(connection, table, batch)
        elif len(batch):
            connection.execute(table.insert(), batch.rename_columns(table.c.keys()).to_pylist())
    if connection.dialect.name == "postgresql":  # or the next query is planned for last night's `run_id`
        connection.exec_driver_sql(f"ANALYZE {connection.dialect.identifier_preparer.format_table(table)}")


def _copy(connection: sa.Connection, table: sa.Table, batch: pa.RecordBatch) -> None:
    """One COPY for each batch: within one, the driver would buffer whatever the server has not yet taken."""
    from psycopg import Error, sql

    text = pa.BufferOutputStream()
    pyarrow.csv.write_csv(batch, text, pyarrow.csv.WriteOptions(include_header=False))
    columns = sql.SQL(", ").join(map(sql.Identifier, batch.schema.names))
    statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv, ENCODING 'UTF8')")
    driver: Any = connection.connection.driver_connection
    try:
        with driver.cursor() as cursor, cursor.copy(statement.format(sql.Identifier(table.name), columns)) as copy:
            copy.write(memoryview(text.getvalue()).cast("B"))
    except Error as error:
        if driver.broken:
            connection.invalidate()
        raise sa.exc.DBAPIError(None, None, error, connection_invalidated=driver.closed) from None
