"""What ingest found, small enough for the driver and the console."""

import re
from dataclasses import dataclass

from ..core.calendar import Calendar
from ..core.data_config import Scope
from ..core.panel import Panel

# The count columns of the `series` table.
REPAIRS = {
    "observed": "values observed",
    "missing": "steps without a value",
    "invalid": "infinite or marked values masked",
    "duplicates": "equal rows collapsed",
    "conflicts": "further values at one time merged or masked",
    "binned": "readings binned",
    "incomplete": "values of incomplete periods masked",
    "zero_filled": "absent rows read as zero",
    "set_aside": "rows set aside for a null id, a null time, or a stray or early date",
    "respelt": "rows read under another spelling of their id",
    "unmatched": "rows that a joined table has no match for",  # only with `data.join`
}


@dataclass(frozen=True)
class Survey:
    calendar: Calendar
    origin: int  # the latest one, under `origin: per_series`
    first: int  # the earliest step of any series
    series: int
    rows: int
    time_column: str  # its name in the output
    categorical: frozenset[str]
    repairs: dict[str, int]  # totals of REPAIRS over series and targets; those that count rows count each row once
    warnings: list[str]
    early_series: int = 0  # about so many have observations after the origin, which were set aside

    @property
    def origin_time(self) -> str:
        return self.calendar.timestamp(self.origin).isoformat()

    @property
    def origin_label(self) -> str:
        if not self.calendar.has_dates:
            return self.calendar.label(self.origin)
        return self.origin_time[:16].replace("T", " ").removesuffix(" 00:00")

    def repairs_made(self) -> dict[str, int]:
        """Counts by their description."""
        return {REPAIRS[name]: count for name, count in self.repairs.items() if count and name != "observed"}


def series_name(panel: Panel, series: int) -> str:
    return ", ".join(f"{name}={ids[int(series)].as_py()}" for name, ids in panel.ids.items()) or "the series"


def output_names(scope: Scope) -> tuple[list[str], str, list[str]]:
    """The names of the id columns and the time column in the output, and a warning for each that had to change."""
    data = scope.data
    taken = {*REPAIRS, *["time"] * (len(data.time) > 1)}
    warnings = []

    def rename(name: str, suffix: str) -> str:
        if name not in taken and not re.fullmatch(scope.reserved, name):
            return name
        new = name + suffix
        while new in (*data.id, *data.time):
            new += "_"
        warnings.append(f"Column `{name}` is named `{new}` in the output, which has a `{name}` of its own.")
        return new

    ids = [rename(name, "_id") for name in data.id]
    return ids, rename(data.time[0], "_time") if len(data.time) == 1 else "time", warnings
