"""Between the URL of a database in a file, SQLite's or DuckDB's, and that file.

In the URL, `?` starts the options and `%` an escape. With the option `uri=true`, SQLite gets the path as a `file:` URI,
which has escapes of its own.
"""

import re
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

_URL = re.compile(r"(?P<scheme>(sqlite|duckdb)(\+\w+)?:///)(?P<path>[^?]*)(?P<options>.*)", re.DOTALL)
_AS_URI = re.compile(r"[?&]uri=(true|t|yes|y|on|1)(&|$)", re.IGNORECASE)
_NO_FILE = re.compile(r"$|:memory:|(md|motherduck):")


def sqlite_file(uri: str) -> Path | None:
    """None for any other URL, and for a database in memory."""
    url = _URL.match(uri)
    if not url or "mode=memory" in url["options"]:
        return None
    path = unquote(url["path"])
    if _AS_URI.search(url["options"]) and path.startswith("file:"):
        path = unquote(urlsplit(path).path)
    return None if _NO_FILE.match(path) else Path(path)


def is_in_memory(uri: str) -> bool:
    return bool(re.match(r"(sqlite|duckdb)(\+\w+)?://(?!/(md|motherduck):)", uri)) and not sqlite_file(uri)


def with_file(uri: str, file: Path) -> str:
    """The same options, for another file."""
    url = _URL.match(uri)
    assert url
    path = f"file:{quote(str(file))}" if _AS_URI.search(url["options"]) else str(file)
    return url["scheme"] + path.replace("%", "%25").replace("?", "%3F") + url["options"]
