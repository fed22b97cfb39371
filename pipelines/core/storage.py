"""Files on a disk or in an object store, behind one kind of address."""

import errno
import os
import re
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from .credentials import redact as redact
from .object_stores import locate_object, split_query

# The leading dot hides a half-written file from pandas and Arrow.
TEMPORARY_PREFIX = ".nightcast-tmp-"
# How a mount, such as SMB or a bucket behind FUSE, says that it has no links or locks, or cannot flush a folder.
UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOLCK, errno.EPERM, errno.EINVAL)
# As the system, SQLite and Ray say it. An error from a worker or from Arrow has lost its number.
DISK_IS_FULL = re.compile("No space left on device|Disk quota exceeded|disk is full")


def is_local(uri: str | Path) -> bool:
    return "://" not in str(uri) or str(uri).startswith("file://")


def locate(uri: str | Path) -> tuple[pafs.FileSystem, str]:
    """The file system that holds `uri`, and the path within it."""
    uri = str(uri)
    if is_local(uri):
        return pafs.LocalFileSystem(), str(Path(uri.removeprefix("file://")).absolute())
    return locate_object(uri)


def join(uri: str | Path, *parts: str) -> str:
    address, query = (str(uri), "") if is_local(uri) else split_query(str(uri))
    path = "/".join([address.rstrip("/"), *(part.strip("/") for part in parts)])
    return f"{path}?{query}" if query else path


def write_bytes(uri: str | Path, data: bytes | memoryview) -> None:
    """Write in one step: a reader sees the old file or the new one, whenever the writer dies."""
    filesystem, path = locate(uri)
    if not is_local(uri):
        _write_object(filesystem, path, data)
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = temporary_beside(target)
    try:
        temporary.write_bytes(data)
        flush(temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    flush(target.parent)


def read_bytes(uri: str | Path) -> bytes:
    """Raises FileNotFoundError if there is no such file."""
    filesystem, path = locate(uri)
    with filesystem.open_input_stream(path, compression=None) as stream:
        return stream.read()


def write_parquet(uri: str | Path, table: pa.Table) -> None:
    buffer = pa.BufferOutputStream()
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    # Ids are in no order, so their least and greatest values would help no reader to skip a file.
    not_text = [name for name in table.column_names if name not in _texts(table.schema)]
    pq.write_table(table, buffer, use_dictionary=repeating, write_statistics=not_text)
    write_bytes(uri, memoryview(buffer.getvalue()))


def read_parquet(uri: str | Path) -> pa.Table:
    """One file, in one thread. Texts that repeat are read far quicker by way of their dictionary."""
    data = pa.py_buffer(read_bytes(uri))
    schema = pq.read_schema(pa.BufferReader(data))
    return pq.ParquetFile(pa.BufferReader(data), read_dictionary=_texts(schema)).read(use_threads=False).cast(schema)


def exists(uri: str | Path) -> bool:
    filesystem, path = locate(uri)
    return filesystem.get_file_info(path).type != pafs.FileType.NotFound


def lists_deeply(uri: str | Path) -> bool:
    """Whether listing a folder costs as much as listing all below it. On Google, Arrow sees folders only that way."""
    return locate(uri)[0].type_name == "gcs"


def list_names(uri: str | Path) -> list[str]:
    """The sorted names of the files and folders directly in a folder; none if it is absent."""
    filesystem, path = locate(uri)
    deep = lists_deeply(uri)
    found = filesystem.get_file_info(pafs.FileSelector(path, allow_not_found=True, recursive=deep))
    return sorted({info.path.removeprefix(f"{path}/").partition("/")[0] if deep else info.base_name for info in found})


def remove(uri: str | Path) -> None:
    """Remove a file, or a folder with all in it, if it exists. Links are not followed."""
    filesystem, path = locate(uri)
    with suppress(FileNotFoundError):
        if not is_local(uri):
            is_folder = filesystem.get_file_info(path).type == pafs.FileType.Directory
            (filesystem.delete_dir if is_folder else filesystem.delete_file)(path)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path)
        else:
            Path(path).unlink()


def temporary_name() -> str:
    return TEMPORARY_PREFIX + secrets.token_hex(8)


def temporary_beside(path: Path) -> Path:
    return path.with_name(temporary_name())


def flush(path: Path) -> None:
    """Make a local file, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def _texts(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if field.type in (pa.string(), pa.large_string())]


def _write_object(filesystem: pafs.FileSystem, path: str, data: bytes | memoryview) -> None:
    """S3 and Google show only whole objects. On Azure, opening one for writing empties it."""
    first = str(temporary_beside(Path(path))) if filesystem.type_name == "abfs" else path
    with filesystem.open_output_stream(first, compression=None) as stream:
        stream.write(data)
    if first != path:
        try:
            filesystem.move(first, path)
        except NotImplementedError:  # an account without a hierarchical namespace
            filesystem.copy_file(first, path)
            filesystem.delete_file(first)
