"""Between a SQLite URI and its file. In the URI, `?` starts the options and `%` an escape."""

from pathlib import Path
from urllib.parse import unquote

SCHEME = "sqlite:///"


def sqlite_file(uri: str) -> Path | None:
    return Path(unquote(uri.removeprefix(SCHEME).partition("?")[0])) if uri.startswith(SCHEME) else None


def with_file(uri: str, file: Path) -> str:
    """The same options, for another file."""
    _, mark, options = uri.partition("?")
    return SCHEME + str(file).replace("%", "%25").replace("?", "%3F") + mark + options
