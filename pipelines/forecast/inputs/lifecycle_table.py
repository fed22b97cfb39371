"""The table `data.lifecycle`, with every check that needs none of the input's rows. It has R rows."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.calendar import DAY, Calendar, from_wall, to_wall
from ...core.data_config import DataConfig
from ...core.errors import InputError
from ...readers.cells.dates import NO_TIME
from ...readers.cells.names import match_columns
from ...readers.joins import quoted
from ...readers.values.column_types import ColumnTypes
from .selling import END, FOLLOWS, LIKE, START
from .side_table import Selection, SideTable

SHARE = "share"
COLUMNS = [START, END, FOLLOWS, LIKE, SHARE]


@dataclass(frozen=True)
class LifecycleTable:
    table: SideTable
    ids: dict[str, pa.Array]  # the texts of the id columns that it has
    lead: np.ndarray  # R places in `data.id`: the row's first id that is filled, of which it names another value
    start: np.ndarray  # R instants, or NO_TIME
    end: np.ndarray
    share: np.ndarray  # R, or NaN

    @classmethod
    def read(cls, data: DataConfig, types: ColumnTypes) -> "LifecycleTable | None":
        if not data.lifecycle:
            return None
        if not data.id:
            raise InputError("`data.lifecycle` names series by their ids, and `data.id` has none. Add a column of ids.")
        if clashing := [name for name in data.id if name in COLUMNS]:
            raise InputError(f"`data.lifecycle` has a column {quoted(clashing)} of its own. Rename that id.")
        by_ids_alone = data.model_copy(update={"static": []})
        as_numbers = replace(types, categorical=frozenset())
        table = SideTable.read(data.lifecycle, "data.lifecycle", COLUMNS, by_ids_alone, as_numbers)
        lead = np.full(len(table), -1)
        positions = match_columns(table.ids, table.found)
        for name in sorted(positions, key=positions.__getitem__, reverse=True):
            lead[table.is_filled(name)] = data.id.index(name)
        ids = {name: table.id_texts(name, name) for name in table.ids}
        read = cls(table, ids, lead, table.instants([START]), table.instants([END]), table.values(SHARE))
        if len(table):
            read._check()
        return read

    @property
    def is_like(self) -> np.ndarray:
        return self.table.is_filled(LIKE)

    @property
    def is_link(self) -> np.ndarray:
        return self.table.is_filled(FOLLOWS) | self.is_like

    @property
    def filled(self) -> np.ndarray:
        """R numbers, with a bit for each place in `data.id` that the row fills."""
        return np.sum([self.table.is_filled(name) << place for place, name in enumerate(self.table.data.id)], axis=0)

    @property
    def has_whole_id(self) -> np.ndarray:
        return self.filled == (1 << len(self.table.data.id)) - 1

    def named(self) -> Selection:
        return Selection.of(self.table, self.ids)

    def predecessors(self) -> Selection:
        """A row without one names its own series."""
        table = self.table
        ids = {}
        for name, own in self.ids.items():
            other = pc.coalesce(table.id_texts(FOLLOWS, name), table.id_texts(LIKE, name), own)
            ids[name] = pc.if_else(self.lead == table.data.id.index(name), other, own)
        return Selection.of(table, ids)

    def steps(self, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
        """R first and last steps, or NaN. Among steps under a day, an `end` that is a date holds for all that day."""
        start, end = (np.where(each == NO_TIME, 0, each) for each in (self.start, self.end))
        first = calendar.bins(start)
        if calendar.unit == "business day":  # a weekend's bin is its Friday
            first += ~np.is_busday((to_wall(start, calendar.zone) // DAY).astype("M8[D]"))
        wall = to_wall(end, calendar.zone)
        if calendar.has_dates and calendar.duration < DAY and not (wall % DAY)[self.end != NO_TIME].any():
            end = from_wall(wall + DAY, calendar.zone) - calendar.slack - 1
        last = calendar.bins(end)
        return np.where(self.start == NO_TIME, np.nan, first), np.where(self.end == NO_TIME, np.nan, last)

    def ends_by(self, step: int, calendar: Calendar, ids: dict[str, pa.Array]) -> np.ndarray:
        """Whether the table gives each of the series with these ids no step after that one."""
        count = len(next(iter(ids.values())))
        first, last = self.steps(calendar)
        is_followed = self.table.is_filled(FOLLOWS) & (first <= step + 1)
        has_ended = np.zeros(count, bool)
        for selection, is_ending in ((self.named(), last <= step), (self.predecessors(), is_followed)):
            rows, series = selection.pairs_by(list(ids.values()), np.zeros((count, 0)))
            has_ended[series[is_ending[rows]]] = True
        return has_ended

    def _check(self) -> None:
        table = self.table
        if not table.ids or not any(map(table.has, (START, END, FOLLOWS, LIKE))):
            raise table.lacks(f"one or more of the columns of `data.id`, and any of {', '.join(COLUMNS)}")
        has_start = self.start != NO_TIME
        has_end = self.end != NO_TIME
        table.refuse(self.lead < 0, "name no series", f"Fill in {quoted(table.ids)}.")
        table.refuse(has_start & has_end & (self.end < self.start), "end before they start", "Mend the dates.")
        table.refuse(table.is_filled(FOLLOWS) & self.is_like, "have both `follows` and `like`", "Keep one.")
        table.refuse(~np.isnan(self.share) & ~self.is_link, "have a share of nothing", "Fill in `follows` or `like`.")
        table.refuse(self.share <= 0, "have a share that is not above 0", "Write it as 0.6 or 60%.")
