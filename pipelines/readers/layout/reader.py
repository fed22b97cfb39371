"""One file, of any format and layout, as long tables of raw columns. Folders named column=value add columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import pyarrow as pa
import pyarrow.fs as pafs

from ...core.data_config import DataConfig
from ...core.errors import InputError
from ..cells.names import display_name, match_columns
from ..formats.delimited import read_delimited, sniff
from ..formats.file import File
from ..formats.parquet import current_name, open_parquet, plain_type, read_groups
from ..formats.workbook import Workbook
from .files import format_of
from .header import find_header
from .wide import Unpivot

BATCH_CELLS = 4_000_000
SAMPLE_CELLS = 100_000


@dataclass(frozen=True)
class Request:
    """The part of a config that a reader needs. `init` reads files before there is a config."""

    columns: Sequence[str] | None = None  # None for all whose names are unique
    encoding: str | None = None
    wide: DataConfig | None = None  # only if the layout is wide
    ids: Sequence[str] = ()
    enough: Sequence[str] = ()  # the columns that make a sheet a part of the input
    count: str | None = None

    @classmethod
    def of(cls, data: DataConfig) -> "Request":
        if data.layout == "wide":
            return cls(data.columns, data.encoding, data, data.id)
        enough = [*data.id, *data.time, *data.targets] if data.targets else []
        return cls(data.columns_to_read, data.encoding, None, data.id, enough, data.count)


class Reader:
    """`columns` gives the position of each wanted column that the file or its folders have."""

    def __init__(self, filesystem: pafs.FileSystem, file: File, request: Request, searched: int = 0) -> None:
        self.filesystem, self.file = filesystem, file
        file_format, is_wide = format_of(filesystem, file), bool(request.wide)
        if file.sheet is not None and file_format != "workbook":
            raise InputError(f"{file.path} is no workbook. Remove `data.sheet`, or leave the file out of `data.path`.")
        # A wide table's header names neither the time nor the targets.
        in_header = [*request.wide.id, *request.wide.time[:-1]] if request.wide else request.columns or []
        header = partial(find_header, wanted=in_header, is_wide=is_wide)
        self.parquet = open_parquet(filesystem, file.path) if file_format == "parquet" else None
        self.dialect = None
        if file_format == "text":
            self.dialect = sniff(filesystem, file.path, file.encoding or request.encoding, searched, in_header, header)
        if self.parquet:
            fields = [(current_name(field, file.names), plain_type(field)) for field in self.parquet.schema_arrow]
        elif self.dialect:
            fields = [(name, pa.string()) for name in self.dialect.names]
        else:
            sheet = Workbook(filesystem, file.path, header).sheet(file.sheet, in_header, request.enough)
            ids = match_columns(request.ids, sheet.names).values()
            self._cells = cache(lambda position: sheet.column(position, position in ids))
            fields = [(name, pa.null()) for name in sheet.names]
            used = range(len(fields)) if is_wide or not in_header else match_columns(in_header, sheet.names).values()
            for position in used:
                fields[position] = (sheet.names[position], self._cells(position).type)
        self.is_empty = self.parquet.metadata.num_rows == 0 if self.parquet else not fields
        fields = [(display_name(name), kind) for name, kind in fields]
        self.unpivot = Unpivot(fields, request.wide) if request.wide and not self.is_empty else None
        if self.unpivot:
            fields = list(self.unpivot.fields)
        self.width = len(fields)  # the constants come after these columns
        self.constants = {name: pa.scalar(value, pa.string()) for name, value in file.partitions.items()}
        self.constants |= file.constants | ({request.count: pa.scalar(1)} if request.count else {})
        fields += [(name, value.type) for name, value in self.constants.items() if name not in dict(fields)]
        self.names = [name for name, _ in fields]
        wanted = request.columns or [name for name in self.names if self.names.count(name) == 1]
        self.columns = match_columns(wanted, self.names)
        self.types = {name: fields[position][1] for name, position in self.columns.items()}

    def partition(self, name: str) -> str | None:
        """The key among the `constants` that supplies this column, if one does."""
        position = self.columns.get(name, -1)
        return self.names[position] if position >= self.width else None

    def tables(
        self, names: Sequence[str], groups: list[int] | None = None, cells: int = BATCH_CELLS
    ) -> Iterator[pa.Table]:
        """Those of the columns that are there, from all row groups or the given ones."""
        if self.is_empty:
            return
        stored = {name: self.columns[name] for name in names if name in self.columns and not self.partition(name)}
        if self.unpivot:
            tables: Iterator[pa.Table] = map(self.unpivot.apply, self._read(self.unpivot.positions, groups, cells))
        else:
            tables = self._read(stored or {"": 0}, groups, cells)  # any column gives the number of rows
        for table in filter(len, tables):
            supplied = {
                name: pa.repeat(self.constants[key], len(table)) for name in names if (key := self.partition(name))
            }
            yield pa.table({name: table[name] for name in stored} | supplied)

    def _read(self, columns: dict[str, int], groups: list[int] | None, cells: int) -> Iterator[pa.Table]:
        if self.parquet:
            groups = list(range(self.parquet.num_row_groups)) if groups is None else groups
            return read_groups(self.parquet, groups, columns, max(cells // len(columns), 1000))
        if self.dialect:
            return read_delimited(self.filesystem, self.file.path, self.dialect, columns, 4 * cells)
        return iter([pa.table({name: self._cells(position) for name, position in columns.items()})])
