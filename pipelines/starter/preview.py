"""The first rows of data that has no config yet, for `nightcast init` to guess from."""

from collections import Counter
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..readers.files import list_files, reading
from ..readers.numbers import is_text
from ..readers.source import no_rows, open_readers, spread

MOST_ROWS = 500_000
MOST_CELLS = 20_000_000


def preview(location: str) -> tuple[dict[str, pa.Array], str | None]:
    """The first rows of some files, with null for empty text, and their delimiter if they have one."""
    files = spread(list_files(location)[0], 50)
    headers = open_readers(location, files, [], None)
    tables = []
    for header in headers:
        names = [name for name, count in Counter(header.names).items() if count == 1]
        (reader,) = open_readers(location, [header.file], names, None)
        names = [name for name in names if not pa.types.is_nested(reader.types[name])]
        wanted = max(min(MOST_ROWS, MOST_CELLS // max(len(names), 1)) // len(headers), 100)
        with reading(reader.file.path):
            for table in reader.tables(names):
                tables.append(table[:wanted])
                if (wanted := wanted - len(table)) <= 0:
                    break
    if not tables:
        raise no_rows(location)
    columns = {}
    for name in dict.fromkeys(name for table in tables for name in table.column_names):
        column = _join([table[name] if name in table.column_names else pa.nulls(len(table)) for table in tables])
        if column.null_count < len(column):
            columns[name] = column
    return columns, next((header.dialect.delimiter for header in headers if header.dialect), None)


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
