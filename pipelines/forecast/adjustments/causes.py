"""What can have an effect: the state or amount of a known-future column, a holiday, some days of the month or year.

A cause says how far it is present at each point: 0 or 1 for a state, the share of its days in a week or month, and any
number for a curve. Causes are stored with a forecaster, so a change to one changes what stored forecasters give.
"""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal

import numpy as np

from ..inputs.clock import day_of_month, day_of_year, month_length
from ..inputs.holidays import days_by_holiday, days_in_lieu, names_today, years_of
from .points import Habits, Points, any_holiday, is_coarse

Cycle = Literal["month", "month from its end", "year"]
POSITIONS: dict[Cycle, int] = {"month": 31, "month from its end": 31, "year": 372}
HOLIDAYS, DATE = "Holidays", "Day of the month or year"  # the groups of causes that are no column
DAYS_PER_MONTH = 30.4375
KINDS: dict[str, type["Cause"]] = {}  # by the name under which they are stored


@dataclass(frozen=True)
class Cause:
    counts_days: ClassVar = False  # in a week or month, each of its days then adds as much as another
    is_declared: ClassVar = True  # by the user or the law; otherwise it was picked from many by the data

    def __init_subclass__(cls) -> None:
        KINDS[cls.__name__] = cls

    @property
    def group(self) -> str:
        """The column that it reads, or else HOLIDAYS or DATE."""
        return getattr(self, "column", DATE)

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        raise NotImplementedError

    def occasions(self, days: np.ndarray) -> np.ndarray:
        """A rising number for each day, which is the same for days that are one occurrence."""
        return days

    def to_stored(self) -> dict[str, Any]:
        return {"kind": type(self).__name__} | {each.name: _stored(getattr(self, each.name)) for each in fields(self)}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Cause":
        kind = KINDS[stored["kind"]]
        return kind(**{name: _restored(value) for name, value in stored.items() if name != "kind"})


@dataclass(frozen=True)
class State(Cause):
    """A column has this category or number. None is a blank."""

    column: str
    value: float | None

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        is_on = points.is_blank(self.column) if self.value is None else points.values(self.column) == self.value
        return is_on.astype(float)


@dataclass(frozen=True)
class Amount(Cause):
    """A column has any number but zero."""

    column: str

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        return (np.abs(points.values(self.column)) > 0).astype(float)


@dataclass(frozen=True)
class OfDays(Cause):
    """A cause that is present on whole days."""

    counts_days: ClassVar = True

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        return points.share_of_days(self.holds_on)


@dataclass(frozen=True)
class Holiday(OfDays):
    """The days that lie `offset` days after a holiday's. With no `name`, after any holiday's.

    The package may rename a holiday, so it is known by the days on which it `fell` in each place.
    """

    name: str = ""
    fell: tuple[tuple[str, tuple[int, ...]], ...] = ()
    offset: int = 0
    part: Literal["all", "first day", "in lieu", "not in lieu"] = "all"

    group = HOLIDAYS

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        if not place:
            return np.zeros(days.shape, bool)
        if self.part == "in lieu":
            return np.isin(days, days_in_lieu(place, *years_of(days)))
        if self.name:
            fell = dict(self.fell).get(place)
            names = names_today(place, fell) if fell else [self.name]
            by_holiday = days_by_holiday(place, *years_of(days))
            own = np.unique([day for name in names for day in by_holiday.get(name, [])])
        else:
            own = days[any_holiday(place, days)]
        if self.part == "not in lieu":
            own = np.setdiff1d(own, days_in_lieu(place, *years_of(days)))
        if self.part == "first day":
            own = own[np.diff(own, prepend=-np.inf) > DAYS_PER_MONTH]
        return np.isin(days, own + self.offset)

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        share = super().at(points, habits)
        is_beside = self.offset and not is_coarse(points.schema.calendar)
        return share * ~points.is_holiday if is_beside else share


@dataclass(frozen=True)
class Dates(OfDays):
    """So many positions of a cycle from the `first`, which may run on into the next cycle."""

    is_declared: ClassVar = False

    cycle: Cycle
    first: int
    length: int = 1

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        return (position_in(self.cycle, days) - self.first) % POSITIONS[self.cycle] < self.length

    def occasions(self, days: np.ndarray) -> np.ndarray:
        return number_of(self.cycle, days) - (position_in(self.cycle, days) < self.first)

    def others(self) -> "Dates":
        """The rest of the cycle."""
        positions = POSITIONS[self.cycle]
        return Dates(self.cycle, (self.first + self.length) % positions, positions - self.length)


@dataclass(frozen=True)
class WorkingDay(OfDays):
    """A day of the month, or the Friday before if that is at a weekend. The 1st moves to the Monday after."""

    is_declared: ClassVar = False

    day: int  # 31 is any month's last

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        dates = days.astype("M8[D]")
        due = dates - day_of_month(dates) + np.minimum(self.day, month_length(dates))
        return dates == np.busday_offset(due, 0, "forward" if self.day == 1 else "backward")

    def occasions(self, days: np.ndarray) -> np.ndarray:
        return number_of("month", days)


@dataclass(frozen=True)
class MonthLength(Cause):
    """The log of a month's days over the average month's."""

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        return np.log(month_length(points.days.astype("M8[D]")) / DAYS_PER_MONTH)


@dataclass(frozen=True)
class HolidaySteps(Cause):
    """The whole of each step that holds one of the `days` of its place; with none listed, that holds any holiday."""

    name: str = ""
    days: tuple[tuple[str, tuple[int, ...]], ...] = ()

    group = HOLIDAYS

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        if not self.name:
            return points.is_holiday.astype(float)
        listed = dict(self.days)
        return np.ceil(points.share_of_days(lambda place, days: np.isin(days, listed.get(place or "", ()))))


@dataclass(frozen=True)
class Sum(Cause):
    """Causes of one group, each times its height, to which a series responds with one strength."""

    parts: tuple[Cause, ...]
    heights: tuple[float, ...]

    @property
    def group(self) -> str:
        return self.parts[0].group

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        total = np.zeros(points.steps.shape)
        for part, height in zip(self.parts, self.heights, strict=True):
            total += height * part.at(points, habits)
        return total


def position_in(cycle: Cycle, days: np.ndarray) -> np.ndarray:
    """From 0, as if every month had 31 days. So a date has one position in all years."""
    dates = days.astype("M8[D]")
    if cycle == "year":
        return day_of_year(dates) - 1
    missing = POSITIONS[cycle] - month_length(dates) if cycle == "month from its end" else 0
    return day_of_month(dates) - 1 + missing


def number_of(cycle: Cycle, days: np.ndarray) -> np.ndarray:
    """Which year or month each day is in."""
    return days.astype("M8[D]").astype("M8[Y]" if cycle == "year" else "M8[M]").astype(np.int64)


def _stored(value: Any) -> Any:
    if isinstance(value, Cause):
        return value.to_stored()
    return [_stored(each) for each in value] if isinstance(value, tuple) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return Cause.from_stored(value)
    return tuple(_restored(each) for each in value) if isinstance(value, list) else value
