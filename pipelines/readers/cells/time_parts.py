"""Times that are given by number: a week of a year, or a period of a day. How they count is settled from the data."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.calendar import DAY, HOUR, from_wall
from ...core.data_config import DataConfig
from ...core.errors import InputError
from ...core.frequency import parse_frequency
from .dates import NO_TIME

PART = re.compile(r"(?P<quarter>quarter|qtr|^q$)|(?P<week>week|^wk$)|(?P<month>mon|^mo$|^m$|^mm$|mes|mois)")
FIRST_DAYS = {"iso": 4, "sunday": 3}  # of a week, as days since 1970 modulo 7
WEEK_RULE = re.compile(r"(?P<iso>(?<![a-z])iso)|(?P<sunday>(?<![a-z])epi|mmwr)", re.IGNORECASE)
PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
NO_NUMBER = -1


@dataclass(frozen=True)
class Periods:
    """Equal parts of a day, numbered from midnight."""

    length: int
    first: int  # the number of the one that starts at midnight
    changes: dict[int, int] = field(default_factory=dict)  # without a zone: the time gained on days of a clock change

    def instants(self, midnight: np.ndarray, numbers: np.ndarray, zone: str | None) -> np.ndarray:
        """NO_TIME where the day, given by its wall time, has no such period."""
        elapsed = (numbers - self.first) * self.length
        if zone:
            start = from_wall(midnight, zone)
            instants, length = start + elapsed, from_wall(midnight + DAY, zone) - start
        else:
            gained = np.zeros(len(midnight), np.int64)
            for day, change in self.changes.items():
                gained[midnight == day] = change
            instants, length = midnight + elapsed - gained * (elapsed >= HOUR + np.maximum(gained, 0)), DAY + gained
        last = length if self.length == HOUR else length - 1  # hour 24 ends its day
        return np.where((elapsed >= 0) & (elapsed <= last), instants, NO_TIME)


def part_named(name: str) -> str | None:
    """Only its name tells a quarter or a week from a month."""
    match = PART.search(name.lower())
    return match.lastgroup if match else None


def usual_periods(found: int) -> int | None:
    """The number of periods in an ordinary day, if `found` is that or up to an hour more, as when the clocks change."""
    return next((count for count in PERIODS_A_DAY if count <= found <= count + count // 24), None)


def whole_numbers(texts: pa.Array) -> np.ndarray:
    """From texts such as `7`, `W07` or `7.0`; NO_NUMBER for any other."""
    distinct = texts.dictionary_encode(null_encoding="encode")
    digits = pc.struct_field(pc.extract_regex(distinct.dictionary, r"^\s*\pL* ?(?P<n>\d{1,9})(?:[.,]0+)?\s*$"), "n")
    return digits.cast(pa.int64()).fill_null(NO_NUMBER).to_numpy()[distinct.indices]


def week_starts(years: np.ndarray, weeks: np.ndarray, rule: str) -> np.ndarray:
    """NO_TIME where the year has no such week. Under both rules, week 1 is the one that holds 4 January."""
    year = (np.clip(years, 0, 9999) - 1970).astype("M8[Y]")
    fourth = year.astype("M8[D]").astype(np.int64) + 3
    days = fourth - (fourth - FIRST_DAYS[rule]) % 7 + 7 * (weeks - 1)
    return np.where((years >= 1000) & ((days + 3).astype("M8[D]").astype("M8[Y]") == year), days * DAY, NO_TIME)


def settle_weeks(batches: Iterable[tuple[np.ndarray, np.ndarray]], names: Sequence[str]) -> str:
    """The rule under which the years have the weeks that occur. Failing that, the columns' `names` may tell."""
    seen = {code for years, weeks in batches for code in np.unique(years * 100 + weeks).tolist()}
    # Whether a year has 53 weeks is known if that week occurs, or if the data passes from week 52 to the next year.
    # A code is written as 202452, so adding 1 gives week 53 and adding 49 gives week 1 of the next year.
    is_long = {code // 100: code + 1 in seen for code in seen if code % 100 == 52 and code + 49 in seen}
    is_long |= {code // 100: True for code in seen if code % 100 == 53}
    years, found = np.array(list(is_long), np.int64), np.array(list(is_long.values()), bool)
    has_53 = {rule: week_starts(years, np.full(len(years), 53), rule) != NO_TIME for rule in FIRST_DAYS}
    faults = {rule: ((found & ~has).sum(), (has & ~found).sum()) for rule, has in has_53.items()}
    if faults["sunday"] < faults["iso"] and (found.any() or not any(faults["sunday"])):
        return "sunday"
    if faults["iso"] < faults["sunday"]:
        return "iso"
    if named := WEEK_RULE.search(" ".join(names)):
        return str(named.lastgroup)
    # In most years a week shares six days under both rules. If 4 January is a Sunday, it shares only one.
    year, week = np.divmod(np.array([max(seen, default=0)]), 100)
    if week_starts(year, week, "sunday")[0] > week_starts(year, week, "iso")[0] > NO_TIME:
        raise InputError(
            f"In {year[0]}, a week that starts on Sunday is six days later than the ISO week of its number, and the "
            "data does not show which are meant. Set `data.weeks` to iso (from Monday) or sunday."
        )
    return "iso"


def no_such_week(year: int, week: int, rule: str) -> InputError:
    return InputError(
        f"{year} has no week {week} under `data.weeks: {rule}`. Set that key to iso (from Monday) or sunday. "
        "If your weeks are cut in two at New Year, give a column of dates as `data.time` instead."
    )


def settle_periods(
    batches: Iterable[tuple[np.ndarray, np.ndarray]], data: DataConfig, zone: str | None
) -> tuple[Periods | None, list[str]]:
    """From batches of each row's midnight and period number. None if the numbers are hours of the clock."""
    numbers: set[int] = set()
    greatest: dict[int, int] = {}
    for midnights, batch in batches:
        numbers.update(np.unique(batch[batch != NO_NUMBER]).tolist())
        days = pa.table({"day": midnights, "n": batch}).group_by("day", use_threads=False).aggregate([("n", "max")])
        for day, most in zip(days["day"].to_pylist(), days["n_max"].to_pylist(), strict=True):
            greatest[day] = max(most, greatest.get(day, 0))
    count = _periods_a_day(numbers, data) if numbers else None
    if count is None:
        return None, []
    length, base = DAY // count, int(0 not in numbers)
    first = 0 if length == HOUR else base  # hour 1 is 01:00, whether or not a day of 25 has come yet
    if zone:
        return Periods(length, first), []
    gained = {day: (most + 1 - base) * length - DAY for day, most in greatest.items() if day != NO_TIME}
    latest = max(gained, default=0)
    changes = {
        day: change
        for day, change in gained.items()
        if change == HOUR or (change == -HOUR and day < latest and _clocks_may_change(day))
    }
    warning = (
        "Some days have an hour more or less of periods. That hour is taken to be the one from 01:00, and counts as a "
        "conflict or as missing. Set `data.timezone` to place every period exactly."
    )
    return Periods(length, first, changes), [warning] if changes else []


def _periods_a_day(numbers: set[int], data: DataConfig) -> int | None:
    most = max(numbers) + (0 in numbers)
    stated = parse_frequency(data.frequency) if data.frequency and not data.aggregate else None
    if stated and stated.unit == "microsecond" and stated.every != HOUR and DAY % stated.every == 0:
        counts_up = max(numbers) > 24 or {1, 2} <= numbers
        if counts_up and most * stated.every <= DAY + HOUR:
            return DAY // stated.every
    return usual_periods(most) if max(numbers) > 24 else None


def _clocks_may_change(day: int) -> bool:
    """A Sunday in spring or autumn. Any other short day just lacks its last rows."""
    date = np.datetime64(day, "us").item()
    return bool(date.weekday() == 6 and date.month in (3, 4, 9, 10))
