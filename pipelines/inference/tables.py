"""What a task gives inference: a way to make its tables from some series, and to check them."""

from typing import Protocol, TypeVar

import pyarrow as pa

from ..core.panel import Panel

Note = TypeVar("Note", covariant=True)
Tables = dict[str, pa.Table]


class Unverified(RuntimeError):
    """A table is not what it should be, and must not be published."""


class TableMaker(Protocol[Note]):
    def rows(self, panel: Panel) -> int:
        """About how many rows the largest table of these series has."""

    def make(self, panel: Panel) -> tuple[Tables, Note]:
        """The tables of these series, and something small for the driver to know about them."""

    def verify(self, panel: Panel, tables: Tables) -> None:
        """Raise `Unverified` unless the tables, as read back from storage, are right."""
