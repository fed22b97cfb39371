"""A planner's small table beside the input, such as a scenario: its cells, and the series that each row names.

A row names series by any of the id and static columns, and a blank cell there stands for all values.
R is the rows, S the series, and K the table's id and static columns.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.calendar import Calendar
from ...core.data_config import DataConfig
from ...core.errors import InputError
from ...core.panel import AtEachBlock, Panel, ranges
from ...core.storage import redact
from ...readers.cells.dates import NO_TIME
from ...readers.cells.hashing import hash_ids
from ...readers.cells.numbers import is_number, is_text, plain_array, settle_decimal, to_categories, to_numbers
from ...readers.joins import quoted
from ...readers.layout.files import list_files, reading
from ...readers.layout.reader import Request
from ...readers.source import open_readers
from ...readers.values.column_types import ColumnTypes
from ...readers.values.spellings import loose
from ...readers.values.times import as_text, to_instants
from .overview import EXAMPLES

REMARKS = re.compile(r"(?i)(notes?|comments?|remarks?|reason|description|.*name|index)$")  # columns meant for people
# How closely a series fits a row. A row names only the series that fit it best.
LITERAL, EXACT, RESPELT = range(3)  # under the first, a blank cell is the blank part of a compound id


@dataclass(frozen=True)
class SideTable:
    name: str  # for a message
    cells: pa.Table  # the wanted columns that it has, with null for a blank
    found: list[str]  # the names of all its columns, for a message
    unread: list[str]  # those of them that mean nothing here
    delimiter: str | None
    data: DataConfig
    types: ColumnTypes  # of the input

    @classmethod
    def read(cls, path: str, key: str, columns: Sequence[str], data: DataConfig, types: ColumnTypes) -> "SideTable":
        """With the id and static columns, and those of `columns`, that it has. `key` is what names it in the config."""
        name = redact(path)
        wanted = list(dict.fromkeys([*data.id, *data.static, *columns]))
        try:
            files = list_files(path).files
        except InputError as error:
            raise InputError(str(error).replace("data.path", key)) from None
        readers = open_readers(path, files, Request(wanted, data.encoding, ids=data.id))
        tables: list[pa.Table] = []
        for reader in readers:
            with reading(reader.file.name):
                tables += map(_with_nulls, reader.tables(wanted))
        present = [column for column in wanted if any(column in reader.columns for reader in readers)]
        try:
            cells = pa.concat_tables(tables, promote_options="permissive") if tables else None
        except pa.ArrowException as error:
            raise InputError(f"The files of {name} store a column in different ways: {error}. Join them.") from None
        if cells is None or not present:
            cells = pa.table({column: pa.array([], pa.string()) for column in present})
        else:
            cells = cells.filter(np.logical_or.reduce([np.asarray(column.is_valid()) for column in cells.columns]))
        found = list(dict.fromkeys(column for reader in readers for column in reader.names))
        used = {reader.names[position] for reader in readers for position in reader.columns.values()}
        unread = [column for column in found if column not in {*used, *data.columns} and not REMARKS.match(column)]
        delimiter = next((reader.dialect.delimiter for reader in readers if reader.dialect), None)
        return cls(name, cells, found, unread, delimiter, data, types)

    def __len__(self) -> int:
        return len(self.cells)

    def has(self, column: str) -> bool:
        return column in self.cells.column_names

    @property
    def ids(self) -> list[str]:
        return [column for column in self.data.id if self.has(column)]

    @property
    def keys(self) -> list[str]:
        """The K columns that name series."""
        return list(dict.fromkeys([*self.ids, *filter(self.has, self.data.static)]))

    @property
    def warnings(self) -> list[str]:
        """A misspelt id column would make its rows hold for all series."""
        if not self.unread:
            return []
        return [f"{self.name} has columns that are not read: {quoted(self.unread[:10])}. Rename or remove them."]

    def lacks(self, needed: str) -> InputError:
        return InputError(f"{self.name} needs {needed}. It has: {', '.join(self.found[:30]) or 'no rows'}.")

    def column(self, name: str) -> pa.Array:
        """All null if the table lacks it."""
        return plain_array(self.cells[name]) if self.has(name) else pa.nulls(len(self), pa.string())

    def is_filled(self, name: str) -> np.ndarray:
        return np.asarray(self.column(name).is_valid())

    def describe(self, rows: np.ndarray) -> str:
        """The first few of these rows, for a message."""
        shown = self.cells.take(rows[:EXAMPLES]).to_pylist()
        texts = [", ".join(f"{name}={cell}" for name, cell in row.items() if cell is not None) for row in shown]
        more = f" and {len(rows) - EXAMPLES:,} more" if len(rows) > EXAMPLES else ""
        return "; ".join(f"({text})" for text in texts) + more

    def refuse(self, is_faulty: np.ndarray, fault: str, remedy: str) -> None:
        """Raise if any of the R flags is set. `fault` continues "has rows that"."""
        if is_faulty.any():
            raise InputError(self.complaint(is_faulty, fault, remedy))

    def complaint(self, is_faulty: np.ndarray, fault: str, remedy: str) -> str:
        return f"{self.name} has rows that {fault}: {self.describe(np.flatnonzero(is_faulty))}. {remedy}"

    def values(self, name: str) -> np.ndarray:
        """R values as a panel holds them: numbers, or the hashes of a category of the input's. NaN for a blank."""
        column = self.column(name)
        if name in self.types.categorical:
            return to_categories(column, self.data.missing)
        with reading(self.name):
            decimal: str | None = self.data.decimal
            if not decimal and is_text(column.type):  # the planner's spreadsheet may have a locale of its own
                decimal = settle_decimal([column], self.delimiter)[0]
            numbers = to_numbers(column, name, self.data.missing, decimal)
        return np.where(np.isinf(numbers), np.nan, numbers)

    def instants(self, names: Sequence[str]) -> np.ndarray:
        """R times, from the input's time columns or from one of the table's own. NO_TIME for a blank."""
        columns = [self.column(name) for name in names]
        is_given = self.is_filled(names[0])
        if not is_given.any():
            return np.full(len(self), NO_TIME)
        style = self.types.time
        if list(names) != self.data.time:
            are_weeks = pc.all(pc.match_substring_regex(as_text(columns[0]), r"^\d{6}(\.0)?$")).as_py()
            style = replace(style, weeks=style.weeks if are_weeks else None, periods=None, summaries=None)
        with reading(self.name):
            instants = to_instants(columns, names, style, is_given)
        self.refuse(is_given & (instants == NO_TIME), f"hold no time in {quoted(names)}", "Write it as in the input.")
        return instants

    def is_off_grid(self, instants: np.ndarray, calendar: Calendar) -> np.ndarray:
        """R flags. Under `data.aggregate`, every time belongs to a step."""
        is_given = instants != NO_TIME
        return is_given & ~calendar.holds(np.where(is_given, instants, 0)) & (not self.data.aggregate)

    def id_texts(self, column: str, like: str) -> pa.Array:
        """A column that holds values of the id `like`. Beside blanks, pandas writes 17 as 17.0."""
        texts = _texts(self.column(column))
        is_numeric = is_number(self.types.id_types[self.data.id.index(like)])
        return pc.replace_substring_regex(texts, r"^\s+|([.,]0+)?\s*$", "") if is_numeric else texts

    def selection(self, at_each_block: AtEachBlock) -> "Selection":
        """`at_each_block` applies a function to every block of the panel, wherever those lie."""
        return Selection.of(self, {name: self.id_texts(name, name) for name in self.ids}).settled(at_each_block)


