"""Opening the input: everything that can be known about it in a few seconds and without Ray."""

import hashlib
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from ..core.data_config import DataConfig
from ..core.errors import InputError
from ..core.storage import locate, redact
from .column_types import ColumnTypes, missing_column, settle_column_types
from .delimited import encoding_warnings
from .file import File
from .files import list_files, reading
from .reader import SAMPLE_CELLS, Reader, Request
from .rows import normalise

INSPECTED_FILES = 200  # the others are checked as they are read
INSPECTED_BYTES = 256 << 20  # of text, shared among the files, in the search for bytes that are not UTF-8
LINE_BYTES = 40  # a guess, for files that do not say how many rows they have


@dataclass(frozen=True)
class Source:
    files: list[File]
    column_types: ColumnTypes
    rows: int  # an estimate
    version: str | None = None  # of a Delta or Iceberg table

    @property
    def bytes(self) -> int:
        return sum(file.size for file in self.files)

    @property
    def fingerprint(self) -> str:
        """Changes when a file is added, removed or rewritten."""
        listing = [(file.path, file.size, file.modified) for file in self.files]
        return hashlib.sha256(repr(listing).encode()).hexdigest()[:16]


def open_source(data: DataConfig, output: str) -> Source:
    """Files in `output` are never input."""
    listing, request = list_files(data.path, output), Request.of(data)
    files = by_sheet(listing.files, data.sheet)
    readers = open_readers(data.path, spread(files), request)
    if len(files) > INSPECTED_FILES and not set(data.columns) <= {name for each in readers for name in each.columns}:
        readers = open_readers(data.path, spread(files, 4 * INSPECTED_FILES), request)
    if not readers:
        raise no_rows(data.path)
    types = {name: _types(name, readers, files, data) for name in data.columns}
    for reader in readers:
        require_keys(reader, data)

    dialects = {reader.file.path: reader.dialect for reader in readers if reader.dialect}
    delimiter = next((dialect.delimiter for dialect in dialects.values()), None)
    column_types = settle_column_types(types, partial(_scan, readers), data, delimiter)
    if len({dialect.delimiter for dialect in dialects.values()}) > 1:
        # Files of different locales each have to show their own mark.
        column_types = replace(column_types, decimal=data.decimal)
    warnings = [*listing.warnings, *_file_warnings(readers), *column_types.warnings]
    source = Source(files, replace(column_types, warnings=warnings), _estimate_rows(readers, files), listing.version)
    _try_first_rows(readers, source, data)
    return source


def by_sheet(files: list[File], sheets: Sequence[str]) -> list[File]:
    """Each sheet as a file of its own. If there are several, the column `sheet` holds each one's name."""
    return [
        replace(file, sheet=sheet, constants={"sheet": pa.scalar(sheet)} if len(sheets) > 1 else {})
        for file in files
        for sheet in sheets
    ] or files


def spread(files: Sequence[File], count: int = INSPECTED_FILES) -> list[File]:
    """At most `count` files, evenly from the first to the last."""
    return [files[index] for index in np.linspace(0, len(files) - 1, min(count, len(files))).round().astype(int)]


def open_readers(uri: str, files: Sequence[File], request: Request) -> list[Reader]:
    """A reader for each file that is not empty."""
    filesystem, _ = locate(uri)

    def open_reader(file: File) -> Reader:
        with reading(file.path):
            return Reader(filesystem, file, request)

    with ThreadPoolExecutor(16) as pool:
        return [reader for reader in pool.map(open_reader, files) if not reader.is_empty]


def require_keys(reader: Reader, data: DataConfig) -> None:
    """Any file may lack a value column, but none an id or the time."""
    for name in (*data.id, *data.time):
        if name not in reader.columns and not reader.is_empty:
            raise missing_column(name, data, reader.names, reader.file.path)


def no_rows(uri: str) -> InputError:
    return InputError(f"{redact(uri)} has no rows. Export the data again, or check `data.path`.")


def _file_warnings(readers: list[Reader]) -> list[str]:
    """One for each code page that was guessed, and the first few about the headers of wide tables."""

    def of_encoding(reader: Reader) -> dict[str, str]:
        if not (dialect := reader.dialect):
            return {}
        with reading(reader.file.path):
            texts = encoding_warnings(reader.filesystem, reader.file.path, dialect, INSPECTED_BYTES // len(readers))
        return {dialect.encoding: texts[0]} if texts else {}

    with ThreadPoolExecutor(16) as pool:
        by_encoding = ChainMap(*pool.map(of_encoding, readers))
    of_headers = dict.fromkeys(text for reader in readers if reader.unpivot for text in reader.unpivot.warnings)
    return [*by_encoding.values(), *list(of_headers)[:5]]


def _estimate_rows(readers: list[Reader], files: list[File]) -> int:
    rows = sum(each.parquet.metadata.num_rows if each.parquet else each.file.size / LINE_BYTES for each in readers)
    return round(rows * sum(file.size for file in files) / max(sum(each.file.size for each in readers), 1))


def _types(name: str, readers: list[Reader], files: list[File], data: DataConfig) -> list[pa.DataType]:
    holders = [reader for reader in readers if name in reader.columns]
    if not holders:
        raise missing_column(name, data, readers[-1].names, readers[-1].file.path)
    keys = {reader.partition(name) for reader in holders}
    if name in data.id and None not in keys:
        # Folder names have no type. They are integers if that loses nothing, which it would for 007.
        values = {value for file in files for key, value in file.partitions.items() if key in keys and value}
        if values and all(re.fullmatch(r"0|-?[1-9]\d{0,17}", value) for value in values):
            return [pa.int64()]
    return list(dict.fromkeys(reader.types[name] for reader in holders))


def _scan(
    readers: list[Reader], names: Sequence[str], accept: Callable[[pa.DataType], bool], cells: int | None
) -> Iterator[pa.Table]:
    for reader in readers:
        present = [name for name in names if name in reader.types and accept(reader.types[name])]
        left = cells / len(readers) if cells else np.inf
        with reading(reader.file.path):
            for table in reader.tables(present, cells=SAMPLE_CELLS) if present else ():
                yield table
                if (left := left - len(table) * (reader.width if reader.dialect else len(present))) <= 0:
                    break


def _try_first_rows(readers: list[Reader], source: Source, data: DataConfig) -> None:
    for reader in readers:
        with reading(reader.file.path):
            for table in reader.tables(data.columns, cells=SAMPLE_CELLS):
                normalise(table, source.column_types, data, None)
                return
    if len(source.files) <= INSPECTED_FILES:
        raise no_rows(data.path)
