"""Delivery to a table of a SQL database, in one transaction."""

import re
from collections.abc import Sequence

import sqlalchemy as sa

from ...core.config import Delivery
from ...core.databases import database_errors, open_engine
from ...core.errors import InputError
from ...core.sqlite import is_in_memory
from .dialects import TABLES, SqlTable, key_of
from .ownership import Owner
from .rows import Rows, not_ours, other_type

# A database may have another name for the type that it was given. The first pattern that fits says what it holds.
_KINDS = (
    r".*WITH TIME ZONE|DATETIMEOFFSET",
    r"DATETIME|TIMESTAMP",
    r"DATE",
    r"DOUBLE|FLOAT|REAL",
    r"BOOL|BIT|TINYINT",
    r"(DECIMAL|NUMERIC|NUMBER)\(\d+, ?[1-9]",
    r"\w*INT|DECIMAL|NUMERIC|NUMBER",
    r"\w*(BLOB|BINARY)|BYTE|IMAGE",
)


def deliver_to_sql(delivery: Delivery, rows: Rows, owner: Owner) -> bool:
    """Returns False, and changes no rows, if that would replace newer ones."""
    if is_in_memory(delivery.to):
        raise InputError("A database in memory would be gone at once. Name a file, as in sqlite:///plan.db.")
    with database_errors(delivery.to, "Check `deliver`."), open_engine(delivery.to, "deliver.to").begin() as connection:
        target = TABLES.get(connection.dialect.name, SqlTable)(connection, delivery.table_name, rows.schema)
        table = target.table
        target.take_turn()
        _prepare(target, rows, owner)
        if delivery.mode == "append":
            connection.execute(table.delete().where((table.c.origin == rows.origin) | (table.c.run_id == rows.run_id)))
        elif owner.gives_way(rows.run_id, _newer_runs(target, rows)):
            return False
        else:
            # TRUNCATE would block readers, and show some an empty table. BigQuery insists on a condition.
            connection.execute(table.delete().where(sa.true()))
        for batch in rows.batches():
            if len(batch):
                target.insert(batch)
        target.analyse()
        if delivery.mode == "append" and rows.earlier_origins:
            connection.execute(delete_repeated(table, rows))
    return True


def _prepare(target: SqlTable, rows: Rows, owner: Owner) -> None:
    """Create the table, or add the columns that it lacks. It is never dropped, so views and grants stay."""
    if not sa.inspect(target.connection).has_table(target.table.name):
        target.create()
        target.set_owner(owner.mark)
        return
    marks = target.marks()
    if target.mark not in marks:
        raise not_ours(f"the table `{target.table.name}`", "name")
    owner.require_own(marks)
    held = {rows.fold(name): kind for name, kind in target.held_types().items()}
    for column in target.table.columns:
        wanted = column.type.compile(target.dialect)
        if (kind := held.get(rows.fold(column.name))) is None:
            target.add(column)
        elif _kind_of(kind) != _kind_of(wanted):  # a database might round, or drop the hours
            raise other_type(column.name, kind, wanted)
    if owner.mark not in marks:
        target.set_owner(owner.mark)
    target.allow_deletes()


def _kind_of(sql_type: str) -> str | None:
    """None for text."""
    return next((kind for kind in _KINDS if re.match(kind, sql_type, re.IGNORECASE)), None)


def _newer_runs(target: SqlTable, rows: Rows) -> Sequence[str]:
    """By the rule that keeps a run from becoming the latest."""
    table = target.table
    newer = sa.select(table.c.run_id).distinct()
    if rows.origin is not None:
        newer = newer.where(table.c.origin > rows.origin)
    if not rows.is_backfill:
        newer = newer.where(table.c.run_id > rows.run_id)
    return target.connection.scalars(newer).all()


def delete_repeated(table: sa.Table, rows: Rows) -> sa.Delete:
    """Removes what other runs said of a series that has stalled, from the origin that tonight has used again."""
    keys = [key_of(name) for name in rows.series_and_origin()]
    new = table.alias()
    stalled = sa.select(*new.c[*keys]).where(new.c.run_id == rows.run_id, new.c.origin < rows.origin)
    copy = stalled.distinct().subquery()  # MySQL deletes from no table that a plain subquery reads
    is_repeated = sa.exists().where(*(copy.c[key] == table.c[key] for key in keys))
    return table.delete().where(table.c.run_id != rows.run_id, is_repeated)
