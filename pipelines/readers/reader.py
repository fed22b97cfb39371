"""One file of either format as tables of raw columns, those from its folders included."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.fs as pafs

from .delimited import read_delimited, sniff
from .files import File, is_parquet
from .names import display_name, match_columns
from .parquet import open_parquet, plain_type, read_groups

BATCH_CELLS = 4_000_000
SAMPLE_CELLS = 100_000


class Reader:
    """`columns` gives the position of each wanted column that the file or its folders have."""

    def __init__(self, filesystem: pafs.FileSystem, file: File, wanted: Sequence[str], encoding: str | None) -> None:
        self.filesystem, self.file = filesystem, file
        self.parquet = open_parquet(filesystem, file.path) if is_parquet(filesystem, file) else None
        self.dialect = None if self.parquet else sniff(filesystem, file.path, encoding, wanted)
        if self.dialect:
            fields = [(name, pa.string()) for name in self.dialect.names]
        elif self.parquet:
            fields = [(field.name, plain_type(field)) for field in self.parquet.schema_arrow]
        self.is_empty = self.parquet.metadata.num_rows == 0 if self.parquet else not fields
        self.width = len(fields)
        fields += [(name, pa.string()) for name in file.partitions if name not in dict(fields)]
        self.names = [display_name(name) for name, _ in fields]
        self.columns = match_columns(wanted, self.names)
        self.types = {name: fields[position][1] for name, position in self.columns.items()}

    def partition(self, name: str) -> str | None:
        """The folder's key that supplies this column, if one does."""
        position = self.columns.get(name, -1)
        return self.names[position] if position >= self.width else None

    def tables(
        self, names: Sequence[str], groups: list[int] | None = None, cells: int = BATCH_CELLS
    ) -> Iterator[pa.Table]:
        """Those of the columns that are there, from all row groups or the given ones."""
        if self.is_empty:
            return
        stored = {name: self.columns[name] for name in names if name in self.columns and not self.partition(name)}
        read = stored or {"": 0}  # the number of rows is needed even so
        if self.dialect:
            tables = read_delimited(self.filesystem, self.file.path, self.dialect, read, 4 * cells)
        elif self.parquet:
            groups = list(range(self.parquet.num_row_groups)) if groups is None else groups
            tables = read_groups(self.parquet, groups, read, max(cells // len(read), 1000))
        for table in tables:
            for name in names:
                if key := self.partition(name):
                    value = pa.scalar(self.file.partitions[key], pa.string())
                    table = table.append_column(name, pa.repeat(value, len(table)))
            if len(table):
                yield table if stored else table.drop_columns("")
