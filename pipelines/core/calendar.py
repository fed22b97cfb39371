"""The time grid: which whole-numbered step each time is, the same on every night.

An *instant* is int64 microseconds since 1970: absolute for zoned times, as written for naive ones.
A *wall* time is what the local clock showed, in the same form.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 31_556_952 * SECOND
CYCLES = {"hour": HOUR, "day": DAY, "week": WEEK, "month": YEAR // 12, "year": YEAR}
CLOCK_UNITS = {"h": HOUR, "min": MINUTE, "s": SECOND, "ms": 1000, "us": 1}
WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
ALL_DAYS, BUSINESS_DAYS = "1111111", "1111100"
EPOCH = np.datetime64(0, "D")  # a Thursday
COUNT = "count"  # the spelling of times that are just 1, 2, 3. Each is held as that many seconds

Unit = Literal["microsecond", "day", "business day", "month"]


@dataclass(frozen=True)
class Calendar:
    """Step n is unit number `n * every + shift` since 1970. Weeks from Monday are days with `every` 7 and `shift` 4.

    Steps under a day are equal in absolute time. Longer ones follow the local clock.
    """

    unit: Unit
    every: int = 1
    shift: int = 0
    clock: int = 0  # local time of day of steps of a day or more
    day: int = 1  # monthly steps fall on this one of the month's `weekdays`; -1 is the last
    weekdays: str = ALL_DAYS  # a 1 for each weekday that counts, from Monday
    zone: str | None = None
    storage: str = "timestamp[us]"  # the Arrow type of the input's times
    spelling: str | None = None  # of integer times: a strftime format, the unit of a Unix time, or COUNT
    slack: int = 0  # a reading this early still belongs to the step

    def has_passed(self, period: timedelta, since: int, until: int) -> bool:
        """Between two steps, by the data's own clock, so that replays and backfills decide as those nights would."""
        then = self.timestamp(since).tz_localize(None)
        now = self.timestamp(until).tz_localize(None)
        return now - then >= period or not self.has_dates

    def same_grid(self, other: "Calendar") -> bool:
        alike = replace(other, storage=self.storage, spelling=self.spelling, slack=self.slack)
        return self == alike and self.has_dates == other.has_dates

    @property
    def has_dates(self) -> bool:
        return self.spelling != COUNT

    @property
    def frequency(self) -> str:
        """The name, as pandas spells it. A bare M, Q or Y has an anchor that pandas has no name for."""
        count, suffix = self.every, ""
        if not self.has_dates:
            name, count = COUNT, count // SECOND
        elif self.unit == "microsecond":
            name = next(name for name, size in CLOCK_UNITS.items() if count % size == 0)
            count //= CLOCK_UNITS[name]
        elif self.unit == "month":
            name, size = ("Y", 12) if count % 12 == 0 else ("Q", 3) if count % 3 == 0 else ("M", 1)
            count //= size
            if abs(self.day) == 1 and self.weekdays in (ALL_DAYS, BUSINESS_DAYS):
                name = ("B" if self.weekdays == BUSINESS_DAYS else "") + name + ("S" if self.day == 1 else "E")
                month = self.shift % size + (12 - size if self.day == -1 else 0)
                suffix = f"-{MONTHS[month]}" if size > 1 else ""
        elif self.unit == "day" and count % 7 == 0:
            name, count, suffix = "W", count // 7, f"-{WEEKDAYS[(self.shift + 3) % 7]}"
        else:
            name = "D" if self.unit == "day" else "B"
        return f"{count if count > 1 else ''}{name}{suffix}"

    @property
    def duration(self) -> float:
        """Microseconds per step, on average."""
        return self.every * {"microsecond": 1, "day": DAY, "business day": WEEK / 5, "month": YEAR / 12}[self.unit]

    @property
    def seasons(self) -> tuple[int, ...]:
        """Seasonal lags in whole steps, the main one first."""
        if not self.has_dates:
            return (1,)
        lengths = {
            "microsecond": (DAY, WEEK) if self.every >= MINUTE else (MINUTE, HOUR),
            "day": (7, 364),
            "business day": (5,),
            "month": (12,),
        }[self.unit]
        return tuple(n // self.every for n in lengths if n % self.every == 0 and n > self.every) or (1,)

    @property
    def cycles(self) -> dict[str, float]:
        """The length in steps of each calendar cycle that the grid can resolve."""
        cycles = CYCLES if self.has_dates else {}
        return {name: length / self.duration for name, length in cycles.items() if length > 2 * self.duration}

    def phase(self, cycle: str, steps: np.ndarray) -> np.ndarray:
        """How far through the cycle each step is by the local clock, in [0, 1). Weeks start on Monday."""
        wall = to_wall(self.instants(steps), self.zone)
        if cycle in ("hour", "day", "week"):
            return (wall + 3 * DAY) % CYCLES[cycle] / CYCLES[cycle]
        period = wall.astype("M8[us]").astype("M8[M]" if cycle == "month" else "M8[Y]")
        start, end = (edge.astype("M8[us]").astype(np.int64) for edge in (period, period + 1))
        return (wall - start) / (end - start)

    def times(self, steps: np.ndarray) -> pa.Array:
        """The steps as the input stores its times."""
        if not self.has_dates:
            return pa.array(self.instants(steps) // SECOND)
        times = pa.array(self.instants(steps), pa.timestamp("us", self.zone))
        storage = pa.type_for_alias(self.storage)
        if self.spelling and "%" in self.spelling:
            distinct = times.dictionary_encode()
            return pc.strftime(distinct.dictionary, self.spelling).cast(storage).take(distinct.indices)
        if self.spelling:
            return times.cast(pa.timestamp(self.spelling, self.zone), safe=False).cast(pa.int64()).cast(storage)
        return times.cast(pa.timestamp(storage.unit, self.zone) if pa.types.is_timestamp(storage) else storage)

    def steps(self, times: pa.Array) -> np.ndarray:
        """The inverse of `times`."""
        if not self.has_dates:
            return self.bins(np.asarray(times.cast(pa.int64())) * SECOND)
        if pa.types.is_integer(times.type) and self.spelling and "%" in self.spelling:
            times = pa.array(pd.to_datetime(times.cast(pa.string()).to_pandas(), format=self.spelling))
        elif pa.types.is_integer(times.type):
            times = times.cast(pa.int64()).cast(pa.timestamp(self.spelling or "us"))
        return self.bins(np.asarray(times.cast(pa.timestamp("us", self.zone), safe=False).cast(pa.int64())))

    def timestamp(self, step: int) -> pd.Timestamp:
        return to_timestamp(int(self.instants(np.array([step]))[0]), self.zone)

    def label(self, step: int) -> str:
        """The step's time for a message or a chart."""
        return show(int(self.instants(np.array([step]))[0]), self.zone, self.spelling)

    def instants(self, steps: np.ndarray) -> np.ndarray:
        if self.unit == "microsecond":
            return np.asarray(steps, np.int64) * self.every + self.shift
        return from_wall(self._wall(steps), self.zone)

    def bins(self, instants: np.ndarray) -> np.ndarray:
        """The step that each instant belongs to. A step starts its bin, but the end of a month closes it."""
        if self.unit == "microsecond":
            return (instants + self.slack - self.shift) // self.every
        number = unit_numbers(to_wall(instants, self.zone), self.unit)
        return (number - self.shift + (self.every - 1 if self.day < 0 else 0)) // self.every

    def holds(self, instants: np.ndarray) -> np.ndarray:
        """Whether each instant is exactly on the grid."""
        steps = self.bins(instants)
        exact = self.instants(steps) == instants
        if self.zone and self.unit != "microsecond":  # in autumn, one wall time is two instants
            exact |= self._wall(steps) == to_wall(instants, self.zone)
        return exact

    def _wall(self, steps: np.ndarray) -> np.ndarray:
        number = np.asarray(steps, np.int64) * self.every + self.shift
        if self.unit == "business day":
            number = np.busday_offset(EPOCH, number).astype(np.int64)
        elif self.unit == "month":
            first, last = number.astype("M8[M]").astype("M8[D]"), (number + 1).astype("M8[M]").astype("M8[D]") - 1
            if self.day < 0:
                date = np.busday_offset(last, 0, "backward", self.weekdays)
            else:
                date = np.minimum(np.busday_offset(first, self.day - 1, "forward", self.weekdays), last)
            number = date.astype(np.int64)
        return number * DAY + self.clock


def unit_numbers(wall: np.ndarray, unit: Unit) -> np.ndarray:
    """The day, business day or month of each wall time, counted from 1970. A weekend goes with its Friday."""
    dates = (wall // DAY).astype("M8[D]")
    if unit == "business day":
        return np.busday_count(EPOCH, np.busday_offset(dates, 0, "backward"))
    return dates.astype("M8[M]" if unit == "month" else "M8[D]").astype(np.int64)


def to_wall(instants: np.ndarray, zone: str | None) -> np.ndarray:
    if zone is None:
        return instants
    wall = pc.local_timestamp(pa.array(instants.ravel(), pa.timestamp("us", zone)))
    return wall.cast(pa.int64()).to_numpy().reshape(instants.shape)


def from_wall(wall: np.ndarray, zone: str | None) -> np.ndarray:
    if zone is None:
        return wall
    naive = pa.array(wall.ravel(), pa.timestamp("us"))
    zoned = pc.assume_timezone(naive, zone, ambiguous="earliest", nonexistent="latest")
    return zoned.cast(pa.int64()).to_numpy().reshape(wall.shape)


def to_timestamp(instant: int, zone: str | None) -> pd.Timestamp:
    time = pd.Timestamp(np.datetime64(int(instant), "us"))
    return time.tz_localize("UTC").tz_convert(zone) if zone else time


def show(instant: int, zone: str | None, spelling: str | None = None) -> str:
    """An instant for a message, by the local clock."""
    if spelling == COUNT:
        return f"step {instant // SECOND}"
    wall = int(to_wall(np.array([instant]), zone)[0])
    return str(np.datetime64(wall, "us")).replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00")
