"""Finding the input's files, and what their folders say about them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs

from ..core.errors import InputError
from ..core.limits import require_within
from ..core.outages import is_outage
from ..core.storage import is_local, locate, redact

PARQUET_NAME = re.compile(r"\.(parquet|parq|pq|pqt)(\.\w+)?$", re.IGNORECASE)
DATA_NAME = re.compile(r"(\.(parquet|parq|pq|pqt|csv|tsv|tab|txt)|^[^.]*)(\.(gz|gzip|bz2|zst|snappy))?$", re.IGNORECASE)
NOTES = re.compile(r"readme|licen[sc]e|manifest|makefile", re.IGNORECASE)


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified: int
    partitions: dict[str, str | None]  # from folders named column=value


def list_files(uri: str, output: str | None = None) -> tuple[list[File], list[str]]:
    """The data files of a file, folder or glob in the order of their paths, and any warning."""
    filesystem, path = locate(uri)
    with reading(path):
        info = filesystem.get_file_info(path)
        if info.type == pafs.FileType.File:
            if not info.size:
                raise InputError(f"{path} is empty. Export the data again.")
            return [File(path, info.size, info.mtime_ns or 0, {})], []
        is_glob = info.type == pafs.FileType.NotFound and re.search(r"[*?\[]", path)
        root = re.split(r"/[^/]*[*?\[]", path)[0] if is_glob else path.rstrip("/")
        listing = filesystem.get_file_info(pafs.FileSelector(root, allow_not_found=True, recursive=True))
    if not listing and info.type == pafs.FileType.NotFound:
        raise InputError(f"There is nothing at {redact(uri)}. Check `data.path`.")

    pattern = path.removeprefix(root).strip("/").split("/") if is_glob else []
    own = locate(output)[1].rstrip("/") + "/" if output and is_local(output) == is_local(uri) else None
    files, ignored = [], []
    for info in sorted(listing, key=lambda info: info.path):
        parts = info.path.removeprefix(root).strip("/").split("/")
        if parts[-1] in ("_delta_log", ".hoodie") and not is_glob:
            raise InputError(
                f"{root} is a Delta or Hudi table, whose folder also keeps deleted rows. Export it as plain Parquet, "
                "or, if it was only ever appended to, end `data.path` with /**/*.parquet."
            )
        hidden = any((part[0] in "._~" and "=" not in part) or part in ("mlruns", "mlartifacts") for part in parts)
        published = own and info.path.startswith(own) and not f"{root}/".startswith(own)
        if not info.is_file or not info.size or hidden or published or not _matches(parts, pattern):
            continue
        if (DATA_NAME.search(parts[-1]) and not NOTES.match(parts[-1])) or (pattern and pattern[-1][-1] != "*"):
            files.append(File(info.path, info.size, info.mtime_ns or 0, _partitions(parts[:-1])))
        else:
            ignored.append(parts[-1])
    if not files:
        found = f" It has {', '.join(ignored[:5])}." if ignored else ""
        raise InputError(f"{redact(uri)} holds no Parquet or CSV file with anything in it.{found} Check `data.path`.")
    require_within("files", len(files), "Compact them into larger ones.")
    return files, [f"Files not named as data are left out: {len(ignored):,}, such as {ignored[0]}."] if ignored else []


def is_parquet(filesystem: pafs.FileSystem, file: File) -> bool:
    if PARQUET_NAME.search(file.path):
        return True
    with filesystem.open_input_file(file.path) as stream:
        return bool(stream.read(4) == b"PAR1")


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Name the file in whatever goes wrong with it."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if path in str(error) else f"{path}: {error}") from None
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if is_outage(error):
            raise
        cause = redact(str(error)).strip().splitlines()[0][:300].rstrip(".")
        raise InputError(
            f"Cannot read {path}: {cause}. Check the file, and export it again if it is damaged."
        ) from None


def _matches(parts: list[str], pattern: list[str]) -> bool:
    """A pattern that matches a folder takes everything in it."""
    if not pattern or not parts:
        return not pattern
    if pattern[0] == "**":
        return _matches(parts, pattern[1:]) or _matches(parts[1:], pattern)
    return fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def _partitions(folders: list[str]) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for name, value in pairs}
