"""Guessing from some rows which columns are the time."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import DAY
from ..core.errors import InputError
from ..readers.cells.dates import NO_TIME, ORDERS, parse_clock, parse_in_any_order, summary_labels
from ..readers.cells.names import words
from ..readers.cells.numbers import is_text, share_of_numbers
from ..readers.cells.time_parts import NO_NUMBER, part_named, usual_periods, whole_numbers
from ..readers.values.times import TimeStyle, as_text, is_written, to_instants

TIME_WORDS = {"date", "time", "datetime", "timestamp", "ts", "ds", "dt", "day", "week", "month", "year", "period"}
TIME_WORDS |= {"datum", "fecha", "epoch", "yyyymm", "yyyymmdd", "yearmonth"}
HOUR_WORDS = {"hour", "hours", "hr", "hh", "he", "time"}
PERIOD_WORDS = {"period", "sp", "interval", "slot", "halfhour", "half", "hh", "block", "hour", "he"}
COUNT_WORDS = TIME_WORDS | {"t", "d", "step", "timestep", "tick", "cycle", "hour", "quarter"}
PLACING_WORDS = {"order", "ordered", "purchase", "purchased", "placed", "sale"}
LATER_EVENT = re.compile(r"ship|dispatch|deliver|due$|paid|pay|return|cancel|approv|updat|modif")
FIRST_YEAR = 1000  # a lower number is a count
YEAR_SLACK = 0.02  # the middle of a week may lie in the next year


def guess_time(columns: dict[str, pa.Array]) -> list[str]:
    """`data.time`: dates, perhaps with a time of day beside them; or else the parts of a date, or a count."""
    plain = {name.strip().lower(): name for name in columns}
    plain = {words(name)[-1]: name for name in columns if words(name)[-1] in ("year", "week")} | plain
    found = time_columns(columns)
    if not found:
        weeks = [name for name, column in columns.items() if _has_weeks(name, column)]
        counts = [name for name, column in columns.items() if _is_count(name, column)]
        if weeks or (counts and "year" not in plain):
            return weeks[:1] or [max(counts, key=lambda name: len(columns[name].unique()))]
    if set(found) <= {plain.get("year")} and "year" in plain:
        parts = ["year", "month", "day", "hour"] if "month" in plain else ["year", "week"]
        parts = ["year", "quarter"] if parts[1] not in plain else parts
        count = next((index for index, part in enumerate(parts) if part not in plain), len(parts))
        return [plain[part] for part in parts[:count]]
    if not found:
        raise InputError(
            f"No column looks like dates or times. Found: {', '.join(columns)[:600]}. "
            "Nightcast needs a header, and times in a column or across the columns."
        )
    date = max(found, key=lambda name: (*_rank_as_time(name), len(found[name])))
    if re.match(r"\d", date) and len(date) > 3 and len(_times("date", pa.array([date]))):
        raise InputError(f"The first line holds data, such as {date}. Add a header with a name for each column.")
    clocks = [name for name, column in columns.items() if name != date and _is_clock(name, column)]
    clocks += [name for name, column in columns.items() if name != date and _is_period(name, column)]
    return [date] if (found[date] % DAY).any() else [date, *clocks[:1]]


def _rank_as_time(name: str) -> tuple[bool, bool, bool]:
    """Demand arises when an order is placed. Its later dates run past the export, where they look like a slump."""
    named = set(words(name))
    is_later = any(map(LATER_EVENT.match, named))
    is_placed = bool(named & PLACING_WORDS) and not is_later
    return is_placed or bool(TIME_WORDS & named), is_placed, not is_later


def dated_rows(column: pa.Array) -> pa.Array:
    """Not so the rows that describe the columns, and the years among months. `column` is the first of the time."""
    if not is_text(column.type):
        return column.is_valid()
    dated = pc.match_substring_regex(column, r"\d")
    if summaries := summary_labels(column.unique().drop_null()):
        dated = pc.and_not(dated, pc.match_substring_regex(column, summaries))
    return dated.fill_null(False)


def time_columns(columns: dict[str, pa.Array]) -> dict[str, np.ndarray]:
    """The distinct times in each column that looks like times."""
    found = {name: _times(name, column) for name, column in columns.items()}
    return {name: times for name, times in found.items() if len(times)}


def instants_of(columns: dict[str, pa.Array], time: list[str]) -> np.ndarray:
    """Each row's local time, roughly. NO_TIME where it takes more than dates and a clock to tell."""
    rows = len(columns[time[0]])
    readings = [np.full(rows, NO_TIME)]
    if len(time) < 3 and time[0].strip().lower() != "year" and len(_times(time[0], columns[time[0]])):
        parts = [columns[name] for name in time]
        parts[0] = pc.local_timestamp(parts[0]) if getattr(parts[0].type, "tz", None) else parts[0]
        for order in ORDERS:
            readings.append(to_instants(parts, time, TimeStyle(order=order), np.zeros(rows, bool)))
            if (readings[-1] != NO_TIME).all():
                break
    return max(readings, key=lambda instants: (instants != NO_TIME).sum())


