"""Opening the input: everything that can be known about it in a few seconds and without Ray."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from ..core.data_config import DataConfig, JoinConfig
from ..core.errors import InputError
from ..core.storage import is_local, locate, redact
from .cells.numbers import plain_array
from .formats.file import File, Listing
from .formats.queries import Copies
from .joins import joined_config, joining_order, quoted, with_only
from .layout.files import list_files, reading
from .layout.reader import SAMPLE_CELLS, Reader, Request
from .values.column_types import ColumnTypes, missing_column, settle_column_types
from .values.rows import normalise

INSPECTED_FILES = 200  # the others are checked as they are read
INSPECTED_BYTES = 256 << 20  # of text, shared among the files, in the search for the first accent
LINE_BYTES = 40  # a guess, for files that do not say how many rows they have
ColumnValues = Callable[[str], Iterable[pa.ChunkedArray]]  # from a column's name to its values, a batch at a time


@dataclass(frozen=True)
class Source:
    """A table of the input. The main one has the `joins`, and its `column_types` cover their categories too."""

    name: str  # for a message
    data: DataConfig  # with the columns that this table has, and the place of its files
    files: list[File]
    column_types: ColumnTypes
    rows: int  # an estimate
    version: str | None = None  # of a Delta or Iceberg table
    joins: Sequence["Join"] = ()
    copies: Copies | None = None  # which last as long as they are held
    is_shared: bool = True  # whether every node of a cluster sees the files, or perhaps only this one

    @property
    def bytes(self) -> int:
        return sum(file.size for file in self.files)

    @property
    def all_tables(self) -> list["Source"]:
        return [self, *(join.source for join in self.joins)]

    @property
    def fingerprint(self) -> str:
        """Changes when a file is added, removed or rewritten, or a query gives other rows."""
        listing = [(file.name, file.size, file.modified) for table in self.all_tables for file in table.files]
        return hashlib.sha256(repr(listing).encode()).hexdigest()[:16]

    def reader(self, file: File) -> Reader:
        reader = Reader(locate(self.data.path)[0], file, Request.of(self.data))
        require_keys(reader, self.data)
        return reader

    def raw_tables(self, names: Sequence[str], cells: int) -> Iterator[pa.Table]:
        """Those of the columns that each file of this table has, as they are written."""
        for file in self.files:
            with reading(file.name):
                yield from self.reader(file).tables(names, cells=cells)

    def column_values(self, names: Sequence[str]) -> ColumnValues:
        """The input's values of these covariates, as they are written, from whichever table gives each.

        Any node may call the result. So what only this node can see is read now, and kept without repeats.
        """
        holders = {name: next(table for table in self.all_tables if name in table.data.values) for name in names}
        lazy = {name: table for name, table in holders.items() if table.is_shared}
        kept = {name: _distinct(_values(holders[name], name)) for name in names if name not in lazy}
        return lambda name: kept[name] if name in kept else _values(lazy[name], name)


@dataclass(frozen=True)
class Join:
    source: Source
    static_keys: list[str]  # static columns that it is matched on, beside its ids and time

    @property
    def keys(self) -> list[str]:
        """Without the time."""
        return [*self.source.data.id, *self.static_keys]

    @property
    def given(self) -> list[str]:
        return [name for name in self.source.data.values if name not in self.keys]


@dataclass(frozen=True)
class _Found:
    """A table whose files are listed, and of which only the names of the columns are known."""

    name: str
    data: DataConfig
    listing: Listing
    readers: list[Reader]

    @property
    def columns(self) -> set[str]:
        return {name for reader in self.readers for name in reader.columns}


def open_source(data: DataConfig, output: str) -> Source:
    """Files in `output` are never input. Queries are run now, and their rows are copied to this machine."""
    if len(data.values) == len(data.targets):  # a task that reads no covariates needs no join
        data = data.model_copy(update={"join": []})
    copies = Copies(data) if data.queries else None
    joined = [_find(_entry_config(entry, data), output, copies, "data.join") for entry in data.join]
    main = _find(data, output, copies, "data.path", besides=joined)
    if not joined:
        return replace(_settle(main), copies=copies)

    available = main.columns.union(*(table.columns for table in joined))
    for name in data.values:
        if name not in available:
            found = [name for table in (main, *joined) for name in table.readers[-1].names]
            raise missing_column(name, data, list(dict.fromkeys(found)), "With its joined tables, the input")
    source = _settle(replace(main, data=with_only(main.data, main.columns)))
    for number in joining_order(data, [table.columns for table in joined]):
        source = _with_join(source, joined[number])
    return replace(source, copies=copies)


def _entry_config(entry: JoinConfig, data: DataConfig) -> DataConfig:
    place = {"path": entry.path or data.path, "query": entry.query, "sheet": entry.sheet}
    return data.model_copy(update=place | {"layout": "long", "status": {}, "count": None})


def _find(data: DataConfig, output: str, copies: Copies | None, key: str, besides: Sequence[_Found] = ()) -> _Found:
    """`key` is the config key that names the table. The files of the tables `besides` are not part of it."""
    if copies and data.query:
        name = copies.names[data.query]
        listing = copies.listings[data.path, data.query]
        data = data.model_copy(update={"path": str(copies.folder)})
        if not listing.files:
            raise InputError(f"There are no rows in {name}. Check the query and the database.")
    else:
        name = redact(data.path)
        try:
            listing = list_files(data.path, output, [*data.time, *data.targets])
        except InputError as error:
            raise InputError(str(error).replace("data.path", key)) from None
    taken = {(file.path, sheet) for table in besides for file in table.listing.files for sheet in (file.sheet, None)}
    files = by_sheet(listing.files, data.sheet)
    files = [file for file in files if (file.path, file.sheet) not in taken] or files
    request = Request.of(data)
    readers = open_readers(data.path, spread(files), request)
    if len(files) > INSPECTED_FILES and not set(data.columns) <= {name for each in readers for name in each.columns}:
        readers = open_readers(data.path, spread(files, 4 * INSPECTED_FILES), request)
    if not readers:
        raise no_rows(name, key)
    return _Found(name, data.model_copy(update={"query": None, "join": []}), replace(listing, files=files), readers)


def _settle(table: _Found) -> Source:
    data, files, readers = table.data, table.listing.files, table.readers
    types = {name: _types(name, readers, files, data) for name in data.columns_to_read}
    for reader in readers:
        require_keys(reader, data)

    dialects = {reader.file.path: reader.dialect for reader in readers if reader.dialect}
    delimiter = next((dialect.delimiter for dialect in dialects.values()), None)
    column_types = settle_column_types(types, partial(_scan, readers), data, delimiter)
    if len({dialect.delimiter for dialect in dialects.values()}) > 1:
        # Files of different locales each have to show their own mark.
        column_types = replace(column_types, decimal=data.decimal)
    warnings = [*_file_warnings(readers), *column_types.warnings]
    column_types = replace(column_types, warnings=warnings)
    rows = _estimate_rows(readers, files)
    files = [replace(file, encoding=dialects[file.path].encoding) if file.path in dialects else file for file in files]
    source = Source(table.name, data, files, column_types, rows, table.listing.version, is_shared=not files[0].origin)
    if data.targets:
        _try_first_rows(readers, source, data)
    return source


def _with_join(source: Source, table: _Found) -> Source:
    """A static column that an earlier table has is a key of this one. A table that gives nothing is left out."""
    earlier = {name for each in source.all_tables for name in each.data.values}
    own = with_only(table.data, table.columns)
    static_keys = [name for name in own.static if name in earlier and name not in own.id]
    if not {*own.past, *own.future, *own.carried, *own.static} - {*own.id, *static_keys}:
        return source
    data = joined_config(table.data, table.columns, table.name)
    if not (data.id or data.time or static_keys):
        keys = quoted([*table.data.id, *table.data.time])
        raise InputError(
            f"There is nothing to match {table.name} on. It has: {', '.join(table.readers[-1].names[:30])}. "
            f"Name its key like one of {keys}, or like a static column of another table."
        )
    types = source.column_types
    zone = None if types.time.hides_offsets else types.time.zone
    data = data.model_copy(update={"timezone": zone, "weeks": types.time.weeks})
    with reading(table.name):
        joined = _settle(replace(table, data=data))
    if data.time and not joined.column_types.time.zone:
        types.time.require_local_days(table.name)
    if joined.column_types.time.zone and not types.time.zone:
        raise InputError(
            f"The times of {table.name} have a zone, and those of {source.name} have none. "
            "Set `data.timezone` to the zone of the latter."
        )
    types = replace(
        types,
        categorical=types.categorical | (joined.column_types.categorical - earlier),
        either=types.either | (joined.column_types.either - earlier),
        warnings=[*types.warnings, *joined.column_types.warnings],
    )
    join = Join(replace(joined, is_shared=not is_local(data.path)), static_keys)
    return replace(source, column_types=types, joins=[*source.joins, join])


def _values(table: Source, name: str) -> Iterator[pa.ChunkedArray]:
    newest_first = replace(table, files=table.files[::-1])
    for raw in newest_first.raw_tables([name], 10 * SAMPLE_CELLS):
        if name in raw.column_names and not pa.types.is_null(raw[name].type):
            yield raw[name]


def _distinct(batches: Iterable[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    by_type: dict[pa.DataType, pa.Array] = {}
    for batch in map(plain_array, batches):
        by_type[batch.type] = pa.chunked_array([by_type.get(batch.type, batch[:0]), batch]).unique()
    return [pa.chunked_array([values]) for values in by_type.values()]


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
        with reading(file.name):
            return Reader(filesystem, file, request, 0 if file.encoding else INSPECTED_BYTES // len(files))

    with ThreadPoolExecutor(16) as pool:
        return [reader for reader in pool.map(open_reader, files) if not reader.is_empty]


def require_keys(reader: Reader, data: DataConfig) -> None:
    """Any file may lack a value column, but none an id or the time."""
    for name in (*data.id, *data.time):
        if name not in reader.columns and not reader.is_empty:
            raise missing_column(name, data, reader.names, reader.file.name)


def no_rows(uri: str, key: str = "data.path") -> InputError:
    return InputError(f"{redact(uri)} has no rows. Export the data again, or check `{key}`.")


def _file_warnings(readers: list[Reader]) -> list[str]:
    """One for each code page that was guessed, and the first few about the headers of wide tables."""
    dialects = (reader.dialect for reader in reversed(readers) if reader.dialect)
    by_encoding = {dialect.encoding: text for dialect in dialects for text in dialect.warnings}
    of_headers = dict.fromkeys(text for reader in readers if reader.unpivot for text in reader.unpivot.warnings)
    return [*by_encoding.values(), *list(of_headers)[:5]]


def _estimate_rows(readers: list[Reader], files: list[File]) -> int:
    rows = sum(each.parquet.metadata.num_rows if each.parquet else each.file.size / LINE_BYTES for each in readers)
    return round(rows * sum(file.size for file in files) / max(sum(each.file.size for each in readers), 1))


def _types(name: str, readers: list[Reader], files: list[File], data: DataConfig) -> list[pa.DataType]:
    holders = [reader for reader in readers if name in reader.columns]
    if not holders:
        raise missing_column(name, data, readers[-1].names, readers[-1].file.name)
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
        with reading(reader.file.name):
            for table in reader.tables(present, cells=SAMPLE_CELLS) if present else ():
                yield table
                if (left := left - len(table) * (reader.width if reader.dialect else len(present))) <= 0:
                    break


def _try_first_rows(readers: list[Reader], source: Source, data: DataConfig) -> None:
    for reader in readers:
        with reading(reader.file.name):
            for table in reader.tables(data.columns, cells=SAMPLE_CELLS):
                normalise(table, source.column_types, data, None)
                return
    if len(source.files) <= INSPECTED_FILES:
        raise no_rows(source.name)
