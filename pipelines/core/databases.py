"""Reaching a SQL database by its SQLAlchemy URL, with errors that hold no credentials."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .credentials import redact
from .errors import InputError
from .outages import is_database_outage

if TYPE_CHECKING:
    from sqlalchemy import Engine

_SCHEME = re.compile(r"(sqlite|postgres|postgresql|mysql|mariadb|mssql|oracle|\w+\+\w+)://")
# Without these, a server that has vanished is waited for for hours.
_POSTGRES_PATIENCE = {"connect_timeout": "30", "keepalives_idle": "60"}


def is_database(location: str) -> bool:
    return bool(_SCHEME.match(location))


def open_engine(url: str, key: str) -> "Engine":
    """An engine that keeps no connection open between uses. `key` is the config key that holds the URL."""
    import sqlalchemy as sa

    try:
        address = sa.make_url(re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", url))
        if address.drivername.startswith("postgresql+psycopg"):
            address = address.set(query=_POSTGRES_PATIENCE | dict(address.query))
        return sa.create_engine(address, poolclass=sa.NullPool)
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        raise InputError(
            f"The driver for {redact(url)} is not installed ({error}). Install it, or check `{key}`. "
            "For PostgreSQL, run `pip install 'nightcast[postgres]'` and start the URL with postgresql+psycopg://."
        ) from None
    except (sa.exc.ArgumentError, ValueError):  # whose words may quote the password
        raise InputError(f"`{key}` is no database URL. Write postgresql+psycopg://USER:PASSWORD@HOST/NAME.") from None


@contextmanager
def database_errors(url: str, remedy: str) -> Iterator[None]:
    """Raise a fault that will pass as a `ConnectionError`, and any other as an `InputError` with the `remedy`."""
    from sqlalchemy.exc import DBAPIError

    try:
        yield
    except DBAPIError as error:
        lines = redact(str(error.orig)).strip().splitlines() or [type(error.orig).__name__]
        cause = lines[0][:300].rstrip(".")
        if error.connection_invalidated or is_database_outage(error.orig):
            raise ConnectionError(f"{redact(url)}: {cause}") from None
        raise InputError(f"The database {redact(url)} says: {cause}. {remedy}") from None
