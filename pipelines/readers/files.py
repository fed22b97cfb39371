"""Finding the input's files, and what their folders say about them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Literal
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs

from ..core.errors import InputError
from ..core.limits import require_within
from ..core.outages import is_outage
from ..core.storage import is_local, locate, redact
from .delta import list_delta
from .file import File, Listing
from .iceberg import METADATA, list_iceberg, newest_metadata
from .workbook import SIGNATURES

PARQUET_NAME = re.compile(r"\.(parquet|parq|pq|pqt)(\.\w+)?$", re.IGNORECASE)
DATA_NAME = re.compile(r"(\.(parquet|parq|pq|pqt|csv|tsv|tab|txt)|^[^.]*)(\.(gz|gzip|bz2|zst|snappy))?$", re.IGNORECASE)
WORKBOOK_NAME = re.compile(r"\.(xls[xmb]?|ods)$", re.IGNORECASE)
TABLE_MARK = re.compile(rf"/(_delta_log|\.hoodie)(?:/|$)|{METADATA.pattern}")
NOTES = re.compile(r"(readme[^.]*|licen[sc]e(-[^.]*)?|makefile)(\.txt)?$|(readme|manifest)(\.|$)", re.IGNORECASE)


def list_files(uri: str, output: str | None = None) -> Listing:
    """The data files of a file, folder, glob or table, in the order of their paths."""
    filesystem, path = locate(uri)
    with reading(path):
        info = filesystem.get_file_info(path)
        if table := _list_table(filesystem, info):
            return table
        if info.type == pafs.FileType.File:
            if not info.size:
                raise InputError(f"{path} is empty. Export the data again.")
            return Listing([File(path, info.size, info.mtime_ns or 0)])
        is_glob = info.type == pafs.FileType.NotFound and re.search(r"[*?\[]", path)
        root = re.split(r"/[^/]*[*?\[]", path)[0] if is_glob else path.rstrip("/")
        listing = filesystem.get_file_info(pafs.FileSelector(root, allow_not_found=True, recursive=True))
        above = _marks_above(filesystem, root)
    if not listing and info.type == pafs.FileType.NotFound:
        raise InputError(f"There is nothing at {redact(uri)}. Check `data.path`.")

    warnings = []
    if table_mark := next(filter(TABLE_MARK.search, [*(info.path for info in listing), *above]), None):
        if not is_glob:
            raise _part_of_a_table(table_mark)
        warnings = [
            f"The glob reads the files of the table {TABLE_MARK.split(table_mark)[0]}, with any replaced or deleted "
            "rows in them. To read a Delta or Iceberg table as it is now, set `data.path` to its folder."
        ]

    pattern = path.removeprefix(root).strip("/").split("/") if is_glob else []
    own = locate(output)[1].rstrip("/") + "/" if output and is_local(output) == is_local(uri) else None
    files: list[File] = []
    others: list[File] = []
    for info in sorted(listing, key=lambda info: info.path):
        parts = info.path.removeprefix(root).strip("/").split("/")
        hidden = any((part[0] in "._~" and "=" not in part) or part in ("mlruns", "mlartifacts") for part in parts)
        published = own and info.path.startswith(own) and not f"{root}/".startswith(own)
        if not info.is_file or not info.size or hidden or published or not _matches(parts, pattern):
            continue
        is_data = DATA_NAME.search(parts[-1]) and not NOTES.match(parts[-1])
        file = File(info.path, info.size, info.mtime_ns or 0, _partitions(parts[:-1]))
        (files if is_data or (pattern and pattern[-1][-1] != "*") else others).append(file)
    if not files:  # a workbook beside other data is more likely someone's notes
        files = [file for file in others if WORKBOOK_NAME.search(file.path)]
        others = [file for file in others if not WORKBOOK_NAME.search(file.path)]
    ignored = [file.path.rpartition("/")[2] for file in others]
    if not files:
        found = f" It has {', '.join(ignored[:5])}." if ignored else ""
        raise InputError(
            f"{redact(uri)} holds no Parquet or CSV file or workbook with anything in it.{found} Check `data.path`."
        )
    require_within("files", len(files), "Compact them into larger ones.")
    warnings += [f"Files not named as data are left out: {len(ignored):,}, such as {ignored[0]}."] if ignored else []
    return Listing(files, warnings)


def format_of(filesystem: pafs.FileSystem, file: File) -> Literal["parquet", "workbook", "text"]:
    if PARQUET_NAME.search(file.path):
        return "parquet"
    with filesystem.open_input_file(file.path) as stream:
        start = stream.read(4)
    return "parquet" if start == b"PAR1" else "workbook" if start in SIGNATURES else "text"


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


def _list_table(filesystem: pafs.FileSystem, info: pafs.FileInfo) -> Listing | None:
    """If this is a Delta or Iceberg table, whose folder also keeps the files of its earlier versions."""
    root = info.path.rstrip("/")
    if info.type != pafs.FileType.Directory:
        return list_iceberg(filesystem, root) if info.is_file and root.endswith(".metadata.json") else None
    if marks := _table_marks(filesystem, root):
        is_delta = marks[0].endswith("/_delta_log")
        return list_delta(filesystem, root) if is_delta else list_iceberg(filesystem, newest_metadata(marks))
    return None


def _marks_above(filesystem: pafs.FileSystem, folder: str) -> list[str]:
    """Those of a table of which the folder is the data, or a partition."""
    parent = re.sub(r"(/data)?(/[^/]+=[^/]*)*$", "", folder)
    try:
        return _table_marks(filesystem, parent) if parent != folder else []
    except OSError as error:  # there may be no right to look above the path
        if is_outage(error):
            raise
        return []


def _table_marks(filesystem: pafs.FileSystem, folder: str) -> list[str]:
    """The paths that show the folder to be a table: Delta's log, or Iceberg's metadata files."""
    log, metadata = filesystem.get_file_info([f"{folder}/_delta_log", f"{folder}/metadata"])
    if log.type == pafs.FileType.Directory:
        return [log.path]
    listing = (
        filesystem.get_file_info(pafs.FileSelector(metadata.path)) if metadata.type == pafs.FileType.Directory else []
    )
    return [info.path for info in listing if METADATA.search(info.path)]


def _part_of_a_table(mark: str) -> InputError:
    folder, name, *_ = TABLE_MARK.split(mark)
    if name == ".hoodie":
        return InputError(
            f"{folder} is a Hudi table, whose folder also keeps deleted rows. Export it as plain Parquet, "
            "or, if it was only ever appended to, end `data.path` with /**/*.parquet."
        )
    kind = "a Delta" if name == "_delta_log" else "an Iceberg"
    return InputError(f"{folder} is {kind} table, whose files also keep deleted rows. Set `data.path` to just that.")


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
