"""What ingest found, small enough for the driver and the console."""

from dataclasses import dataclass, field

from nightcast.pipelines.calendar import Calendar
from nightcast.pipelines.panel import Panel

# The count columns of the `series` table.
REPAIRS = {
    "observed": "values observed",
    "missing": "steps without a value",
    "invalid": "infinite or marked values masked",
    "duplicates": "equal rows collapsed",
    "conflicts": "conflicting values merged",
    "binned": "readings binned",
    "zero_filled": "absent rows read as zero",
    "set_aside": "rows set aside for a null id, a null time or a stray date",
}


@dataclass(frozen=True)
class Survey:
    calendar: Calendar
    origin: int  # the latest one, under `origin: per_series`
    first: int
    series: int
    rows: int
    time_column: str  # its name in the output
    categorical: frozenset[str]
    repairs: dict[str, int]  # totals of REPAIRS over series and targets; those that count rows count each row once
    warnings: list[str]
    reasons: dict[str, int] = field(default_factory=dict)  # targets of series by reason; the empty one is `ok`
    examples: dict[str, list[str]] = field(default_factory=dict)  # a few of them by name


def series_name(panel: Panel, series: int) -> str:
    return ", ".join(f"{name}={ids[int(series)].as_py()}" for name, ids in panel.ids.items()) or "the series"
