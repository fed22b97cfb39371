"""One file of the input, with what its folders or its table say about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

# From the first rows of a text file or a sheet to the index of the header's last row, and the columns' names.
HeaderFinder = Callable[[Sequence[Sequence[str]]], tuple[int, list[str]]]


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified: int
    partitions: dict[str, str | None] = field(default_factory=dict)  # from folders named column=value
    constants: dict[str, pa.Scalar] = field(default_factory=dict)  # further columns of one value, which have a type
    names: Mapping[int | str, str] | None = None  # today's name of each column of a table, by field id or stored name
    sheet: str | None = None
    encoding: str | None = None  # of text that was inspected when the input was opened
    origin: str | None = None  # the query or table of a database, if the file is a copy of its rows

    @property
    def name(self) -> str:
        """For a message."""
        return self.origin or self.path


@dataclass(frozen=True)
class Listing:
    files: list[File]
    version: str | None = None  # of a Delta or Iceberg table
