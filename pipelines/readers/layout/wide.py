"""A table with times across its columns, as the long table that it stands for."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.data_config import DataConfig
from ...core.errors import InputError
from ..cells.names import match_columns
from ..cells.numbers import is_number, plain_array, without_marks
from ..cells.time_parts import part_named
from .time_labels import Kind, Label, find_labels, read_dates, stray_times

TOTAL_COLUMN = re.compile(r"total|sum|average|avg|mean|annual|year|ytd|gesamt|^(\d{4}.?)?q\d(.?\d{4})?$|^\d{4}$", re.I)

Fields = Sequence[tuple[str, pa.DataType]]


class Unpivot:
    """The last of `data.time` names the column that the header becomes, and `data.targets` that of the cells.

    `fields` are the long table's columns, and `positions` the stored columns that it takes to make them.
    """

    def __init__(self, stored: Fields, data: DataConfig) -> None:
        names, self.time = [name for name, _ in stored], data.time[-1]
        self.kept = match_columns([name for name in data.columns if name not in (self.time, *data.targets)], names)
        self.lead = data.time[0] if data.time[0] in self.kept else None  # the year or date of each row, if it has one
        others = {position: name for position, name in enumerate(names) if position not in self.kept.values()}
        kind, labels = _labels(others, data)
        texts = list(dict.fromkeys(label.time for label in labels))
        self.warnings: list[str] = []
        if kind == "date":
            self.times, self.warnings = read_dates(texts, data.date_order)
        else:
            self.times = pa.array(texts)
        _require_no_time_left_out(others, labels, kind)
        self.cells = _cells(labels, texts, [name for name in data.values if name not in self.kept], data)
        self.types = {
            name: pa.float64() if all(is_number(stored[i][1]) for i in positions if i is not None) else pa.string()
            for name, positions in self.cells.items()
        }
        used = [*self.kept.values(), *(i for positions in self.cells.values() for i in positions if i is not None)]
        self.positions = {str(position): position for position in used}
        timed = {label.position for label in labels}
        self.fields = [
            field for position, field in enumerate(stored) if position not in timed and field[0] != self.time
        ]
        self.fields += [(self.time, self.times.type), *self.types.items()]

    def apply(self, table: pa.Table) -> pa.Table:
        """The long table, from stored columns that are named as in `positions`. An empty cell gives no row."""
        if self.lead:
            table = _dated_rows(table, str(self.kept[self.lead]))
        count = len(table)
        cells = {name: _joined(table, positions, self.types[name]) for name, positions in self.cells.items()}
        filled = np.logical_or.reduce([np.asarray(column.is_valid()) for column in cells.values()])
        filled = filled.reshape(len(self.times), count).T
        # An empty row among the others is a series without a value, and one below them is a note.
        last = np.flatnonzero(filled.any(axis=1)).max(initial=0)
        filled[:last, -1] |= ~filled[:last].any(axis=1) & (not self.lead)
        row, time = np.nonzero(filled)
        return pa.table(
            {
                **{name: plain_array(table[str(position)]).take(row) for name, position in self.kept.items()},
                self.time: self.times.take(time),
                **{name: column.take(time * count + row) for name, column in cells.items()},
            }
        )


def _dated_rows(table: pa.Table, name: str) -> pa.Table:
    """Without rows such as `Mean` or a repeated header. A row with a blank year or date stays, to be counted."""
    texts = plain_array(table[name]).cast(pa.string()).fill_null("")
    is_blank = pc.equal(texts, "")
    table = table.set_column(table.column_names.index(name), name, pc.if_else(is_blank, None, plain_array(table[name])))
    return table.filter(pc.or_(is_blank, pc.match_substring_regex(texts, r"\pN")))


def _labels(names: dict[int, str], data: DataConfig) -> tuple[Kind, list[Label]]:
    kind: Kind = "month" if part_named(data.time[-1]) == "month" else "number"
    labels = find_labels(names, kind if len(data.time) > 1 else "number")
    if len(data.time) == 1:
        dates = find_labels(names, "date")
        counts_up = len(labels) > len(dates) and any(int(label.time) < 1000 for label in labels if label.time.isdigit())
        kind, labels = ("number", labels) if counts_up else ("date", dates)
    if not labels:
        raise InputError(
            f"`data.layout` is wide, but no column is named like a time. Found: {', '.join(names.values())[:600]}."
        )
    return kind, labels


def _require_no_time_left_out(names: dict[int, str], labels: list[Label], kind: Kind) -> None:
    """Totals, notes and other columns are not read. But none of them may be a time whose name is off."""
    timed = {label.position for label in labels}
    rest = {
        i: name for i, name in names.items() if i not in timed and name != "index" and not TOTAL_COLUMN.search(name)
    }
    figures = [name for name in rest.values() if re.fullmatch(r"\d[\d\s/.:-]*", name)]
    if strays := figures or stray_times(rest, labels, kind):
        raise InputError(f"The column `{strays[0]}` is not a time like those beside it. Mend its name, or remove it.")


def _cells(labels: list[Label], times: list[str], wanted: list[str], data: DataConfig) -> dict[str, list[int | None]]:
    """For each value column, the stored column at each time."""
    found: dict[str, dict[str, int]] = {}
    for label in labels:
        if found.setdefault(label.measure, {}).setdefault(label.time, label.position) != label.position:
            raise InputError(f"Two columns stand for the time `{label.time}`. Remove one, or give each its year.")
    measures = list(found)
    chosen = match_columns(wanted, measures)
    if not chosen and len(measures) == len(data.targets) == 1:
        chosen = {data.targets[0]: 0}
    if not chosen:
        named = f"name some of {', '.join(measures[:20])}" if len(measures) > 1 else "be one name for the cells"
        raise InputError(f"For this wide table, `data.targets` must {named}.")
    return {name: [found[measures[index]].get(time) for time in times] for name, index in chosen.items()}


def _joined(table: pa.Table, positions: list[int | None], kind: pa.DataType) -> pa.Array:
    """Some columns end to end, with null for what is empty."""
    columns = [pa.nulls(len(table), kind) if i is None else plain_array(table[str(i)]) for i in positions]
    if kind == pa.string():
        texts = pa.concat_arrays([without_marks(each) if is_number(each.type) else each.cast(kind) for each in columns])
        return pc.if_else(pc.equal(texts, ""), None, texts)
    numbers = pa.concat_arrays([column.cast(kind, safe=False) for column in columns])
    return pc.if_else(pc.is_nan(numbers), None, numbers)
