"""The first rows of data that has no config yet, for `nightcast init` to guess from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..core.storage import locate
from ..readers.cells.names import fold
from ..readers.cells.numbers import is_text
from ..readers.formats.file import File
from ..readers.formats.workbook import Sheet, Workbook
from ..readers.layout.files import format_of, reading
from ..readers.layout.header import find_header
from ..readers.layout.reader import Request
from ..readers.source import by_sheet, no_rows, open_readers, spread

MOST_FILES = 50
MOST_ROWS = 500_000
MOST_CELLS = 20_000_000


@dataclass(frozen=True)
class Preview:
    columns: dict[str, pa.Array]  # with null for empty text, and without those that are all empty
    delimiter: str | None
    keys: dict[str, Any]  # the sheets and the encoding that were chosen
    notes: list[str]
    is_whole: bool  # whether these are all the rows

    @property
    def rows(self) -> int:
        return max(map(len, self.columns.values()), default=0)


def preview(location: str, all_files: Sequence[File]) -> Preview:
    files = spread(all_files, MOST_FILES)
    is_whole = len(files) == len(all_files)
    sheets, notes = _choose_sheets(location, files[-1]) if files else ([], [])
    readers = open_readers(location, by_sheet(files, sheets), Request())
    tables = []
    for reader in readers:
        names = [name for name, kind in reader.types.items() if not pa.types.is_nested(kind)]
        names = [name for name in names if not name.endswith(" (dropped)")]
        wanted = max(min(MOST_ROWS, MOST_CELLS // max(len(names), 1)) // len(readers), 100)
        with reading(reader.file.path):
            for table in reader.tables(names):
                tables.append(table[:wanted])
                wanted -= len(table)
                if wanted <= 0:
                    is_whole = False
                    break
    if not tables:
        raise no_rows(location)
    parts = [dict(zip(table.column_names, table.columns, strict=True)) for table in tables]
    columns = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        column = _join([part.get(name, pa.nulls(len(table))) for part, table in zip(parts, tables, strict=True)])
        if column.null_count < len(column):
            columns[name] = column
    dialects = [reader.dialect for reader in readers if reader.dialect]
    # A guessed code page goes into the config, so that another night's text cannot change it.
    guessed = [dialect for dialect in dialects if dialect.warnings]
    encoding = guessed[0].encoding if len({dialect.encoding for dialect in guessed}) == 1 else None
    notes += guessed[0].warnings if encoding else []
    delimiter = dialects[0].delimiter if dialects else None
    return Preview(columns, delimiter, {"sheet": sheets, "encoding": encoding}, notes, is_whole)


def _choose_sheets(location: str, file: File) -> tuple[list[str], list[str]]:
    """The sheet with the most dates and numbers and any with the same header, if there is a choice; and a note."""
    filesystem, _ = locate(location)
    with reading(file.path):
        is_workbook = format_of(filesystem, file) == "workbook"
        sheets = Workbook(filesystem, file.path, find_header).tables() if is_workbook else []
    if len(sheets) < 2:
        return [], []

    def size(sheet: Sheet) -> float:
        rows = sheet.rows[:100]
        return (
            sum(not re.search(r"[^\W\d]|^$", str(cell)) for row in rows for cell in row) * len(sheet.rows) / len(rows)
        )

    header = list(map(fold, max(sheets, key=size).names))
    chosen = [sheet.name for sheet in sheets if list(map(fold, sheet.names)) == header]
    others = [sheet.name for sheet in sheets if sheet.name not in chosen]
    return chosen, [f"Other sheets, for `data.sheet`: {', '.join(others)}."] if others else []


def _join(parts: list[Any]) -> pa.Array:
    try:
        tables = [pa.table({"column": part}) for part in parts]
        column = pa.concat_tables(tables, promote_options="permissive")["column"].combine_chunks()
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        if not is_text(column.type):
            return column
        column = column.cast(pa.string())
    except pa.ArrowException:
        try:
            column = pa.concat_tables(pa.table({"column": part.cast(pa.string())}) for part in parts)["column"]
        except pa.ArrowException:  # bytes that are no text
            return pa.nulls(sum(map(len, parts)))
        column = column.combine_chunks()
    return pc.if_else(pc.equal(column, ""), None, column)
