"""Reaching a SQL database by its SQLAlchemy URL, with errors that hold no credentials."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from .credentials import redact_reply, safe_uri
from .errors import InputError
from .outages import is_database_outage, is_lock_timeout

if TYPE_CHECKING:
    from sqlalchemy import Connection, Engine

LOCK_SECONDS = 120
_DAY_SECONDS = 86_400
# Any package may add a scheme to SQLAlchemy, so it is those of files that are listed.
_SCHEME = re.compile(r"(?!(file|s3[an]?|gc?s|abfss?|az|adl|wasbs?|dbfs|hdfs|https?|s?ftp)://)[\w+]+://", re.IGNORECASE)
# Without these, a server that has vanished is waited for for hours.
_POSTGRES_PATIENCE = {"connect_timeout": "30", "keepalives_idle": "60"}


def is_database(location: str) -> bool:
    return bool(_SCHEME.match(location))


def is_postgres(url: str) -> bool:
    return bool(re.match(r"postgres(ql)?(\+\w+)?://", url))


def open_engine(url: str, key: str, **connect_args: object) -> "Engine":
    """An engine that keeps no connection open between uses. `key` is the config key that holds the URL."""
    import sqlalchemy as sa

    try:
        address = sa.make_url(re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", url))
        if address.drivername.startswith("postgresql+psycopg"):
            address = address.set(query=_POSTGRES_PATIENCE | dict(address.query))
        if address.drivername in ("mysql", "mariadb") and not find_spec("MySQLdb"):
            address = address.set(drivername=f"{address.drivername}+pymysql")
        return sa.create_engine(address, poolclass=sa.NullPool, connect_args=connect_args)
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        raise InputError(
            f"The driver for {safe_uri(url)} is not installed ({error}). Install it, or check `{key}`. "
            "`pip install 'nightcast[postgres]'` brings PostgreSQL's. There are also the extras `mysql` and `duckdb`."
        ) from None
    except (sa.exc.ArgumentError, ValueError):  # whose words may quote the password
        raise InputError(f"`{key}` is no database URL. Write postgresql+psycopg://USER:PASSWORD@HOST/NAME.") from None


def limit_lock_waits(connection: "Connection") -> float:
    """PostgreSQL would wait for ever, and MySQL for a day or more. Returns the seconds, which the user may have set."""
    if connection.dialect.name == "postgresql":
        stated = connection.exec_driver_sql("select setting::int from pg_settings where name = 'lock_timeout'")
        milliseconds = stated.scalar() or 1000 * LOCK_SECONDS
        connection.exec_driver_sql(f"set local lock_timeout = {milliseconds}")
        return milliseconds / 1000
    seconds = connection.exec_driver_sql("select @@lock_wait_timeout").scalar_one()
    seconds = seconds if seconds < _DAY_SECONDS else LOCK_SECONDS
    connection.exec_driver_sql(f"set session lock_wait_timeout = {seconds}")
    return seconds


@contextmanager
def database_errors(url: str, remedy: str, queries: Sequence[str] = ()) -> Iterator[None]:
    """Raise a fault that will pass as a `ConnectionError` or `TimeoutError`, and any other as an `InputError`."""
    from sqlalchemy.exc import StatementError

    try:
        yield
    except StatementError as error:  # whose own text holds the statement
        lines = redact_reply(str(error.orig), url, queries).strip().splitlines() or [type(error.orig).__name__]
        cause = lines[0][:300].rstrip(".")
        if is_lock_timeout(error.orig):
            raise TimeoutError(f"A table in {safe_uri(url)} has stayed locked: {cause}") from None
        if getattr(error, "connection_invalidated", False) or is_database_outage(error.orig):
            raise ConnectionError(f"{safe_uri(url)}: {cause}") from None
        raise InputError(f"The database {safe_uri(url)} says: {cause}. {remedy}") from None
