"""Guessing whether a table has its times across the columns, and what they are."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import DAY
from ..readers.cells.time_parts import usual_periods, whole_numbers
from ..readers.layout.time_labels import Label, find_labels
from ..readers.values.times import as_text, is_written
from .time_roles import time_columns

PART_PREFIXES = {"quarter": r"q|qtr|quarter", "week": r"w|wk|week", "month": r"m|month"}


@dataclass(frozen=True)
class Wide:
    time: list[str]  # for `data.time`; the last names the column that the header's times become
    cells: dict[str, list[str]]  # the stored columns of each target
    note: str


def guess_wide(columns: dict[str, pa.Array]) -> Wide | None:
    """None for a long table."""
    names = dict(enumerate(columns))

    def wide(labels: list[Label], lead: list[str], time: str, what: str) -> Wide:
        measures = list(dict.fromkeys(label.measure for label in labels))
        cells = {
            free_name(measure if len(measures) > 1 or len(measure) > 2 else "value", columns): [
                names[label.position] for label in labels if label.measure == measure
            ]
            for measure in measures
        }
        first, last = names[labels[0].position], names[labels[-1].position]
        note = f"The columns from `{first}` to `{last}` are read as {what}, not as targets of their own."
        return Wide([*lead, free_name(time, columns)], cells, note)

    def times_beside(labels: list[Label]) -> dict[str, np.ndarray]:
        taken = {names[label.position] for label in labels}
        return time_columns({name: column for name, column in columns.items() if name not in taken})

    dates = find_labels(names, "date")
    # Beside a column of dates, `sales 2022` and `sales 2023` are targets. So are meters numbered 2001 and 2002.
    are_years = all(label.time.isdigit() and len(label.time) < 6 for label in dates)
    if _distinct_times(dates) >= 3 and not (
        are_years and any(len(times) > 10 for times in times_beside(dates).values())
    ):
        numbers = find_labels(names, "number")
        if not (are_years and len(numbers) > len(dates) and _counts_up(numbers)):
            return wide(dates, [], "time", "dates")

    months, numbers = find_labels(names, "month"), find_labels(names, "number")
    labels = months if len(months) >= len(numbers) else numbers
    if _distinct_times(labels) < 4:
        return None
    spelt = [names[label.position].removeprefix(label.measure).strip(" _").lower() for label in labels]
    taken = {names[label.position] for label in labels}
    year = next((name for name, column in columns.items() if name not in taken and _holds_years(column)), None)
    found = times_beside(labels)
    plain = {name.strip().lower(): name for name in columns}
    days = [name for name, times in found.items() if name != year and not (times % DAY).any()]
    lead = days[:1] or [plain[part] for part in ("year", "month", "day") if part in plain]
    if (days or len(lead) == 3) and _are_times_of_day(labels, spelt):
        return wide(labels, lead, "hour" if _distinct_times(labels) < 26 else "period", "times of day")
    if year and set(found) <= {year}:
        if lead[1:] == [plain.get("month")] and _distinct_times(labels) == 31:
            return wide(labels, lead, "day", "days of the month")
        if len(lead) < 2 and (part := _part_of_year(labels, spelt)):
            return wide(labels, [year], part, f"{part}s")
    if (
        len(numbers) >= 8
        and len(numbers) > 0.6 * len(columns)
        and not _has_steps(found, columns)
        and _counts_up(numbers)
    ):
        return wide(numbers, [], "time", "a count of steps")
    return None


def _distinct_times(labels: list[Label]) -> int:
    return len({label.time for label in labels})


def _counts_up(labels: list[Label]) -> bool:
    times = [label.time for label in labels if label.measure == labels[0].measure]
    return all(map(str.isdigit, times)) and int(times[0]) < 1000 and bool((np.diff(list(map(int, times))) == 1).all())


def _has_steps(found: dict[str, np.ndarray], columns: dict[str, pa.Array]) -> bool:
    return bool(found) or any(name.strip().lower() in ("t", "time", "step", "timestep", "ds") for name in columns)


def _part_of_year(labels: list[Label], spelt: list[str]) -> str | None:
    for part, prefix in PART_PREFIXES.items():
        if all(re.fullmatch(rf"({prefix})[ _.]?\d+", text) for text in spelt):
            return part
    if not any(re.search(r"\d", text) for text in spelt):  # Jan, Feb, Mar
        return "month"
    are_bare = all(map(str.isdigit, spelt)) and _counts_up(labels)
    return {12: "month", 52: "week", 53: "week"}.get(_distinct_times(labels)) if are_bare else None


def _are_times_of_day(labels: list[Label], spelt: list[str]) -> bool:
    if all(":" in label.time for label in labels):
        return True
    are_numbered = all(re.fullmatch(r"(h|hr|he|hh|hour|p|sp|period)?[ _.]?\d+", text) for text in spelt)
    fills_a_day = usual_periods(_distinct_times(labels)) is not None
    return are_numbered and fills_a_day and _counts_up(labels) and not labels[0].measure


def _holds_years(column: pa.Array) -> bool:
    if not is_written(column.type):
        return False
    texts = as_text(column.unique().drop_null())
    years = whole_numbers(texts.filter(pc.match_substring_regex(texts, r"^\d")))
    return len(years) > len(texts) / 2 and bool(((years > 1700) & (years < 2200)).all())


def free_name(name: str, columns: dict[str, pa.Array]) -> str:
    while name.lower() in (each.lower() for each in columns):
        name += "2"
    return name