@dataclass(frozen=True)
class Selection:
    """The series that each row of a table names. It is small enough to go to every block."""

    data: DataConfig
    keys: list[str]
    is_named: np.ndarray  # R×K: the cell is filled
    exact: np.ndarray  # R×K hashes of the cells
    respelt: np.ndarray  # the same, without spaces and letter case in ids
    fit: np.ndarray  # R: that of the series which fit best, in any block
    counts: np.ndarray  # R: how many series those are

    @classmethod
    def of(cls, table: SideTable, ids: dict[str, pa.Array]) -> "Selection":
        """By these texts for the table's ids. Until it is `settled`, a row names all series that fit it at all."""
        static = [table.values(name) for name in table.keys if name not in ids]
        named = [np.asarray(texts.is_valid()) for texts in ids.values()]
        has_whole_id = np.logical_and.reduce(named) & (list(ids) == table.data.id) & bool(ids)
        named += [~np.isnan(values) & ~has_whole_id for values in static]
        is_named = np.array(named, bool).reshape(len(named), len(table)).T
        exact, respelt = _hashes(list(ids.values()), static, len(table))
        return cls(table.data, table.keys, is_named, exact, respelt, np.full(len(table), RESPELT), np.zeros(0))

    def settled(self, at_each_block: AtEachBlock) -> "Selection":
        by_fit = np.sum(at_each_block(self._count_by_fit), axis=0)
        fit = (by_fit > 0).argmax(axis=1)
        return replace(self, fit=fit, counts=by_fit[np.arange(len(fit)), fit])

    @cached_property
    def precedence(self) -> np.ndarray:
        """R ranks for rows that overlap, where the lowest holds: it names fewer series, or as many by more ids."""
        ids = self.is_named[:, np.isin(self.keys, self.data.id)].sum(axis=1)
        return self.counts * (len(self.data.id) + 1) - ids

    def pairs(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and for each a series of the panel that it names."""
        return self.pairs_by(list(panel.ids.values()), panel.static)

    def pairs_by(self, ids: Sequence[pa.Array], static: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for series of which only these are known."""
        rows, series, fit = self._candidates(ids, static)
        is_best = fit <= self.fit[rows]
        return rows[is_best], series[is_best]

    def _count_by_fit(self, panel: Panel) -> np.ndarray:
        rows, _, fit = self._candidates(list(panel.ids.values()), panel.static)
        return np.bincount(3 * rows + fit, minlength=3 * len(self.fit)).reshape(-1, 3)

    def _candidates(
        self, all_ids: Sequence[pa.Array], all_static: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = dict(zip(self.data.id, all_ids, strict=True))
        ids = [_texts(own[name]) for name in self.keys if name in own]
        static = [all_static[:, self.data.static.index(name)] for name in self.keys if name not in own]
        exact, respelt = _hashes(ids, static, len(all_static))
        found = [np.zeros((2, 0), np.int64)]
        for columns in np.unique(self.is_named, axis=0):
            rows = np.flatnonzero((self.is_named == columns).all(axis=1))
            places, series = equal_pairs(_joined(self.respelt[rows][:, columns]), _joined(respelt[:, columns]))
            found.append(np.stack([rows[places], series]))
        rows, series = np.concatenate(found, axis=1)
        is_equal = (self.exact[rows] == exact[series])[:, : len(ids)]
        is_named = self.is_named[rows, : len(ids)]
        fit = np.where((is_equal | ~is_named).all(axis=1), EXACT, RESPELT)
        fit[is_equal.all(axis=1) & is_named.any(axis=1)] = LITERAL
        return rows, series, fit


def equal_pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of every pair of equal values."""
    order = np.argsort(right, kind="stable")
    first = np.searchsorted(right[order], left)
    counts = np.searchsorted(right[order], left, side="right") - first
    return np.repeat(np.arange(len(left)), counts), order[ranges(first, counts)]


def _with_nulls(raw: pa.Table) -> pa.Table:
    columns = {}
    for name in raw.column_names:
        column = plain_array(raw[name])
        if is_text(column.type):
            column = column.cast(pa.string())
            column = pc.if_else(pc.equal(pc.utf8_trim_whitespace(column), ""), None, column)
        elif pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        columns[name] = column
    return pa.table(columns)


def _texts(ids: pa.Array) -> pa.Array:
    """Ids are compared as text, so that 7 in a database is 7 in a CSV file, and neither is 007."""
    ids = plain_array(pa.chunked_array([ids]))
    return ids if pa.types.is_binary(ids.type) or pa.types.is_fixed_size_binary(ids.type) else as_text(ids)


def _hashes(ids: Sequence[pa.Array], static: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """count×K as they are written, and as all spellings share them."""
    bits = [(values + 0.0).view(np.uint64) for values in static]
    exact = [*(hash_ids([texts], count) for texts in ids), *bits]
    respelt = [*(hash_ids([loose(texts)], count) for texts in ids), *bits]
    shape = (len(exact), count)
    return np.array(exact, np.uint64).reshape(shape).T, np.array(respelt, np.uint64).reshape(shape).T


def _joined(hashes: np.ndarray) -> np.ndarray:
    return hash_ids([pa.array(column) for column in hashes.T], len(hashes))
