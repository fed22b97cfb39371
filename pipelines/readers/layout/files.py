"""Finding the input's files, and what their folders say about them."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Literal
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs

from ...core.errors import InputError
from ...core.limits import require_within
from ...core.outages import is_outage
from ...core.storage import is_local, locate, redact
from ..formats.delta import list_delta
from ..formats.file import File, Listing
from ..formats.iceberg import METADATA, list_iceberg, newest_metadata
from ..formats.workbook import SIGNATURES
from .sidecars import holds_data

PARQUET_NAME = re.compile(r"\.(parquet|parq|pq|pqt)(\.\w+)?$", re.IGNORECASE)
DATA_NAME = re.compile(r"(\.(parquet|parq|pq|pqt|csv|tsv|tab|txt)|^[^.]*)(\.(gz|gzip|bz2|zst|snappy))?$", re.IGNORECASE)
WORKBOOK_NAME = re.compile(r"\.(xls[xmb]?|ods)$", re.IGNORECASE)
TABLE_MARK = re.compile(rf"/(_delta_log|\.hoodie)(?:/|$)|{METADATA.pattern}")
NOTES = re.compile(r"(readme[^.]*|licen[sc]e(-[^.]*)?|makefile)(\.txt)?$|(readme|manifest)(\.|$)", re.IGNORECASE)
PLAIN_NAME = re.compile(r"\.txt$|^[^.]*$", re.IGNORECASE)  # of data and of notes alike
MOST_LOOKED_INTO = 100  # files with such a name. More of them are the parts of a table


def list_files(uri: str, output: str | None = None, columns: Sequence[str] = ()) -> Listing:
    """The data files of a file, folder, glob or table, in the order of their paths.

    `columns` help to tell a file of data in a format that is not read, which is an error.
    """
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

    marks = [*filter(TABLE_MARK.search, (info.path for info in listing)), *above]
    if marks and not is_glob:
        raise _part_of_a_table(marks[0])

    pattern = path.removeprefix(root).strip("/").split("/") if is_glob else []
    own = locate(output)[1].rstrip("/") + "/" if output and is_local(output) == is_local(uri) else None
    files: list[File] = []
    for info in sorted(listing, key=lambda info: info.path):
        parts = info.path.removeprefix(root).strip("/").split("/")
        hidden = any((part[0] in "._~" and "=" not in part) or part in ("mlruns", "mlartifacts") for part in parts)
        published = own and info.path.startswith(own) and not f"{root}/".startswith(own)
        if info.is_file and info.size and not hidden and not published and _matches(parts, pattern):
            files.append(File(info.path, info.size, info.mtime_ns or 0, _partitions(parts[:-1])))
    files, current = _apart_from_tables(filesystem, files, marks)
    found = f" It has {', '.join(map(_name, files[:5]))}." if files else ""
    if not pattern or pattern[-1].endswith("*"):  # any other glob chooses by the ending itself
        files = _data_among(filesystem, files, columns)
    files = sorted([*files, *current], key=lambda file: file.path)
    if not files:
        raise InputError(
            f"{redact(uri)} holds no Parquet or CSV file or workbook with anything in it.{found} Check `data.path`."
        )
    require_within("files", len(files), "Compact them into larger ones.")
    return Listing(files)


def _name(file: File) -> str:
    return file.path.rpartition("/")[2]


def _data_among(filesystem: pafs.FileSystem, files: list[File], columns: Sequence[str]) -> list[File]:
    """Without notes, configs and the like. Data that would not be read is an error."""
    files = [file for file in files if not NOTES.match(_name(file))]
    plain = {file.path for file in files if PLAIN_NAME.search(_name(file))}
    doubtful = plain if len(plain) <= MOST_LOOKED_INTO else set()
    named = [file for file in files if DATA_NAME.search(_name(file)) and file.path not in doubtful]
    names = {_name(file) for file in files if DATA_NAME.search(_name(file)) or WORKBOOK_NAME.search(file.path)}
    certain = {file.path for file in named}
    stems = {path.rpartition(".")[0]: path for path in certain}
    readable = []
    further = []
    for file in (file for file in files if file.path not in certain):
        is_readable = file.path in doubtful or bool(WORKBOOK_NAME.search(file.path))
        if is_readable:
            readable.append(file)
        with reading(file.path):
            if not holds_data(filesystem, file, columns, names):
                continue
        if not is_readable:
            raise _not_read(file, "is in a format that is not read. Save it as CSV or Parquet")
        if twin := stems.get(file.path.rpartition(".")[0]):
            raise _not_read(file, f"may be a copy of {twin}. Rename it to have both read")
        further.append(file)
    return [*named, *further] or readable  # which then say for themselves what they lack


def _not_read(file: File, cause: str) -> InputError:
    return InputError(
        f"{file.path} seems to hold data, but {cause}. To leave it out, move it, start its name with _, "
        "or end `data.path` with a glob such as /*.csv."
    )


def _apart_from_tables(
    filesystem: pafs.FileSystem, files: list[File], marks: list[str]
) -> tuple[list[File], list[File]]:
    """Of a glob's files, those outside any table, and those that are in their table's current snapshot."""
    current = []
    for folder, mark in {TABLE_MARK.split(mark)[0]: mark for mark in marks}.items():
        inside = {file.path for file in files if file.path.startswith(f"{folder}/")}
        if not inside:
            continue
        with reading(folder):
            table = _list_table(filesystem, filesystem.get_file_info(folder))
        if table is None:
            raise _part_of_a_table(mark)
        current += [file for file in table.files if file.path in inside]
        files = [file for file in files if file.path not in inside]
    return files, current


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
    except UnicodeDecodeError as error:
        found = error.object[max(error.start - 20, 0) : error.end + 20]
        raise InputError(
            f"{path} is not all {error.encoding}, as at {found!r}. Save it as UTF-8, or set `data.encoding`, such as "
            "to cp1252 (Western), cp1251 (Cyrillic), cp932 (Japanese) or gb18030 (Chinese)."
        ) from None
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError, csv.Error) as error:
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
        return InputError(f"{folder} is a Hudi table, whose folder also keeps deleted rows. Export it as Parquet.")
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