def time_ranks(columns: dict[str, pa.Array], time: list[str], instants: np.ndarray) -> np.ndarray:
    """For each row, how many distinct times come before its own. `instants` are those of `instants_of`."""
    parts = [instants]
    if (instants == NO_TIME).all():
        parts = [whole_numbers(as_text(columns[name])) for name in time]
    ranks = np.zeros(len(instants), np.int64)
    for part in parts:
        distinct, positions = np.unique(part, return_inverse=True)
        ranks = np.unique(ranks * len(distinct) + positions, return_inverse=True)[1]
    return ranks


def decimal_years(numbers: dict[str, np.ndarray], first_time: pa.Array, instants: np.ndarray) -> list[str]:
    """The columns that give each row's time again, as 2024.042. `first_time` is the first of the time columns."""
    if (instants != NO_TIME).any():
        years = np.where(instants == NO_TIME, NO_NUMBER, instants.astype("M8[us]").astype("M8[Y]").astype(int) + 1970)
    else:
        years = whole_numbers(as_text(first_time))
    dated = years > FIRST_YEAR
    if not dated.any():
        return []
    found = []
    for name, values in numbers.items():
        part_of_year = values[dated] - years[dated]
        if np.mean((part_of_year > -YEAR_SLACK) & (part_of_year < 1 + YEAR_SLACK)) > 0.95:
            found.append(name)
    return found


def _times(name: str, column: pa.Array) -> np.ndarray:
    """The distinct times in a column; none if it does not look like times."""
    distinct, nothing = column.unique().drop_null(), np.zeros(0, np.int64)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        local = pc.local_timestamp(distinct) if getattr(column.type, "tz", None) else distinct
        return local.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).to_numpy()
    if not is_written(column.type) or not len(distinct):
        return nothing
    texts = as_text(distinct[:20_000])
    with_digits = texts.filter(pc.match_substring_regex(texts, r"\d"))
    texts = with_digits if 2 * len(with_digits) > len(texts) else texts  # the others may describe the columns
    if share_of_numbers(texts) > 0.5:  # any count could be a year or a Unix time
        is_dated = pc.all(pc.match_substring_regex(texts, r"^(19|20)\d\d[01]\d[0-3]\d$")).as_py()
        if not (is_dated or set(words(name)) <= TIME_WORDS | {"key", "id", "unix", "title"} or "date" in words(name)):
            return nothing
    times = parse_in_any_order(texts)
    return times[times != NO_TIME] if np.mean(times != NO_TIME) > 0.8 else nothing


def _is_clock(name: str, column: pa.Array) -> bool:
    if pa.types.is_time(column.type):
        return True
    if not is_written(column.type) or not 1 < len(distinct := column.unique().drop_null()) <= 86_400:
        return False
    texts = as_text(distinct)
    suggests = words(name)[0] in HOUR_WORDS or pc.all(pc.match_substring(texts, ":")).as_py()
    return bool(suggests and np.mean(parse_clock(texts) != NO_TIME) > 0.9)


def _is_period(name: str, column: pa.Array) -> bool:
    if not is_written(column.type) or not PERIOD_WORDS & set(words(name)):
        return False
    numbers = whole_numbers(as_text(column.unique().drop_null()))
    return numbers.min() in (0, 1) and usual_periods(len(numbers)) not in (None, 24)


def _is_count(name: str, column: pa.Array) -> bool:
    named = set(words(name))
    if (
        not is_written(column.type)
        or not named & COUNT_WORDS
        or named - COUNT_WORDS - {"no", "number", "idx", "index", "id"}
    ):
        return False
    numbers = np.sort(whole_numbers(as_text(column.unique().drop_null())))
    return (
        len(numbers) > 3 and numbers[0] != NO_NUMBER and bool(np.mean(np.diff(numbers) == np.diff(numbers).min()) > 0.8)
    )


def _has_weeks(name: str, column: pa.Array) -> bool:
    """Such as 202453."""
    numbers = whole_numbers(as_text(column.unique().drop_null())) if is_written(column.type) else np.zeros(1)
    return part_named(name) == "week" and bool(((numbers > 170_000) & (numbers < 220_000)).all())
