"""Between a SQLite URI and its file. In the URI, `?` starts the options and `%` an escape."""

from functools import cache
from importlib import metadata
from pathlib import Path
from urllib.parse import unquote

from .errors import InputError

SCHEME = "sqlite:///"


def sqlite_file(uri: str) -> Path | None:
    if not uri.startswith(SCHEME):
        return None
    path = uri.removeprefix(SCHEME).partition("?")[0]
    return Path(unquote(path) if "%" in path and _reads_escapes() else path)


def with_file(uri: str, file: Path) -> str:
    """The same options, for another file."""
    path, (_, mark, options) = str(file), uri.partition("?")
    if {"%", "?"} & set(path) and _reads_escapes():
        path = path.replace("%", "%25").replace("?", "%3F")
    if "?" in path:
        raise InputError(f"SQLAlchemy 2.0 cannot open {file}. Upgrade it, or set `tracking_uri` to a path without `?`.")
    return SCHEME + path + mark + options


@cache
def _reads_escapes() -> bool:
    """SQLAlchemy 2.0, which older versions of MLflow need, takes a path literally."""
    try:
        return not metadata.version("sqlalchemy").startswith("2.0.")
    except metadata.PackageNotFoundError:  # a served model has no use for the store
        return True
